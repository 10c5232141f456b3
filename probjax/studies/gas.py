"""Studies with a `[gas]` table."""

import warnings
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax import gas
from probjax.estimators.event import Event
from probjax.studies import gas_limits, gas_network, gas_settings, gas_uncertainty
from probjax.studies.gas_settings import LOADS
from probjax.studies.problem import Check, Decision, Objective, Problem, Record, by_name
from probjax.studies.records import State
from probjax.studies.section import Section
from probjax.studies.settings import optimize_table
from probjax.uncertainty.distribution import Independent

# "load" in kg/s at the uncertain nodes, and "roughness" as factors. What is absent is at its mean.
Sample = dict[str, Array]

# The objectives that weigh one kind of variable: the kind, the name, and whether more is better.
_BY_KIND = {
    "entry_pressure": ("pressure", "entry pressure", False),
    "extra_load": ("extra_load", "extra load", True),
}

# Up to an effort of nodes + cycles²: the samples to optimise on, and those to verify on.
_SAMPLE_COUNTS = ((300, 2**16, 200_000), (2000, 2**13, 50_000), (np.inf, 2**11, 20_000))


def load(study: Section) -> "GasStudy":
    return GasStudy(study)


class GasStudy:
    """The `Physics` of a stationary gas network."""

    def __init__(self, study: Section) -> None:
        table = study.table("gas", (*gas_network.KEYS, *gas_settings.KEYS))
        limits = study.table("limits", gas_limits.KEYS)
        uncertainty = study.table("uncertainty", gas_uncertainty.KEYS)
        encoding = study.text("encoding", None)
        self.network = network = gas_network.read_network(table, encoding)
        self._settings, self.variables = gas_settings.read_settings(study, table, limits, network)
        starts = [variable.start for variable in self.variables]
        settings = gas_settings.with_decision(self._settings, self.variables, starts)
        self._loads = gas_uncertainty.read_loads(
            uncertainty, network, settings["pressure"], encoding
        )
        load_nodes = dict.fromkeys([*self._loads.nodes, *settings["load"], *settings["extra_load"]])
        self._simulator = gas_settings.build_simulator(table, network, settings, list(load_nodes))
        self._rough_pipes = self._pipes_with_roughness(settings["resistance"])
        self._roughness = gas_uncertainty.read_roughness(uncertainty, self._rough_pipes)
        if "uncertainty" in study and not self._loads.nodes and self._roughness is None:
            raise uncertainty.error(None, "Nothing varies. Give relative_std, std or a history.")
        if not self._loads.history and not network.load.any() and not any(map(settings.get, LOADS)):
            warnings.warn("All loads are zero. Give a `nomination`, or [gas.load].", stacklevel=2)
        self._limits = gas_limits.read_limits(limits, network, self.variables)
        self._compiled = jax.jit(self._simulate)
        self._objective = self._read_objective(optimize_table(study))

    def state(self, x: Decision | None) -> State:
        network, simulator = self.network, self._simulator
        state = jax.device_get(self._compiled(x, {}))
        for message in simulator.warnings(state):
            warnings.warn(message, stacklevel=2)
        values = {
            "pressure": by_name(network.node_names, state.pressure),
            "flow": by_name(network.arc_names, state.flow),
            "supply": by_name(simulator.pressure_nodes, state.supply),
            "power": by_name(simulator.compressors, state.power),
        }
        units = {"pressure": "bar", "flow": "kg/s", "supply": "kg/s", "power": "MW"}
        return State(values, units, status=gas.Status(int(state.status)).name.lower())

    def problem(self) -> Problem:
        limits, history = self._limits, self._loads.history
        parts = {"load": self._loads.distribution, "roughness": self._roughness}
        parts = {name: part for name, part in parts.items() if part is not None}
        rough = self._rough_pipes if self._roughness is not None else []
        record = None
        if history is not None:
            rows = {"load": history.loads, "roughness": np.ones((len(history.loads), len(rough)))}
            record = Record({name: rows[name] for name in parts}, history.labels)

        def simulate(x: Decision, sample: Sample) -> Array:
            return limits.observe(self._simulate(x, sample))

        nodes, arcs = len(self.network.nodes), len(self.network.arcs)
        effort = nodes + max(arcs - nodes + 1, 0) ** 2
        samples, verify = next(counts for most, *counts in _SAMPLE_COUNTS if effort <= most)
        return Problem(
            Event(simulate, Independent(parts), limits.lower, limits.upper),
            limits.outputs,
            [
                *(f"load.{name}" for name in self._loads.nodes),
                *(f"roughness.{name}" for name in rough),
            ],
            objective=self._objective,
            record=record,
            check=self._check(),
            samples=samples,
            verify=verify,
        )

    def _simulate(self, x: Decision | None, sample: Sample) -> gas.State:
        values = self._settings
        if x is not None:
            values = gas_settings.with_decision(values, self.variables, x)
        return self._simulator(
            self._load(values, sample, at_mean=x is not None),
            pressure=values["pressure"],
            ratio=values["ratio"],
            outlet_pressure=values["outlet_pressure"],
            resistance=values["resistance"] or None,
            roughness=self._pipe_roughness(values["roughness"], sample),
        )

    def _load(self, values: gas_settings.Settings, sample: Sample, at_mean: bool) -> Array:
        """A set load moves the mean, and an extra load comes on top. The deviations stay."""
        nodes, count = self._simulator.load_nodes, len(self._loads.nodes)
        mean = self.network.load[self.network.node_index(nodes)]
        if at_mean:
            mean[:count] = self._loads.mean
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
        positions = {name: index for index, name in enumerate(self._simulator.pipes)}
        roughness = self._simulator.roughness
        if given:
            at = np.array([positions[name] for name in given])
            roughness = roughness.at[at].set(jnp.array(list(given.values())))
        if "roughness" in sample:
            source = np.zeros(len(positions), dtype=int)
            source[[positions[name] for name in self._rough_pipes]] = 1 + np.arange(
                len(self._rough_pipes)
            )
            roughness *= jnp.concatenate([jnp.ones(1), sample["roughness"]])[source]
        return roughness

    def _pipes_with_roughness(self, overridden: Collection[str]) -> list[str]:
        arcs = [self.network.arcs[i] for i in self.network.arc_index(self._simulator.pipes)]
        return [arc.name for arc in arcs if arc.resistance is None and arc.name not in overridden]

    def _check(self) -> Check:
        stations = self._simulator.stations
        is_compressor = np.isin(stations, self._simulator.compressors)
        called = [
            f"{'Compressor' if compressor else 'Control valve'} {name!r}"
            for name, compressor in zip(stations, is_compressor, strict=True)
        ]
        verbs = np.where(is_compressor, "lowers", "raises")

        def observe(x: Decision, sample: Sample) -> tuple[Array, Array]:
            state = self._simulate(x, sample)
            wrong_way = np.where(is_compressor, -1, 1) * (state.ratio - 1) > 1e-6
            failures = state.status == np.array(
                [gas.Status.NEGATIVE_PRESSURE, gas.Status.CONTRADICTORY]
            )
            flags = jnp.concatenate([state.backwards, wrong_way & (state.status == 0), failures])
            return self._limits.observe(state), flags

        phrases = [f"{station} runs backwards" for station in called]
        phrases += [f"{each} {verb} the pressure" for each, verb in zip(called, verbs, strict=True)]
        phrases += ["The network cannot carry the load", "Parallel settings contradict each other"]
        return Check(observe, phrases)

    def _read_objective(self, table: Section) -> Objective | None:
        choice = table.choice("objective", ("sum", "power", *_BY_KIND), "sum")
        if choice == "sum":
            if any(each.kind == "extra_load" and each.weight > 0 for each in self.variables):
                message = 'The extra load is minimised. For the most, set objective = "extra_load".'
                warnings.warn(message, stacklevel=2)
            return None
        kind, name, maximize = _BY_KIND.get(choice, (None, "compressor power", False))
        for variable in self.variables:
            if variable.kind != kind and variable.weight != 1:
                raise table.error(
                    "objective",
                    f"The {name} has no use for the weight of {variable.name}. Remove it.",
                )
        if kind is None:
            if not self._simulator.compressors:
                raise table.error("objective", "No compressor runs. Add a ratio as a variable.")
            return Objective(lambda x: self._simulate(x, {}).power.sum(), name, "MW")
        weights = np.array([each.weight * (each.kind == kind) for each in self.variables])
        if not weights.any():
            raise table.error(
                "objective", f'The {name} needs a variable named "{kind}.NODE". Add one.'
            )
        return Objective(lambda x: jnp.sum(weights * x), name, gas_settings.UNITS[kind], maximize)
