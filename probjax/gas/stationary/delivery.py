"""From a solution to what a user asks for: flows in all arcs, supplies and stations."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from probjax.gas import laws
from probjax.gas.elements import Loss
from probjax.gas.network import Network
from probjax.gas.stationary.branches import Branches
from probjax.gas.stationary.loops import Loops, Sweep, cycle_matrix
from probjax.gas.stationary.matrices import selection
from probjax.gas.stationary.operators import Operator
from probjax.gas.stationary.topology import Forest, Link


class Flows:
    """The flow in every arc, and the supply at every fixed pressure.

    Round a loop without friction any flow could circulate. Of all such states this is the one
    with the least sum of squared flows, in which parallel stations share the gas equally.
    """

    def __init__(self, network: Network, forest: Forest, loops: Loops, nodes: np.ndarray) -> None:
        links, count = forest.links, len(network.nodes)
        sweep = Sweep(forest, np.arange(len(links)), cut=False)
        first = {link.arc.name: number for number, link in reversed(list(enumerate(links)))}
        to_arcs = selection([first.get(name, -1) for name in network.arc_names], len(links))
        idle = [forest.cycle(chord) for chord in forest.chords if not links[chord].resistance]
        self._to_arcs = Operator([to_arcs])
        if idle:
            cycles = cycle_matrix(idle, len(links))
            inverse = splu(sp.csc_array(cycles @ cycles.T)).solve(np.eye(len(idle)))
            self._to_arcs = Operator([to_arcs], [-to_arcs @ cycles.T, inverse, cycles])
        self._from_loads, self._from_loops = sweep.carrying(nodes), Operator([loops.cycles.T])
        self._steady = sweep.to(range(count)).transposed @ steady_load(network, nodes)
        starts = selection(network.node_index([arc.start for arc in network.arcs]), count)
        ends = selection(network.node_index([arc.end for arc in network.arcs]), count)
        self._outflow = Operator([selection(forest.fixed, count) @ (starts - ends).T])

    def __call__(self, load: Array, loop_flow: Array) -> tuple[Array, Array]:
        steady = jnp.asarray(self._steady[:, None], load.dtype)
        flow = self._to_arcs @ (self._from_loads @ load + self._from_loops @ loop_flow + steady)
        return flow, self._outflow @ flow


def steady_load(network: Network, varying: np.ndarray) -> np.ndarray:
    load = network.load
    load[varying] = 0
    return load


class Stations:
    """The arcs with a setting: those with a ratio, then those with an outlet pressure."""

    def __init__(self, branches: Branches, links: Sequence[Link], with_losses: bool) -> None:
        self._branches, network = branches, branches.network
        arcs = [link.arc for link in links]
        self._flow = Operator(
            [selection(network.arc_index([arc.name for arc in arcs]), len(network.arcs))]
        )
        compressors = [row for row, arc in enumerate(arcs) if arc.kind == "compressor"]
        self._compressors = Operator([selection(compressors, len(arcs))])

        def losses(side: str) -> np.ndarray:
            rows = []
            for link in links:
                # With a ratio, the losses are links of their own.
                loss = (with_losses and link.outlet >= 0 and getattr(link.arc, side)) or Loss()
                drag = loss.drag and loss.drag * laws.drag_resistance(network.gas, loss.diameter)
                rows.append((drag, loss.pressure))
            return np.reshape(rows, (-1, 2)).T[..., None]

        self._losses = np.array([losses("inlet_loss"), losses("outlet_loss")])

    def __call__(self, flow: Array, inlet: Array, outlet: Array, ratio: Array) -> Any:
        """Ratio, power and direction, from p² at the ends of the links and the given ratios."""
        branches, flow = self._branches, self._flow @ flow
        (drag_in, loss_in), (drag_out, loss_out) = jnp.asarray(self._losses, flow.dtype)
        inlet, outlet = laws.positive_root(inlet), laws.positive_root(outlet)
        inlet -= loss_in + branches.z(inlet) * drag_in * flow**2 / (2 * inlet)
        inlet = jnp.maximum(inlet, 1e-6)
        raised = outlet
        for _ in range(1 if branches.real_gas is None else 4):
            friction = branches.z(raised) * drag_out * flow**2
            raised = loss_out + (outlet + jnp.sqrt(outlet**2 + 2 * friction)) / 2
        found = raised / inlet
        given = jnp.broadcast_to(ratio, (len(ratio), found.shape[1]))
        ratio = jnp.concatenate([given, found[len(ratio) :]])
        power = laws.adiabatic_power(branches.network.gas, flow, ratio, branches.z(inlet))
        return ratio, self._compressors @ power, flow < -100 * branches.creep(flow)
