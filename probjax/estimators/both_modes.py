"""Both modes of differentiation, for a function that has only one.

A `while_loop` has only forward mode. A `custom_vjp`, as in Diffrax's default adjoint, has only
reverse mode. The other mode then goes through the Jacobian, from the one that there is.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from probjax.traced import Traced
from probjax.unstable import only_mode


def differentiable(function: Callable[..., Array], x: PyTree, *rest: PyTree) -> Traced:
    """`Traced(function, x, *rest)`. Where both modes work already, it is just that."""
    traced = Traced(function, x, *rest)
    mode = only_mode(
        traced.run, traced.constants, *jax.tree.leaves((eqx.filter(x, eqx.is_array), rest))
    )
    if mode is None:
        return traced
    jacobian = jax.jacfwd if mode == "forward" else jax.jacrev

    def call(inputs: tuple) -> Array:
        constants, *leaves = inputs
        return traced.run(constants, *leaves)[0]

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        inputs, structure = jax.tree.flatten(primals[0])
        changes = structure.flatten_up_to(tangents[0])
        moving, still = eqx.partition(inputs, [change is not None for change in changes])

        def twice(moving: list[Any]) -> tuple[Array, Array]:
            value = call(jax.tree.unflatten(structure, eqx.combine(moving, still)))
            return value, value

        slopes, value = jacobian(twice, has_aux=True)(moving)
        terms = jax.tree.map(
            lambda slope, change: jnp.tensordot(slope, change, change.ndim, precision="highest"),
            slopes,
            changes,
        )
        return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))

    wrapped = eqx.filter_custom_jvp(call)
    wrapped.def_jvp(rule)

    def with_rule(x: PyTree, *rest: PyTree) -> Array:
        arrays = eqx.filter(x, eqx.is_array)
        if not traced.uses_decision:  # so that it still shows, and samples are simulated once
            arrays = jax.tree.map(jnp.zeros_like, arrays)
        return wrapped((traced.constants, *jax.tree.leaves((arrays, rest))))

    return Traced(with_rule, x, *rest)
