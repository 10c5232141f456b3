"""A gas network through the day, as the physics of a study."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.estimators.event import Event
from probjax.formats.names import keyword
from probjax.gas import Snapshot, Status, Transient
from probjax.gas.transient.simulator import CELL_LENGTH, STEP
from probjax.memory import check_fits
from probjax.optimize.solution import Solution
from probjax.studies.gas import limits, machines, switches, uncertainty
from probjax.studies.gas.audits import equipment, friction, real_gas
from probjax.studies.gas.day import charts, keys, saved, time_step
from probjax.studies.gas.day.charts import Days
from probjax.studies.gas.day.costs import Costs
from probjax.studies.gas.day.course import Course, halved, in_rows, step_times
from probjax.studies.gas.day.demand import read_demand
from probjax.studies.gas.day.description import describe
from probjax.studies.gas.day.forecast import forecast_state
from probjax.studies.gas.day.profile import read_profile
from probjax.studies.gas.day.rounds import MOST_DAYS, Rounds
from probjax.studies.gas.day.sampling import Sampler
from probjax.studies.gas.day.schedule import Schedule
from probjax.studies.gas.physics import GasPhysics
from probjax.studies.gas.sampled import Sample
from probjax.studies.gas.settings import build_simulator
from probjax.studies.question import Box, Decision, Question, RecordedRows, Solve
from probjax.studies.reading.section import Keys, Section
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.charts import Chart
from probjax.studies.results.records import NominalState
from probjax.studies.running.audit import Audit
from probjax.studies.running.job import estimator_for
from probjax.studies.running.sealed import Sealed
from probjax.uncertainty.distribution import Independent
from probjax.uncertainty.points import PointKind, Points

# Up to so many cells times steps: the samples to optimise on, and those to verify on.
_SAMPLE_COUNTS = ((2_000, 2**14, 50_000), (15_000, 2**13, 10_000), (np.inf, 2**12, 5_000))
# The forecast day is one sample, so it can be solved until its cost is smooth to rounding error.
_FORECAST_TOLERANCE = 1e-12
_DAYS_IN_PICTURES, _NUMBERS_IN_PICTURES = 1024, 2**24
_OWN_STREAM = 24  # Of random numbers, apart from those that the stages of a run draw.
_BYTES_A_NUMBER = 64  # For a result in Python's lists and in JSON.
_EFFORT = 16  # Of a step in time, beside a stationary state; see `Question`.
_AUDITS = (equipment, friction, real_gas, time_step)


class DayPhysics(GasPhysics):
    """Studies with a table `[gas.time]`. All that is not about time is read as without it."""

    exports = (saved.SUFFIX,)
    optimize_keys = keys.OPTIMIZE

    def __init__(self, study: Section) -> None:
        time = study.table("gas", None).table("time", keys.TIME)
        uncertain = study.table("uncertainty", (*uncertainty.KEYS, *keys.UNCERTAINTY))
        if "outage" in uncertain:
            raise uncertain.error("outage", "A study in time has no outages. Remove this table.")
        stationary = keys.at_hour_zero(study)
        super().__init__(stationary)
        self.study, self._time, network, operated = study, time, self.network, self.operated
        self.end = time.number("hours", above=0, most=1e5, unit="h")
        self.step = time.number("step_seconds", STEP, least=0.01, unit="s")
        self.cell_length = time.number("cell_length", CELL_LENGTH, least=1, unit="m")
        report = time.number("report_minutes", 60.0, least=0.01, unit="min") / 60
        rows = self.end * 3600 / min(self.step / 2, report * 3600)
        with time.about():
            numbers = rows * (len(network.nodes) + len(network.arcs))
            what, remedy = f"A run of {rows:,.0f} steps", "Lower hours, or raise step_seconds."
            check_fits(int(_BYTES_A_NUMBER * numbers), what, remedy)
        self._reported = np.append(np.arange(0, self.end - 1e-6, report), self.end)

        start, self._saved = operated.at_start, saved.read_saved(time)
        profile = read_profile(
            time, network, self.end, start["pressure"], study.text("encoding", None)
        )
        self.demand = read_demand(
            uncertain, self.sampled.loads, network, profile, "profile" in time, self.end
        )
        taken_over = self._saved.settings if self._saved else {}
        self.schedule = Schedule(study, network, operated, self.end, taken_over)
        self.variables = self.schedule.variables
        self.limits = self._limits_in_time(stationary)

        loaded = (node.name for node in network.nodes if node.load)
        load_nodes = list(dict.fromkeys([*self.simulator.load_nodes, *loaded]))
        table = stationary.table("gas", None)
        self._loaded = build_simulator(table, network, operated, load_nodes, start)
        full_hours = self.demand.hours if self.demand.distribution else []
        kinks = [self._reported, self.demand.profile.hours, self.schedule.kinks, full_hours]
        self.hours = step_times(np.concatenate(kinks), self.end, self.step)
        self.forecast = self._course(halved(self.hours), tolerance=_FORECAST_TOLERANCE)
        self._forecast_day = jax.jit(lambda x: self.forecast(x, {}))
        self._is_audit = False
        day = jax.jit(lambda x: self.forecast(x, {}, self._first_instant))
        self.costs = Costs(study.table("optimize", None), self, day)

    def prepare_state(self) -> None:
        self._forecast_day(self._start)

    def state(self, x: Decision | None) -> NominalState:
        run, load = jax.device_get(self._forecast_day(x))
        if self._saved is not None:
            saved.warn_of_jumps(self._saved, self._settings_at(x, 0.0))
        if x is not None:
            self.costs.warn_of_spent_gas(run)
        rows = np.searchsorted(self.forecast.hours, self._reported - 1e-6)
        return forecast_state(self.forecast.transient, self.machines, run, load, rows)

    def question(self, settings: RunSettings) -> Question:
        sampled, demand, parts = self.sampled, self.demand, self._distribution.parts
        event = Event(self._outputs, self._distribution, *self._sides)
        _ = self._first_instant  # It cannot be worked out while the event is traced.
        effort = self._sampled_days.transient.cells * len(self.hours)
        samples, verify = next(counts for most, *counts in _SAMPLE_COUNTS if effort <= most)
        loads = [f"load.{name}" for name in demand.nodes] * len(demand.scale)
        record = None
        if demand.recorded is not None:
            rows, labels = demand.recorded
            nominal = {"roughness": np.ones((len(rows), len(sampled.pipes_with_geometry)))}
            record = RecordedRows({part: nominal.get(part, rows) for part in parts}, labels)
        question = Question(
            event,
            self.limits.outputs,
            [*loads, *(name for name in sampled.inputs if not name.startswith("load."))],
            hours=self.hours.tolist(),
            objective=self.costs.objective,
            constraints=(*self.costs.constraints, *self.schedule.constraints()),
            record=record,
            samples=samples,
            verify=verify,
            effort=_EFFORT * self._effort,
        )
        search = self.schedule.search(event, self._choices())
        days = estimator_for(question, settings).samples
        if (
            settings.level is None
            or settings.estimator not in (None, "margin_kde")
            or days > MOST_DAYS
        ):
            return replace(question, search=search)
        sides = [Sealed(side, self._start) for side in self._sides]
        rounds = Rounds(self._sampler, sides, self._points(question, settings), settings.level)

        def in_rounds(solve: Solve, box: Box) -> Solution:
            def on_days(event: Event, box: Box, allowance: float = 1.0) -> Solution:
                return rounds.solve(partial(solve, allowance=allowance), box)

            return search(on_days, box)

        return replace(question, search=in_rounds, searches_event=False)

    def audits(self, settings: RunSettings) -> Iterable[Audit]:
        with warnings.catch_warnings(action="ignore"):  # They would repeat the study's own.
            return list(filter(None, (each.audit(self, settings) for each in _AUDITS)))

    def charts(self, x: Decision, question: Question, settings: RunSettings) -> Iterable[Chart]:
        days = self._days(np.asarray(x), self._points(question, settings))
        forecast = np.asarray(self._forecast_day(x)[0].line_pack)
        return (
            *charts.schedule_charts(self.schedule.curves, np.asarray(x), self.end),
            charts.line_pack_chart(days, self.forecast.hours, forecast),
            *charts.pressure_fans(days, question.outputs),
            charts.risk_chart(days),
        )

    def describe(self) -> Mapping[str, str]:
        return describe(self)

    def export(self, x: Decision | None, path: Path) -> None:
        """Save the last instant of the forecast day."""
        state = self.forecast.transient.save(self._forecast_day(x)[0])
        saved.write_saved(path, saved.Saved(state, self._settings_at(x, self.end)))

    def changed(self, keys: Keys) -> Self:
        other = super().changed(keys)
        other._is_audit = True
        return other

    def with_time(self, changes: Mapping[str, Any]) -> Self:
        """The same study, with these keys in `[gas.time]`."""
        own = self.study.table("gas", None).raw("time")
        kept = {key: value for key, value in own.items() if keyword(key) not in changes}
        return self.changed({"gas": {"time": kept | dict(changes)}})

    @cached_property
    def _first_instant(self) -> Snapshot | None:
        """That of all days, unless it depends on the decision or the sample.

        With it, no stage of a run compiles the stationary solver. An audit has only one stage.
        """
        settings = self.operated.settings
        is_decided = any(
            k.places[0] >= 0 and k.whole.kind in settings for k in self.schedule.curves
        )
        if self._is_audit or self._saved or is_decided or "roughness" in self.sampled.parts:
            return None
        run = self._forecast_day(self._start)[0]
        return None if run.status[0] >= Status.NOT_CONVERGED else run.initial

    @cached_property
    def _distribution(self) -> Independent:
        loads = self.demand.distribution
        return Independent(self.sampled.parts | ({} if loads is None else {"load": loads}))

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._observed, self._distribution)

    def _points(self, question: Question, settings: RunSettings) -> Points:
        key = jax.random.fold_in(jax.random.key(settings.seed), _OWN_STREAM)
        count, kind = estimator_for(question, settings).samples, cast(PointKind, settings.points)
        return Points(key, kind, count, self._distribution.dimension)

    @cached_property
    def _sampled_days(self) -> Course:
        return self._course(self.hours)

    def _course(self, hours: np.ndarray, **options: float) -> Course:
        with self._time.about():
            transient = Transient(
                self._loaded, hours, step=np.inf, cell_length=self.cell_length, **options
            )
        with self._time.about("start"):
            start = self._saved and transient.restore(self._saved.state)
        return Course(transient, self.schedule, self.demand, self.sampled.pipe_roughness, start)

    def _limits_in_time(self, stationary: Section) -> limits.Limits:
        """To the limits, a setting that changes is a variable, with a value at each time."""
        wholes = [
            replace(k.whole, min=min(k.whole.min, k.values[0]), max=max(k.whole.max, k.values[0]))
            if k.places[0] < 0
            else k.whole
            for k in self.schedule.curves
        ]
        return limits.read_limits(
            stationary.table("limits", None),
            self.simulator,
            self.operated._replace(variables=wholes),
            machines.machine_limits(self.machines) if self.machines else (),
        )

    @cached_property
    def _sides(self) -> tuple[Callable[[Decision], Array], ...]:
        def in_time(side: Callable[[Decision], Array], x: Decision) -> Array:
            return jax.vmap(side)(self.schedule.wholes(x, self.hours))

        return partial(in_time, self.limits.lower), partial(in_time, self.limits.upper)

    def _choices(self) -> list[switches.Switch]:
        decided = self.operated.variables
        found = (
            switches.Switch.of(at, (decided[at].min, decided[at].max), sense > 0, self._is_one_way)
            for at, sense in self.limits.switches.items()
            if at < len(decided)
        )
        return [switch for switch in found if switch is not None]

    def _outputs(self, x: Decision, sample: Sample) -> Array:
        return self._observed(x, sample)[0]

    def _observed(self, x: Decision, sample: Sample) -> tuple[Array, Array]:
        """The limited quantities, and the line pack. Of a pipe's two ends, the worse one counts."""
        run, load = self._sampled_days(x, sample, self._first_instant)
        now, observe = in_rows(run, load), jax.vmap(self.limits.observe)
        at_starts = observe(now)
        if not any(each.quantity in ("flow", "velocity") for each in self.limits.outputs):
            return at_starts, run.line_pack
        at_ends = observe(now._replace(state=replace(now.state, flow=run.end_flow)))
        lower, upper = (jax.lax.stop_gradient(side(x)) for side in self._sides)
        room = [jnp.minimum(each - lower, upper - each) for each in (at_starts, at_ends)]
        return jnp.where(room[1] < room[0], at_ends, at_starts), run.line_pack

    def _days(self, x: np.ndarray, points: Points) -> Days:
        fitting = _NUMBERS_IN_PICTURES // (len(self.hours) * len(self.limits.outputs))
        count = max(min(_DAYS_IN_PICTURES, fitting), 1)
        blocks = self._sampler.blocks(x, points, count, lambda block: block[1:])
        outputs, line_pack = (
            np.moveaxis(np.concatenate(each, axis=-1), -1, 0) for each in zip(*blocks, strict=True)
        )
        sides = jax.jit(lambda x: jnp.stack([side(x) for side in self._sides]))(x)
        return Days(self.hours, line_pack, outputs, np.asarray(sides))

    def _settings_at(self, x: Decision | None, hour: float) -> dict[str, dict[str, float]]:
        values = self.schedule.settings(x, np.array([hour]))
        return {
            kind: {name: float(np.ravel(value)[0]) for name, value in given.items()}
            for kind, given in values.items()
        }
