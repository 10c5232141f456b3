"""A user's function, traced once, with all that it closes over as pytree leaves."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from probjax.unstable import trace


class Traced(eqx.Module):
    """`function(x, *rest)`. Closed-over parameters are leaves, so derivative rules see them."""

    constants: list[Array]
    run: Callable[..., list[Array]] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    uses_decision: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], x: PyTree, *rest: PyTree) -> None:
        arrays, others = eqx.partition(x, eqx.is_array)
        program = trace(
            lambda arrays, *rest: function(eqx.combine(arrays, others), *rest), arrays, *rest
        )
        self.constants = program.constants
        self.run = jax.jit(program.run)
        self.shape = program.shapes[0]
        self.uses_decision = any(program.reads[: len(jax.tree.leaves(arrays))])

    def __call__(self, x: PyTree, *rest: PyTree) -> Array:
        arguments = jax.tree.leaves((eqx.filter(x, eqx.is_array), rest))
        return self.run(self.constants, *arguments)[0]


def frozen(tree: Any) -> Any:
    """`stop_gradient` for a pytree that may hold other things than arrays."""
    arrays, others = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), others)
