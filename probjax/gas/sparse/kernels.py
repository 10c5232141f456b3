"""How to multiply by a constant sparse matrix: a few row gathers, or a small dense product.

JAX's scatters are slow on a CPU, so none is used.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from probjax.gas.sparse.matrices import matrix, selection
from probjax.unstable import unfused

# Costs, in units of one gathered number.
_DENSE_COST = 0.2
_KERNEL_COST = 150
_LIBRARY_COST = 40  # Of calling out for a dense product.
_WIDEST_GATHER = 12  # Wider ones take long to compile.
_PIECE = 4  # Entries of a long row that are summed at once; more would pad more.


def take_rows(x: Array, indices: Any) -> Array:
    """`x[indices]` for a matrix, without the bounds checks and the cost of tracing them."""
    numbers = jax.lax.GatherDimensionNumbers((1,), (0,), (0,))
    return jax.lax.gather(x, indices[:, None], numbers, (1, x.shape[1]), mode="promise_in_bounds")


class Plan(NamedTuple):
    cost: float
    apply: Callable[[Array], Array]


def plan(weights: Any) -> Plan:
    weights = sp.csr_array(weights, copy=True)
    weights.eliminate_zeros()
    count, size = weights.shape
    if not weights.nnz:
        return Plan(0, lambda x: jnp.zeros((count, x.shape[1]), x.dtype))
    if count == size == weights.nnz and (weights.diagonal() == 1).all():
        return Plan(0, lambda x: x)
    lengths = np.diff(weights.indptr)
    row = np.repeat(np.arange(count), lengths)
    place = np.arange(weights.nnz) - weights.indptr[row]
    column, value = weights.indices, weights.data

    product = partial(dense, weights)
    plans = [Plan(_KERNEL_COST + _LIBRARY_COST + count * (1 + _DENSE_COST * size), product)]
    if lengths.max() <= _WIDEST_GATHER:
        plans.append(_gathers(row, place, column, value, count))
    if min(each.cost for each in plans) < 2 * _KERNEL_COST + 1.5 * weights.nnz + 2 * count:
        return min(plans, key=lambda each: each.cost)

    width = int(min(np.quantile(lengths, 0.8, method="lower"), _WIDEST_GATHER))
    long = np.flatnonzero(lengths > width)
    if 0 < len(long) <= count / 2:  # A few long rows: handle their tails apart.
        fits = place < width
        heads = _gathers(row[fits], place[fits], column[fits], value[fits], count)
        tail_rows = np.searchsorted(long, row[~fits])
        tails = plan(matrix(tail_rows, column[~fits], value[~fits], (len(long), size)))
        spread = _gathers(long, 0 * long, np.arange(len(long)), np.ones(len(long)), count)
        cost = heads.cost + tails.cost + count
        plans.append(Plan(cost, lambda x: heads.apply(x) + spread.apply(tails.apply(x))))
    if lengths.mean() > _PIECE:  # Many long rows: sum them in pieces.
        piece = np.cumsum(place % _PIECE == 0) - 1
        pieces = _gathers(piece, place % _PIECE, column, value, piece[-1] + 1)
        owner = row[place % _PIECE == 0]
        totals = plan(selection(owner, count).T)
        plans.append(Plan(pieces.cost + totals.cost, lambda x: totals.apply(pieces.apply(x))))
    return min(plans, key=lambda each: each.cost)


def dense(weights: Any, x: Array) -> Array:
    return jnp.matmul(jnp.asarray(weights.toarray(), x.dtype), x, precision="highest")


def _gathers(row: Any, place: Any, column: Any, value: Any, count: int) -> Plan:
    """One gather for each place in a row; short rows are padded with zero weights."""
    width = place.max(initial=-1) + 1
    indices, weights = np.zeros((width, count), np.int32), np.zeros((width, count, 1))
    indices[place, row], weights[place, row, 0] = column, value

    def apply(x: Array) -> Array:
        terms = []
        for index, weight in zip(indices, weights, strict=True):
            rows = take_rows(x, index)
            terms.append(rows if (weight == 1).all() else jax.lax.mul(weight.astype(x.dtype), rows))
        return reduce(jax.lax.add, terms) if terms else jnp.zeros((count, x.shape[1]), x.dtype)

    return Plan(_KERNEL_COST + count * (width + 1), lambda x: unfused(apply, x))
