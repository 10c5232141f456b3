"""Small helpers for values that may or may not be traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from probjax.errors import InputError
from probjax.unstable import is_traced


def concrete(value: Any) -> np.ndarray | None:
    """The value in NumPy, or None while it is traced. Checks on input can only see the former."""
    if any(map(is_traced, jax.tree.leaves(value))):
        return None
    return np.asarray(value)


def floats(value: Any, name: str = "value") -> Array:
    """An array in JAX's default float type. It stays concrete inside `jit` if it came so."""
    try:
        known = concrete(value)
        if known is None:
            return jnp.asarray(value, dtype=float)
        with jax.ensure_compile_time_eval():
            return jnp.asarray(known.astype(jnp.result_type(float)))
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be a number or an array of numbers.") from error


def float_tree(tree: PyTree) -> PyTree:
    """Every number in a pytree as a float array; other leaves stay as they are."""

    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, int | float) and not isinstance(leaf, bool)
        return floats(leaf) if is_number else leaf

    return jax.tree.map(convert, tree)


def check_fraction(value: Any, name: str) -> None:
    known = concrete(value)
    if known is not None and not np.all((known > 0) & (known < 1)):
        raise InputError(
            f"The {name} is {known}, but must lie strictly between 0 and 1. Write 90 % as 0.9."
        )


@jax.custom_jvp
def tangent_only(value: Array) -> Array:
    """Zero, with the derivative of `value`. Undifferentiated, `value` is never computed."""
    return jnp.zeros_like(value)


tangent_only.defjvp(lambda primals, tangents: (tangent_only(primals[0]), tangents[0]))


def varying_with(start: Any, given: Any) -> Any:
    """Inside `shard_map`, the start of a loop must vary between devices as its inputs do."""
    zero = sum(jnp.zeros_like(each, jnp.int8, ()) for each in jax.tree.leaves(given))
    return jax.tree.map(lambda each: each + zero, start)
