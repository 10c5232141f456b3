"""Water that goes round a cycle within one time cell makes unknowns depend on each other."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from probjax.water.terms import Terms, copies

# The share of its last value that an unknown keeps, so that a closed cycle of pumps and valves,
# which holds no water at all, still has a solution.
_MEMORY = 1e-11


def solve_cycles(terms: Terms, size: int, slots: int) -> tuple[Terms, np.ndarray, np.ndarray]:
    """Replace each set of such unknowns, x = A·x + b, by x = (I − A)⁻¹·b.

    The old unknown becomes b, so sources are added where they were, and x is a new one. Mass and
    mean age are exact. Over that age, about one cell, the slowest pipe's decay applies.

    Returns:
        Terms without cycles; for each old unknown the one that now holds its value; and for each
        unknown the share of its node's water that it stands for, which is below 1 for a b.
    """
    holder = np.arange(size)
    instant = np.flatnonzero(terms.origin // slots == terms.target // slots)
    origin, target = terms.origin[instant], terms.target[instant]
    graph = csr_array((np.ones(instant.size, bool), (origin, target)), shape=(size, size))
    _, group = connected_components(graph, connection="strong")
    inside = instant[group[origin] == group[target]]
    if not inside.size:
        return terms, holder, np.ones(size)

    members = np.unique(terms.target[inside])
    holder[members] = size + np.arange(members.size)
    rest = terms.take(np.delete(np.arange(terms.origin.size), inside))
    kept = np.where(holder[rest.target] >= size, 1 - _MEMORY, 1)
    parts = [
        rest._replace(origin=holder[rest.origin], weight=rest.weight * kept),
        copies(holder[members - slots], members, np.array([_MEMORY])),
    ]
    inside = inside[np.argsort(group[terms.target[inside]], kind="stable")]
    for chosen in np.split(inside, np.flatnonzero(np.diff(group[terms.target[inside]])) + 1):
        parts.append(_solved(terms.take(chosen), holder))
    circling = np.bincount(terms.target[inside], terms.weight[inside], size + members.size)
    return Terms.join(parts), holder, 1 - (1 - _MEMORY) * circling


def _solved(cycle: Terms, holder: np.ndarray) -> Terms:
    members = np.unique(cycle.target)
    place = np.searchsorted(members, cycle.target), np.searchsorted(members, cycle.origin)
    weight, age = cycle.weight * (1 - _MEMORY), cycle.left - cycle.entered
    matrix, aged = np.zeros((2, members.size, members.size))
    np.add.at(matrix, place, weight)
    np.add.at(aged, place, weight * age)
    inverse = np.linalg.inv(np.eye(members.size) - matrix)
    row, column = np.nonzero(inverse > 1e-14)
    mean_age = (inverse @ aged @ inverse)[row, column] / inverse[row, column]
    slowest = np.argmax(weight * age, keepdims=True)
    left = cycle.left[slowest]
    return Terms(
        members[column],
        holder[members[row]],
        inverse[row, column],
        cycle.vessel[slowest],
        left - np.maximum(mean_age, 0),
        left,
    )
