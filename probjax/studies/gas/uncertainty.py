"""`[uncertainty]` of a gas study: loads around the nomination or from a record, and roughness."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from probjax.errors import listed
from probjax.formats.history import History, nominations, read_history_and_unit
from probjax.formats.names import Names
from probjax.gas import Network
from probjax.studies.gas.network import read_nodes
from probjax.studies.gas.record import FITS, Record
from probjax.studies.reading.section import Section
from probjax.uncertainty.copula import LogNormal, TruncatedGaussian
from probjax.uncertainty.distribution import Distribution
from probjax.uncertainty.gaussian import Gaussian

_SPREAD_KEYS = ("relative_std", "std", "covariance", "correlation", "nodes")
_HISTORY_KEYS = ("history", "unit", "decimal", "day_ahead", "rolling_days")
_ROUGHNESS_KEYS = ("roughness_relative_std", "roughness_correlation")
KEYS = (*_SPREAD_KEYS, *_HISTORY_KEYS, *_ROUGHNESS_KEYS, "model", "outage")


_UNITS = {"relative_std": "", "std": "kg/s"}
_FEWEST_TO_FORECAST = 30
# Each takes a search. So many show a fifth that holds on 75 % of its days in place of 95 %.
_ROLLING_DAYS = 120


@dataclass(frozen=True)
class Loads:
    """The uncertain loads, in kg/s. Without any, `nodes` is empty. A record has no `std`."""

    nodes: tuple[str, ...]
    mean: np.ndarray
    distribution: Distribution | None = None
    record: Record | None = None
    std: np.ndarray | float = 0.0


def read_loads(
    table: Section, network: Network, fixed: Collection[str], encoding: str | None
) -> Loads:
    """A node with a `fixed` pressure has no load of its own, so it is left out."""
    # The errors of a forecast have heavier tails than a Gaussian.
    model = table.choice("model", FITS, "empirical" if table.flag("day_ahead") else "gaussian")
    if "history" in table:
        _refuse(table, _SPREAD_KEYS, "The history decides this. Remove one of the two.")
        return _recorded(table, network, fixed, model, encoding)
    _refuse(table, _HISTORY_KEYS, "This describes a `history`. Give one, or remove this key.")
    if model == "empirical":
        raise table.error("model", "The empirical model needs a `history`. Give one.")
    if not any(key in table for key in ("relative_std", "std", "covariance")):
        _refuse(table, [*_SPREAD_KEYS, "model"], "Also give relative_std, std or covariance.")
        return Loads((), np.zeros(0))
    return _around_nominal(table, network, fixed, model)


def read_roughness(table: Section, pipes: Sequence[str]) -> Distribution | None:
    """A lognormal factor with mean 1 on the roughness of each of `pipes`."""
    key = "roughness_relative_std"
    if key not in table:
        _refuse(table, ["roughness_correlation"], f"Also give {key}.")
        return None
    if not pipes:
        raise table.error(key, "No pipe's resistance comes from a roughness. Remove this key.")
    std, correlation = table.number(key, above=0), table.number("roughness_correlation", None)
    with table.about("roughness_correlation"):
        return LogNormal(np.ones(len(pipes)), std, correlation)


def _refuse(table: Section, keys: Sequence[str], message: str) -> None:
    for key in keys:
        if key in table:
            raise table.error(key, message)


def _around_nominal(table: Section, network: Network, fixed: Collection[str], model: str) -> Loads:
    nominal = dict(zip(network.node_names, network.load, strict=True))
    nodes = read_nodes(table, "nodes", network, "exits")
    is_listed = isinstance(table.raw("nodes"), list)
    if is_listed:
        _check_free(table, "nodes", nodes, fixed)
    elif "covariance" in table or isinstance(table.raw("correlation"), list):
        raise table.error("nodes", 'A matrix needs the order of its rows: nodes = ["a", "b"].')
    nodes = tuple(name for name in nodes if name not in fixed)
    if "covariance" in table:
        _refuse(table, ("relative_std", "std", "correlation"), "Give this or a covariance.")
        if model != "gaussian":
            raise table.error("covariance", f"The {model} model takes std and correlation instead.")
        mean, covariance = np.array([nominal[name] for name in nodes]), _matrix(table, "covariance")
        with table.about("covariance"):
            return Loads(nodes, mean, Gaussian(mean, covariance), std=np.diag(covariance) ** 0.5)
    deviations = _deviations(table, nodes, nominal, fixed)
    if isinstance(table.raw("correlation"), list):
        correlation = _matrix(table, "correlation")
        _check_covered(table, deviations, nodes)
    else:
        correlation = table.number("correlation", None)
        nodes = tuple(name for name in network.node_names if deviations.get(name))
    mean = np.array([nominal[name] for name in nodes])
    std = np.array([deviations.get(name, 0.0) for name in nodes])
    if not std.any():
        raise table.error(
            None, "No load varies. Give a deviation above 0, and nominal loads for it to apply to."
        )
    if model == "lognormal" and (
        idle := [n for n in nodes if deviations.get(n) and not nominal[n]]
    ):
        raise table.error("model", f"A lognormal load needs a mean, but {listed(idle)} has none.")
    with table.about("correlation"):
        return Loads(nodes, mean, _distribution(model, mean, std, correlation), std=std)


def _distribution(model: str, mean: np.ndarray, std: np.ndarray, correlation: Any) -> Distribution:
    if model == "lognormal":
        return LogNormal(mean, std, correlation)
    if model == "truncated":
        lower, upper = np.where(mean < 0, -np.inf, 0), np.where(mean < 0, 0, np.inf)
        return TruncatedGaussian(mean, std, lower, upper, correlation)
    return Gaussian(mean, std=std, correlation=correlation)


def _deviations(
    table: Section, nodes: Sequence[str], nominal: dict[str, float], fixed: Collection[str]
) -> dict[str, float]:
    """kg/s by node. A number applies to all `nodes`, and a table overrides it by name."""
    by_name = {key: isinstance(table.raw(key), dict) for key in ("relative_std", "std")}
    given = sorted((key for key in by_name if key in table), key=by_name.__getitem__)
    if len(given) == 2 and not any(by_name.values()):
        raise table.error("std", "Both std and relative_std apply to every node. Keep one.")
    deviations: dict[str, float] = {}
    for key in given:
        if by_name[key]:
            values = table.numbers(key, Names("node", nominal), least=0, unit=_UNITS[key])
            _check_free(table, key, values, fixed)
            if by_name[given[0]] and (twice := [name for name in values if name in deviations]):
                raise table.error(key, f"{listed(twice)} has a relative_std too. Keep one.")
        else:
            values = dict.fromkeys(nodes, table.number(key, least=0, unit=_UNITS[key]))
        if key == "relative_std":
            if max(values.values(), default=0) > 1:
                warnings.warn(
                    "A relative_std is above 1, or 100 %. For 5 %, write 0.05.", stacklevel=2
                )
            values = {name: share * abs(nominal[name]) for name, share in values.items()}
        deviations |= values
    return deviations


def _check_free(table: Section, key: str, nodes: Collection[str], fixed: Collection[str]) -> None:
    if both := [name for name in nodes if name in fixed]:
        raise table.error(
            key, f"{listed(both)} has a fixed pressure, so it has no load to vary. Remove it here."
        )


def _check_covered(table: Section, deviations: Collection[str], nodes: Collection[str]) -> None:
    if left_out := [name for name in deviations if name not in nodes]:
        raise table.error("nodes", f"{listed(left_out)} varies, but is not in the matrix. Add it.")


def _matrix(table: Section, key: str) -> np.ndarray:
    rows = table.raw(key)
    is_square = isinstance(rows, list) and all(
        isinstance(row, list) and len(row) == len(rows) for row in rows
    )
    if not is_square or not all(type(entry) in (int, float) for row in rows for entry in row):
        raise table.error(key, "Give a square matrix of numbers, such as [[2, 1], [1, 2]].")
    return np.array([[float(str(entry)) for entry in row] for row in rows])


def _recorded(
    table: Section, network: Network, fixed: Collection[str], model: str, encoding: str | None
) -> Loads:
    path = table.path("history")
    if path.is_dir():
        _refuse(table, ("unit", "decimal"), "Nominations state their own. Remove this key.")
        folder = table.text("history").rstrip("/\\")
        table.source.files |= {f"{folder}/{file.name}": file for file in nominations(path)}
    unit, decimal = table.text("unit", None), table.choice("decimal", ".,", None)
    with table.about("history"):
        whole, stated = read_history_and_unit(path, network, unit, encoding, decimal)
    if stated is not None:
        table.source.measures.shown.setdefault("kg/s", stated)
    free = np.array([name not in fixed for name in whole.nodes], dtype=bool)
    nodes, rows = tuple(name for name in whole.nodes if name not in fixed), whole.loads[:, free]
    if not nodes or not np.ptp(rows, axis=0).any():
        raise table.error("history", "No recorded load varies. Give at least two different days.")
    mixed = (rows > 0).any(axis=0) & (rows < 0).any(axis=0)
    if model in ("lognormal", "truncated") and mixed.any():
        raise table.error(
            "model",
            f"The load at {nodes[mixed.argmax()]!r} changes its sign, but the {model} model keeps "
            'it. Choose "gaussian" or "empirical".',
        )
    if not table.flag("day_ahead"):
        _refuse(table, ["rolling_days"], "This tests a decision with day_ahead = true. Remove it.")
    rolling_days = table.integer("rolling_days", _ROLLING_DAYS, least=4)
    record = Record(
        History(nodes, rows, whole.labels), model, table.flag("day_ahead"), rolling_days
    )
    if record.day_ahead and model not in ("gaussian", "empirical"):
        raise table.error("model", 'A forecast errs both ways. Choose "empirical" or "gaussian".')
    if record.day_ahead and len(rows) < _FEWEST_TO_FORECAST:
        raise table.error(
            "day_ahead",
            f"{len(rows)} days do not show how forecasts err. Give {_FEWEST_TO_FORECAST} or more.",
        )
    _warn_of_gaps(network, record.history, fixed)
    with table.about("model"):
        return Loads(nodes, record.days().mean(axis=0), record.fitted(), record)


def _warn_of_gaps(network: Network, history: History, fixed: Collection[str]) -> None:
    covered = {*history.nodes, *fixed}
    if missing := [
        n.name for n in network.nodes if n.name not in covered and (n.load or n.kind == "exit")
    ]:
        message = (
            f"The history has no column for {listed(missing)}, so the nominal load stays there."
        )
        warnings.warn(message, stacklevel=2)
    nominal = np.abs(network.load[network.node_index(history.nodes)]).sum()
    recorded = np.abs(history.loads).sum(axis=1)
    if nominal and not recorded.min() / 1.5 < nominal < recorded.max() * 1.5:
        warnings.warn(
            f"The recorded loads are {recorded.mean() / nominal:.2g} times the nominal ones. "
            "Check the history's `unit`, which is kg/s unless the study or its header says.",
            stacklevel=2,
        )
