"""A spanning forest that grows from the fixed pressures, and the loops that remain.

Here a station with losses is three links in a row, so there are more *points* than nodes.
A *rigid* link has no friction: it ties the pressures at its ends, whatever flows through it.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import networkx as nx
import numpy as np

from probjax.errors import InputError, listed
from probjax.gas.elements import Arc, Loss
from probjax.gas.network import Network, Operation

Cycle = dict[int, int]  # Links, each with +1 or -1 for the direction in which it is passed.


@dataclass(frozen=True)
class Link:
    """`ratio` and `outlet` number its setting, if any; `resistance` is only a typical one."""

    arc: Arc
    start: int
    end: int
    loss: Loss | None = None
    ratio: int = -1
    outlet: int = -1
    resistance: float = 0.0

    @property
    def rigid(self) -> bool:
        return self.resistance == 0 and self.outlet < 0

    @property
    def fixed_loss(self) -> bool:
        return self.loss is not None and not self.loss.drag


def expand(network: Network, operation: Operation, ignore_resistors: bool) -> list[Link]:
    """The links of all open arcs. The first link of an arc stands for it."""

    def active(loss: Loss | None) -> Loss | None:
        return loss if loss and not ignore_resistors and (loss.drag or loss.pressure) else None

    ratios = {name: number for number, name in enumerate(operation.ratio)}
    outlets = {name: number for number, name in enumerate(operation.outlet_pressure)}
    closed, points, links = set(operation.closed), len(network.nodes), []
    for arc in network.arcs:
        if arc.name in closed:
            continue
        start, end = network.node_index(arc.start), network.node_index(arc.end)
        link = Link(
            arc, start, end, active(arc.loss), ratios.get(arc.name, -1), outlets.get(arc.name, -1)
        )
        losses = []
        if link.ratio >= 0 and active(arc.inlet_loss):
            losses.append(Link(arc, start, points, arc.inlet_loss))
            link, points = replace(link, start=points), points + 1
        if link.ratio >= 0 and active(arc.outlet_loss):
            losses.append(Link(arc, points, end, arc.outlet_loss))
            link, points = replace(link, end=points), points + 1
        links += [link, *losses]
    return links


class Forest:
    """Spans the points from the fixed nodes, through the links of least resistance.

    Gas reaches a point from its `parent` through the link `via`. Pressure follows the same
    way, but starts afresh behind a link with an outlet pressure: `source` numbers the setting
    (fixed pressures, then outlet pressures) from which a point's pressure derives.
    """

    def __init__(self, network: Network, links: Sequence[Link], fixed: Sequence[int]) -> None:
        self.links, self.fixed = links, fixed
        self.size = max([len(network.nodes), *(max(k.start, k.end) + 1 for k in links)])
        self.parent, self.via = np.full(self.size, -1), np.full(self.size, -1)
        self.direction, self.depth = np.zeros(self.size, int), np.zeros(self.size, int)
        self.source = np.full(self.size, -1)
        self.order: list[int] = []
        self.rank = self._ranks()
        self._grow(self._regulated(network))
        self._check_reached(network)
        used = set(self.via)
        self.chords = [number for number in range(len(links)) if number not in used]

    def _ranks(self) -> list[float]:
        """Low ranks join the forest first, so a chord is about the most resistive of its loop.

        That keeps Newton's matrix well scaled. A fixed loss has either no slope or a huge one:
        it goes last, unless a loop has nothing else, and must then be a loop of its own.
        """
        graph = nx.MultiGraph((k.start, k.end) for k in self.links if k.rigid or k.fixed_loss)
        graph.add_edges_from((-1, point) for point in self.fixed)
        graph.add_edges_from((-1, k.end) for k in self.links if k.outlet >= 0)
        any_fixed_loss = any(link.fixed_loss for link in self.links)
        bridges = {frozenset(ends) for ends in nx.bridges(graph)} if any_fixed_loss else set()

        def rank(link: Link) -> float:
            if link.resistance == 0:
                return -math.inf
            if link.fixed_loss:
                return math.inf if frozenset((link.start, link.end)) in bridges else -1e3
            return math.floor(math.log10(link.resistance) / 2)

        return [rank(link) for link in self.links]

    def _regulated(self, network: Network) -> np.ndarray:
        """Which points are rigidly tied to an outlet pressure, and so must be fed through it."""
        tied = nx.utils.UnionFind(range(self.size))
        for link in self.links:
            if link.rigid:
                tied.union(link.start, link.end)
        fixed = {tied[point]: network.node_names[point] for point in self.fixed}
        held: dict[int, Link] = {}
        for link in (each for each in self.links if each.outlet >= 0):
            name, group = link.arc.name, tied[link.end]
            first = held.setdefault(group, link)
            if group in fixed:
                raise InputError(
                    f"The outlet pressure of {name!r} and the fixed pressure at {fixed[group]!r} "
                    "set the same pressure, with no friction between them. Remove one of the two."
                )
            if tied[link.start] == group:
                bypass = nx.Graph((k.start, k.end, {"arc": k.arc}) for k in self.links if k.rigid)
                path = pairwise(nx.shortest_path(bypass, link.start, link.end))
                raise InputError(
                    f"{name!r} cannot hold an outlet pressure: it is bypassed without friction by "
                    f"{listed(bypass.edges[ends]['arc'].name for ends in path)}. Close the bypass."
                )
            if tied[first.start] != tied[link.start]:
                raise InputError(
                    f"{first.arc.name!r} and {name!r} hold the same outlet from different inlets, "
                    "so nothing decides how they share the flow. Close one, or give it a ratio."
                )
        return np.array([tied[point] in held for point in range(self.size)])

    def _grow(self, regulated: np.ndarray) -> None:
        ways: list[list[tuple[int, int, int]]] = [[] for _ in range(self.size)]
        for number, link in enumerate(self.links):
            if link.resistance == 0 or not regulated[link.end]:
                ways[link.start].append((number, link.end, 1))
            if link.rigid or (link.outlet < 0 and not regulated[link.start]):
                ways[link.end].append((number, link.start, -1))
        queue: list[tuple[float, bool, int, int, int, int, int]] = []

        def reach(point: int, source: int) -> None:
            self.source[point] = source
            self.order.append(point)
            for number, other, direction in ways[point]:
                key = (self.rank[number], self.links[number].outlet >= 0, int(self.depth[point]))
                heapq.heappush(queue, (*key, number, point, other, direction))

        for number, point in enumerate(self.fixed):
            reach(point, number)
        while queue:
            *_, number, parent, point, direction = heapq.heappop(queue)
            if self.source[point] < 0:
                self.parent[point], self.via[point] = parent, number
                self.direction[point], self.depth[point] = direction, self.depth[parent] + 1
                outlet = self.links[number].outlet
                reach(point, self.source[parent] if outlet < 0 else len(self.fixed) + outlet)

    def _check_reached(self, network: Network) -> None:
        missed = [name for name, at in zip(network.node_names, self.source, strict=False) if at < 0]
        if not missed:
            return
        blocking = [k.arc.name for k in self.links if k.outlet >= 0 and self.source[k.start] < 0]
        remedy = "Fix the pressure at one of them, or open an arc that leads there."
        if blocking:
            remedy += f" An outlet pressure ({listed(blocking)}) says nothing about its inlet."
        raise InputError(f"No fixed pressure reaches the nodes {listed(missed)}. {remedy}")

    def pressure_path(self, point: int) -> Cycle:
        """The links from the source of a point's pressure to the point."""
        path = {}
        while self.via[point] >= 0 and self.links[self.via[point]].outlet < 0:
            path[int(self.via[point])] = int(self.direction[point])
            point = self.parent[point]
        return path

    def cycle(self, chord: int) -> Cycle:
        """A chord and the way back through the forest, which may pass between two roots."""
        cycle, start, end = {chord: 1}, self.links[chord].start, self.links[chord].end
        while start != end and self.depth[start] + self.depth[end]:
            if self.depth[start] >= self.depth[end]:
                cycle[int(self.via[start])], start = int(self.direction[start]), self.parent[start]
            else:
                cycle[int(self.via[end])], end = -int(self.direction[end]), self.parent[end]
        return cycle

    def short_cycles(self, chords: Sequence[int]) -> dict[int, Cycle]:
        """Cycles that may take short cuts through earlier chords, and so overlap far less."""
        cycles = {chord: self.cycle(chord) for chord in chords}
        tree = [int(number) for number in self.via if number >= 0 and self.links[number].outlet < 0]
        graph = nx.empty_graph(self.size)
        for number in sorted(
            [*tree, *chords], key=lambda k: (self.rank[k], len(cycles.get(k, ())))
        ):
            start, end = self.links[number].start, self.links[number].end
            if number in cycles and nx.has_path(graph, end, start):
                cycles[number] = {number: 1}
                for here, there in pairwise(nx.bidirectional_shortest_path(graph, end, start)):
                    step = graph.edges[here, there]["link"]
                    cycles[number][step] = 1 if self.links[step].start == here else -1
            if not graph.has_edge(start, end):
                graph.add_edge(start, end, link=number)
        return cycles
