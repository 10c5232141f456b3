"""A spanning forest that grows from the fixed pressures, and the loops that remain."""

import heapq
import math
from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from probjax.gas.edges import Edge, tied_points
from probjax.gas.network import Network

Cycle = dict[int, int]  # Edges, each with +1 or -1 for the direction in which it is passed.


class Forest:
    """Spans the points from the fixed nodes, through the edges of least resistance.

    Gas reaches a point from its `parent` through the edge `via`. Pressure follows the same
    way, but starts afresh behind an edge with an outlet pressure: `source` numbers the setting
    (fixed pressures, then outlet pressures) from which a point's pressure derives.
    """

    def __init__(self, network: Network, edges: Sequence[Edge], fixed: Sequence[int]) -> None:
        self.edges, self.fixed = edges, fixed
        self.size = max([len(network.nodes), *(max(k.start, k.end) + 1 for k in edges)])
        self.parent, self.via = np.full(self.size, -1), np.full(self.size, -1)
        self.direction, self.depth = np.zeros(self.size, int), np.zeros(self.size, int)
        self.source = np.full(self.size, -1)
        self.order: list[int] = []
        self.rank = self._ranks()
        self._grow(self._regulated())
        used = set(self.via)
        self.chords = [number for number in range(len(edges)) if number not in used]

    def _ranks(self) -> list[float]:
        """Low ranks join the forest first, so a chord is about the most resistive of its loop.

        That keeps Newton's matrix well scaled. A flat device has either no slope or a huge one:
        it goes last, unless a loop has nothing else, and must then be a loop of its own.
        """
        graph = nx.MultiGraph((k.start, k.end) for k in self.edges if k.rigid or k.flat)
        graph.add_edges_from((-1, point) for point in self.fixed)
        graph.add_edges_from((-1, k.end) for k in self.edges if k.outlet >= 0)
        any_flat = any(edge.flat for edge in self.edges)
        bridges = {frozenset(ends) for ends in nx.bridges(graph)} if any_flat else set()

        def rank(edge: Edge) -> float:
            if edge.resistance == 0:
                return -math.inf
            if edge.device == "forced_flow":
                return math.inf
            if edge.flat:
                return math.inf if frozenset((edge.start, edge.end)) in bridges else -1e3
            return math.floor(math.log10(edge.resistance) / 2)

        return [rank(edge) for edge in self.edges]

    def _regulated(self) -> np.ndarray:
        """Which points are rigidly tied to an outlet pressure, and so must be fed through it."""
        tied = tied_points(self.edges)
        held = {tied[edge.end] for edge in self.edges if edge.outlet >= 0}
        return np.array([tied[point] in held for point in range(self.size)])

    def _grow(self, regulated: np.ndarray) -> None:
        ways: list[list[tuple[int, int, int]]] = [[] for _ in range(self.size)]
        for number, edge in enumerate(self.edges):
            if edge.resistance == 0 or not regulated[edge.end]:
                ways[edge.start].append((number, edge.end, 1))
            if edge.rigid or (edge.outlet < 0 and not regulated[edge.start]):
                ways[edge.end].append((number, edge.start, -1))
        queue: list[tuple[float, bool, int, int, int, int, int]] = []

        def reach(point: int, source: int) -> None:
            self.source[point] = source
            self.order.append(point)
            for number, other, direction in ways[point]:
                key = (self.rank[number], self.edges[number].outlet >= 0, int(self.depth[point]))
                heapq.heappush(queue, (*key, number, point, other, direction))

        for number, point in enumerate(self.fixed):
            reach(point, number)
        while queue:
            *_, number, parent, point, direction = heapq.heappop(queue)
            if self.source[point] < 0:
                self.parent[point], self.via[point] = parent, number
                self.direction[point], self.depth[point] = direction, self.depth[parent] + 1
                outlet = self.edges[number].outlet
                reach(point, self.source[parent] if outlet < 0 else len(self.fixed) + outlet)

    def pressure_path(self, point: int) -> Cycle:
        """The edges from the source of a point's pressure to the point."""
        path = {}
        while self.via[point] >= 0 and self.edges[self.via[point]].outlet < 0:
            path[int(self.via[point])] = int(self.direction[point])
            point = self.parent[point]
        return path

    def cycle(self, chord: int) -> Cycle:
        """A chord and the way back through the forest, which may pass between two roots."""
        cycle, start, end = {chord: 1}, self.edges[chord].start, self.edges[chord].end
        while start != end and self.depth[start] + self.depth[end]:
            if self.depth[start] >= self.depth[end]:
                cycle[int(self.via[start])], start = int(self.direction[start]), self.parent[start]
            else:
                cycle[int(self.via[end])], end = -int(self.direction[end]), self.parent[end]
        return cycle

    def short_cycles(self, chords: Sequence[int]) -> dict[int, Cycle]:
        """Cycles that may take short cuts through earlier chords, and so overlap far less."""
        cycles = {chord: self.cycle(chord) for chord in chords}
        tree = [int(number) for number in self.via if number >= 0 and self.edges[number].outlet < 0]
        graph = nx.empty_graph(self.size)
        for number in sorted(
            [*tree, *chords], key=lambda k: (self.rank[k], len(cycles.get(k, ())))
        ):
            start, end = self.edges[number].start, self.edges[number].end
            if number in cycles and nx.has_path(graph, end, start):
                cycles[number] = {number: 1}
                for here, there in pairwise(nx.bidirectional_shortest_path(graph, end, start)):
                    step = graph.edges[here, there]["edge"]
                    cycles[number][step] = 1 if self.edges[step].start == here else -1
            if not graph.has_edge(start, end):
                graph.add_edge(start, end, edge=number)
        return cycles
