"""probjax's algorithm in vectorised NumPy, for small networks; it shares no solver code with it.

Newton's method on loop flows, with samples on the last axis, in blocks that fit the cache,
started from the linearised nominal state and stopped by the same rule.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np

from benchmarks.gas_cases import Case

BLOCK = 2048
PRECISION = np.finfo(float).eps ** 0.38


def pipe_laws(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each arc's gain g and resistance φ in p_end² = g·p_start² − φ·q·|q|, without ratios."""
    network, gains, resistances = case.network, [], []
    rtz = network.gas.specific_constant * network.gas.temperature * case.compressibility
    for arc in network.arcs:
        slope, resistance = 0.0, arc.resistance or 0.0
        if arc.kind == "pipe":
            start, end = (network.nodes[network.node_index(n)] for n in (arc.start, arc.end))
            slope = 2 * 9.80665 * (end.height - start.height) / rtz
        if arc.kind == "pipe" and arc.resistance is None:
            friction = (2 * np.log10(arc.diameter / arc.roughness) + 1.138) ** -2
            resistance = 16 * friction * arc.length * rtz / (np.pi**2 * arc.diameter**5) / 1e10
        gains.append(np.exp(-slope))
        resistances.append(resistance * (-np.expm1(-slope) / slope if slope else 1))
    return np.array(gains), np.array(resistances)


class System(NamedTuple):
    """Pipes carry q = steady + carry·load + cycles·c; the first `core` of them are in loops.

    With s = q·|q|, loops close when head + closure·s = 0, and p² = base − fall·s.
    """

    core: int
    steady: np.ndarray
    carry: np.ndarray
    cycles: np.ndarray
    head: np.ndarray
    closure: np.ndarray
    base: np.ndarray
    fall: np.ndarray
    start: np.ndarray
    response: np.ndarray
    tolerance: np.ndarray
    lift: np.ndarray  # What p² gains at each node where a station adds 1 to it, at fixed flows.
    opening: np.ndarray  # What each loop's gap gains by that.


class NumpyModel:
    """`NumpyModel(case)(loads)` is the signed pressure, as (samples, nodes)."""

    def __init__(self, case: Case) -> None:
        self.case, network = case, case.network
        self.gain, self.resistance = pipe_laws(case)
        self.starts = network.node_index([arc.start for arc in network.arcs])
        self.ends = network.node_index([arc.end for arc in network.arcs])
        self.fixed, self.exits = (network.node_index(n) for n in (case.pressure, network.exits))
        graph = nx.MultiGraph()
        graph.add_edges_from((-1, node, -1, {"weight": -1}) for node in self.fixed)
        for arc, ends in enumerate(zip(self.starts, self.ends, strict=True)):
            graph.add_edge(*ends, arc, weight=self.resistance[arc])
        self.tree = [arc for *_, arc in nx.minimum_spanning_edges(graph, data=False) if arc >= 0]
        arcs = np.arange(len(network.arcs))
        self.chords = np.setdiff1d(arcs, self.tree)
        self.free = np.setdiff1d(np.arange(len(network.nodes)), self.fixed)
        inflow = np.zeros((len(network.nodes), len(arcs)))
        inflow[self.ends, arcs], inflow[self.starts, arcs] = 1, -1
        self.carry = np.zeros(inflow.T.shape)
        self.carry[np.ix_(self.tree, self.free)] = np.linalg.inv(
            inflow[np.ix_(self.free, self.tree)]
        )
        self.cycles = np.eye(len(arcs))[:, self.chords] - self.carry @ inflow[:, self.chords]
        self.nominal = self.system()

    def system(self, ratio: np.ndarray | None = None) -> System:
        """The matrices for the ratios, which follow the order of `case.ratio`."""
        case, network, arcs = self.case, self.case.network, np.arange(len(self.gain))
        gain = self.gain.copy()
        given = list(case.ratio.values()) if ratio is None else ratio
        gain[network.arc_index(case.ratio)] = np.square(given)
        law = np.zeros((len(arcs), len(network.nodes)))
        law[arcs, self.ends], law[arcs, self.starts] = 1, -gain
        spread = np.linalg.inv(np.vstack([law[self.tree], np.eye(law.shape[1])[self.fixed]]))
        base = spread[:, len(self.tree) :] @ np.square(list(case.pressure.values()))
        fall = spread[:, : len(self.tree)] @ np.diag(self.resistance)[self.tree]
        closure = np.diag(self.resistance)[self.chords] - law[self.chords] @ fall
        closure[np.abs(closure) < 1e-14 * np.abs(closure).max()] = 0
        in_loop = self.cycles.any(axis=1) | closure.any(axis=0)
        core = np.flatnonzero(in_loop & (self.resistance > 0))
        pipes = np.concatenate([core, np.flatnonzero(~in_loop & (self.resistance > 0))])
        head, closure, cycles = law[self.chords] @ base, closure[:, core], self.cycles[core]

        nominal, loop_flow = self.carry[core] @ network.load, np.ones(len(head))
        for _ in range(100):
            flow = nominal + cycles @ loop_flow
            weighted = closure * (2 * np.abs(flow) + 1e-9)
            step = np.linalg.solve(weighted @ cycles, head + closure @ (flow * np.abs(flow)))
            loop_flow -= step
            if np.abs(step).max() < 1e-9:
                break
        carry, load = self.carry[np.ix_(pipes, self.exits)], network.load[self.exits]
        response = -np.linalg.solve(weighted @ cycles, weighted) @ carry[: len(core)]
        total = np.abs(cycles.T) @ self.resistance[core]
        demand = np.abs(network.load[self.free]).sum() / 2
        added = np.eye(len(arcs))[:, network.arc_index(case.ratio)]
        lift = spread[:, : len(self.tree)] @ added[self.tree]
        return System(
            len(core),
            self.carry[pipes] @ network.load - carry @ load,
            carry,
            self.cycles[pipes],
            head,
            closure,
            base,
            fall[:, pipes],
            loop_flow - response @ load,
            response,
            PRECISION * np.minimum(demand, max(case.pressure.values()) / np.sqrt(total)),
            lift,
            law[self.chords] @ lift - added[self.chords],
        )

    def __call__(self, loads: np.ndarray, ratio: np.ndarray | None = None) -> np.ndarray:
        system = self.nominal if ratio is None else self.system(ratio)
        pressure = np.empty((len(loads), len(system.base)))
        for first in range(0, len(loads), BLOCK):
            flow = _flows(system, loads[first : first + BLOCK].T)
            flow *= np.abs(flow)
            squared = system.base - flow.T @ system.fall.T
            np.copysign(np.sqrt(np.abs(squared)), squared, out=pressure[first : first + BLOCK])
        return pressure

    def slopes(self, loads: np.ndarray, ratio: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Of each sample's pressure at its `node`, in the ratios: by the adjoint of the loops."""
        system, stations = self.system(ratio), self.case.network.arc_index(self.case.ratio)
        flow = _flows(system, loads.T).T
        size, core = 2 * np.abs(flow), system.core
        squared = system.base - (flow * np.abs(flow)) @ system.fall.T
        transposed = (system.cycles[:core].T * size[:, None, :core]) @ system.closure.T
        by_loop = (system.fall[node] * size) @ system.cycles
        adjoint = np.linalg.solve(transposed, by_loop[..., None])[..., 0]
        added = 2 * ratio * squared[:, self.starts[stations]]
        own = np.sqrt(np.abs(np.take_along_axis(squared, node[:, None], axis=1)))
        return (system.lift[node] + adjoint @ system.opening) * added / (2 * own)


def _flows(system: System, load: np.ndarray) -> np.ndarray:
    pattern = fill_pattern(system)
    rows, columns = np.nonzero(pattern)
    entries = 2 * system.closure[rows] * system.cycles[: system.core].T[columns]
    base_flow = system.carry @ load + system.steady[:, None]
    loop_flow = system.response @ load + system.start[:, None]
    for _ in range(100):
        flow = system.cycles[: system.core] @ loop_flow
        flow += base_flow[: system.core]
        size = np.abs(flow)
        flow *= size
        step = system.closure @ flow + system.head[:, None]
        jacobian = dict(zip(zip(rows, columns, strict=True), entries @ size, strict=True))
        _eliminate(jacobian, pattern, step)
        loop_flow -= step
        if (np.abs(step).max(axis=1) <= system.tolerance).all():
            break
    base_flow += system.cycles @ loop_flow
    return base_flow


def fill_pattern(system: System) -> np.ndarray:
    """Where the Jacobian or its factors are not zero."""
    pattern = np.abs(system.closure) @ np.abs(system.cycles[: system.core]) > 0
    for k in range(len(pattern)):
        pattern[k + 1 :, k + 1 :] |= np.outer(pattern[k + 1 :, k], pattern[k, k + 1 :])
    return pattern


def _eliminate(entry: dict, pattern: np.ndarray, right_side: np.ndarray) -> None:
    later = [[j for j in range(k + 1, len(pattern)) if pattern[k, j]] for k in range(len(pattern))]
    for k in range(len(pattern)):
        for i in k + 1 + np.flatnonzero(pattern[k + 1 :, k]):
            factor = entry[i, k] / entry[k, k]
            right_side[i] -= factor * right_side[k]
            for j in later[k]:
                entry[i, j] -= factor * entry[k, j]
    for k in reversed(range(len(pattern))):
        for j in later[k]:
            right_side[k] -= entry[k, j] * right_side[j]
        right_side[k] /= entry[k, k]
