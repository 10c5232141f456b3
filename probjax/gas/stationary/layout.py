"""What is fixed about a network and its operation, worked out once in NumPy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from probjax.gas.edges import Edge, edges_of
from probjax.gas.network import Network, Operation
from probjax.gas.pipes import Pipes
from probjax.gas.scales import Scales
from probjax.gas.stationary.devices import KINDS, Devices, Setup
from probjax.gas.stationary.jacobian import Jacobian
from probjax.gas.stationary.levels import Levels
from probjax.gas.stationary.loops import Loops, Sweep
from probjax.gas.stationary.refusals import refuse_contradictions, refuse_idle_devices
from probjax.gas.stationary.start import Start
from probjax.gas.stationary.topology import Forest


@dataclass(frozen=True, eq=False)
class Layout:
    """A *branch* is an edge that loses pressure: the pipes, and after them the devices."""

    forest: Forest
    levels: Levels
    branches: np.ndarray  # Their numbers among the edges.
    pipes: Pipes
    devices: Devices
    loops: Loops
    jacobian: Jacobian
    start: Start | None  # None if there are no loops.
    scales: Scales

    @property
    def coupled(self) -> bool:
        """Whether a law depends on the pressure."""
        return self.pipes.real_gas is not None or bool(self.devices)

    @property
    def core_pipes(self) -> np.ndarray:
        return self.loops.core[self.loops.core < len(self.pipes)]

    def edges(self, rows: Any) -> list[Edge]:
        """The edges of some of the branches."""
        return [self.forest.edges[number] for number in self.branches[rows]]


def lay_out(network: Network, operation: Operation, ignore_resistors: bool) -> Layout:
    ratio = np.array(list(operation.ratio.values()))
    pressures = np.array([*operation.pressure.values(), *operation.outlet_pressure.values()])
    fixed = network.node_index(operation.pressure).tolist()
    demand = np.abs(np.delete(network.load, fixed)).sum() / 2
    scales = Scales.near(float(demand) or 1.0, float(pressures.max()))

    edges = edges_of(network, operation, ignore_resistors)
    as_pipes = Pipes.of(network, [edge.arc for edge in edges], operation)
    edges = _with_resistances(Setup(edges, as_pipes, scales))
    refuse_idle_devices(network, operation, edges)
    forest = Forest(network, edges, fixed)
    levels = Levels(forest, as_pipes.exponent, len(ratio), len(operation.outlet_pressure))
    refuse_contradictions(network, levels, ratio, pressures)

    pipes = [k for k, edge in enumerate(edges) if edge.resistance and not edge.device]
    devices = [k for kind in KINDS for k, edge in enumerate(edges) if edge.device == kind]
    branches = np.array(pipes + devices, dtype=int)
    loops = Loops(forest, levels, branches, whole=as_pipes.real_gas is not None)
    jacobian, start = Jacobian(loops), None
    if loops.count:
        core = [edges[number] for number in branches[loops.core]]
        gain = levels.at([edge.end for edge in core]).gain(ratio, np)
        flow = Sweep(forest, branches, cut=False).carrying(range(len(network.nodes))) @ network.load
        resistance = np.array([edge.resistance for edge in core]) / gain
        start = Start(
            loops, jacobian, resistance, flow[loops.core], *loops.drive(ratio, pressures, np)
        )
        scales = Scales.near(float(demand) or start.largest_flow or 1.0, scales.pressure)
    return Layout(
        forest,
        levels,
        branches,
        as_pipes.take(np.array(pipes, dtype=int)),
        Devices([edges[number] for number in devices], Setup(edges, as_pipes, scales)),
        loops,
        jacobian,
        start,
        scales,
    )


def _with_resistances(setup: Setup) -> list[Edge]:
    def typical(edge: Edge, as_pipe: float) -> float:
        return KINDS[edge.device]([], setup).typical_resistance(edge) if edge.device else as_pipe

    pairs = zip(setup.edges, setup.pipes.typical_resistance(), strict=True)
    return [replace(edge, resistance=typical(edge, as_pipe)) for edge, as_pipe in pairs]
