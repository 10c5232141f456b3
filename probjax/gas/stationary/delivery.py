"""From a solution to what a user asks for: flows in all arcs, supplies and stations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from probjax.gas import laws
from probjax.gas.elements import Loss
from probjax.gas.network import Network, Operation
from probjax.gas.sparse.matrices import selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.state import Mode
from probjax.gas.stationary.devices import LIMITING
from probjax.gas.stationary.layout import Layout
from probjax.gas.stationary.loops import Loops, Sweep, cycle_matrix
from probjax.gas.stationary.topology import Forest

_SWITCHING = ("valve", "booster", "pump")


class Flows:
    """The flow in every arc, and the supply at every fixed pressure.

    Round a loop without friction any flow could circulate. Of all such states this is the one
    with the least sum of squared flows, in which parallel stations share the gas equally.
    """

    def __init__(self, network: Network, forest: Forest, loops: Loops, nodes: np.ndarray) -> None:
        edges, count = forest.edges, len(network.nodes)
        sweep = Sweep(forest, np.arange(len(edges)), cut=False)
        first = {edge.arc.name: number for number, edge in reversed(list(enumerate(edges)))}
        to_arcs = selection([first.get(name, -1) for name in network.arc_names], len(edges))
        idle = [forest.cycle(chord) for chord in forest.chords if not edges[chord].resistance]
        self._to_arcs = Operator([to_arcs])
        if idle:
            cycles = cycle_matrix(idle, len(edges))
            inverse = splu(sp.csc_array(cycles @ cycles.T)).solve(np.eye(len(idle)))
            self._to_arcs = Operator([to_arcs], [-to_arcs @ cycles.T, inverse, cycles])
        self._from_loads, self._from_loops = sweep.carrying(nodes), Operator([loops.cycles.T])
        self.steady = sweep.to(range(count)).transposed @ steady_load(network, nodes)
        starts = selection(network.node_index([arc.start for arc in network.arcs]), count)
        ends = selection(network.node_index([arc.end for arc in network.arcs]), count)
        self._outflow = Operator([selection(forest.fixed, count) @ (starts - ends).T])

    def __call__(self, load: Array, loop_flow: Array, steady: Array) -> tuple[Array, Array]:
        flow = self._to_arcs @ (self._from_loads @ load + self._from_loops @ loop_flow + steady)
        return flow, self._outflow @ flow


def steady_load(network: Network, varying: np.ndarray) -> np.ndarray:
    load = network.load
    load[varying] = 0
    return load


class Switches:
    """The arcs that choose their own mode, in the network's order."""

    def __init__(self, network: Network, layout: Layout) -> None:
        devices = layout.devices.edges
        rows = {k.arc.name: i for i, k in enumerate(devices) if k.device in _SWITCHING}
        self.names = tuple(name for name in network.arc_names if name in rows)
        self._pick = Operator([selection([rows[name] for name in self.names], len(devices))])
        self._to_arcs = Operator([selection(network.arc_index(self.names), len(network.arcs)).T])

    def modes(self, device_mode: Array) -> Array:
        mode = self._pick @ device_mode
        return jnp.where(mode == LIMITING, Mode.ACTIVE, mode)

    def without_trickle(self, flow: Array, mode: Array) -> Array:
        """The arcs' flows, with exactly none through a shut valve."""
        if not self.names:
            return flow
        return jnp.where(self._to_arcs @ mode == Mode.SHUT, 0, flow)


class Stations:
    """The arcs with a setting: a ratio, then an outlet pressure, then only a flow."""

    def __init__(
        self,
        network: Network,
        operation: Operation,
        layout: Layout,
        switches: Switches,
        with_losses: bool,
    ) -> None:
        self._pipes, self._scales = layout.pipes, layout.scales
        self.names = names = tuple(
            {**operation.ratio, **operation.outlet_pressure, **operation.flow}
        )
        first = {edge.arc.name: edge for edge in reversed(layout.forest.edges)}
        edges = [first[name] for name in names]
        # With a ratio the losses are edges of their own, and these points lie inside them.
        inside = [edge.arc.name in operation.ratio for edge in edges]
        self.inlets = [
            edge.start if is_inside else network.node_index(edge.arc.start)
            for edge, is_inside in zip(edges, inside, strict=True)
        ]
        self.outlets = [edge.end for edge in edges]
        self._flow = Operator([selection(network.arc_index(names), len(network.arcs))])
        self.compressors = tuple(k.arc.name for k in edges if k.arc.kind == "compressor")
        self._compressors = Operator(
            [selection([names.index(k) for k in self.compressors], len(names))]
        )
        place = {name: number for number, name in enumerate(switches.names)}
        self._mode = Operator([selection([place.get(name, -1) for name in names], len(place))])
        self._is_valve = np.array([edge.device == "valve" for edge in edges], bool)[:, None]
        self._is_booster = np.array([edge.device == "booster" for edge in edges], bool)[:, None]

        def losses(side: str) -> np.ndarray:
            rows = []
            for edge, is_inside in zip(edges, inside, strict=True):
                loss = (with_losses and not is_inside and getattr(edge.arc, side)) or Loss()
                drag = loss.drag and loss.drag * laws.drag_resistance(network.gas, loss.diameter)
                rows.append((drag, loss.pressure))
            return np.reshape(rows, (-1, 2)).T[..., None]

        self._losses = np.array([losses("inlet_loss"), losses("outlet_loss")])

    def __call__(self, flow: Array, inlet: Array, outlet: Array, ratio: Array, mode: Array) -> Any:
        """Ratio, power, `backwards` and `running`.

        Args:
            flow: In all arcs.
            inlet: p² at the points `inlets`.
            outlet: p² at the points `outlets`.
            ratio: Those that are set.
            mode: Of the switches.
        """
        flow, mode = self._flow @ flow, self._mode @ mode
        inlet, outlet = self._inside_losses(flow, inlet, outlet)
        found = outlet / inlet
        given = jnp.broadcast_to(ratio, (len(ratio), found.shape[1]))
        ratio = jnp.concatenate([given, found[len(ratio) :]])
        switches, shut = self._is_valve | self._is_booster, mode == Mode.SHUT
        ratio = jnp.where(self._is_valve & ~shut, jnp.minimum(ratio, 1), ratio)
        ratio = jnp.where(switches & (mode == Mode.OPEN), 1, ratio)
        power = laws.adiabatic_power(self._pipes.gas, flow, ratio, self._pipes.z(inlet))
        backwards = ~switches & (flow < -100 * self._scales.creep(flow))
        running = ~shut & ~(self._is_booster & (mode == Mode.OPEN))
        return ratio, self._compressors @ power, backwards, running

    def _inside_losses(self, flow: Array, inlet: Array, outlet: Array) -> tuple[Array, Array]:
        z = self._pipes.z
        (drag_in, loss_in), (drag_out, loss_out) = jnp.asarray(self._losses, flow.dtype)
        inlet, outlet = laws.positive_root(inlet), laws.positive_root(outlet)
        inlet -= loss_in + z(inlet) * drag_in * flow**2 / (2 * inlet)
        raised = outlet
        for _ in range(1 if self._pipes.real_gas is None else 4):
            friction = z(raised) * drag_out * flow**2
            raised = loss_out + (outlet + jnp.sqrt(outlet**2 + 2 * friction)) / 2
        return jnp.maximum(inlet, 1e-6), raised
