"""A search for settings at which a network keeps all its limits, for a first study.

It is a least-squares fit of the amounts by which limits are broken, at the nominal loads and on a
busy and a quiet day. It is local, and tries only a few lineups of valves and stations.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares

from probjax.errors import InputError
from probjax.gas import Network, Simulator, State
from probjax.studies.gas.limits import read_limits
from probjax.studies.gas.lineup import Lineup, all_bypassed, with_stations
from probjax.studies.gas.quantities import Operating
from probjax.studies.gas.settings import OPERATED, UNITS, Operated, Settings, operating
from probjax.studies.reading.section import Section, Source
from probjax.studies.results.records import Conflict
from probjax.studies.running.conflicts import conflicts_in

# Factors on the exits' loads, and how much each day weighs in the fit.
_DAYS, _WEIGHTS = np.array([1.0, 1.06, 0.94]), np.array([1.0, 0.3, 0.3])
# Breaches are measured in shares of their limit. The fit aims this far inside.
_AIM = 1e-4
# Keeps a station at rest unless a limit needs it.
_COST_OF_WORK = 1e-4
# Each lineup compiles a simulator of its own.
_MOST_LINEUPS, _MOST_STEPS = 3, 60
_AT_REST = 2e-3
# Nodes times variables. Beyond this a step takes many seconds, so stations stay at their starts.
_MOST_WORK = 100_000


class OperatingPoint(NamedTuple):
    """`settings` and `closed` are what the search chose, beside those of the network's file.

    Attributes:
        state: On the nominal, the busy and the quiet day.
        conflicts: The limits that are still broken at the nominal loads.
        has_reserve: Whether the limits hold on all three days.
        breach: How far they are from that, to compare two points by.
    """

    settings: Settings
    closed: tuple[str, ...]
    state: State
    conflicts: tuple[Conflict, ...]
    has_reserve: bool
    breach: float


def find_operating_point(
    network: Network, laws: Mapping[str, Any], limits: Mapping[str, Any]
) -> OperatingPoint:
    """`laws` are the `compressibility` and `friction`, and `limits` is the table `[limits]`."""
    table = Section(dict(limits), None, Source(Path("the first study")))
    best = _fit(network, laws, table, all_bypassed(network))
    unwanted, bypassed, tried = _wrong_way(best), [], [all_bypassed(network)]
    for _ in range(_MOST_LINEUPS):
        lineup = with_stations(network, unwanted, bypassed)
        if lineup in tried or (best.has_reserve and len(tried) == 1):
            break
        tried.append(lineup)
        try:
            found = _fit(network, laws, table, lineup)
        except InputError:  # These stations tie pressures together in a way that has no state.
            break
        # Of two that are as good, the later has fewer stations at work.
        best = found if found.breach <= best.breach * 1.001 + 1e-12 else best
        if _is_too_large(network, lineup):
            if best.conflicts:
                message = "The network is too large to search its stations; one setting was tried."
                warnings.warn(message, stacklevel=2)
            break
        unwanted += _wrong_way(found)
        bypassed += _of_no_use(found)
    return best


def _is_too_large(network: Network, lineup: Lineup) -> bool:
    return len(network.nodes) * len(lineup.variables) > _MOST_WORK


def _wrong_way(point: OperatingPoint) -> list[str]:
    """The arcs that gas passes in a direction that they do not allow."""
    flows = (each for each in point.conflicts if each.quantity in ("flow", "forward_flow"))
    return [each.name for each in flows if each.limit == 0]


def _of_no_use(point: OperatingPoint) -> list[str]:
    """The stations that hardly change the pressure, or that would have to work the wrong way."""
    resting = [name for name, ratio in point.settings["ratio"].items() if abs(ratio - 1) < _AT_REST]
    kinds = ("forward_flow", "ratio")
    return resting + [each.name for each in point.conflicts if each.quantity in kinds]


def _fit(
    network: Network, laws: Mapping[str, Any], table: Section, lineup: Lineup
) -> OperatingPoint:
    usual, (closed, variables) = network.operation, lineup
    given = {kind: dict(getattr(usual, kind, {})) for kind in UNITS}
    chosen: Settings = {kind: {} for kind in OPERATED}
    if _is_too_large(network, lineup):
        for each in variables:
            given[each.kind][each.target] = chosen[each.kind][each.target] = round(each.start, 5)
        variables = [each for each in variables if each.kind == "pressure"]
    operated = Operated(given, variables, (*usual.closed, *closed), with_losses=True, **laws)
    # Regulators hold whatever it takes here, so that one that cannot has a breach with a slope.
    first = operating(operated.at_start)
    simulator = Simulator(network, **first, closed=operated.closed, self_acting=False, **laws)
    limits = read_limits(table, simulator, operated)
    start, low, high = np.reshape([(v.start, v.min, v.max) for v in variables], (-1, 3)).T
    lower, upper = (np.asarray(side(jnp.asarray(start))) for side in (limits.lower, limits.upper))
    is_exit = np.array([node.kind == "exit" for node in network.nodes])
    loads = network.load * np.where(is_exit, _DAYS[:, None], 1.0)

    def day(x: Array, load: Array) -> tuple[Array, State]:
        state = simulator(load, **operating(operated.at(x)))
        now = Operating(state, load, state.running)
        return jnp.concatenate([measure(now) for measure in limits.measures]), state

    batch = jax.jit(jax.vmap(day))
    # The slopes are differences, so that only one program has to compile.
    moves = np.vstack([np.zeros(len(start)), 1e-6 * np.diag(high)])
    last: dict[bytes, Any] = {}

    def around(x: np.ndarray) -> tuple[np.ndarray, State]:
        if x.tobytes() not in last:
            last.clear()
            trials = np.repeat(x + moves, len(_DAYS), axis=0), np.tile(loads, (len(moves), 1))
            outputs, state = jax.device_get(batch(*trials))
            last[x.tobytes()] = outputs.reshape(len(moves), len(_DAYS), -1), state
        return last[x.tobytes()]

    throughput = np.abs(network.load).sum() / 2 or 1.0
    typical = [throughput if output.unit == "kg/s" else 1.0 for output in limits.outputs]

    def breaches(outputs: np.ndarray, aim: float) -> np.ndarray:
        shares = [
            outwards
            * (outputs - limit)
            / np.maximum(np.nan_to_num(np.abs(limit), posinf=1.0), typical)
            for outwards, limit in ((-1, lower), (1, upper))
        ]
        # A few vast breaches, behind a pressure that has collapsed, must not drown the rest.
        return np.arcsinh(np.nan_to_num(np.maximum(np.maximum(*shares) + aim, 0), nan=100.0))

    is_ratio = np.array([each.kind == "ratio" for each in variables], dtype=float)

    def residuals(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        broken = (weights[:, None] * breaches(around(x)[0], _AIM)).reshape(len(moves), -1)
        return np.hstack([broken, _COST_OF_WORK * is_ratio * (x + moves - 1)])

    def slopes(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        rows = residuals(x, weights)
        return (rows[1:] - rows[0]).T / np.diag(moves[1:])

    x = start
    for weights in (_WEIGHTS, np.eye(len(_DAYS))[0]):
        if len(x) and (weights[:, None] * breaches(around(x)[0][0], 0.0)).any():
            x = least_squares(
                lambda x, weights: residuals(x, weights)[0],
                x,
                slopes,  # pyright: ignore[reportArgumentType]
                (low, np.maximum(high, low + 1e-9)),
                x_scale=high,  # pyright: ignore[reportArgumentType]
                max_nfev=_MOST_STEPS,
                args=(weights,),
            ).x
            x = np.clip(x.round(5), low, high)
    outputs, states = around(x)
    broken = breaches(outputs[0], 0.0)
    for variable, value in zip(variables, x.tolist(), strict=True):
        chosen[variable.kind][variable.target] = value
    return OperatingPoint(
        chosen,
        closed,
        jax.tree.map(lambda each: each[: len(_DAYS)], states),
        conflicts_in(limits.outputs, outputs[0, :1], np.stack([lower, upper])),
        not broken.any(),
        float(np.sum((_WEIGHTS[:, None] ** 4 * broken) ** 2)),
    )
