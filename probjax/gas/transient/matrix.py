"""The matrix of the points' mass balances: where its entries come from, and its elimination."""

import networkx as nx
import numpy as np
from jax import Array

from probjax.gas.sparse.elimination import Elimination
from probjax.gas.sparse.matrices import matrix, selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.transient.devices import stacked


class Matrix:
    """For links from `start` to `end`. A start of -1 lies outside the network."""

    def __init__(self, start: np.ndarray, end: np.ndarray, points: int) -> None:
        links, is_loop = len(start), start == end
        self._diagonal = [
            Operator([selection(np.where(is_loop, -1, each), points).T]) for each in (start, end)
        ]
        # Each entry off the diagonal is one link's slope, or the sum over parallel links.
        sources: dict[tuple[int, int], list[int]] = {}
        for link, (one, other) in enumerate(zip(start.tolist(), end.tolist(), strict=True)):
            if 0 <= one != other:
                sources.setdefault((other, one), []).append(link)
                sources.setdefault((one, other), []).append(links + link)
        entries = {(point, point): point for point in range(points)}
        entries |= {entry: points + each[0] for entry, each in sources.items()}
        shared = [entry for entry, each in sources.items() if each[1:]]
        entries |= {entry: points + 2 * links + row for row, entry in enumerate(shared)}
        terms = [(row, source) for row, entry in enumerate(shared) for source in sources[entry]]
        rows, columns = np.reshape(terms, (-1, 2)).T
        sums = matrix(rows, columns, -1.0, (len(shared), 2 * links))
        self._sums = Operator([sums[:, :links]]), Operator([sums[:, links:]])
        # The elimination takes the table to end with its last entry.
        self._rows = max(entries.values()) + 1
        self.elimination = Elimination(entries, _rounds(points, list(sources)))

    def table(self, storage: Array, inlet: Array, outlet: Array) -> Array:
        diagonal = storage + self._diagonal[0] @ inlet + self._diagonal[1] @ outlet
        sums = self._sums[0] @ inlet + self._sums[1] @ outlet
        return stacked(diagonal, -inlet, -outlet, sums)[: self._rows]


def _rounds(points: int, neighbours: list[tuple[int, int]]) -> list[int]:
    """The round in which each point is eliminated.

    A round takes every other point of each chain, so the depth grows only as the logarithm of a
    chain's length. The meshed core that remains comes last.
    """
    graph, rounds = nx.empty_graph(points), [points] * points
    graph.add_edges_from(neighbours)
    for number in range(points):
        touched: set[int] = set()
        candidates = sorted((len(graph[point]), point) for point in graph if len(graph[point]) <= 2)
        for _, point in candidates:
            if point not in touched:
                rounds[point], beside = number, list(graph[point])
                touched.update(beside)
                graph.remove_node(point)
                nx.add_path(graph, beside)
        if not candidates:
            break
    return rounds
