"""A stationary gas network as the physics of a study."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Array

from probjax import gas
from probjax.estimators.event import Event
from probjax.gas.velocity import velocity, velocity_pipes
from probjax.studies.gas import limits, machines, network, settings, switches, uncertainty
from probjax.studies.gas.audits import equipment, friction, later_days, real_gas
from probjax.studies.gas.description import describe
from probjax.studies.gas.objectives import read_objective
from probjax.studies.gas.quantities import Operating
from probjax.studies.gas.sampled import Sample, SampledNetwork
from probjax.studies.gas.starter import starter
from probjax.studies.gas.trouble import trouble_check
from probjax.studies.physics import Physics, by_name
from probjax.studies.question import Decision, Question
from probjax.studies.reading.section import Keys, Section
from probjax.studies.reading.settings import RunSettings, optimize_table
from probjax.studies.results.charts import Chart
from probjax.studies.results.layout import Layout
from probjax.studies.results.records import NominalState
from probjax.studies.running.audit import Audit
from probjax.studies.running.sealed import jit_without_numbers
from probjax.uncertainty.distribution import Independent

# Up to an effort of nodes + cycles²: the samples to optimise on, and those to verify on.
_SAMPLE_COUNTS = ((300, 2**16, 200_000), (2000, 2**13, 50_000), (np.inf, 2**11, 20_000))


# A search for each day audits a day-ahead decision, and a record seldom tells more than these.
_DAY_AHEAD_SAMPLES = 2**12
_POINTS_ON_MAP = 400
_AUDITS = (equipment, friction, real_gas, later_days)
_UNITS = {"pressure": "bar", "flow": "kg/s", "supply": "kg/s", "power": "MW", "velocity": "m/s"}


class GasPhysics(Physics):
    """Studies with a table `[gas]`."""

    table = "gas"
    network_type = gas.Network
    starter = staticmethod(starter)

    @staticmethod
    def format_1(study: Section) -> Keys:
        laws = {} if network.is_pandapipes(study.table("gas", None)) else {"friction": "nikuradse"}
        return {
            "gas": laws | {"self_acting": False},
            "limits": {"equipment": False, "direction": False},
        }

    @staticmethod
    def layout(network: gas.Network) -> Layout:
        return Layout.of(network.nodes, network.arcs)

    def __init__(self, study: Section) -> None:
        super().__init__(study)
        table = study.table("gas", (*network.KEYS, *settings.KEYS, *machines.KEYS))
        limited = study.table("limits", limits.KEYS)
        uncertain = study.table("uncertainty", uncertainty.KEYS)
        encoding = study.text("encoding", None)
        self.network = study.source.once(
            table.fingerprint(network.KEYS), partial(network.read_network, table, encoding)
        )
        self.operated = settings.read_operation(study, table, limited, self.network)
        self.variables = self.operated.variables
        self.sampled = SampledNetwork(table, uncertain, self.network, self.operated, encoding)
        self.simulator = self.sampled.simulator
        if "uncertainty" in study and not self.sampled.parts:
            raise uncertain.error(None, "Nothing varies. Give relative_std, std or a history.")
        self._nominal = jit_without_numbers(lambda x: self.sampled(x, {}))
        self.machines = machines.read_machines(
            table, self.simulator, lambda: self._nominal(self._start).state
        )
        of_machines = machines.machine_limits(self.machines) if self.machines else ()
        self.limits = limits.read_limits(
            limited, self.simulator, self.operated, of_machines, self.sampled.outages
        )
        self._is_one_way = limited.flag("direction", True)
        self._objective = read_objective(optimize_table(study), self.variables, self._costs())
        self._warn_of_no_load()

    def prepare_state(self) -> None:
        self._nominal(self._start)

    def state(self, x: Decision | None) -> NominalState:
        network, simulator = self.network, self.simulator
        state, details = jax.device_get(self._nominal(x).state), {}
        messages = simulator.warnings(state)
        if simulator.switches and state.status <= gas.Status.NEGATIVE_PRESSURE:
            modes = (gas.Mode(mode).name.lower() for mode in state.mode.tolist())
            details["modes"] = dict(zip(simulator.switches, modes, strict=True))
        if self.machines is not None:
            running = self.machines(state)
            messages += self.machines.warnings(running)
            details |= machines.machine_details(self.machines, running)
        for message in dict.fromkeys(messages):
            warnings.warn(message, stacklevel=2)
        values = {
            "pressure": by_name(network.node_names, state.pressure),
            "flow": by_name(network.arc_names, state.flow),
            "supply": by_name(simulator.pressure_nodes, state.supply),
            "power": by_name(simulator.compressors, state.power),
            "velocity": by_name(velocity_pipes(simulator), velocity(simulator, state)),
        }
        return NominalState(
            values,
            _UNITS,
            status=gas.Status(int(state.status)).name.lower(),
            mapped=("pressure",),
            details=details,
            detail_units={"machines": machines.UNITS} if self.machines else {},
        )

    def question(self, settings: RunSettings) -> Question:
        limits, sampled, record = self.limits, self.sampled, self.sampled.loads.record
        event = Event(self._outputs, Independent(sampled.parts), limits.lower, limits.upper)
        nodes, arcs = len(self.network.nodes), len(self.network.arcs)
        effort = nodes + max(arcs - nodes + 1, 0) ** 2
        samples, verify = next(counts for most, *counts in _SAMPLE_COUNTS if effort <= most)
        is_day_ahead = record is not None and record.day_ahead
        return Question(
            event,
            limits.outputs,
            sampled.inputs,
            objective=self._objective,
            # A decision for one day is not meant to hold on the others.
            record=None if is_day_ahead else sampled.recorded,
            check=trouble_check(self.simulator, self._operate, limits, self._is_one_way),
            samples=min(samples, _DAY_AHEAD_SAMPLES) if is_day_ahead else samples,
            verify=verify,
            search=partial(switches.search, event, self.switches) if self.switches else None,
            effort=self._effort,
        )

    def audits(self, settings: RunSettings) -> Iterable[Audit]:
        with warnings.catch_warnings(action="ignore"):  # They would repeat the study's own.
            return list(filter(None, (each.audit(self, settings) for each in _AUDITS)))

    def charts(self, x: Decision, question: Question, settings: RunSettings) -> Iterable[Chart]:
        if (running := self.machines) is None or not running.names:
            return ()

        @jax.jit
        def sampled_points(x: Decision, key: Array) -> machines.MachineState:
            samples = question.event.distribution.sample(key, _POINTS_ON_MAP)
            return running(jax.vmap(lambda sample: self.sampled(x, sample).state)(samples))

        return machines.machine_charts(running, sampled_points(x, jax.random.key(settings.seed)))

    def describe(self) -> Mapping[str, str]:
        return describe(self)

    @cached_property
    def switches(self) -> list[switches.Switch]:
        """The variables that decide whether a station runs."""
        found = (
            switches.Switch.of(at, (each.min, each.max), sense > 0, self._is_one_way)
            for at, sense in self.limits.switches.items()
            for each in [self.variables[at]]
        )
        return [switch for switch in found if switch is not None]

    @property
    def _effort(self) -> float:
        """See `Question`. Each law beyond the plainest costs about as much again."""
        laws = self.simulator.operation
        is_real = not isinstance(laws.compressibility, int | float)
        return 2.0 ** sum([laws.friction == "colebrook", is_real, bool(self.machines)])

    @property
    def _start(self) -> Decision:
        return jax.device_put(np.array([each.start for each in self.variables]))

    def _outputs(self, x: Decision, sample: Sample) -> Array:
        return self.limits.observe(self._operate(x, sample))

    def _operate(self, x: Decision, sample: Sample) -> Operating:
        return machines.with_machines(self.machines, self.sampled(x, sample))

    def _costs(self) -> dict[str, Callable[[Decision], Array]]:
        """The objectives that follow from the state at the mean loads."""
        costs: dict[str, Callable[[Operating], Array]] = {}
        if self.simulator.compressors:
            costs["power"] = lambda now: now.state.power.sum()
            if self.machines is not None:
                costs["fuel"] = partial(machines.fuel, self.machines, self.simulator)
        return {
            name: lambda x, cost=cost: cost(self.sampled(x, {})) for name, cost in costs.items()
        }

    def _warn_of_no_load(self) -> None:
        start = self.operated.at_start
        has_loads = self.sampled.loads.record or any(map(start.get, settings.LOADS))
        if not (has_loads or self.network.load.any()):
            warnings.warn("All loads are zero. Give a `nomination`, or [gas.load].", stacklevel=3)
