"""Uncertain demands, as scenarios that each need a run of the hydraulic engine."""

import math
from collections.abc import Sequence

import numpy as np

from probjax.formats.epanet_flows import DemandFactor
from probjax.studies.reading.section import Section

_OF_RANDOM = ("scenarios", "demand_correlation", "demand_hours")
KEYS = ("demand_factors", "demand_relative_std", *_OF_RANDOM, "fresh_scenarios")
MOST_SCENARIOS = 20_000
_MOST_FIXED = 100


class Demand:
    """Reads the keys of `[uncertainty]` that concern demand.

    Attributes:
        factors: Those of `demand_factors`.
        is_fresh: Whether the verification draws scenarios of its own.
        scenarios: How many the search has, if the study says.
    """

    def __init__(self, table: Section, consumers: Sequence[str]) -> None:
        self._consumers = consumers
        self.relative_std = table.number("demand_relative_std", 0.0, above=0, most=2)
        self.correlation = table.number("demand_correlation", 0.0, least=0, most=1)
        self.hours = table.number("demand_hours", None, above=0, unit="h")
        self.is_fresh = table.flag("fresh_scenarios", True) and bool(self.relative_std)
        most = MOST_SCENARIOS if self.is_fresh else _MOST_FIXED
        self.scenarios = table.integer("scenarios", None, least=2, most=most)
        for key in _OF_RANDOM:
            if key in table and not self.relative_std:
                raise table.error(key, "It belongs to demand_relative_std. Give that too.")
        factors = table.raw("demand_factors")
        if factors is not None and self.relative_std:
            raise table.error("demand_factors", "Give this or demand_relative_std, not both.")
        if factors is not None and not (
            isinstance(factors, list)
            and 0 < len(factors) <= _MOST_FIXED
            and all(type(factor) in (int, float) and 0 < factor < math.inf for factor in factors)
        ):
            raise table.error(
                "demand_factors",
                f"Give a list of up to {_MOST_FIXED} positive numbers, such as [0.9, 1.0, 1.1].",
            )
        self.factors: list[float] = factors or []

    @property
    def is_uncertain(self) -> bool:
        return bool(self.factors or self.relative_std)

    def fixed(self, seed: int, hours: float) -> list[DemandFactor]:
        """The equally likely scenarios that stand for all demands, where none is drawn afresh."""
        if not self.relative_std:
            return list(self.factors) or [1.0]
        random = np.random.default_rng(seed)
        return [self.draw(random, hours) for _ in range(self.scenarios or 10)]

    def draw(self, random: np.random.Generator, hours: float) -> DemandFactor:
        """A lognormal factor with mean 1 for each consumer, and perhaps for each hour."""
        count = len(self._consumers)
        shape = math.ceil(hours) if self.hours else 1, count + bool(self.correlation)
        normal = random.standard_normal(shape)
        if self.hours:
            memory = math.exp(-1 / self.hours)
            for hour in range(1, len(normal)):
                normal[hour] = memory * normal[hour - 1] + math.sqrt(1 - memory**2) * normal[hour]
        own, common = math.sqrt(1 - self.correlation), math.sqrt(self.correlation)
        factors = lognormal(self.relative_std, own * normal[:, :count] + common * normal[:, -1:])
        return dict(zip(self._consumers, factors.T, strict=True))


def lognormal(relative_std: float, normal: np.ndarray) -> np.ndarray:
    """Factors with mean 1, from standard normals."""
    spread = math.sqrt(math.log1p(relative_std**2))
    return np.exp(spread * normal - spread**2 / 2)
