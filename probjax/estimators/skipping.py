"""Skipping work that is not needed, under `vmap` too, where a plain `cond` would do it anyway."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from probjax.unstable import any_in_batch


def if_any(needed: Bool[Array, ""], work: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """`work(*arguments)` or zeros. Under `vmap`, all members do the work if one needs it."""
    return _or_zeros(any_in_batch(needed), jax.jit(work), *arguments)


def only_if(needed: Bool[Array, ""], work: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """Like `if_any`, but a member that does not need the work gets zeros, and no NaN slope."""
    return if_any(needed, lambda: _or_zeros(needed, jax.checkpoint(work), *arguments))


def _or_zeros(needed: Bool[Array, ""], work: Callable[..., PyTree], *arguments: Any) -> PyTree:
    shapes = jax.eval_shape(work, *arguments)
    return jax.lax.cond(
        needed, lambda: work(*arguments), lambda: jax.tree.map(jnp.zeros_like, shapes)
    )
