"""Studies of EPANET networks: the tables `[water]` and `[limits]`, and the question they make."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from probjax.estimators.event import Event
from probjax.formats.epanet import read_epanet
from probjax.formats.names import Names
from probjax.studies.physics import Physics, by_name
from probjax.studies.question import Decision, Output, Question
from probjax.studies.reading.section import Keys, Section
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.layout import Layout
from probjax.studies.results.records import NominalState
from probjax.studies.water import injection
from probjax.studies.water.dosing import Dosing
from probjax.studies.water.starter import starter
from probjax.studies.water.uncertainty import KEYS, Uncertainty
from probjax.water import Network, Simulator
from probjax.water.simulator import STEP_SECONDS

_OVERRIDES = ("bulk_decay", "wall_decay", "source", "initial")
_KEYS = ("network", "hours", *_OVERRIDES, "booster", "age", "report_minutes", "step_seconds")
# Each injection is a run of its own. Its outputs are mostly 0 and at times huge, which misleads
# a kernel estimate.
_SLOW_AND_SPIKY = {"estimator": "monte_carlo", "samples": 512, "verify": 2048}
_LIMITS = ("min", "max", "nodes", "from_hour", "over_time")


class WaterPhysics(Physics):
    """Water quality under the flows of an EPANET network."""

    table = "water"
    network_type = Network
    starter = staticmethod(starter)

    @staticmethod
    def format_1(study: Section) -> Keys:
        return {}

    @staticmethod
    def layout(network: Network) -> Layout:
        return Layout.of(network.nodes, network.links)

    def __init__(self, study: Section) -> None:
        super().__init__(study)
        self._table = water = study.table("water", _KEYS)
        self._path, self._encoding = water.path("network"), study.text("encoding", None)
        self._overrides = {key: water.number(key, None, least=0) for key in _OVERRIDES}
        self._overrides["hours"] = water.number("hours", None, above=0)
        self._step = water.number("step_seconds", STEP_SECONDS, least=1)
        self._with_age = water.flag("age")
        self.network = network = self._read()
        apart, end = (
            water.number("report_minutes", 60.0, least=1) / 60,
            network.hydraulics.hours[-1],
        )
        self._hours = np.round(apart * np.arange(math.floor(end / apart + 1e-9) + 1), 9)
        self._dosing = Dosing(study, water, network)
        self.variables = self._dosing.variables

        uncertain = study.table("uncertainty", (*KEYS, "injection"))
        self._injection = self._uncertainty = None
        if "injection" in uncertain:
            self._injection = injection.read(study, uncertain, network)
        elif "uncertainty" in study:
            self._uncertainty = Uncertainty(study, uncertain, network, self._dosing)
        self._read_limits(study.table("limits", _LIMITS), needed="uncertainty" in study)
        has_substance = self._dosing.sources or any(node.initial for node in network.nodes)
        if not (has_substance or self._injection or self._with_age):
            warnings.warn(
                f"{self._path.name} holds no substance, so every concentration is 0. "
                "Give `source` and `initial` in [water], or `age = true` for the water's age.",
                stacklevel=2,
            )

    def _read(self, demand_factor: float | Mapping[str, float] = 1.0) -> Network:
        with self._table.about("network"):
            return read_epanet(
                self._path, **self._overrides, demand_factor=demand_factor, encoding=self._encoding
            )

    def _read_limits(self, limits: Section, needed: bool) -> None:
        self._lower = limits.number("min", -math.inf)
        self._upper = limits.number("max", math.inf)
        self._over_time = limits.choice("over_time", ("always", "each", "average"), "always")
        first = limits.number("from_hour", 0.0, least=0, most=self._hours[-1])
        self._watched_hours = self._hours[self._hours >= first]
        self._watched = limits.names("nodes", Names("node", self.network.node_names))
        if "nodes" not in limits:
            self._watched = self.network.consumers
        if self._lower > self._upper:
            raise limits.error(None, "The limits are crossed: min is above max. Swap them.")
        if needed and "min" not in limits and "max" not in limits:
            raise limits.error(None, "There is no limit to keep. Give min or max, in mg/L.")
        if needed and not self._watched:
            raise limits.error("nodes", "There is no consumer to watch. List at least one node.")

    def _simulator(self, network: Network, hours: np.ndarray, nodes: Iterable[str]) -> Simulator:
        with self._table.about():
            sources = self._dosing.sources
            return Simulator(
                network, hours=hours, nodes=nodes, sources=sources, step_seconds=self._step
            )

    def state(self, x: Decision | None) -> NominalState:
        names = self.network.node_names
        simulator = self._simulator(self.network, self._hours, names)
        quality = simulator(None if x is None else self._dosing.strength(x))
        values = {"concentration": by_name(names, np.asarray(quality).T)}
        units = {"concentration": "mg/L"}
        if self._with_age:
            values["age"], units["age"] = by_name(names, np.asarray(simulator.age()).T), "h"
        return NominalState(values, units, tuple(self._hours.tolist()), mapped=tuple(values))

    def question(self, settings: RunSettings) -> Question:
        def watch(network: Network) -> Simulator:
            return self._simulator(network, self._watched_hours, self._watched)

        if self._injection is not None:
            model, rest = self._injection.model(watch(self.network)), _SLOW_AND_SPIKY
        else:
            assert self._uncertainty is not None
            factors = self._uncertainty.demand_factors
            networks = map(self._read, factors) if factors else [self.network]
            model = self._uncertainty.model(map(watch, networks))
            rest = {"samples": 8192, "objective": self._dosing.objective(model.dosed_mass)}
        event = Event(
            model.simulate,
            model.distribution,
            self._lower,
            self._upper,
            over_time=self._over_time,  # pyright: ignore[reportArgumentType]
            degree=model.degree,
        )
        outputs = [Output(node, "concentration", "mg/L") for node in self._watched]
        return replace(Question(event, outputs, model.inputs, self._watched_hours.tolist()), **rest)
