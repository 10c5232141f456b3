"""Newton's method on many samples at once, and the implicit derivative of its solution.

The driver knows nothing of gas. `loop_equations.py` and `coupled_equations.py` give its steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from probjax.gas.scales import rounding
from probjax.gas.sparse.columns import columnwise, widened
from probjax.gas.state import Status
from probjax.hardware import Batching

MOST_STEPS = 100  # Where nothing flows, a step only halves the error: this allows for that.

Inverse = Callable[[Array], Array]


class Iterate(NamedTuple):
    """A column for each sample."""

    x: tuple[Array, ...]  # The unknowns.
    mode: Array  # Which piece of each piecewise law applies.
    error: Array  # As a multiple of the tolerance. Negative if there is no solution.


class Equations(ABC):
    """`data` is a pytree of matrices, each with a column for every sample or one for all."""

    unknowns: tuple[int, ...]  # The rows of each part of `x`.
    modes: int = 0
    most_steps: int = MOST_STEPS
    exact: bool = True  # Whether `inverses` are, or need refining.

    @abstractmethod
    def init(self, data: Any) -> Iterate: ...

    @abstractmethod
    def step(self, data: Any, now: Iterate) -> Iterate: ...

    @abstractmethod
    def residual(self, x: Any, mode: Array, data: Any) -> Array: ...

    @abstractmethod
    def inverses(self, x: Any, mode: Array, data: Any) -> tuple[Inverse, Inverse]:
        """Solvers for the derivative of `residual` in the stacked `x`, and for its transpose."""


def solve(
    equations: Equations, data: Any, batching: Batching
) -> tuple[tuple[Array, ...], Array, Array]:
    """The solution, which is zero where it was not found; its modes; and a `Status`."""
    dtype = jax.tree.leaves(data)[0].dtype
    shapes = (
        tuple(jax.ShapeDtypeStruct((rows, 1), dtype) for rows in equations.unknowns),
        jax.ShapeDtypeStruct((equations.modes, 1), dtype),
        jax.ShapeDtypeStruct((1, 1), jnp.int32),
    )
    constant = jax.lax.stop_gradient(data)
    x, mode, status = columnwise(partial(_iterate, equations), [constant], shapes, batching)
    return _implicit(equations, x, mode, data), mode, status


def largest(x: Array) -> Array:
    return jnp.max(jnp.abs(x), axis=0, keepdims=True, initial=0)


def norm(x: Array) -> Array:
    """Of each column. For many rows, a product is several times quicker than `largest`."""
    return jnp.sqrt(jnp.matmul(jnp.ones((1, len(x)), x.dtype), x * x, precision="highest"))


def _iterate(equations: Equations, data: Any) -> tuple[Any, Array, Array]:
    first = widened(equations.init(data), data)
    _, last = jax.lax.while_loop(
        lambda state: (state[0] < equations.most_steps) & jnp.any(state[1].error > 1),
        lambda state: (state[0] + 1, equations.step(data, state[1])),
        (0, first),
    )
    status = jnp.where(last.error <= 1, Status.OK, Status.NOT_CONVERGED)
    status = jnp.where(last.error < 0, Status.BLOCKED, status).astype(jnp.int32)
    x = tuple(jnp.where(status == Status.OK, each, 0) for each in last.x)
    return x, last.mode, status


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(equations: Equations, x: Any, mode: Array, data: Any) -> Any:
    """`x`, with the derivative that it has as the root of the equations."""
    return x


def _implicit_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Any, Any]:
    x, (_, mode, data) = _implicit(equations, *primals), primals
    leaves, structure = jax.tree.flatten(data)
    changes = structure.flatten_up_to(tangents[2])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def residual(*values: Array) -> Array:
        moved = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return equations.residual(x, mode, structure.unflatten(moved.values()))

    _, gap = jax.jvp(residual, [leaves[i] for i in moving], [changes[i] for i in moving])
    return x, _solve_linearised(equations, x, mode, data, -gap)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def _solve_linearised(equations: Equations, x: Any, mode: Array, data: Any, gap: Array) -> Any:
    def parts(stacked: Array) -> tuple[Array, ...]:
        return tuple(jax.lax.split(stacked, equations.unknowns))

    def solver(inverse: Inverse) -> Any:
        return lambda times, b: inverse(b) if equations.exact else _refine(inverse, times, b)

    _, times = jax.linearize(lambda y: equations.residual(parts(y), mode, data), jnp.concatenate(x))
    inverses = equations.inverses(*jax.lax.stop_gradient((x, mode, data)))
    return parts(jax.lax.custom_linear_solve(times, gap, *map(solver, inverses)))


def _refine(inverse: Inverse, times: Inverse, right_side: Array) -> Array:
    """Iterative refinement with an approximate inverse, until every column has settled."""
    tolerance = rounding(right_side, 0.55)  # The last step gains two more digits.

    def advance(state: Any) -> Any:
        count, x, _ = state
        step = inverse(right_side - times(x))
        return count + 1, x + step, jnp.any(norm(step) > tolerance * norm(x + step))

    first = (0, jnp.zeros_like(right_side), jnp.ones_like(right_side, bool, ()))
    return jax.lax.while_loop(lambda state: state[2] & (state[0] < MOST_STEPS), advance, first)[1]
