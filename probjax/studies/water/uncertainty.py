"""Uncertain sources, decay rates and demands.

A response covers the sources and the decay rates where it can. Whatever it cannot cover is drawn
once for each run.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from probjax.formats.epanet_flows import DemandFactor
from probjax.studies.reading.section import Section
from probjax.studies.water import demand
from probjax.studies.water.demand import Demand, lognormal
from probjax.studies.water.dosing import Dosing
from probjax.uncertainty.copula import LogNormal
from probjax.uncertainty.distribution import Distribution, Independent
from probjax.uncertainty.empirical import Empirical
from probjax.uncertainty.gaussian import Gaussian
from probjax.waiting import steps
from probjax.water import Network
from probjax.water.bases import Chebyshev

_SPREADS = ("source_relative_std", "bulk_decay_relative_std", "wall_decay_relative_std")
KEYS = (*_SPREADS, *demand.KEYS)
# The response covers this many standard deviations of a rate's logarithm: all but 2 in 10⁹ samples.
_REACH = 6.0


class Scenario(NamedTuple):
    """What one run is given: factors on the demands, the decay rates and the supplies."""

    demand: DemandFactor
    bulk: float = 1.0
    wall: float = 1.0
    supply: np.ndarray | float = 1.0


class Uncertainty:
    """Reads `[uncertainty]`.

    Attributes:
        is_affine: Whether concentrations are affine in the sources.
        is_drawn: Whether each run has its own draw, so that a verification needs fresh runs.
        free: How many supplies vary within a response.
    """

    def __init__(self, table: Section, network: Network, dosing: Dosing) -> None:
        self._supplies = dosing.supplies
        self._nominal = dosing.nominal[: len(dosing.supplies)]
        self.source_std = table.number("source_relative_std", 0.0, least=0, most=1)
        if self.source_std and not dosing.supplies:
            raise table.error("source_relative_std", "There is no source. Give one in [water].")
        self.decay_std: dict[str, float] = {}
        for kind, holders in (("bulk", network.links + network.nodes), ("wall", network.links)):
            key = f"{kind}_decay_relative_std"
            if std := table.number(key, 0.0, least=0, most=2):
                if not any(getattr(holder, f"{kind}_decay") for holder in holders):
                    raise table.error(key, f"That decay is 0. Give {kind}_decay in [water].")
                self.decay_std[kind] = std
        self.demand = Demand(table, network.consumers)
        if not (self.source_std or self.decay_std or self.demand.is_uncertain):
            raise table.error(None, f"Nothing is uncertain. Give one of {', '.join(KEYS[:5])}.")
        has_setpoint = any(source.kind == "setpoint" for source in dosing.supplies)
        self.is_affine = network.kinetics.is_linear and not has_setpoint
        self.is_drawn = self.demand.is_fresh or not self.is_affine
        self.free = len(dosing.supplies) if self.source_std and self.is_affine else 0

    def bases(self, tolerance: float) -> tuple[Chebyshev, ...]:
        """For the decay rates that vary within a response."""
        reach = np.array([-_REACH, _REACH])
        spans = {kind: lognormal(std, reach).tolist() for kind, std in self.decay_std.items()}
        return tuple(
            Chebyshev(f"{kind}_factor", lower, upper, tolerance)
            for kind, (lower, upper) in spans.items()
            if not self.is_drawn
        )

    def scenarios(self, seed: int, hours: float, count: int, fresh: bool) -> Iterator[Scenario]:
        """`count` matters where they are drawn. Fresh ones are independent; others are spread."""
        fixed = [] if self.demand.is_fresh else self.demand.fixed(seed, hours)
        if not self.is_drawn:
            yield from map(Scenario, steps(fixed))
            return
        random, width = np.random.default_rng([seed, fresh]), 3 + len(self._supplies)
        points = random.random((count, width)) if fresh else _even_points(count, width, random)
        for index, point in enumerate(steps(list(points))):
            normal = ndtri(point)
            if fixed:
                factors = fixed[int(point[2] * len(fixed))]
            else:
                factors = self.demand.draw(np.random.default_rng([seed, fresh, 1, index]), hours)
            bulk = float(lognormal(self.decay_std.get("bulk", 0), normal[0]))
            wall = float(lognormal(self.decay_std.get("wall", 0), normal[1]))
            supply = 1.0 if self.free else 1 + self.source_std * normal[3:]
            yield Scenario(factors, bulk, wall, supply)

    def distribution(self, runs: int, whole: bool = False) -> tuple[Distribution, list[str | None]]:
        """That of a response over so many runs, or of the `whole` model, and its inputs' names."""
        parts: dict[str, Distribution] = {}
        names: dict[str, list[str | None]] = {"scenario": [None]}
        for kind, std in self.decay_std.items() if whole or not self.is_drawn else ():
            parts[f"{kind}_factor"] = LogNormal(1.0, std)
            names[f"{kind}_factor"] = [f"{kind}_decay"]
        if self.demand.is_uncertain or (self.is_drawn and not whole):
            parts["scenario"] = Empirical(np.arange(runs))
        if self.free or (whole and self.source_std):
            parts["source"] = Gaussian(self._nominal, std=self.source_std * self._nominal)
            names["source"] = [f"source.{source.node}" for source in self._supplies]
        return Independent(parts), [name for part in sorted(parts) for name in names[part]]

    @property
    def in_scenarios(self) -> str | None:
        """What differs from one run to the next, in words."""
        varies = {
            "demand": self.demand.is_uncertain,
            "decay": self.is_drawn and self.decay_std,
            "sources": self.source_std and not self.free,
        }
        return " and ".join(name for name, does in varies.items() if does) or None

    def each_run_once(self, seed: int, runs: int) -> dict[str, np.ndarray]:
        """Independent samples of `distribution`, where the runs are fresh."""
        rows = {"scenario": np.arange(runs, dtype=float)[:, None]}
        if self.free:
            normal = np.random.default_rng([seed, 2]).standard_normal((runs, self.free))
            rows["source"] = self._nominal * (1 + self.source_std * normal)
        return rows

    def probes(self, bases: tuple[Chebyshev, ...], count: int, wider: float = 1.0) -> np.ndarray:
        """(probes, terms, 1 + free): what multiplies a response's table, at evenly spread samples.

        With `wider`, their standard deviations are so many times the true ones.
        """
        width = len(bases) + self.free
        if not width:
            return np.ones((1, 1, 1))
        normal = wider * ndtri(_even_points(count, width, np.random.default_rng(0)))
        normal, terms = np.clip(normal, -_REACH, _REACH), np.ones((count, 1))
        for basis, std, column in zip(bases, self.decay_std.values(), normal.T, strict=False):
            terms = (terms[..., None] * basis.at(lognormal(std, column))[:, None]).reshape(
                count, -1
            )
        sources = self._nominal[: self.free] * (1 + self.source_std * normal[:, len(bases) :])
        return terms[..., None] * np.column_stack([np.ones(count), sources])[:, None]


def _even_points(count: int, width: int, random: np.random.Generator) -> np.ndarray:
    """A shifted Kronecker sequence in the unit cube: even for any count and width."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (width + 1))
    strides = ratio ** -np.arange(1.0, width + 1)
    return (random.random(width) + np.arange(count)[:, None] * strides) % 1
