"""Studies of EPANET networks: the table `[water]`, and the question that a study makes."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from probjax.formats.epanet import EpanetFile
from probjax.formats.epanet_flows import duration
from probjax.formats.names import Names
from probjax.studies.physics import Physics, by_name
from probjax.studies.question import Decision, Question
from probjax.studies.reading.section import Keys, Section
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.layout import Layout
from probjax.studies.results.records import NominalState
from probjax.studies.running.audit import Audit, Recount
from probjax.studies.water import description, export, injection, limits, uncertainty
from probjax.studies.water.audits import horizon, time_step
from probjax.studies.water.course import Course
from probjax.studies.water.dosing import Dosing
from probjax.studies.water.long_run import LongRun, long_run
from probjax.studies.water.questions import Questions
from probjax.studies.water.runs import Runs
from probjax.studies.water.starter import starter
from probjax.water import Network, Simulator, Source
from probjax.water.simulator import STEP_SECONDS

_OVERRIDES: dict[str, dict] = {
    "bulk_decay": {},
    "wall_decay": {},
    "source": {"unit": "mg/L"},
    "initial": {"unit": "mg/L"},
}
_TIMES = ("hours", "settled", "report_minutes", "step_seconds")
_KEYS = ("network", *_OVERRIDES, *_TIMES, "booster", "age", "trace")
# Where each sample is a run, an audit makes this share of the verification's: its runs are longer.
_AUDITED_SHARE = 1 / 8
# Seconds. A trace is all fronts, from 0 to 100 %, and longer steps smear them.
_TRACING_STEP = 30.0


class WaterPhysics(Physics):
    """Water quality under the flows of an EPANET network.

    Attributes:
        overrides: What the study changes in the file.
    """

    table = "water"
    network_type = Network
    exports = (".inp",)
    starter = staticmethod(starter)

    @staticmethod
    def format_1(study: Section) -> Keys:
        keys = {"limits": {"at_all_times": False}}
        return keys | (
            {"uncertainty": {"fresh_scenarios": False}} if "uncertainty" in study else {}
        )

    @staticmethod
    def layout(network: Network) -> Layout:
        return Layout.of(network.nodes, network.links)

    def __init__(self, study: Section) -> None:
        super().__init__(study)
        self._table = water = study.table("water", _KEYS)
        self.path, self.encoding = water.path("network"), study.text("encoding", None)
        self.overrides = {
            key: water.number(key, None, least=0, **unit) for key, unit in _OVERRIDES.items()
        }
        with water.about("network"):
            self.file = EpanetFile(self.path, self.encoding)
            self.file.override(**self.overrides)
        uncertain = study.table("uncertainty", (*uncertainty.KEYS, "injection"))
        self._read_course(study.table("limits", limits.KEYS), "injection" in uncertain)
        self.dosing = Dosing(study, water, self.network)
        self.variables = self.dosing.variables
        self._with_age, self._traced = water.flag("age"), self.file.trace_node
        if "trace" in water:
            with water.about("trace"):
                self._traced = Names("node", self.network.node_names).find(str(water.raw("trace")))
        elif any(value is not None for value in self.overrides.values()):
            self._traced = None

        self.injection = self.uncertainty = None
        if "injection" in uncertain:
            self.injection = injection.read(study, uncertain, self.network)
        elif "uncertainty" in study:
            self.uncertainty = uncertainty.Uncertainty(uncertain, self.network, self.dosing)
        self.limits = limits.QualityLimits(
            study.table("limits", limits.KEYS), self.network, needed="uncertainty" in study
        )
        has_substance = self.dosing.sources or any(node.initial for node in self.network.nodes)
        shows_more = self._with_age or (self._traced and not self.uncertainty)
        if not (has_substance or self.injection or shows_more):
            warnings.warn(
                f"{self.path.name} holds no substance, so every concentration is 0. "
                "Give `source` and `initial` in [water], or `age = true` for the water's age.",
                stacklevel=2,
            )

    def _read_course(self, table: Section, is_injection: bool) -> None:
        water = self._table
        hours = water.number("hours", None, above=0, unit="h")
        with water.about("hours"):
            end = self.file.hours if hours is None else duration(hours) / 3600
        course = Course(
            end,
            table.number("from_hour", 0.0, least=0, unit="h"),
            water.number("report_minutes", 60.0, least=1, unit="min") / 60,
            water.number("step_seconds", STEP_SECONDS, least=1, unit="s"),
            table.flag("at_all_times", True),
            may_hurry=not is_injection,
        )
        if water.flag("settled"):
            if is_injection:
                raise water.error("settled", "An injection happens once. Give hours instead.")
            with water.about("settled"):
                course = course.settled(*self.long_run.hours)
            hours = course.end
            for doubt in self.long_run.doubts():
                warnings.warn(doubt, stacklevel=3)
        with water.about():
            replace(course, may_hurry=course.is_settled).check_size(len(self.file.nodes))
        with water.about("network"):
            self.course, self.network = course, self.file.network(hours)
        if not course.is_settled:
            table.number("from_hour", 0.0, least=0, most=course.reports[-1], unit="h")

    @cached_property
    def long_run(self) -> LongRun:
        first_day, _ = self.file.network_and_notes(24)
        watched = limits.QualityLimits(self.study.table("limits", limits.KEYS), first_day, False)
        return long_run(self.file, watched.nodes or first_day.node_names)

    def _reporting(self, network: Network, sources: Iterable[Source], step: float) -> Simulator:
        course = self.course
        with self._table.about():
            return Simulator(
                network,
                hours=course.reports,
                sources=sources,
                step_seconds=step,
                warm_up_hours=course.warm_up * course.is_settled,
            )

    def state(self, x: Decision | None) -> NominalState:
        simulator = self._reporting(self.network, self.dosing.sources, self.course.step)
        found = {"concentration": simulator(None if x is None else self.dosing.strength(x))}
        if self._with_age:
            found["age"] = simulator.age()
        if self._traced:
            step = self.course.step if "step_seconds" in self._table else _TRACING_STEP
            found["trace"] = self._reporting(self.network.tracing(self._traced), (), step)()
        units = {"concentration": "mg/L", "age": "h", "trace": "%"}
        return NominalState(
            {key: by_name(simulator.nodes, np.asarray(each).T) for key, each in found.items()},
            {key: units[key] for key in found},
            tuple(self.course.reports.tolist()),
            mapped=tuple(found),
        )

    def question(self, settings: RunSettings) -> Question:
        for doubt in description.doubts(self):
            warnings.warn(doubt, stacklevel=2)
        with self._table.about():
            if self.injection is not None:
                return self.injection.question(self.network, self.course, self.dosing, self.limits)
            return self._questions(self.course, settings).question()

    def _questions(self, course: Course, settings: RunSettings) -> Questions:
        assert self.uncertainty is not None
        runs = Runs(self.file, course, self.limits.nodes, self.dosing, self.uncertainty)
        return Questions(runs, self.limits, settings)

    def audits(self, settings: RunSettings) -> Iterable[Audit]:
        return [each.audit(self, settings) for each in (time_step, horizon)]

    def recount(
        self,
        name: str,
        assumption: str,
        remedy: str,
        course: Callable[[], Course],
        settings: RunSettings,
    ) -> Recount:
        """An audit that counts on another course."""

        def question() -> Question:
            other = course()
            if self.injection is None:
                return self._questions(other, settings).deferred(_AUDITED_SHARE)
            network, _ = self.file.network_and_notes(other.end)
            return self.injection.question(network, other, self.dosing, self.limits)

        most = int(_AUDITED_SHARE * injection.VERIFY) if self.injection else None
        values = len(self.course.watched) * len(self.limits.nodes)
        return Recount(name, assumption, remedy, question, most or max(2**25 // values, 1024))

    def describe(self) -> Mapping[str, str]:
        return description.describe(self)

    def export(self, x: Decision, path: Path) -> None:
        export.write(self, np.asarray(x), path)
