"""Make `jax.vmap` hand a function its samples as columns, in blocks that fit the cache.

Left alone, `vmap` puts samples on the first axis, where a CPU cannot vectorise over them.
`custom_vmap` could change that, but has no reverse mode; hence a primitive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from probjax.arrays import varying_with
from probjax.hardware import Batching
from probjax.unstable import call_primitive, unfused

_VECTOR = 8  # Doubles in the widest vector register; a block is a whole number of them.

_bind = call_primitive("columnwise")


def columnwise(
    function: Callable[..., Any], arguments: Any, outputs: Any, batching: Batching
) -> Any:
    """`function(*arguments)`, such that every enclosing `vmap` only adds columns.

    Args:
        function: Treats each column alone, and closes over no traced value.
        arguments: Pytrees of matrices, with a column for each sample or one for all.
        outputs: The results' pytree, with a `ShapeDtypeStruct` of one column at each leaf.
        batching: Says how many columns `function` gets at once, unless it is differentiated.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes, result_structure = jax.tree.flatten(outputs)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    described = tuple((each.shape[0], each.dtype) for each in shapes)
    call = _Call(flat, described, tuple(range(len(shapes))), batching)
    return jax.tree.unflatten(result_structure, _bind(call, leaves))


def widened(matrices: Any, arguments: Any) -> Any:
    """With a column for each sample of `arguments`, as the start of a loop needs."""
    samples = max(each.shape[1] for each in jax.tree.leaves(arguments))
    wide = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), samples)), matrices)
    return varying_with(wide, arguments)


@dataclass(frozen=True)
class _Call:
    """A function of columns, with the rules that `call_primitive` asks for."""

    function: Callable[..., list[Array]]
    outputs: tuple[tuple[int, Any], ...]  # The rows and the type of each.
    kept: tuple[int, ...]  # The outputs that are used.
    batching: Batching
    axis: int = 1  # Where the arguments and the results have their samples.

    def run(self, *arguments: Array) -> list[Array]:
        samples, block = _samples(arguments, self.axis), self.batching.block()
        if samples <= block:
            return self._at_once(arguments, jnp.transpose)
        return self._in_blocks(arguments, samples, block)

    def differentiable(self, *arguments: Array) -> list[Array]:
        return self._at_once(arguments, jnp.transpose)

    def keeping(self, used: Sequence[bool]) -> "_Call":
        kept = tuple(i for i, wanted in zip(self.kept, used, strict=True) if wanted)
        return replace(self, kept=kept)

    def shapes(self, *types: Any) -> list[Any]:
        samples, widest = _samples(types, self.axis), _widest(types, self.axis)
        return [
            widest.update(
                shape=(rows, samples) if self.axis else (samples, rows),
                dtype=dtype,
                weak_type=False,
            )
            for rows, dtype in (self.outputs[i] for i in self.kept)
        ]

    def batch(self, arguments: Any, axes: Any) -> tuple[list[Array], list[int]]:
        """One call, in which the members of a `vmap` are further samples."""
        pairs = list(zip(arguments, axes, strict=True))
        batched = [(x, at) for x, at in pairs if at is not None]
        largest, its_axis = max(batched, key=lambda pair: pair[0].size)
        members = largest.shape[its_axis]
        # A cube is (members, samples, rows), with 1 for what the argument does not have.
        cubes = [self._swap(x[None] if at is None else jnp.moveaxis(x, at, 0)) for x, at in pairs]
        samples = _samples(cubes, 1)
        # Keep the caller's layout: a transposition is cheap only inside a block.
        axis = self.axis if samples != 1 else int(its_axis != 0)

        def flatten(x: Array) -> Array:
            if x.shape[:2] != (1, 1):
                x = jnp.broadcast_to(x, (members, samples, x.shape[2]))
            return jax.lax.collapse(jnp.moveaxis(x, 2, 0), 1) if axis else jax.lax.collapse(x, 0, 2)

        results = _bind(replace(self, axis=axis), [flatten(x) for x in cubes])
        if axis:
            results = [x.reshape(x.shape[0], members, samples) for x in results]
        else:
            results = [self._swap(x.reshape(members, samples, x.shape[1])) for x in results]
        return results, [axis] * len(results)

    def _swap(self, x: Array) -> Array:
        """Between a stack of matrices in this call's layout, and a cube."""
        return jnp.swapaxes(x, 1, 2) if self.axis else x

    def _at_once(self, arguments: Sequence[Array], transpose: Any) -> list[Array]:
        samples = _samples(arguments, self.axis)
        results = self.function(*(jnp.moveaxis(x, self.axis, 1) for x in arguments))
        results = [jnp.broadcast_to(results[i], (self.outputs[i][0], samples)) for i in self.kept]
        return results if self.axis else [transpose(x) for x in results]

    def _in_blocks(self, arguments: Sequence[Array], samples: int, block: int) -> list[Array]:
        axis, blocks = self.axis, -(-samples // block)
        size = min(block, _VECTOR * -(-samples // (_VECTOR * blocks)))

        def fill_block(number: Array, results: list[Array]) -> list[Array]:
            first = jnp.minimum(number * size, samples - size)  # The last block may overlap.
            parts = [
                jax.lax.dynamic_slice_in_dim(x, first, size, axis) if x.shape[axis] > 1 else x
                for x in arguments
            ]
            pairs = zip(results, self._at_once(parts, _transpose_unfused), strict=True)
            return [jax.lax.dynamic_update_slice_in_dim(*pair, first, axis) for pair in pairs]

        widest, shapes = _widest(arguments, axis), self.shapes(*map(jax.typeof, arguments))
        empty = [jnp.zeros_like(widest, each.dtype, each.shape) for each in shapes]
        return jax.lax.fori_loop(0, blocks, fill_block, empty)


def _transpose_unfused(x: Array) -> Array:
    """Fused with a transposition, the arithmetic before it would not be vectorised."""
    return unfused(jnp.transpose, x) if len(x) > 1 else x.T


def _samples(arguments: Any, axis: int) -> int:
    return next((x.shape[axis] for x in arguments if x.shape[axis] != 1), 1)


def _widest(arguments: Any, axis: int) -> Any:
    """An argument that has all the samples. The results are sharded as it is."""
    return next(x for x in arguments if x.shape[axis] == _samples(arguments, axis))
