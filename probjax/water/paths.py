"""The characteristics of an acyclic network under constant flows, as trees of upstream paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float


@dataclass(frozen=True)
class Paths:
    """Every path that ends at one of some target nodes. The first are the empty ones.

    Attributes:
        node: Where each path begins.
        edge: Its first edge; −1 for an empty path.
        rest: The path that remains without that edge; an empty path names itself.
        target: The position of its end among the targets.
    """

    node: np.ndarray
    edge: np.ndarray
    rest: np.ndarray
    target: np.ndarray

    def total(self, by_edge: Float[Array, " edges"], product: bool = False) -> Array:
        """The sum or product along each path, in log(depth) steps of pointer doubling."""
        neutral = 1.0 if product else 0.0
        total = by_edge[self.edge].at[np.flatnonzero(self.edge < 0)].set(neutral)
        rest = self.rest
        while np.any(self.edge[rest] >= 0):
            total = total * total[rest] if product else total + total[rest]
            rest = rest[rest]
        return total


@dataclass(frozen=True)
class Upstream:
    """For each node, in topological order, its incoming edges and the nodes they come from.

    Where the paths into a node grow too many, the node is `tabulated`: its history is computed
    once, and paths further down begin there.
    """

    inflows: tuple[tuple[tuple[int, int], ...], ...]
    tabulated: tuple[int, ...]

    @classmethod
    def of(cls, ends: Sequence[tuple[int, int]], order: Sequence[int], spare: int) -> "Upstream":
        """A node may have `spare` more paths than there are edges, so no tree is tabulated."""
        inflows: list[list[tuple[int, int]]] = [[] for _ in order]
        for edge, (start, end) in enumerate(ends):
            inflows[end].append((edge, start))
        feeds = {start for start, _ in ends}
        count, tabulated = {}, []
        for node in order:
            count[node] = sum(1 + count[start] for _, start in inflows[node])
            if count[node] > len(ends) + spare and node in feeds:
                tabulated.append(node)
                count[node] = 0
        return cls(tuple(map(tuple, inflows)), tuple(tabulated))

    def paths(self, targets: Sequence[int]) -> Paths:
        """The paths into `targets`, back to the network's entries or to tabulated nodes."""
        stops = set(self.tabulated)
        found = [(node, -1, index, index) for index, node in enumerate(targets)]
        for index, (node, first, _, target) in enumerate(found):
            if first < 0 or node not in stops:
                found.extend((start, edge, index, target) for edge, start in self.inflows[node])
        return Paths(*np.array(found).T)
