"""Sampled days, a block at a time and on all cores, with one compiled function."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.compiling import with_options
from probjax.hardware import cores
from probjax.studies.question import Decision
from probjax.uncertainty.distribution import Distribution, transform_block
from probjax.uncertainty.points import Points

BLOCK = 128
_MOST_THREADS = 8  # Each holds the outputs of a block.


class Block(NamedTuple):
    """Days along the last axis."""

    normals: np.ndarray
    outputs: np.ndarray
    line_pack: np.ndarray


class Sampler:
    """`observe(x, sample)` gives the outputs and the line pack of one day."""

    def __init__(
        self, observe: Callable[[Decision, Any], tuple[Array, Array]], distribution: Distribution
    ) -> None:
        self._observe, self._distribution = observe, distribution
        self._compiled: dict[Any, Any] = {}

    def blocks(
        self, x: np.ndarray, points: Points, count: int, digest: Callable[[Block], Any]
    ) -> Iterator[Any]:
        """What `digest` makes of each block of the first `count` days, in order."""
        if (kind := (points.kind, points.count)) not in self._compiled:
            jitted = with_options(self._block, quick_compile=True)
            self._compiled[kind] = jitted.lower(x, points, np.zeros((), np.int32)).compile()

        def work(first: int) -> Any:
            return digest(
                jax.device_get(self._compiled[kind](x, points, np.array(first, np.int32)))
            )

        # JAX's precision belongs to a thread.
        is_double = x.dtype == np.float64
        with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
            yield from pool.map(jax.enable_x64(is_double)(work), range(0, count, BLOCK))

    def slopes(self, x: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Of the outputs in the decision, on the day that `normal` stands for."""
        return np.asarray(self._slopes(x, normal))

    @cached_property
    def _slopes(self) -> Callable[[np.ndarray, np.ndarray], Array]:
        def outputs(x: Decision, normal: Array) -> Array:
            return self._observe(x, self._distribution.transform(normal))[0]

        return with_options(jax.jacfwd(outputs), quick_compile=True)

    def _block(self, x: Decision, points: Points, first: Array) -> Block:
        normals = points.take(first + jnp.arange(BLOCK, dtype=jnp.int32))
        samples = transform_block(self._distribution, normals)
        return Block(normals, *jax.vmap(self._observe, (None, -1), -1)(x, samples))  # pyright: ignore[reportArgumentType]
