"""Sums over samples, a block at a time, on one device or many.

Values and derivatives take separate passes. The first keeps nothing for autodiff. The second
returns to those samples alone that have a slope, which are usually a few per cent. So memory stays
bounded, a gradient is cheap, and a NaN sample never meets the chain rule.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from probjax.arrays import tangent_only
from probjax.traced import Traced

Index = Int[Array, " block"]
Valid = Bool[Array, " block"]

SMALLEST_BLOCK, LARGEST_BLOCK = 64, 1024
_NUMBERS_IN_CACHE = 2**19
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
            return _accumulate(jax.checkpoint(block), self._packed(*first_and_active))

        def block(index_and_valid: tuple[Index, Valid]) -> tuple[PyTree, None]:
            return only_if(index_and_valid[1][0], work, *index_and_valid), None

        return jax.tree.map(tangent_only, self._share(on_device, self._starts(), active)[0])

    def slope_once(
        self, work: Callable[[Index, Valid], PyTree], active: Bool[Array, "blocks block"]
    ) -> PyTree:
        """`slope` for a caller that differentiates once: in reverse for one number, else forward.

        One plain loop then does, which is quicker to trace, to compile and to run.
        """

        def on_device(starts: Array, active: Array) -> tuple[PyTree, None]:
            index, valid = self._packed(starts[0], active.ravel())
            jitted = jax.jit(lambda *block: work(*block))
            if getattr(jax.eval_shape(jitted, index[0], valid[0]), "size", 0) != 1:
                return jax.tree.map(tangent_only, _sum_packed(jitted, index, valid)), None
            traced = Traced(lambda _, *block: jitted(*block), None, index[0], valid[0])
            return _with_gradient(traced, index, valid), None

        return self._share(on_device, self._starts(), active)[0]

    def _packed(
        self, first: Int[Array, ""], active: Bool[Array, " samples"]
    ) -> tuple[Array, Array]:
        """The active ones of the samples from `first` on, in the leading blocks."""
        place = jnp.arange(active.size, dtype=jnp.int32)
        rank = jnp.cumsum(active, dtype=jnp.int32)
        packed = jnp.full_like(place, jnp.argmax(active))
        packed = packed.at[jnp.where(active, rank - 1, active.size)].set(place, mode="drop")
        index, valid = jnp.minimum(first + packed, self.count - 1), place < rank[-1]
        return index.reshape(-1, self.size), valid.reshape(-1, self.size)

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


def _sum_packed(work: Callable[[Index, Valid], PyTree], index: Array, valid: Array) -> PyTree:
    def add(row: Array, totals: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, totals, work(index[row], valid[row]))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, index[0], valid[0]))
    return jax.lax.fori_loop(0, valid[:, 0].sum(), add, zeros)


@eqx.filter_custom_jvp
def _with_gradient(work: Traced, index: Array, valid: Array) -> Array:
    """Zero. Its gradient is summed inside the loop, which reverse mode could not go through."""
    return jnp.zeros(work.shape)


@_with_gradient.def_jvp
def _with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (work, *packed), changes = primals, tangents[0].constants
    moving, still = eqx.partition(work.constants, [change is not None for change in changes])

    def total(moving: list[Array], index: Index, valid: Valid) -> Array:
        return work.run(eqx.combine(moving, still), index, valid)[0].sum()

    gradient = _sum_packed(jax.jit(partial(jax.grad(total), moving)), *packed)
    terms = jax.tree.map(lambda slope, change: jnp.sum(slope * change), gradient, changes)
    return jnp.zeros(work.shape), sum(jax.tree.leaves(terms), jnp.zeros(work.shape))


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
