"""Constant sparse linear maps along the first axis, and sums along the paths of a forest.

JAX's scatters and cumulative sums are slow on a CPU. Here a map and its transpose are each
planned as a few row gathers or a small dense product, whichever costs less.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# Costs, in units of one gathered number.
_DENSE_COST = 0.14
_KERNEL_COST = 150
_LIBRARY_COST = 40  # Of calling out for a dense product.
_WIDEST_GATHER = 12
_SMALL = 16_384
_STRIDE = 4


class Operator:
    """A sum of products, whose factors are matrices or other operators.

    `operator @ x` takes a NumPy or a JAX array, and can be batched and differentiated.
    """

    def __init__(self, *products: Sequence[Any]) -> None:
        self.products = [
            [each if isinstance(each, Operator) else sp.csr_array(each) for each in product]
            for product in products
        ]
        self.shape: tuple[int, int] = (products[0][0].shape[0], products[0][-1].shape[1])

    @cached_property
    def transposed(self) -> "Operator":
        def flip(factor: Any) -> Any:
            return factor.transposed if isinstance(factor, Operator) else factor.T

        return Operator(*([flip(each) for each in product[::-1]] for product in self.products))

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, jax.Array):
            return _apply_p.bind(x, operator=self)
        return self._sum(x, lambda factor, y: factor @ y)

    def _sum(self, x: Any, multiply: Callable[[Any, Any], Any]) -> Any:
        terms = []
        for product in self.products:
            y = x
            for factor in product[::-1]:
                y = multiply(factor, y)
            terms.append(y)
        return sum(terms[1:], terms[0])

    @cached_property
    def _small(self) -> Any:
        """The matrix, multiplied out from its narrow side; None if it would be large."""
        rows, columns = self.shape
        if rows * columns > _SMALL:
            return None
        identity = sp.eye_array(min(rows, columns), format="csr")
        return self @ identity if columns <= rows else (self.transposed @ identity).T

    @cached_property
    def _kernel(self) -> Callable[[Array], Array]:
        if self._small is not None:
            return _plan(self._small).apply
        kernels = {
            id(factor): factor._kernel if isinstance(factor, Operator) else _plan(factor).apply
            for product in self.products
            for factor in product
        }
        return lambda x: self._sum(x, lambda factor, y: kernels[id(factor)](y))


def matrix(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> sp.csr_array:
    """A sparse matrix from its entries. Those with a negative row or column are left out."""
    rows, columns = np.asarray(rows, dtype=int), np.asarray(columns, dtype=int)
    values = np.broadcast_to(np.asarray(values, dtype=float), rows.shape)
    keep = (rows >= 0) & (columns >= 0)
    result = sp.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)
    result.eliminate_zeros()
    return result


def selection(indices: Any, size: int, values: Any = 1.0) -> sp.csr_array:
    """The matrix that picks `indices` from a vector, and gives zero for a negative one."""
    return matrix(np.arange(len(indices)), indices, values, (len(indices), size))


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


def take_rows(x: Array, indices: Any) -> Array:
    """`x[indices]` for a matrix, without the bounds checks and the cost of tracing them."""
    numbers = jax.lax.GatherDimensionNumbers((1,), (0,), (0,))
    return jax.lax.gather(x, indices[:, None], numbers, (1, x.shape[1]), mode="promise_in_bounds")


def apart(function: Callable[..., Array], *arguments: Any) -> Any:
    """`function(*arguments)`, which XLA does not fuse with what comes before or after.

    On a CPU it would fuse a chain of gathers into one loop that recomputes every operand for
    each use, many times slower. An optimisation barrier does not stop that; a call does.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


class _Plan(NamedTuple):
    cost: float
    apply: Callable[[Array], Array]


def _plan(weights: Any) -> _Plan:
    weights = sp.csr_array(weights, copy=True)
    weights.eliminate_zeros()
    count, size = weights.shape
    if not weights.nnz:
        return _Plan(0, lambda x: jnp.zeros((count, x.shape[1]), x.dtype))
    if count == size == weights.nnz and (weights.diagonal() == 1).all():
        return _Plan(0, lambda x: x)
    lengths = np.diff(weights.indptr)
    row = np.repeat(np.arange(count), lengths)
    place = np.arange(weights.nnz) - weights.indptr[row]
    column, value = weights.indices, weights.data

    dense = partial(_dense, weights)
    plans = [_Plan(_KERNEL_COST + _LIBRARY_COST + count * (1 + _DENSE_COST * size), dense)]
    if lengths.max() <= _WIDEST_GATHER:
        plans.append(_gathers(row, place, column, value, count))
    if min(plan.cost for plan in plans) < 2 * _KERNEL_COST + 1.5 * weights.nnz + 2 * count:
        return min(plans, key=lambda plan: plan.cost)

    width = int(min(np.quantile(lengths, 0.8, method="lower"), _WIDEST_GATHER))
    long = np.flatnonzero(lengths > width)
    if 0 < len(long) <= count / 2:  # A few long rows: handle their tails apart.
        fits = place < width
        heads = _gathers(row[fits], place[fits], column[fits], value[fits], count)
        tail_rows = np.searchsorted(long, row[~fits])
        tails = _plan(matrix(tail_rows, column[~fits], value[~fits], (len(long), size)))
        spread = _gathers(long, 0 * long, np.arange(len(long)), np.ones(len(long)), count)
        cost = heads.cost + tails.cost + count
        plans.append(_Plan(cost, lambda x: heads.apply(x) + spread.apply(tails.apply(x))))
    if lengths.mean() > _STRIDE:  # Many long rows: sum them in pieces.
        piece = np.cumsum(place % _STRIDE == 0) - 1
        pieces = _gathers(piece, place % _STRIDE, column, value, piece[-1] + 1)
        owner = row[place % _STRIDE == 0]
        totals = _plan(selection(owner, count).T)
        plans.append(_Plan(pieces.cost + totals.cost, lambda x: totals.apply(pieces.apply(x))))
    return min(plans, key=lambda plan: plan.cost)


def _dense(weights: Any, x: Array) -> Array:
    return jnp.matmul(jnp.asarray(weights.toarray(), x.dtype), x, precision="highest")


def _gathers(row: Any, place: Any, column: Any, value: Any, count: int) -> _Plan:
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

    return _Plan(_KERNEL_COST + count * (width + 1), lambda x: apart(apply, x))


def _apply(x: Array, *, operator: Operator) -> Array:
    columns = x.reshape(x.shape[0], int(np.prod(x.shape[1:])))
    # For one column any plan is fast, and a dense product compiles soonest.
    single = columns.shape[1] == 1 and operator._small is not None and operator._small.nnz
    result = _dense(operator._small, columns) if single else operator._kernel(columns)
    return result.reshape(operator.shape[0], *x.shape[1:])


def _batch(arguments: Any, axes: Any, *, operator: Operator) -> tuple[Array, int]:
    return operator @ jnp.moveaxis(arguments[0], axes[0], 1), 1


_apply_p = Primitive("sparse_operator")
_apply_p.def_impl(jax.jit(_apply, static_argnames="operator"))
_apply_p.def_abstract_eval(lambda x, operator: x.update(shape=(operator.shape[0], *x.shape[1:])))
mlir.register_lowering(_apply_p, mlir.lower_fun(_apply, multiple_results=False))
ad.deflinear2(_apply_p, lambda cotangent, _, operator: [operator.transposed @ cotangent])
batching.primitive_batchers[_apply_p] = _batch
