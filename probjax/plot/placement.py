"""Where nodes and their names go on a map."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from probjax.studies.results.layout import Layout

_MOST_FOR_SPRINGS, _PIVOTS = 200, 50
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


def arc_ends(layout: Layout) -> np.ndarray:
    """The positions of each arc's two nodes."""
    index = {node.name: number for number, node in enumerate(layout.nodes)}
    return np.array([(index[arc.start], index[arc.end]) for arc in layout.arcs]).reshape(-1, 2)


def coordinates(layout: Layout) -> tuple[np.ndarray, bool]:
    """A point for each node, and whether these are the network's own."""
    points = np.array([(node.x, node.y) for node in layout.nodes], dtype=float)
    ends, known = arc_ends(layout), np.isfinite(points).all(axis=1)
    joined = sp.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(points),) * 2)
    joined = joined + joined.T
    if 2 * known.sum() < len(points) or not np.ptp(points[known], axis=0).any():
        return _schematic(joined), False
    # A node without coordinates goes beside its neighbours.
    points[~known], extent = 0, np.ptp(points[known], axis=0).max()
    while (reached := ~known & (joined @ known > 0)).any():
        turn = 2.4 * np.flatnonzero(reached)
        aside = 0.04 * extent * np.column_stack([np.cos(turn), np.sin(turn)])
        points[reached] = (joined @ points)[reached] / (joined @ known)[reached, None] + aside
        known = known | reached
    points[~known] = points[known].min(axis=0) - 0.05 * extent
    return points, True


def _schematic(joined: sp.csr_array) -> np.ndarray:
    """Distances on paper follow the number of arcs between nodes, by scaling from a few pivots."""
    count = joined.shape[0]  # pyright: ignore[reportOptionalSubscript]
    pivots = np.linspace(0, count - 1, min(count, _PIVOTS)).astype(int)
    hops = csgraph.shortest_path(joined, unweighted=True, indices=pivots).T
    squares = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(sizes[:2])
    if count > _MOST_FOR_SPRINGS or csgraph.connected_components(joined)[0] > 1:
        return points
    # Twins fall on one point, from which no spring would part them.
    start = points / np.abs(points).max() + np.random.default_rng(0).normal(0, 0.02, points.shape)
    graph = nx.from_scipy_sparse_array(joined)
    placed = nx.kamada_kawai_layout(graph, pos=dict(enumerate(start)), weight=None)  # pyright: ignore[reportArgumentType]
    return np.array([placed[node] for node in range(count)])


def name_offsets(
    points: np.ndarray, names: dict[int, str], font: float, gap: float, avoid: np.ndarray
) -> dict[int, np.ndarray]:
    """From each node to the middle of its name, in typographic points like all the arguments.

    Earlier names choose first. A name covers no other, and as few of the points `avoid` as it
    can. One that finds no room is left out.
    """
    taken, offsets = np.zeros((0, 4)), {}
    width = np.ptp(points, axis=0).max()
    middle = (points[:, 0].min() + points[:, 0].max()) / 2
    for node, name in names.items():
        half = np.array([0.3 * font * len(name), 0.55 * font])
        choices = np.array(_SIDES) * (half + gap)
        centres = points[node] + choices
        apart = np.abs(centres[:, None] - taken[None, :, :2]) > half + taken[None, :, 2:]
        free = apart.any(axis=2).all(axis=1)
        covered = (np.abs(centres[:, None] - avoid[None]) < half + 1).all(axis=2).sum(axis=1)
        overhang = np.abs(centres[:, 0] - middle) + half[0] > 0.56 * width
        if free.any():
            best = np.argmin(np.where(free, covered + 3 * overhang, np.inf))
            offsets[node], taken = choices[best], np.vstack([taken, [*centres[best], *half]])
    return offsets
