"""The compiled passes over a routing."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from probjax.water.feeds import Feeds
from probjax.water.routing import Routing

Quality = Float[Array, "hours nodes"]

# Columns are solved together while their unknowns number no more than this.
_BLOCK = 2**23


@jax.jit
def concentration(
    routing: Routing, feeds: Feeds, strength: Array, initial: Array, *decay: Array
) -> Quality:
    routing, feeds = _unfolded(routing, feeds)
    fed = feeds.add(feeds.initial(initial, feeds.keeps), strength[:, None])
    if feeds.setpoints or not routing.kinetics.is_linear:
        return routing.solve_nonlinear(fed[:, 0], feeds.floor(strength), *decay)
    return routing.solve(routing.surviving(*decay), fed)[..., 0]


@jax.jit
def age(routing: Routing, feeds: Feeds, initial: Array) -> Quality:
    routing, feeds = _unfolded(routing, feeds)
    fed = feeds.initial(initial, feeds.reservoirs)
    return routing.solve(routing.weight, fed.at[routing.target, 0].add(routing.ageing()))[..., 0]


@jax.jit
def table(
    routing: Routing,
    feeds: Feeds,
    initial: Array,
    decay: Sequence[Array],
    factors: Array,
    fit: Array,
    columns: Float[Array, "columns 1+sources"],
) -> Float[Array, "hours nodes terms columns"]:
    """Each of `columns` has a weight for the initial state, and then the sources' strengths."""
    routing, feeds = _unfolded(routing, feeds)
    bulk, wall, tank = decay

    def at(factor: Array) -> Array:
        weight = routing.surviving(factor[0] * bulk, factor[1] * wall, factor[0] * tank)

        def block(unit: Array) -> Array:
            fed = feeds.initial(initial, feeds.keeps) * unit[None, :, 0]
            return routing.solve(weight, feeds.add(fed, unit[:, 1:].T))

        return _in_blocks(block, routing.size, columns)

    return jnp.einsum("tp,pchn->hntc", fit, jax.lax.map(at, factors), precision="highest")


@jax.jit
def tangent(
    routing: Routing, feeds: Feeds, initial: Array, decay: Sequence[Array], columns: Array
) -> Float[Array, "hours nodes 1 columns"]:
    """The `table` of a model that is not affine, near the strengths in the first column."""

    def at(strength: Array) -> Quality:
        return concentration(routing, feeds, strength, initial, *decay)

    if len(columns) == 1:
        return at(columns[0, 1:])[..., None, None]
    value, slope = jax.linearize(at, columns[0, 1:])
    slopes = _in_blocks(jax.vmap(slope, out_axes=-1), routing.size, columns[1:, 1:])
    return jnp.moveaxis(jnp.concatenate([value[None], slopes]), 0, -1)[:, :, None]


@jax.jit
def injections(
    routing: Routing, feeds: Feeds, decay: Sequence[Array], node: Array, *rest: Array
) -> Float[Array, "injections hours nodes"]:
    routing, feeds = _unfolded(routing, feeds)
    weight = routing.surviving(*decay)
    added = _in_blocks(
        lambda *block: routing.solve(weight, feeds.injected(*block)), routing.size, node, *rest
    )
    valid = (node >= 0) & (node < feeds.outlet.size) & (rest[1] >= 0)
    return jnp.where(valid[:, None, None], added, jnp.nan)


def _in_blocks(solve: Any, size: int, *arrays: Array) -> Float[Array, "columns hours nodes"]:
    """Map over the first axis in equal blocks of bounded memory; `solve` puts that axis last."""
    count = len(arrays[0])
    blocks = -(-count // max(1, _BLOCK // size))
    rows = np.minimum(np.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    solved = jax.lax.map(lambda block: solve(*block), [array[rows] for array in arrays])
    return jnp.moveaxis(solved, -1, 1).reshape(-1, *solved.shape[1:-1])[:count]


def _unfolded(routing: Routing, feeds: Feeds) -> tuple[Routing, Feeds]:
    """Where a caller's `jit` closes over these tables, XLA would spend minutes folding them."""
    return jax.lax.optimization_barrier((routing, feeds))
