"""A stationary gas network as the physics of a study."""

import warnings
from collections.abc import Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax import gas
from probjax.estimators.event import Event
from probjax.studies.gas import limits, network, settings, switches, uncertainty
from probjax.studies.gas.audits import equipment, friction, real_gas
from probjax.studies.gas.objectives import read_objective
from probjax.studies.gas.quantities import Operating
from probjax.studies.gas.settings import LOADS, Settings
from probjax.studies.gas.starter import starter
from probjax.studies.physics import Physics, by_name
from probjax.studies.question import Check, Decision, Question, RecordedRows
from probjax.studies.reading.section import Keys, Section
from probjax.studies.reading.settings import RunSettings, optimize_table
from probjax.studies.results.layout import Layout
from probjax.studies.results.records import NominalState
from probjax.studies.running.audit import Audit
from probjax.uncertainty.distribution import Independent

# "load" in kg/s at the uncertain nodes, and "roughness" as factors. What is absent is at its mean.
Sample = dict[str, Array]

# Up to an effort of nodes + cycles²: the samples to optimise on, and those to verify on.
_SAMPLE_COUNTS = ((300, 2**16, 200_000), (2000, 2**13, 50_000), (np.inf, 2**11, 20_000))


_AUDITS = (equipment, friction, real_gas)


class GasPhysics(Physics):
    """Studies with a table `[gas]`."""

    table = "gas"
    network_type = gas.Network
    starter = staticmethod(starter)

    @staticmethod
    def format_1(study: Section) -> Keys:
        laws = {} if network.is_pandapipes(study.table("gas", None)) else {"friction": "nikuradse"}
        return {"gas": laws, "limits": {"equipment": False, "direction": False}}

    @staticmethod
    def layout(network: gas.Network) -> Layout:
        return Layout.of(network.nodes, network.arcs)

    def __init__(self, study: Section) -> None:
        super().__init__(study)
        table = study.table("gas", (*network.KEYS, *settings.KEYS))
        limited = study.table("limits", limits.KEYS)
        uncertain = study.table("uncertainty", uncertainty.KEYS)
        encoding, once = study.text("encoding", None), study.source.once
        self.network = once(
            table.fingerprint(network.KEYS), partial(network.read_network, table, encoding)
        )
        self.operated = settings.read_operation(study, table, limited, self.network)
        self.variables, start = self.operated.variables, self.operated.at_start
        self.loads = once(
            uncertain.fingerprint(),
            partial(uncertainty.read_loads, uncertain, self.network, start["pressure"], encoding),
        )
        load_nodes = list(dict.fromkeys([*self.loads.nodes, *start["load"], *start["extra_load"]]))
        self.simulator = once(
            table.fingerprint(),
            partial(settings.build_simulator, table, self.network, self.operated, load_nodes),
        )
        arcs = (self.network.arcs[at] for at in self.network.arc_index(self.simulator.pipes))
        self.pipes_with_geometry = [
            arc.name
            for arc in arcs
            if arc.resistance is None and arc.name not in start["resistance"]
        ]
        self._roughness = uncertainty.read_roughness(uncertain, self.pipes_with_geometry)
        if "uncertainty" in study and not self.loads.nodes and self._roughness is None:
            raise uncertain.error(None, "Nothing varies. Give relative_std, std or a history.")
        if not (self.loads.history or self.network.load.any() or any(map(start.get, LOADS))):
            warnings.warn("All loads are zero. Give a `nomination`, or [gas.load].", stacklevel=2)
        self.limits = limits.read_limits(limited, self.simulator, self.operated)
        self._nominal = jax.jit(lambda x: self.operate(x, {}))
        costs = {"power": lambda x: self.operate(x, {}).state.power.sum()}
        self._objective = read_objective(
            optimize_table(study), self.variables, costs if self.simulator.compressors else {}
        )

    def prepare_state(self) -> None:
        self._nominal(jax.device_put(np.array([each.start for each in self.variables])))

    def state(self, x: Decision | None) -> NominalState:
        network, simulator = self.network, self.simulator
        state = jax.device_get(self._nominal(x)).state
        for message in simulator.warnings(state):
            warnings.warn(message, stacklevel=2)
        values = {
            "pressure": by_name(network.node_names, state.pressure),
            "flow": by_name(network.arc_names, state.flow),
            "supply": by_name(simulator.pressure_nodes, state.supply),
            "power": by_name(simulator.compressors, state.power),
        }
        units = {"pressure": "bar", "flow": "kg/s", "supply": "kg/s", "power": "MW"}
        status = gas.Status(int(state.status)).name.lower()
        return NominalState(values, units, status=status, mapped=("pressure",))

    def question(self, settings: RunSettings) -> Question:
        history = self.loads.history
        parts = {"load": self.loads.distribution, "roughness": self._roughness}
        parts = {name: part for name, part in parts.items() if part is not None}
        rough = self.pipes_with_geometry if self._roughness is not None else []
        record = None
        if history is not None:
            rows = {"load": history.loads, "roughness": np.ones((len(history.loads), len(rough)))}
            record = RecordedRows({name: rows[name] for name in parts}, history.labels)

        def simulate(x: Decision, sample: Sample) -> Array:
            return self.limits.observe(self.operate(x, sample))

        event = Event(simulate, Independent(parts), self.limits.lower, self.limits.upper)
        nodes, arcs = len(self.network.nodes), len(self.network.arcs)
        effort = nodes + max(arcs - nodes + 1, 0) ** 2
        samples, verify = next(counts for most, *counts in _SAMPLE_COUNTS if effort <= most)
        switched = self._switches()
        return Question(
            event,
            self.limits.outputs,
            [
                *(f"load.{name}" for name in self.loads.nodes),
                *(f"roughness.{name}" for name in rough),
            ],
            objective=self._objective,
            record=record,
            check=self._check(),
            samples=samples,
            verify=verify,
            search=partial(switches.search, event, switched) if switched else None,
        )

    def audits(self, settings: RunSettings) -> Iterable[Audit]:
        with warnings.catch_warnings(action="ignore"):  # They would repeat the study's own.
            return list(filter(None, (each.audit(self, settings) for each in _AUDITS)))

    def operate(self, x: Decision | None, sample: Sample) -> Operating:
        """One sample at a decision or, without one, as the study is written."""
        values = self.operated.settings if x is None else self.operated.at(x)
        load = self._load(values, sample, at_mean=x is not None)
        state = self.simulator(
            load,
            pressure=values["pressure"],
            ratio=values["ratio"],
            outlet_pressure=values["outlet_pressure"],
            resistance=values["resistance"] or None,
            roughness=self._pipe_roughness(values["roughness"], sample),
        )
        return Operating(state, load)

    def _load(self, values: Settings, sample: Sample, at_mean: bool) -> Array:
        """A set load moves the mean, and an extra load comes on top. The deviations stay."""
        nodes, count = self.simulator.load_nodes, len(self.loads.nodes)
        mean = self.network.load[self.network.node_index(nodes)]
        if at_mean:
            mean[:count] = self.loads.mean
        load = jnp.concatenate([sample.get("load", mean[:count]), mean[count:]])
        positions = {name: index for index, name in enumerate(nodes)}
        for kind in filter(values.get, LOADS):
            at = np.array([positions[name] for name in values[kind]])
            change = jnp.array(list(values[kind].values())) - (mean[at] if kind == "load" else 0)
            load += jnp.zeros(len(nodes)).at[at].set(change)
        return load

    def _pipe_roughness(self, given: dict[str, float], sample: Sample) -> Array | None:
        if not given and "roughness" not in sample:
            return None
        positions = {name: index for index, name in enumerate(self.simulator.pipes)}
        roughness = self.simulator.roughness
        if given:
            at = np.array([positions[name] for name in given])
            roughness = roughness.at[at].set(jnp.array(list(given.values())))
        if "roughness" in sample:
            source = np.zeros(len(positions), dtype=int)
            source[[positions[name] for name in self.pipes_with_geometry]] = 1 + np.arange(
                len(self.pipes_with_geometry)
            )
            roughness *= jnp.concatenate([jnp.ones(1), sample["roughness"]])[source]
        return roughness

    @property
    def _is_one_way(self) -> bool:
        return self.study.table("limits", None).flag("direction", True)

    def _switches(self) -> list[switches.Switch]:
        found = (
            switches.Switch.of(
                at, (self.variables[at].min, self.variables[at].max), sense > 0, self._is_one_way
            )
            for at, sense in self.limits.switches.items()
        )
        return [switch for switch in found if switch is not None]

    def _check(self) -> Check:
        # Where the direction is a limit, it is reported as one.
        stations = () if self._is_one_way else self.simulator.stations
        is_compressor = np.isin(stations, self.simulator.compressors)
        called = [
            f"{'Compressor' if compressor else 'Control valve'} {name!r}"
            for name, compressor in zip(stations, is_compressor, strict=True)
        ]
        verbs = np.where(is_compressor, "lowers", "raises")

        def observe(x: Decision, sample: Sample) -> tuple[Array, Array]:
            now = self.operate(x, sample)
            state, count = now.state, len(stations)
            wrong_way = np.where(is_compressor, -1, 1) * (state.ratio[:count] - 1) > 1e-6
            failures = state.status == np.array(
                [gas.Status.NEGATIVE_PRESSURE, gas.Status.CONTRADICTORY]
            )
            flags = [state.backwards[:count], wrong_way & (state.status == 0), failures]
            return self.limits.observe(now), jnp.concatenate(flags)

        phrases = [f"{station} runs backwards" for station in called]
        phrases += [f"{each} {verb} the pressure" for each, verb in zip(called, verbs, strict=True)]
        remedy = (
            "No station can do that, yet those samples were not counted as failures. To count "
            "them, set direction = true in [limits]."
        )
        remedies = [remedy] * len(phrases) + ["", ""]
        phrases += ["The network cannot carry the load", "Parallel settings contradict each other"]
        return Check(observe, phrases, remedies)
