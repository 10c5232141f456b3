"""The question of a study with uncertain sources, decay or demand."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.errors import InputError
from probjax.estimators.event import Event
from probjax.optimize.solution import Solution
from probjax.studies.question import Box, Decision, Question, Solve
from probjax.studies.reading.settings import RunSettings
from probjax.studies.water.demand import MOST_SCENARIOS
from probjax.studies.water.limits import QualityLimits
from probjax.studies.water.outputs import (
    DemandShare,
    Extremes,
    Responses,
    Sample,
    ShareMargin,
    extremes,
    share_outside,
)
from probjax.studies.water.run_counts import RunCounts
from probjax.studies.water.runs import Runs, Table
from probjax.studies.water.search import search_all_times
from probjax.studies.water.thinning import by_demand, candidates, stacked

# Probes for the worst steps of an hour: their number, and how far they are spread.
_PROBES, _PROBE_SPREAD = 32, 1.5
# A count computes about so many values by default, on at least so many samples.
_VALUES_COUNTED, _FEWEST_COUNTED = 8e7, 5000
# Places and times that stand for all the water drawn: in a count, and out of range in the search.
_ROWS_COUNTED, _ROWS_OUTSIDE = 16_384, 64
# A model that is not affine is linearised again until the doses move by less than this share of
# their range.
_SETTLED, _MOST_TANGENTS = 2e-3, 10
# With more, the search takes hundreds of steps, and so gets fewer samples.
_MANY_VARIABLES = 16


class Questions:
    """The questions of one course: for any decision, and for a given one."""

    def __init__(self, runs: Runs, limits: QualityLimits, settings: RunSettings) -> None:
        self._runs, self._limits, self._settings = runs, limits, settings
        self._course, self._uncertainty = runs.course, runs.uncertainty
        self._start = np.array([variable.start for variable in runs.dosing.variables])
        self._counts = RunCounts(runs.uncertainty, settings.level, self._start.size)
        # Without a limit at each moment, a gap between two fronts does no harm.
        guards = self._course.at_all_times and not limits.demand_share and self._start.size
        self._columns = runs.dosing.columns(self._course.step if guards else None)

    def question(self) -> Question:
        """With the objective, and a search if one solve on the event will not do."""
        if not self._start.size:
            return self.at(self._start)
        dosing, tables = self._runs.dosing, self._tables_at_start
        costs = dosing.costs(np.mean([table.dosed for table in tables], axis=0))
        is_plain = not (self._course.at_all_times or self._limits.demand_share)
        if is_plain and self._uncertainty.is_affine:
            question = self._asked(self._whole(tables), len(tables))
            at = self.at if self._uncertainty.is_drawn else None
            allowance = self._counts.allowance
            return replace(
                question,
                objective=dosing.objective(costs),
                search=(lambda solve, box: solve(question.event, box, allowance)) if at else None,
                at=at,
            )
        return replace(
            self.deferred(),
            objective=dosing.objective(costs),
            search=lambda solve, box: self._search(solve, box, costs),
            samples=2048
            if self._limits.demand_share or self._start.size > _MANY_VARIABLES
            else 8192,
            at=lambda x: self.at(x, searched=tables),
        )

    def deferred(self, share: float = 1.0) -> Question:
        """It computes nothing until it is used, and then on this share of the usual runs."""
        if self._uncertainty.is_affine:
            whole = cache(lambda: self._whole(self._tables(self._start, plain=True)))
        else:
            whole = cache(self._direct)

        def simulate(x: Decision, sample: Sample) -> Array:
            with jax.ensure_compile_time_eval():
                outputs = whole()
            return outputs(x, sample)

        question = self._asked(simulate, self._counts.search, not self._uncertainty.is_affine)
        return replace(question, at=lambda x: self.at(x, share))

    def at(self, x: np.ndarray, share: float = 1.0, searched: Iterable[Table] = ()) -> Question:
        """For counting one decision, on fresh runs where they are drawn."""
        uncertainty, limits, seed = self._uncertainty, self._limits, self._settings.seed
        x, count = np.asarray(x, float), self._settings.verify
        count = min(count or self._counts.verification, MOST_SCENARIOS)
        count = max(math.ceil(share * count), min(count, 32))
        if searched and not uncertainty.is_drawn and len(self._columns.sources) == x.size:
            tables = (_given(table, x) for table in searched)
        else:
            scenarios = uncertainty.scenarios(seed, self._course.end, count, fresh=True)
            tables = self._runs.tables(scenarios, x)
        if limits.demand_share:
            simulate = self._demand_share(tables, _ROWS_COUNTED)
            table = simulate.values.table
        elif self._course.at_all_times:
            probes = uncertainty.probes(self._runs.bases, _PROBES, _PROBE_SPREAD)
            table = stacked([candidates(each, probes, limits.sides) for each in tables], axis=2)
            simulate = Extremes(self._responses(table), limits.inwards(True))
        else:
            table = np.stack([each.values for each in tables])
            simulate = self._responses(table)
        question = self._asked(simulate, len(table))
        if uncertainty.is_drawn:
            return replace(question, fresh=uncertainty.each_run_once(seed, len(table)))
        return question

    def _asked(self, simulate: Callable, runs: int, whole: bool = False) -> Question:
        limits, at_all_times = self._limits, self._course.at_all_times
        distribution, inputs = self._uncertainty.distribution(runs, whole)
        is_linear = isinstance(simulate, Responses) and len(inputs) == self._uncertainty.free
        event = limits.event(simulate, distribution, at_all_times, 1 if is_linear else None)
        hours = None if limits.demand_share else self._course.watched.tolist()
        outputs, scenario = limits.outputs(at_all_times), self._uncertainty.in_scenarios
        scenario = scenario if None in inputs else None
        question = Question(event, outputs, inputs, hours, samples=8192, scenario=scenario)
        if not (at_all_times or limits.demand_share):
            return question
        values = _ROWS_COUNTED if hours is None else len(hours) * len(question.outputs)
        affordable = int(round(_VALUES_COUNTED / values, -3))
        return replace(question, verify=min(max(affordable, _FEWEST_COUNTED), question.verify))

    @cached_property
    def _tables_at_start(self) -> list[Table]:
        return self._tables(self._start)

    def _tables(self, x: np.ndarray, plain: bool = False) -> list[Table]:
        count, seed = self._counts.search, self._settings.seed
        scenarios = self._uncertainty.scenarios(seed, self._course.end, count, fresh=False)
        columns = self._runs.dosing.columns() if plain else self._columns
        return list(self._runs.tables(scenarios, x, columns, count))

    def _responses(self, table: np.ndarray) -> Responses:
        return Responses(jax.device_put(table), self._runs.bases)

    def _whole(self, tables: Iterable[Table]) -> Callable:
        """The event's outputs, from all rows of the tables."""
        if self._limits.demand_share:
            return self._demand_share(tables, _ROWS_COUNTED)
        if not self._course.at_all_times:
            return self._responses(np.stack([table.values for table in tables]))
        steps = stacked([table.values[table.windows][None] for table in tables], axis=2)
        return Extremes(self._responses(steps), self._limits.inwards(True))

    def _demand_share(self, tables: Iterable[Table], most: int) -> DemandShare:
        rows, weights = map(list, zip(*(by_demand(table, most) for table in tables), strict=True))
        padded = jax.device_put(stacked(weights, 0, "constant"))
        values = self._responses(stacked(rows, 0))
        return DemandShare(values, padded, self._limits.lower, self._limits.upper)

    def _direct(self) -> Callable:
        """The event's outputs where no table gives them: each sample is a run."""
        runs, limits, course = self._runs, self._limits, self._course
        if self._uncertainty.demand.is_uncertain:
            raise InputError(
                "With uncertain demand and a model that is not affine, each sample needs the "
                "engine, so there is no event for JAX. Use `run`, or leave the demand certain."
            )
        network, dosing = runs.file.network_and_notes(course.end)[0], runs.dosing
        simulator = course.simulator(network, limits.nodes, dosing.sources)
        drawn = runs.drawn(network, simulator)

        def simulate(x: Decision, sample: Sample) -> Array:
            strength = dosing.strength(x)
            if "source" in sample:
                strength = strength.at[: len(dosing.supplies)].set(sample["source"])
            bulk, wall = (sample.get(f"{kind}_factor", jnp.ones(1)) for kind in ("bulk", "wall"))
            values = simulator(
                strength,
                bulk_decay=bulk * simulator.bulk_decay,
                wall_decay=wall * simulator.wall_decay,
                tank_decay=bulk * simulator.tank_decay,
            )
            if limits.demand_share:
                return share_outside(values, drawn / drawn.sum(), limits.lower, limits.upper)
            steps = values[course.windows(simulator)][None]
            return extremes(steps, limits.inwards(course.at_all_times))

        return simulate

    def _search(self, solve: Solve, box: Box, costs: np.ndarray) -> Solution:
        solve = partial(solve, allowance=self._counts.allowance)
        solution = self._solve_on_tangents(solve, box, costs)
        if str(solution.status) == "infeasible" and not self._limits.demand_share:
            warnings.warn(
                "If no dose can reach some consumers, such as dead ends, list them under `except` "
                "in [limits], or allow a `demand_share` to be out of range.",
                stacklevel=2,
            )
        return solution

    def _solve_on_tangents(self, solve: Solve, box: Box, costs: np.ndarray) -> Solution:
        solution = self._solve_on(self._tables_at_start, solve, box, costs)
        if self._uncertainty.is_affine:
            return solution
        for _ in range(_MOST_TANGENTS):
            x = np.asarray(solution.x, float)
            if np.all(np.abs(x - box.start) <= _SETTLED * (box.upper - box.lower)):
                return solution
            box = box._replace(start=x)
            solution = self._solve_on(self._tables(x), solve, box, costs)
        warnings.warn(
            f"The doses still move after {_MOST_TANGENTS} tangents of the model, so they may not "
            "be the cheapest. The verification is of the model itself.",
            stacklevel=2,
        )
        return solution

    def _solve_on(self, tables: list[Table], solve: Solve, box: Box, costs: np.ndarray) -> Solution:
        limits, uncertainty = self._limits, self._uncertainty
        distribution, _ = uncertainty.distribution(len(tables))
        if limits.demand_share:
            rows = min(round(_ROWS_OUTSIDE / limits.demand_share), _ROWS_COUNTED)
            margin = ShareMargin(self._demand_share(tables, rows), limits.demand_share)
            return solve(Event(margin, distribution, lower=0.0), box)

        def event(working: np.ndarray) -> Event:
            return Event(self._responses(working), distribution, 0.0, over_time=limits.over_time)

        risk = self._counts.risk * self._counts.allowance
        count = max(min(math.ceil(400 / risk), 2**16) // len(tables), 16)
        return search_all_times(
            solve,
            box,
            tables,
            columns=self._columns,
            sides=limits.sides,
            probes=uncertainty.probes(self._runs.bases, count),
            costs=costs,
            risk=risk,
            jointly=limits.over_time == "always",
            event=event,
        )


def _given(table: Table, x: np.ndarray) -> Table:
    fixing = np.eye(table.values.shape[-1], table.values.shape[-1] - x.size)
    fixing[-x.size :, 0] = x
    values = table.values.reshape(-1, len(fixing)) @ fixing
    return table._replace(values=values.reshape(*table.values.shape[:-1], -1))
