"""The matrix of a Newton step, with a row and a column for each loop and each device.

The unknowns are the changes of the loop flows, δc, and for each device the part u of its change
of drop that its slope does not explain. Then  δw = slope·(Cᵀ·δc) + u.  A row reads
closure·δw + factor·(approach·δw), less `own_slope`·δq for a device. A loop's factor is its
excess; a device's says how its drop depends on its inlet pressure.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from probjax.gas.sparse.elimination import Elimination
from probjax.gas.sparse.matrices import selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.stationary.loops import Loops


class Jacobian:
    def __init__(self, loops: Loops) -> None:
        devices, branches = loops.inlet_paths.shape
        self.loops, self.flows, size = loops.count, loops.flows, loops.count + devices
        own = selection(np.arange(branches - devices, branches), branches)
        closure = sp.csr_array(sp.vstack([loops.E, own]))
        approach = sp.csr_array(sp.vstack([loops.F, loops.inlet_paths]))
        by_flow = sp.csr_array(sp.vstack([loops.C, 0 * own]))
        by_device = sp.csr_array(sp.vstack([0 * loops.C, own]))

        # Both take a drop for each pipe.
        self.closure = Operator([closure[:, : branches - devices]])
        self.approach = Operator([approach[:, : branches - devices]])

        mirrored = np.zeros(size, bool)
        mirrored[: loops.count] = (abs(loops.E - loops.C) + abs(loops.F)).sum(axis=1) == 0
        pattern = (abs(closure) + abs(approach)) @ (abs(by_flow) + by_device).T
        entries, rows, columns = _number_entries(sp.coo_array(pattern), mirrored)

        def weights(left: Any) -> tuple[Any, np.ndarray]:
            constant = left[rows].multiply(by_device[columns]).sum(axis=1)
            return sp.csr_array(left[rows].multiply(by_flow[columns])), constant

        (slopes, self._constant), (gains, self._gain_constant) = map(weights, (closure, approach))
        own_slopes = -by_device[rows].multiply(by_flow[columns]) @ own.T
        self._slopes = Operator([sp.hstack([slopes, own_slopes])])
        self._gains, self._factors = Operator([gains]), Operator([selection(rows, size)])
        # With driven loops after the others and devices last, each leading minor belongs to a
        # well-posed network, so no pivot vanishes, unless the devices' modes conflict.
        tiers = np.repeat([0, 1, 2], [loops.count - len(loops.driven), len(loops.driven), devices])
        self.elimination = Elimination(entries, tiers.tolist(), nearly_singular=devices > 0)

    def table(self, slopes: Any, factor: Any) -> Any:
        """The distinct entries, the diagonal first, in NumPy or in JAX.

        Args:
            slopes: A row for each branch of the core, and then each device's own slope.
            factor: A row for each loop and each device; None stands for zeros.
        """

        def plus(values: Any, constant: np.ndarray) -> Any:
            return values + constant[:, None].astype(values.dtype) if constant.any() else values

        table = plus(self._slopes @ slopes, self._constant)
        if factor is not None:
            gains = plus(self._gains @ slopes[: self._gains.shape[1]], self._gain_constant)
            table += (self._factors @ factor) * gains
        return table


def with_least_diagonal(table: Array, count: int, least: Any = 0.0) -> Array:
    """The table, with the first `count` entries of the diagonal raised to `least`."""
    if not count:
        return table
    # The nudge keeps a pivot from cancelling to zero.
    diagonal = jnp.maximum(table[:count] * (1 + 4 * jnp.finfo(table.dtype).eps), least)
    return jnp.concatenate([diagonal, table[count:]])


def _number_entries(pattern: Any, mirrored: np.ndarray) -> tuple[dict[Any, int], Any, Any]:
    """Each entry's place in the table, and the row and the column of each place."""
    entries = {(i, i): i for i in range(len(mirrored))}
    distinct = list(entries)
    for i, j in sorted(zip(pattern.row.tolist(), pattern.col.tolist(), strict=True)):
        if (j, i) in entries and (i == j or (mirrored[i] and mirrored[j])):
            entries[i, j] = entries[j, i]
        else:
            entries[i, j] = len(distinct)
            distinct.append((i, j))
    rows, columns = np.array(distinct, dtype=int).reshape(-1, 2).T
    return entries, rows, columns
