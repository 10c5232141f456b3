"""The limits of entries, pipes, valves and stations, beside those on node pressures and flows."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np
from jaxtyping import Array

from probjax.gas import Arc, Network, Node, Simulator
from probjax.studies.gas.quantities import UNLIMITED, Operating, Quantity, pairs


def equipment_limits(
    simulator: Simulator,
    closed: Collection[str],
    decided_loads: Sequence[str],
    node_limits: np.ndarray,
    with_losses: bool,
) -> Iterator[Quantity]:
    """All that the files give. A pressure limit that `node_limits` imply is left out."""
    network = simulator.network
    running = _arcs(simulator, simulator.stations)
    while_running = {arc.name: arc.name for arc in running}
    pipes = [arc for arc in network.arcs if arc.kind == "pipe" and arc.name not in closed]

    def at_end(name: str, end: str, arcs: list[Arc], limits: np.ndarray) -> Quantity:
        nodes = network.node_index([getattr(arc, end) for arc in arcs])
        is_tighter = np.sign(UNLIMITED) * limits < np.sign(UNLIMITED) * node_limits[:, nodes]
        return Quantity(
            name,
            "bar",
            "arc",
            [arc.name for arc in arcs],
            np.where(is_tighter & (limits > 0), limits, UNLIMITED),
            lambda now, at: now.state.signed_pressure[nodes[at]],
            while_running,
        )

    yield from _node_flows(simulator, decided_loads)
    inlets = pairs([(arc.inlet_pressure_min, np.inf) for arc in running])
    yield at_end("inlet_pressure", "start", running, inlets)
    outlets = pairs([(-np.inf, arc.outlet_pressure_max) for arc in running])
    yield at_end("outlet_pressure", "end", running, outlets)
    for end in ("start", "end"):
        walls = pairs([(-np.inf, arc.pressure_max) for arc in pipes])
        yield at_end(f"{end}_pressure", end, pipes, walls)
    yield _drops(simulator, closed, with_losses)


def direction_limits(simulator: Simulator) -> Iterator[Quantity]:
    """Gas passes a running station forwards, and a compressor raises its pressure."""
    names = simulator.stations
    arcs = simulator.network.arc_index(names)
    # One that switches by itself cannot do otherwise, and would only rest on these limits.
    is_watched = ~np.isin(names, simulator.switches)[None]
    yield Quantity(
        "forward_flow",
        "kg/s",
        "arc",
        names,
        np.where(is_watched, pairs([(0, np.inf)] * len(names)), UNLIMITED),
        lambda now, at: now.state.flow[arcs[at]],
        {name: name for name in names},
    )
    ranges = [(1, np.inf) if name in simulator.compressors else (-np.inf, 1) for name in names]
    limits = np.where(is_watched, pairs(ranges), UNLIMITED)
    yield Quantity("ratio", "", "arc", names, limits, lambda now, at: now.state.ratio[at])


def bound_directions(network: Network, fixed: Collection[str]) -> np.ndarray:
    """For each arc, 1 or -1 if it only feeds exits or only drains entries that way, and else 0.

    Such a flow turns round only where a Gaussian draws a load with the wrong sign.
    """
    graph: Any = nx.MultiGraph()
    graph.add_edges_from((arc.start, arc.end, at) for at, arc in enumerate(network.arcs))
    signs = {"exit": 1, "entry": -1, "junction": 0}
    behind = {
        node.name: {1, -1}
        if node.name in fixed
        else {signs[node.kind], int(np.sign(node.load))} - {0}
        for node in network.nodes
    }
    directions = np.zeros(len(network.arcs), dtype=int)
    leaves = [name for name in graph if graph.degree[name] == 1]
    while leaves:
        leaf = leaves.pop()
        if graph.degree[leaf] == 1 and len(behind[leaf]) < 2:
            ((_, stem, at),) = graph.edges(leaf, keys=True)
            directions[at] = sum(behind[leaf]) * (1 if network.arcs[at].end == leaf else -1)
            behind[stem] |= behind[leaf]
            graph.remove_edge(leaf, stem)
            leaves.append(stem)
    return directions


def _arcs(simulator: Simulator, names: Collection[str]) -> list[Arc]:
    return [simulator.network.arcs[at] for at in simulator.network.arc_index(names)]


def _node_flows(simulator: Simulator, decided_loads: Sequence[str]) -> Iterator[Quantity]:
    """Elsewhere the flow at a node is an input, and no decision can change it."""
    network = simulator.network

    def limits(names: Sequence[str], positive_at: str) -> np.ndarray:
        def signed(node: Node) -> tuple[float, float]:
            own = node.flow_min, node.flow_max
            return own if node.kind in (positive_at, "junction") else (-own[1], -own[0])

        return pairs([signed(network.nodes[at]) for at in network.node_index(names)])

    fixed = simulator.pressure_nodes
    yield Quantity(
        "supply",
        "kg/s",
        "node",
        fixed,
        limits(fixed, "entry"),
        lambda now, at: now.state.supply[at],
    )
    rows = np.array([simulator.load_nodes.index(name) for name in decided_loads], dtype=int)
    loads = limits(decided_loads, "exit")
    # A load may be decided down to nothing; that its noise then passes zero is no breach.
    loads = np.where(loads == 0, UNLIMITED, loads)
    yield Quantity("load", "kg/s", "node", decided_loads, loads, lambda now, at: now.load[rows[at]])


def _drops(simulator: Simulator, closed: Collection[str], with_losses: bool) -> Quantity:
    """Across a running control valve, inside its losses, and either way across a closed valve."""
    network = simulator.network
    running = [arc for arc in _arcs(simulator, simulator.stations) if arc.kind == "control_valve"]
    shut = [arc for arc in _arcs(simulator, closed) if arc.kind == "valve"]
    arcs = running + shut
    starts = network.node_index([arc.start for arc in arcs])
    ends = network.node_index([arc.end for arc in arcs])
    losses = with_losses * np.array(
        [sum(loss.pressure for loss in (arc.inlet_loss, arc.outlet_loss) if loss) for arc in arcs]
    )

    def measure(now: Operating, at: np.ndarray) -> Array:
        pressure = now.state.signed_pressure
        return pressure[starts[at]] - pressure[ends[at]] - losses[at]

    # A regulator that is wide open has no drop, and has broken no limit of 0.
    is_free = [arc.drop_min <= 0 and arc.name in simulator.switches for arc in running]
    least = np.where(is_free, -np.inf, [arc.drop_min for arc in running])
    limits = list(zip(least, (arc.drop_max for arc in running), strict=True))
    limits += [(-arc.drop_max, arc.drop_max) for arc in shut]
    names, stations = [arc.name for arc in arcs], {arc.name: arc.name for arc in running}
    return Quantity("pressure_drop", "bar", "arc", names, pairs(limits), measure, stations)
