"""Sums along the paths of a forest. JAX's cumulative sums are slow on a CPU."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from probjax.gas.sparse.matrices import matrix, selection
from probjax.gas.sparse.operators import Operator

_STRIDE = 4  # Levels between landmarks. More of them mean fewer kernels, but wider ones.


def path_sums(parent: np.ndarray, left: Any, right: Any) -> Operator:
    """`left @ P @ right`, where `P @ x` sums x over each member of a forest and its ancestors.

    A root's parent is -1. Every few levels are landmarks: a member sums up to the nearest one,
    and the landmarks form a smaller forest. So the work is linear, whatever the depth.
    """
    size = len(parent)
    depth = _depths(parent)
    if depth.max(initial=0) < _STRIDE:
        is_landmark = np.zeros(size, dtype=bool)
    else:
        is_landmark = depth % _STRIDE == _STRIDE - 1
        is_landmark &= np.isin(np.arange(size), parent)
    members, current = np.arange(size), np.arange(size)
    near, above = sp.csr_array((size, size)), np.full(size, -1)
    while len(members):
        near += matrix(members, current, 1.0, (size, size))
        current = parent[current]
        arrived = (current < 0) | is_landmark[current]
        above[members[arrived]] = current[arrived]
        members, current = members[~arrived], current[~arrived]
    landmarks = np.flatnonzero(is_landmark)
    if not len(landmarks):
        return Operator([left @ near @ right])
    above = np.where(above < 0, -1, np.searchsorted(landmarks, above))
    identity = sp.eye_array(len(landmarks), format="csr")
    far = path_sums(above[landmarks], identity, identity)
    return Operator(
        [left @ near @ right],
        [left @ selection(above, len(landmarks)), far, near[landmarks] @ right],
    )


def _depths(parent: np.ndarray) -> np.ndarray:
    depth, ancestor = (parent >= 0).astype(int), parent
    while (ancestor >= 0).any():
        depth = depth + np.where(ancestor < 0, 0, depth[ancestor])
        ancestor = np.where(ancestor < 0, -1, ancestor[ancestor])
    return depth
