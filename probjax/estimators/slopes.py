"""The derivative of a sum over samples, in a pass of its own.

The pass for the value keeps nothing for autodiff. It only marks the samples that have a slope as
*active*, and those are usually a few per cent. They are packed into the leading blocks, and this
pass returns to them alone. So a gradient is cheap, and a NaN sample never meets the chain rule.

Both functions give zero with the derivative of the sum: add that to the value.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from probjax.arrays import tangent_only
from probjax.estimators.blocks import Blocks, Index, Valid, sum_and_stack
from probjax.estimators.skipping import only_if
from probjax.traced import Traced

Work = Callable[[Index, Valid], PyTree]
Active = Bool[Array, "blocks block"]

# Reverse mode stores a little for each chunk, and for each block of one chunk at a time.
# Smaller chunks save memory, and leave more blocks half empty.
_BLOCKS_IN_CHUNK = 64


def slope(blocks: Blocks, work: Work, active: Active) -> PyTree:
    """For derivatives of any order, in either mode."""

    def over_chunks(starts: Array, active: Active) -> tuple[PyTree, None]:
        chunks = -(-len(starts) // _BLOCKS_IN_CHUNK)
        in_chunk = -(-len(starts) // chunks)
        active = jnp.pad(active, ((0, chunks * in_chunk - len(starts)), (0, 0)))
        firsts = starts[0] + jnp.arange(chunks, dtype=jnp.int32) * (in_chunk * blocks.size)
        return sum_and_stack(jax.checkpoint(over_blocks), (firsts, active.reshape(chunks, -1)))

    def over_blocks(chunk: tuple[Array, Array]) -> tuple[PyTree, None]:
        return sum_and_stack(jax.checkpoint(unless_empty), _packed(blocks, *chunk))

    def unless_empty(block: tuple[Index, Valid]) -> tuple[PyTree, None]:
        index, valid = block
        return only_if(valid[0], work, index, valid), None

    total, _ = blocks.across_devices(over_chunks, active)
    return jax.tree.map(tangent_only, total)


def first_slope(blocks: Blocks, work: Work, active: Active) -> PyTree:
    """For a caller that differentiates once: in reverse for one number, and otherwise forward.

    One plain loop then does, which is quicker to trace, to compile and to run.
    """

    def on_device(starts: Array, active: Active) -> tuple[PyTree, None]:
        index, valid = _packed(blocks, starts[0], active.ravel())
        jitted = jax.jit(lambda *block: work(*block))
        is_one_number = getattr(jax.eval_shape(jitted, index[0], valid[0]), "size", 0) == 1
        if not is_one_number:
            return jax.tree.map(tangent_only, _sum_filled(jitted, index, valid)), None
        traced = Traced(lambda _, *block: jitted(*block), None, index[0], valid[0])
        return _zero_with_gradient(traced, index, valid), None

    total, _ = blocks.across_devices(on_device, active)
    return total


def _packed(
    blocks: Blocks, first: Int[Array, ""], active: Bool[Array, " samples"]
) -> tuple[Int[Array, "blocks block"], Bool[Array, "blocks block"]]:
    """The active ones of the samples from `first` on, in the leading blocks."""
    place = jnp.arange(active.size, dtype=jnp.int32)
    rank = jnp.cumsum(active, dtype=jnp.int32)
    # The rest is filled with an active sample, which is known not to be NaN.
    packed = jnp.full_like(place, jnp.argmax(active))
    packed = packed.at[jnp.where(active, rank - 1, active.size)].set(place, mode="drop")
    index, valid = jnp.minimum(first + packed, blocks.count - 1), place < rank[-1]
    return index.reshape(-1, blocks.size), valid.reshape(-1, blocks.size)


def _sum_filled(work: Work, index: Array, valid: Array) -> PyTree:
    """The sum over those packed blocks that hold a sample."""

    def add(row: Array, totals: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, totals, work(index[row], valid[row]))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, index[0], valid[0]))
    return jax.lax.fori_loop(0, valid[:, 0].sum(), add, zeros)


@eqx.filter_custom_jvp
def _zero_with_gradient(work: Traced, index: Array, valid: Array) -> Array:
    """Reverse mode cannot go through a loop of unknown length, so the loop sums gradients."""
    return jnp.zeros(work.shape)


@_zero_with_gradient.def_jvp
def _gradient_times_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (work, index, valid), changes = primals, tangents[0].constants
    moving, still = eqx.partition(work.constants, [change is not None for change in changes])

    def total(moving: list[Array], index: Index, valid: Valid) -> Array:
        return work.run(eqx.combine(moving, still), index, valid)[0].sum()

    gradient = _sum_filled(jax.jit(partial(jax.grad(total), moving)), index, valid)
    terms = jax.tree.map(lambda slope, change: jnp.sum(slope * change), gradient, changes)
    return jnp.zeros(work.shape), sum(jax.tree.leaves(terms), jnp.zeros(work.shape))
