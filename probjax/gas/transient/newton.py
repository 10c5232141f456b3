"""Newton's method for one stage, and the derivative of its solution."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from probjax.gas.transient.equations import Equations, Stage, Unknowns

# One or two are usual. A pipe that runs empty takes about ten, and each switch one more.
_MOST_ITERATIONS = 50


def solve(
    equations: Equations,
    stage: Stage,
    guess: Unknowns,
    mode: Array,
    wanted: Array,
    tolerance: float,
    throughput: Array,
) -> tuple[Unknowns, Array, Array]:
    """The unknowns, the modes and which samples are solved, without derivatives.

    A sample stops when it is solved, so its result does not depend on the others.
    """
    stage, guess, mode, throughput = jax.lax.stop_gradient((stage, guess, mode, throughput))

    def iterate(carry: Any) -> Any:
        x, mode, pending, count = carry
        slopes = equations.slopes(stage, x, mode, exact=False)
        step = equations.step(slopes, equations.residual(stage, x, mode))
        x = jax.tree.map(lambda old, change: jnp.where(pending, old + change, old), x, step)
        solved = equations.is_solved(stage, x, mode, tolerance, throughput)
        if equations.devices.switch:
            new = equations.devices.next_mode(equations.reading(stage, x, mode))
            solved &= (new == mode).all(axis=0, keepdims=True)
            mode = jnp.where(pending, new, mode)
        return x, mode, pending & ~solved, count + 1

    def goes_on(carry: Any) -> Array:
        return carry[2].any() & (carry[3] < _MOST_ITERATIONS)

    x, mode, pending, _ = jax.lax.while_loop(goes_on, iterate, (guess, mode, wanted, 0))
    return x._replace(squared=equations.pinned(stage, x.squared, mode)), mode, wanted & ~pending


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_solution(equations: Equations, stage: Stage, x: Unknowns, mode: Array) -> Unknowns:
    """`x`, with the derivative that it has as the solution of the stage."""
    return x


@as_solution.defjvp
def _as_solution_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Any, Any]:
    stage, _, mode = primals
    x = as_solution(equations, *primals)
    _, change = jax.jvp(lambda stage: equations.residual(stage, x, mode), (stage,), tangents[:1])
    return x, equations.step(equations.slopes(stage, x, mode, exact=True), change)
