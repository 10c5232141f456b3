"""The simulation of a sample: from its inputs, through Newton's method, to its state."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas import laws
from probjax.gas.network import Network, Operation
from probjax.gas.pipes import Terms
from probjax.gas.sparse.columns import columnwise
from probjax.gas.sparse.matrices import selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.state import State, Status
from probjax.gas.stationary import newton
from probjax.gas.stationary.coupled_equations import CoupledEquations
from probjax.gas.stationary.delivery import Flows, Stations, Switches, steady_load
from probjax.gas.stationary.inputs import HUGE, Inputs, Screen
from probjax.gas.stationary.layout import lay_out
from probjax.gas.stationary.linearised import stack
from probjax.gas.stationary.loop_equations import Batch, LoopEquations
from probjax.gas.stationary.loops import Sweep
from probjax.hardware import Batching, power_of_two
from probjax.unstable import unfused

_NUMBERS_IN_CACHE = 12_000  # In one array of a block, so that a step's arrays fit a core's cache.
_BLOCKS = (32, 1024)  # A smaller block wastes the vector units, and a larger one gains nothing.
_LEAST_IF_COUPLED = 64  # Such a step has many kernels, whose overhead counts for more.
_MOST_NUMBERS = 2**26
_ARRAYS = 16  # With a row for each arc, that a solve holds at once.


class Nominal(NamedTuple):
    """What follows from the nominal loads: where to start, and the flows to the steady ones."""

    tangent: Any
    in_branches: Any
    in_edges: Any


class Sample(NamedTuple):
    """One sample as columns, with all that follows from its settings alone."""

    load: Array
    terms: Terms
    head: Any
    excess: Any
    coupling: Any
    shown: list[tuple[Array, Array]]  # Gain and base at the nodes and at the stations' two ends.
    ratio: Array
    status: Array
    nominal: Nominal


class Solver:
    """A network that is run in a given way. `loaded` numbers the nodes whose load may vary."""

    def __init__(
        self, network: Network, operation: Operation, ignore_resistors: bool, loaded: np.ndarray
    ) -> None:
        self.network, self.operation, self.loaded = network, operation, loaded
        self.ignore_resistors = ignore_resistors
        self.layout = layout = lay_out(network, operation, ignore_resistors)
        self.switches = Switches(network, layout)
        self.stations = Stations(network, operation, layout, self.switches, not ignore_resistors)
        self._screen = Screen(layout)

        pipes = layout.edges(range(len(layout.pipes)))
        self.pipes = tuple(edge.arc.name for edge in pipes)
        self._pipe_ends = layout.levels.at([edge.end for edge in pipes])
        self._core = Operator([selection(layout.loops.core, len(layout.branches))])
        self._core_pipes = Operator([selection(layout.core_pipes, len(pipes))])

        nodes, carry = range(len(network.nodes)), Sweep(layout.forest, layout.branches, cut=False)
        self._carry = carry.carrying(loaded)
        self._steady = carry.to(nodes).transposed @ steady_load(network, loaded)

        descent = Sweep(layout.forest, layout.branches, cut=True)
        shown = (nodes, self.stations.inlets, self.stations.outlets)
        self._shown = [layout.levels.at(points) for points in shown]
        self._from_drops = [descent.to(points) for points in shown]
        self._from_falls = [Operator([descent.pick(points)]) for points in shown]

        self._coupled = CoupledEquations(layout, operation) if layout.coupled else None
        self._equations = self._coupled or (LoopEquations(layout) if layout.loops.count else None)
        fitting = 2 ** round(np.log2(_NUMBERS_IN_CACHE / (len(layout.branches) + 1)))
        numbers = _ARRAYS * len(network.arcs) + layout.jacobian.elimination.numbers
        fitting = max(fitting, _LEAST_IF_COUPLED if self._coupled else _BLOCKS[0])
        block = min(fitting, _BLOCKS[1], power_of_two(_MOST_NUMBERS / numbers))
        self.batching = Batching(block, numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.network, self.operation, self.ignore_resistors, self.loaded)

    @cached_property
    def simulate(self) -> Callable[[Inputs], State]:
        return partial(jax.jit(self._simulate), nominal=self._nominal)

    @cached_property
    def _nominal(self) -> Nominal:
        start = self.layout.start
        return Nominal(start and start.tangent, self._steady, self._flows.steady)

    def prepare(self, inputs: Inputs, nominal: Nominal | None = None) -> Sample:
        inputs, status = self._screen(inputs)
        loops, ratio, sources = self.layout.loops, inputs.ratio, inputs.sources
        scale = 1 / self._pipe_ends.gain(ratio, jnp)
        head, excess = loops.drive(ratio, sources, jnp)
        sample = Sample(
            inputs.load,
            self.layout.pipes.terms(scale, inputs.roughness, inputs.resistance, inputs.overridden),
            head if loops.driven else None,
            excess if loops.F.nnz else None,
            self._coupled and self._coupled.coupling(inputs),
            [(level.gain(ratio, jnp), level.base(sources)) for level in self._shown],
            ratio,
            status[None],
            jax.tree.map(lambda each: jnp.asarray(each, ratio.dtype), nominal or self._nominal),
        )
        return jax.tree.map(lambda each: each[:, None], sample)

    def base_flow(self, load: Array, sample: Sample) -> Array:
        """What each branch carries if nothing flows round the loops."""
        return self._carry @ load + sample.nominal.in_branches

    def squared_pressures(self, drop: Array, shown: Any) -> list[Array]:
        """p² at the nodes, and at the inlets and the outlets of the stations."""
        return _below_bases([each @ drop for each in self._from_drops], shown)

    def _simulate(self, inputs: Inputs, nominal: Nominal) -> State:
        sample = self.prepare(inputs, nominal)
        state = columnwise(self._solve, [sample], self._shapes(inputs), self.batching)
        state = jax.tree.map(lambda each: each[:, 0], state)
        names = self.network.node_names, self.network.arc_names
        return replace(state, status=state.status[0], _names=names)

    def _shapes(self, inputs: Inputs) -> State:
        def column(like: Any, dtype: Any = inputs.load.dtype) -> Any:
            return jax.ShapeDtypeStruct((len(like), 1), dtype)

        nodes, stations = column(self.network.nodes), self.stations
        return State(
            pressure=nodes,
            signed_pressure=nodes,
            flow=column(self.network.arcs),
            supply=column(inputs.pressure),
            ratio=column(stations.names),
            power=column(stations.compressors),
            backwards=column(stations.names, bool),
            status=column([0], jnp.int32),
            mode=column(self.switches.names, jnp.int32),
            running=column(stations.names, bool),
        )

    def _solve(self, sample: Sample) -> State:
        sound = jnp.abs(sample.load) < HUGE
        load = jnp.where(sound, sample.load, 0)
        status = jnp.where(sound.all(axis=0, keepdims=True), sample.status, Status.INVALID_INPUT)
        flow = self.base_flow(load, sample)
        x, mode, batch = (load[:0],), load[:0], None
        if self._equations is not None:
            terms = jax.tree.map(lambda each: self._core_pipes @ each, sample.terms)
            drive, tangent = (sample.head, sample.excess), sample.nominal.tangent
            batch = Batch(self._core @ flow, terms, *drive, tangent, sample.coupling)
            x, mode, outcome = newton.solve(self._equations, batch, self.batching)
            status = jnp.where(status == Status.OK, outcome, status)
        squares = self._squares(flow, x, sample, batch)
        return self._state(load, x[0], squares, self.switches.modes(mode), sample, status)

    def _squares(self, base_flow: Array, x: Any, sample: Sample, batch: Any) -> list[Array]:
        layout = self.layout
        if layout.pipes.real_gas is not None:  # Then the unknowns hold every fall.
            return _below_bases([each @ x[1] for each in self._from_falls], sample.shown)
        flow = base_flow + layout.loops.all_flows @ x[0] if layout.loops.count else base_flow
        drop = layout.pipes.drop(flow[: len(self.pipes)], sample.terms, layout.scales.creep(flow))
        if self._coupled:
            drop = unfused(stack, drop, self._coupled.device_drop(x, batch))
        return self.squared_pressures(drop, sample.shown)

    def _state(
        self,
        load: Array,
        loop_flow: Array,
        squares: Any,
        mode: Array,
        sample: Sample,
        status: Array,
    ) -> State:
        squared, inlet, outlet = squares
        flow, supply = self._flows(load, loop_flow, sample.nominal.in_edges)
        flow = self.switches.without_trickle(flow, mode)
        ratio, power, backwards, running = self.stations(flow, inlet, outlet, sample.ratio, mode)
        solved, signed = status == Status.OK, laws.signed_root(squared)
        physical = solved & (squared >= 0).all(axis=0, keepdims=True)

        def if_solved(values: Array) -> Array:
            return jnp.where(solved, values, jnp.nan)

        return State(
            pressure=jnp.where(physical, signed, jnp.nan),
            signed_pressure=if_solved(signed),
            flow=if_solved(flow),
            supply=if_solved(supply),
            ratio=if_solved(ratio),
            power=if_solved(power),
            backwards=backwards & solved,
            status=jnp.where(solved & ~physical, Status.NEGATIVE_PRESSURE, status).astype(
                jnp.int32
            ),
            mode=jnp.where(solved, mode, -1).astype(jnp.int32),
            running=running,
        )

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self.network, self.layout.forest, self.layout.loops, self.loaded)


def _below_bases(falls: list[Array], shown: Any) -> list[Array]:
    return [gain * (base - fall) for fall, (gain, base) in zip(falls, shown, strict=True)]
