"""One run for each scenario, kept as a table of how the watched nodes respond."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import equinox as eqx
import numpy as np

from probjax.formats.epanet import EpanetFile
from probjax.hardware import cores
from probjax.studies.water.course import Course
from probjax.studies.water.dosing import Columns, Dosing
from probjax.studies.water.uncertainty import Scenario, Uncertainty
from probjax.water import Network, Simulator
from probjax.water.bases import Chebyshev
from probjax.water.size import check_bytes

# Of the interpolation in the decay rates. A table of every step is large, and gets the looser one.
_TOLERANCE, _TOLERANCE_AT_ALL_TIMES = 1e-5, 1e-4
# While a table is made, there are so many copies of it.
_COPIES = 3
_RUNS_A_THREAD = 4


class Table(NamedTuple):
    """How one scenario responds.

    Attributes:
        values: (times, nodes, terms, columns). The columns are the offset, the free supplies, and
            the boosters.
        windows: Those of `Course.windows`.
        drawn: (times, nodes), in proportion to the water that is drawn.
        dosed: The kg for one unit of each variable.
    """

    values: np.ndarray
    windows: np.ndarray
    drawn: np.ndarray
    dosed: np.ndarray


@dataclass(frozen=True)
class Runs:
    """Makes the tables of one course."""

    file: EpanetFile
    course: Course
    nodes: tuple[str, ...]
    dosing: Dosing
    uncertainty: Uncertainty

    @property
    def bases(self) -> tuple[Chebyshev, ...]:
        return self.uncertainty.bases(self._tolerance)

    @property
    def _tolerance(self) -> float:
        return _TOLERANCE_AT_ALL_TIMES if self.course.at_all_times else _TOLERANCE

    def tables(
        self,
        scenarios: Iterable[Scenario],
        x: np.ndarray,
        columns: Columns | None = None,
        kept: int = 1,
    ) -> Iterator[Table]:
        """With `columns`, tables for decisions near `x`; without, for `x` alone.

        The caller means to keep `kept` of them whole.
        """
        dosing, free, course = self.dosing, self.uncertainty.free, self.course
        boosters = columns or dosing.columns()
        sources = (*dosing.supplies, *dosing.fixed, *boosters.sources)
        doses = (x[boosters.before] + x[boosters.after]) / 2
        varied = np.arange(len(dosing.nominal), len(sources) if columns else 0)
        directions = np.eye(len(sources))[np.append(np.arange(free), varied)]
        ranges = {basis.name: (basis.lower, basis.upper) for basis in self.bases}
        self._check_size(1 + len(directions), kept)
        self.course.check_size(len(self.file.nodes))
        made: dict[int, Simulator] = {}
        for scenario, network in self._with_flows(scenarios):
            simulator = made.get(id(network)) or course.simulator(
                network, self.nodes, sources, self.uncertainty.demand.is_uncertain
            )
            if not self.uncertainty.demand.is_fresh and self.uncertainty.is_drawn:
                made[id(network)] = simulator
            around = np.append(dosing.nominal, doses)
            around[: len(dosing.supplies)] *= scenario.supply
            if self.uncertainty.is_affine:
                around -= directions.sum(axis=0) * around
            response = with_decay(simulator, scenario.bulk, scenario.wall).response(
                **ranges, tolerance=self._tolerance, around=around, directions=directions
            )
            values, dosed = np.asarray(response.table), np.zeros(0)
            if columns and not self.uncertainty.is_affine:
                values = values.copy()
                values[..., 0] -= values[..., 1:] @ doses
            if columns:
                span = course.first * course.is_settled, course.watched[-1]
                dosed = dosing.dosed_mass(network, *span)
            yield Table(values, course.windows(simulator), self.drawn(network, simulator), dosed)

    def _check_size(self, columns: int, kept: int) -> None:
        course = self.course
        times = len(course.watched)
        times += course.at_all_times * (course.end - course.first) * 3600 / course.step
        numbers = times * len(self.nodes) * np.prod([basis.size for basis in self.bases]) * columns
        check_bytes(
            8 * numbers * (kept + _COPIES - 1),
            f"The response of {len(self.nodes):,} nodes at {times:,.0f} times"
            + f" in {kept:,} scenarios" * (kept > 1),
            "Raise step_seconds or from_hour, watch fewer nodes, or have fewer variables, "
            "uncertain decay rates or scenarios.",
        )

    def _with_flows(self, scenarios: Iterable[Scenario]) -> Iterator[tuple[Scenario, Network]]:
        """The engine works on all cores, a few scenarios ahead. Equal demands share a network."""
        threads, pending = cores(), iter(scenarios)
        is_fresh, seen, count = self.uncertainty.demand.is_fresh, Counter(), 0
        known: dict[int, tuple[Network, dict[str, float]]] = {}

        def flows(scenario: Scenario) -> tuple[Network, dict[str, float]]:
            return self.file.network_and_notes(self.course.end, scenario.demand)

        with ThreadPoolExecutor(threads) as pool:
            while batch := list(islice(pending, _RUNS_A_THREAD * threads)):
                new = {id(each.demand): each for each in batch if id(each.demand) not in known}
                known |= zip(new, pool.map(flows, new.values()), strict=True)
                for scenario in batch:
                    network, notes = known[id(scenario.demand)]
                    seen.update(notes.keys())
                    count += 1
                    yield scenario, network
                if is_fresh:
                    known.clear()
        if self.uncertainty.demand.is_uncertain:
            for note, times in seen.most_common(3):
                message = f"EPANET, in {times:,} of {count:,} scenarios of demand: {note}."
                warnings.warn(message, stacklevel=2)

    def drawn(self, network: Network, simulator: Simulator) -> np.ndarray:
        hours, flows = np.array(simulator.hours), network.hydraulics
        period = np.searchsorted(flows.hours[1:-1], hours - 1e-7)
        drawn = np.maximum(flows.demand[:, network.node_index(self.nodes)], 0)[period]
        if self.course.at_all_times and len(hours) > 1:
            return drawn * np.diff(hours, prepend=hours[0])[:, None]
        return drawn


def with_decay(simulator: Simulator, bulk: float, wall: float) -> Simulator:
    """With these factors on its rates of decay."""
    if bulk == wall == 1:
        return simulator

    def rates(each: Simulator) -> tuple:
        return each.bulk_decay, each.tank_decay, each.wall_decay

    factors = bulk, bulk, wall
    scaled = (np.asarray(rate) * by for rate, by in zip(rates(simulator), factors, strict=True))
    return eqx.tree_at(rates, simulator, tuple(scaled))
