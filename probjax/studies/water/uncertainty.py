"""Uncertain sources, decay rates and demands, as one response."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from probjax.studies.question import Decision
from probjax.studies.reading.section import Section
from probjax.studies.reading.settings import read_settings
from probjax.studies.water.dosing import Dosing
from probjax.uncertainty.copula import LogNormal
from probjax.uncertainty.distribution import Distribution, Independent
from probjax.uncertainty.empirical import Empirical
from probjax.uncertainty.gaussian import Gaussian
from probjax.water import Network, Response, Simulator

KEYS = (
    "source_relative_std",
    "bulk_decay_relative_std",
    "wall_decay_relative_std",
    "demand_factors",
    "demand_relative_std",
    "scenarios",
)
_MAX_SCENARIOS = 100
# The response covers this many standard deviations of a rate's logarithm: all but 2 in 10⁹ samples.
_REACH = 6.0
_TOLERANCE = 1e-5


class Model(NamedTuple):
    """What an `Event` and a `Question` need to know of the uncertain inputs."""

    simulate: Callable[[Decision, Any], Array]
    distribution: Distribution
    inputs: Sequence[str | None]
    degree: int | None = None
    dosed_mass: np.ndarray = np.zeros(0)


class Uncertainty:
    """Reads `[uncertainty]`.

    Attributes:
        demand_factors: One for each hydraulic scenario; empty where demands are certain.
    """

    def __init__(self, study: Section, table: Section, network: Network, dosing: Dosing) -> None:
        self._table, self._dosing = table, dosing
        self._source_std = table.number("source_relative_std", 0.0, least=0, most=1)
        if self._source_std and not dosing.supplies:
            raise table.error("source_relative_std", "There is no source. Give one in [water].")
        self._decay_std: dict[str, float] = {}
        for kind, holders in (("bulk", network.links + network.nodes), ("wall", network.links)):
            key = f"{kind}_decay_relative_std"
            if std := table.number(key, 0.0, least=0, most=2):
                if not any(getattr(holder, f"{kind}_decay") for holder in holders):
                    raise table.error(key, f"That decay is 0. Give {kind}_decay in [water].")
                self._decay_std[kind] = std
        self.demand_factors = _demand_factors(study, table, network)
        if not (self._source_std or self._decay_std or self.demand_factors):
            raise table.error(None, f"Nothing is uncertain. Give one of {', '.join(KEYS[:-1])}.")

    def model(self, simulators: Iterable[Simulator]) -> Model:
        """`simulators` has one for each scenario. Only their responses are kept."""
        ranges = {f"{kind}_factor": _range(std) for kind, std in self._decay_std.items()}
        responses, dosed = [], []
        for simulator in simulators:
            with self._table.about():
                responses.append(simulator.response(**ranges, tolerance=_TOLERANCE))
            dosed.append(np.asarray(simulator.dosed_mass))
        response = Response.stack(responses) if self.demand_factors else responses[0]

        dosing = self._dosing
        nominal = np.array([source.strength for source in dosing.supplies])
        parts: dict[str, Distribution] = {}
        names: dict[str, list[str | None]] = {"scenario": [None]}
        for kind, std in self._decay_std.items():
            parts[f"{kind}_factor"], names[f"{kind}_factor"] = (
                LogNormal(1.0, std),
                [f"{kind}_decay"],
            )
        if self.demand_factors:
            parts["scenario"] = Empirical(np.arange(len(responses)))
        if self._source_std:
            parts["source"] = Gaussian(nominal, std=self._source_std * nominal)
            names["source"] = [f"source.{source.node}" for source in dosing.supplies]

        def simulate(x: Decision, sample: Mapping[str, Array]) -> Array:
            rest = {name: value[0] for name, value in sample.items() if name != "source"}
            if "source" not in sample:
                return response.given(dosing.strength(x))(**rest)
            return response.given(dosing.doses(x))(sample["source"], **rest)

        inputs = [name for part in sorted(parts) for name in names[part]]
        degree = 1 if list(parts) == ["source"] else None
        return Model(simulate, Independent(parts), inputs, degree, np.mean(dosed, axis=0))


def _range(relative_std: float) -> tuple[float, float]:
    spread = math.sqrt(math.log1p(relative_std**2))
    return math.exp(-spread * (spread / 2 + _REACH)), math.exp(-spread * (spread / 2 - _REACH))


def _demand_factors(
    study: Section, table: Section, network: Network
) -> list[float] | list[dict[str, float]]:
    if "demand_relative_std" not in table:
        if "scenarios" in table:
            raise table.error("scenarios", "It counts draws of demand_relative_std. Give that too.")
        factors = table.raw("demand_factors")
        if factors is not None and not (
            isinstance(factors, list)
            and 0 < len(factors) <= _MAX_SCENARIOS
            and all(type(factor) in (int, float) and 0 < factor < math.inf for factor in factors)
        ):
            raise table.error(
                "demand_factors",
                f"Give a list of up to {_MAX_SCENARIOS} positive numbers, such as [0.9, 1.0, 1.1].",
            )
        return factors or []
    if "demand_factors" in table:
        raise table.error("demand_factors", "Give this or demand_relative_std, not both.")
    spread = math.sqrt(math.log1p(table.number("demand_relative_std", above=0, most=2) ** 2))
    shape = table.integer("scenarios", 10, least=2, most=_MAX_SCENARIOS), len(network.consumers)
    draws = np.random.default_rng(read_settings(study).seed).lognormal(
        -(spread**2) / 2, spread, shape
    )
    return [dict(zip(network.consumers, row, strict=True)) for row in draws.tolist()]
