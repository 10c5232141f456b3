"""Which valves to close and which stations to set, as a network's limits suggest it.

A zone is what pipes join, without valves and stations. Its nodes leave it a range of pressures.
"""

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from probjax.gas import Arc, Network
from probjax.studies.results.records import Variable

RATIOS = {"compressor": (1.0001, 2.5), "control_valve": (0.01, 0.9999)}
# What it costs to close one. A valve goes before a station.
_CLOSING = {"valve": 1, "control_valve": 3, "compressor": 3}
_LOWEST, _USUAL, _HIGHEST = 1.1, 70.0, 100.0  # bar, where a file gives no limits.
# Where in its range a zone starts: high, since the pressure falls on the way through.
_START_IN_RANGE = 0.85


class Lineup(NamedTuple):
    """The arcs to close, beside those that the file closes, and the settings to search for."""

    closed: tuple[str, ...]
    variables: list[Variable]


def all_bypassed(network: Network) -> Lineup:
    """Only a pressure for each part that has none: that of its largest entry."""
    variables = []
    for part in nx.connected_components(_graph(network, ())):
        if part.isdisjoint(network.operation.pressure):
            members = (network.nodes[index] for index in sorted(network.node_index(part)))
            node = min(members, key=lambda node: (node.kind != "entry", node.load))
            is_limited = 0 < node.pressure_max < math.inf
            high = node.pressure_max if is_limited else max(_HIGHEST, node.pressure_min)
            low = min(max(node.pressure_min, _LOWEST), high)
            start = high if is_limited else max(_USUAL, low)
            variables.append(Variable(f"pressure.{node.name}", low, high, start))
    return Lineup((), variables)


def with_stations(network: Network, unwanted: Iterable[str], bypassed: Collection[str]) -> Lineup:
    """Every station has a setting that can, but for the `bypassed` ones.

    The `unwanted` arcs are closed, as are valves between zones that share no pressure, as far as
    that cuts nothing off.
    """
    usual, ranges, pressures = network.operation, _ranges(network), all_bypassed(network).variables
    graph, closed = _graph(network, ()), []
    mismatched = (
        arc.name
        for arc in network.arcs
        if arc.kind == "valve"
        and max(ranges[arc.start][0], ranges[arc.end][0])
        > min(ranges[arc.start][1], ranges[arc.end][1])
    )
    taken = {*usual.ratio, *usual.outlet_pressure, *usual.flow, *usual.closed}
    for name in dict.fromkeys([*mismatched, *unwanted]):
        arc = network.arcs[network.arc_index(name)]
        if arc.kind in _CLOSING and name not in taken and _behind(graph, arc) is None:
            graph.remove_edge(arc.start, arc.end, name)
            closed.append(name)
    passed_over = {*taken, *closed, *bypassed}
    stations = [arc for arc in network.arcs if arc.kind in RATIOS and arc.name not in passed_over]
    stations, bypasses = _freed(network, stations, closed, taken)
    graph = _graph(network, [*closed, *bypasses])
    fixed = [*usual.pressure, *(each.target for each in pressures)]
    settings = [_setting(arc, _behind(graph, arc), fixed, ranges) for arc in stations]
    return Lineup((*closed, *bypasses), [*pressures, *settings])


def _graph(network: Network, closed: Iterable[str]) -> nx.MultiGraph:
    graph: Any = nx.MultiGraph()
    shut = {*network.operation.closed, *closed}
    graph.add_nodes_from(network.node_names)
    graph.add_edges_from((a.start, a.end, a.name) for a in network.arcs if a.name not in shut)
    return graph


def _behind(graph: nx.MultiGraph, arc: Arc) -> set[str] | None:
    """The nodes that hang on the arc's end alone, or None if there is a way round it."""
    graph.remove_edge(arc.start, arc.end, arc.name)
    part = nx.node_connected_component(graph, arc.end)
    graph.add_edge(arc.start, arc.end, arc.name)
    return None if arc.start in part else part


def _ranges(network: Network) -> dict[str, tuple[float, float]]:
    """For each node, the least and the greatest pressure at which its zone could be fed."""
    switchable = (arc.name for arc in network.arcs if arc.kind in _CLOSING)
    least, most, ranges = network.pressure_min, network.pressure_max, {}
    for zone in nx.connected_components(_graph(network, switchable)):
        at = network.node_index(zone)
        high = min(most[at].min(), _HIGHEST)
        ranges |= dict.fromkeys(zone, (min(max(least[at].max(), _LOWEST), high), high))
    return ranges


def _freed(
    network: Network, stations: list[Arc], closed: Collection[str], taken: Collection[str]
) -> tuple[list[Arc], list[str]]:
    """The stations that can work, and the arcs to close lest gas go round them without friction."""
    ties, working, bypasses = nx.MultiGraph(), [], []
    for arc in network.arcs:
        has_friction = arc.kind == "pipe" or (arc.loss is not None and arc.loss.drag)
        if not has_friction and arc.name not in (*network.operation.closed, *closed):
            cost = math.inf if arc.name in taken else _CLOSING.get(arc.kind, math.inf)
            ties.add_edge(arc.start, arc.end, arc.name, cost=cost)
    for station in stations:
        if station.name in bypasses:
            continue
        rest = nx.MultiGraph(ties.subgraph(nx.node_connected_component(ties, station.start)))
        rest.remove_edge(station.start, station.end, station.name)
        capacities = nx.Graph()
        capacities.add_nodes_from(rest)
        for start, end, cost in rest.edges(data="cost"):
            before = capacities.get_edge_data(start, end, {}).get("capacity", 0)
            capacities.add_edge(start, end, capacity=before + cost)
        try:
            _, (side, _) = nx.minimum_cut(capacities, station.start, station.end)
        except nx.NetworkXUnbounded:
            continue
        cut = [edge for edge in rest.edges(keys=True) if (edge[0] in side) != (edge[1] in side)]
        ties.remove_edges_from(cut)
        ties.edges[station.start, station.end, station.name]["cost"] = math.inf
        working.append(station)
        bypasses += [name for *_, name in cut]
    return working, bypasses


def _setting(
    arc: Arc, behind: set[str] | None, fixed: list[str], ranges: dict[str, tuple[float, float]]
) -> Variable:
    """A regulator that alone feeds a grid holds its pressure. Any other station has a ratio."""
    inlet, outlet = (
        low + _START_IN_RANGE * (high - low) for low, high in (ranges[arc.start], ranges[arc.end])
    )
    if arc.kind == "control_valve" and behind is not None and behind.isdisjoint(fixed):
        high = max(ranges[arc.end][1], _LOWEST)
        start = float(np.clip(min(outlet, 0.9 * inlet), _LOWEST, high))
        return Variable(f"outlet_pressure.{arc.name}", _LOWEST, high, start)
    low, high = RATIOS[arc.kind]
    return Variable(f"ratio.{arc.name}", low, high, float(np.clip(outlet / inlet, low, high)))
