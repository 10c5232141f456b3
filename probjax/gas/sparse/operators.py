"""Constant sparse linear maps along the first axis, each with a planned transpose."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from probjax.gas.sparse.kernels import Plan, dense, plan
from probjax.unstable import linear_primitive

_SMALL = 16_384  # Entries up to which a product is multiplied out: one kernel, but a fuller one.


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
            return _bind(x, self)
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
    def _plan(self) -> Plan:
        """Factor by factor, or multiplied out, whichever costs less."""
        factors = [factor for product in self.products for factor in product]
        plans = {id(x): x._plan if isinstance(x, Operator) else plan(x) for x in factors}
        in_turn = Plan(
            sum(plans[id(factor)].cost for factor in factors),
            lambda x: self._sum(x, lambda factor, y: plans[id(factor)].apply(y)),
        )
        if self._small is None or (len(factors) == 1 and not isinstance(factors[0], Operator)):
            return in_turn
        return min(plan(self._small), in_turn, key=lambda each: each.cost)


def _apply(x: Array, operator: Operator) -> Array:
    columns = x.reshape(x.shape[0], int(np.prod(x.shape[1:])))
    # For one column any plan is fast, and a dense product compiles soonest.
    single = columns.shape[1] == 1 and operator._small is not None and operator._small.nnz
    result = dense(operator._small, columns) if single else operator._plan.apply(columns)
    return result.reshape(operator.shape[0], *x.shape[1:])


_bind = linear_primitive(
    "sparse_operator",
    _apply,
    shape=lambda x, operator: (operator.shape[0], *x.shape[1:]),
    transpose=lambda operator: operator.transposed,
    batch=lambda x, axis, operator: (operator @ jnp.moveaxis(x, axis, 1), 1),
)
