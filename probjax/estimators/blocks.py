"""Sums over samples, a block at a time, on one device or many. Memory stays bounded."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from probjax.hardware import Batching, is_cpu, power_of_two
from probjax.unstable import without_mesh

Index = Int[Array, " block"]
Valid = Bool[Array, " block"]

# On a CPU, smaller blocks leave vector lanes idle. Larger ones gain no speed, and skip less finely.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 1024
# Between those, a block is as large as fits a core's cache.
_NUMBERS_IN_CACHE = 2**19
# What a simulator and its derivative may hold, for each input or output.
_WORKING_NUMBERS = 64
_AXIS = "samples"


class Blocks(eqx.Module):
    """`count` samples of `width` numbers each, in blocks of `size`.

    The last blocks are padded with repeats of the last sample, which are marked as not valid.
    """

    count: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(self, count: int, width: int, mesh: Mesh | None = None) -> None:
        cached = power_of_two(min(max(_NUMBERS_IN_CACHE // width, _SMALLEST_BLOCK), _LARGEST_BLOCK))
        devices = 1 if mesh is None else mesh.size
        holds_all = max(power_of_two(2 * -(-count // devices) - 1), _SMALLEST_BLOCK)
        self.count = count
        self.size = min(Batching(cached, _WORKING_NUMBERS * width).block(), holds_all)
        self.mesh = (
            Mesh(mesh.devices.ravel(), (_AXIS,)) if mesh is not None and devices > 1 else None
        )

    @property
    def copies(self) -> int:
        """How often a table that is on every device takes up the same memory."""
        return len(self.mesh.local_devices) if self.mesh is not None and is_cpu() else 1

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
        shared = jax.shard_map(
            summed,
            mesh=self.mesh,
            in_specs=split,
            out_specs=(PartitionSpec(), split),
            check_vma=False,
        )
        return without_mesh(shared(self._starts(), *rows))

    def on_every_device(self, table: PyTree) -> PyTree:
        if self.mesh is None:
            return table
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return without_mesh(jax.lax.with_sharding_constraint(table, everywhere))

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
