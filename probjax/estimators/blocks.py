"""Sums over samples, a block at a time, on one device or many. Memory stays bounded."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

Index = Int[Array, " block"]
Valid = Bool[Array, " block"]

# Smaller blocks leave vector lanes idle. Larger ones gain no speed, and skip work less finely.
SMALLEST_BLOCK, LARGEST_BLOCK = 64, 1024
# Between those, a block is as large as fits a core's cache.
_NUMBERS_IN_CACHE = 2**19
_AXIS = "samples"


class Blocks(eqx.Module):
    """`count` samples of `width` numbers each, in blocks of `size`.

    The last blocks are padded with repeats of the last sample, which are marked as not valid.
    """

    count: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(self, count: int, width: int, mesh: Mesh | None = None) -> None:
        fitting = min(max(_NUMBERS_IN_CACHE // width, 1), 2 * count - 1)
        power_of_two = 2 ** (fitting.bit_length() - 1)
        self.count = count
        self.size = min(max(power_of_two, SMALLEST_BLOCK), LARGEST_BLOCK)
        self.mesh = None if mesh is None else Mesh(mesh.devices.ravel(), (_AXIS,))

    def sweep(self, work: Callable[[Index, Valid], tuple[PyTree, PyTree]]) -> tuple[PyTree, PyTree]:
        """Sum the first result of `work` over the blocks, and stack the second."""

        def on_device(starts: Array) -> tuple[PyTree, PyTree]:
            return sum_and_stack(lambda start: work(*self._block_from(start)), starts)

        return self.across_devices(on_device)

    def across_devices(self, on_device: Callable[..., tuple[PyTree, PyTree]], *rows: Array) -> Any:
        """Deal the blocks out. Sum the devices' first results, and join their second ones.

        `on_device` gets the first index of each of its blocks, and its part of each of `rows`.
        """
        if self.mesh is None:
            return on_device(self._starts(), *rows)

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
        )(self._starts(), *rows)

    def on_every_device(self, table: Array) -> Array:
        if self.mesh is None:
            return table
        return jax.lax.with_sharding_constraint(table, NamedSharding(self.mesh, PartitionSpec()))

    def _block_from(self, start: Int[Array, ""]) -> tuple[Index, Valid]:
        index = start + jnp.arange(self.size, dtype=jnp.int32)
        return jnp.minimum(index, self.count - 1), index < self.count

    def _starts(self) -> Int[Array, " blocks"]:
        devices = 1 if self.mesh is None else self.mesh.size
        blocks_on_each = -(-self.count // (self.size * devices))
        return jnp.arange(blocks_on_each * devices, dtype=jnp.int32) * self.size


def sum_and_stack(
    work: Callable[[Any], tuple[PyTree, PyTree]], rows: PyTree
) -> tuple[PyTree, PyTree]:
    """Sum the first result of `work` over the rows, and stack the second."""
    work = jax.jit(work)  # so that finding the shapes costs no second trace
    shapes, _ = jax.eval_shape(work, jax.tree.map(lambda leaf: leaf[0], rows))

    def add(totals: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        terms, kept = work(row)
        return jax.tree.map(jnp.add, totals, terms), kept

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), rows)
