"""Samples in blocks that fit the cache or the device, in reverse mode too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def in_blocks(function: Callable[[Any], Any], block: int, arguments: Any) -> Any:
    """`function(arguments)`, for matrices with a column for each sample or one for all.

    Reverse mode runs each block again, so it keeps the steps of only one block at a time.
    """
    leaves, structure = jax.tree.flatten(arguments)
    samples = max(leaf.shape[1] for leaf in leaves)
    if samples <= block:
        return function(arguments)
    blocks = -(-samples // block)

    def cut(leaf: Array) -> Array | None:
        if leaf.shape[1] == 1:
            return None
        padded = jnp.pad(leaf, ((0, 0), (0, blocks * block - samples)), mode="edge")
        return padded.reshape(len(leaf), blocks, block).swapaxes(0, 1)

    def one(parts: list[Array | None]) -> Any:
        pairs = zip(leaves, parts, strict=True)
        return function(
            structure.unflatten(whole if part is None else part for whole, part in pairs)
        )

    def join(parts: Array) -> Array:
        return parts.swapaxes(0, 1).reshape(parts.shape[1], blocks * block)[:, :samples]

    results = jax.lax.map(jax.checkpoint(one, prevent_cse=False), [cut(leaf) for leaf in leaves])
    return jax.tree.map(join, results)
