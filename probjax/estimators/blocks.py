"""Sums over samples, a block at a time, on one device or many.

Values and derivatives take separate passes. The first keeps nothing for autodiff. The second
returns to those samples alone that have a slope, which are usually a few per cent. So memory stays
bounded, a gradient is cheap, and a NaN sample never meets the chain rule.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from probjax.arrays import tangent_only

Index = Int[Array, " block"]
Valid = Bool[Array, " block"]

SMALLEST_BLOCK, LARGEST_BLOCK = 64, 1024
_NUMBERS_IN_CACHE = 2**17
_BLOCKS_IN_CHUNK = 64
_AXIS = "samples"


class Blocks(eqx.Module):
    """`count` samples in blocks of `size`. The last are padded with repeats, marked invalid."""

    count: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(self, count: int, width: int, mesh: Mesh | None = None) -> None:
        fitting = min(max(_NUMBERS_IN_CACHE // width, 1), 2 * count - 1)
        self.count = count
        self.size = min(max(2 ** (fitting.bit_length() - 1), SMALLEST_BLOCK), LARGEST_BLOCK)
        self.mesh = None if mesh is None else Mesh(mesh.devices.ravel(), (_AXIS,))

    def sweep(self, work: Callable[[Index, Valid], tuple[PyTree, PyTree]]) -> tuple[PyTree, PyTree]:
        """Sum the first result of `work` over the blocks, and stack the second."""

        def on_device(starts: Array) -> tuple[PyTree, PyTree]:
            return _accumulate(lambda start: work(*self._from(start)), starts)

        return self._share(on_device, self._starts())

    def slope_in_place(
        self, work: Callable[[Index, Valid], PyTree], active: Bool[Array, "blocks block"]
    ) -> PyTree:
        """Like `slope`, but through all blocks as they are, with the idle samples invalid."""

        def block(start_and_active: tuple[Array, Valid]) -> tuple[PyTree, None]:
            return work(self._from(start_and_active[0])[0], start_and_active[1]), None

        def on_device(*rows: Array) -> tuple[PyTree, None]:
            return _accumulate(jax.checkpoint(block), rows)

        return jax.tree.map(tangent_only, self._share(on_device, self._starts(), active)[0])

    def slope(
        self, work: Callable[[Index, Valid], PyTree], active: Bool[Array, "blocks block"]
    ) -> PyTree:
        """Zero, with the derivative of the sum of `work` over the active samples."""

        def on_device(starts: Array, active: Array) -> tuple[PyTree, None]:
            chunks = -(-len(starts) // _BLOCKS_IN_CHUNK)
            blocks = -(-len(starts) // chunks)
            active = jnp.pad(active, ((0, chunks * blocks - len(starts)), (0, 0)))
            firsts = starts[0] + jnp.arange(chunks, dtype=jnp.int32) * (blocks * self.size)
            return _accumulate(jax.checkpoint(chunk), (firsts, active.reshape(chunks, -1)))

        def chunk(first_and_active: tuple[Array, Array]) -> tuple[PyTree, None]:
            first, active = first_and_active
            place = jnp.arange(active.size, dtype=jnp.int32)
            rank = jnp.cumsum(active, dtype=jnp.int32)
            packed = jnp.full_like(place, jnp.argmax(active))
            packed = packed.at[jnp.where(active, rank - 1, active.size)].set(place, mode="drop")
            index, valid = jnp.minimum(first + packed, self.count - 1), place < rank[-1]
            rows = index.reshape(-1, self.size), valid.reshape(-1, self.size)
            return _accumulate(jax.checkpoint(block), rows)

        def block(index_and_valid: tuple[Index, Valid]) -> tuple[PyTree, None]:
            return only_if(index_and_valid[1][0], work, *index_and_valid), None

        return jax.tree.map(tangent_only, self._share(on_device, self._starts(), active)[0])

    def on_every_device(self, table: Array) -> Array:
        if self.mesh is None:
            return table
        return jax.lax.with_sharding_constraint(table, NamedSharding(self.mesh, PartitionSpec()))

    def _from(self, start: Int[Array, ""]) -> tuple[Index, Valid]:
        index = start + jnp.arange(self.size, dtype=jnp.int32)
        return jnp.minimum(index, self.count - 1), index < self.count

    def _starts(self) -> Int[Array, " blocks"]:
        devices = 1 if self.mesh is None else self.mesh.size
        blocks = -(-self.count // (self.size * devices)) * devices
        return jnp.arange(blocks, dtype=jnp.int32) * self.size

    def _share(self, on_device: Callable[..., tuple[PyTree, PyTree]], *rows: Array) -> Any:
        if self.mesh is None:
            return on_device(*rows)

        def summed(*rows: Array) -> tuple[PyTree, PyTree]:
            totals, stacked = on_device(*rows)
            return jax.lax.psum(totals, _AXIS), stacked

        split = PartitionSpec(_AXIS)
        return jax.shard_map(
            summed,
            mesh=self.mesh,
            in_specs=split,
            out_specs=(PartitionSpec(), split),
            check_vma=False,
        )(*rows)


def if_any(needed: Bool[Array, ""], work: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """`work(*arguments)` or zeros. Under `vmap`, all members do the work if one needs it."""
    return _or_zeros(eqxi.unvmap_any(needed), jax.jit(work), *arguments)


def only_if(needed: Bool[Array, ""], work: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """Like `if_any`, but a member that does not need the work gets zeros, and no NaN slope."""
    return if_any(needed, lambda: _or_zeros(needed, jax.checkpoint(work), *arguments))


def _or_zeros(needed: Bool[Array, ""], work: Callable[..., PyTree], *arguments: Any) -> PyTree:
    shapes = jax.eval_shape(work, *arguments)
    return jax.lax.cond(
        needed, lambda: work(*arguments), lambda: jax.tree.map(jnp.zeros_like, shapes)
    )


def _accumulate(
    work: Callable[[Any], tuple[PyTree, PyTree]], rows: PyTree
) -> tuple[PyTree, PyTree]:
    work = jax.jit(work)  # so that finding the shapes costs no second trace
    shapes, _ = jax.eval_shape(work, jax.tree.map(lambda leaf: leaf[0], rows))

    def add(totals: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        terms, kept = work(row)
        return jax.tree.map(jnp.add, totals, terms), kept

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), rows)
