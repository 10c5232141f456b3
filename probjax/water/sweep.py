"""Solve x = b + W·x, where W has no cycle, in one pass over its terms."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy.sparse import csr_array

from probjax.arrays import varying_with

Unknowns = Float[Array, "unknowns columns"]
Places = Int[Array, "steps width"]
Weights = Float[Array, "steps width"]
Column = Float[Array, " unknowns"]
Carry = Callable[[Array, PyTree], Array]


def schedule(origin: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    """The terms as rows of equal width, each needing only earlier rows. −1 pads.

    A term is due once its origin is complete. That lets distant parts of the network run hours
    apart, which keeps the rows full however deep the network is.
    """
    readers = csr_array(
        (np.ones(origin.size, bool), (origin, np.arange(origin.size))), shape=(size, origin.size)
    )
    first, count = readers.indptr[:-1], np.diff(readers.indptr)
    waiting, seen = np.bincount(target, minlength=size), np.empty(size, int)
    ready, levels = np.flatnonzero(waiting == 0), []
    while ready.size:
        counts = count[ready]
        ends = counts.cumsum()
        position = np.arange(ends[-1])
        due = readers.indices[(first[ready] - ends + counts).repeat(counts) + position]
        levels.append(due)
        reached = target[due]
        np.subtract.at(waiting, reached, 1)
        seen[reached] = position
        ready = reached[(waiting[reached] == 0) & (seen[reached] == position)]
    assert not waiting.any(), "cycles must be solved first"

    sizes = np.array([level.size for level in levels])
    # One more row costs about as much as 200 more terms.
    width = min(2 ** np.arange(2, 11), key=lambda width: (-(-sizes // width)).sum() * (width + 200))
    padded = -(-sizes // width) * width
    rows = np.full(max(padded.sum(), width), -1)
    gaps = np.cumsum(padded - sizes) - (padded - sizes)
    rows[np.arange(origin.size) + gaps.repeat(sizes)] = np.concatenate(levels)
    return rows.reshape(-1, width)


def solve(origin: Places, target: Places, weight: Weights, fed: Unknowns) -> Unknowns:
    """The solution for each column of `fed`. A derivative, forward or reverse, is one more pass."""
    origin, target, weight, fed = varying_with((origin, target, weight, fed), (weight, fed))

    def apply(x: Unknowns) -> Unknowns:
        return x.at[target].add(-weight[..., None] * x[origin])

    return jax.lax.custom_linear_solve(
        apply,
        fed,
        solve=lambda _, b: _pass(origin, target, weight, b),
        transpose_solve=lambda _, b: _pass(target, origin, weight, b, reverse=True),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_nonlinear(
    carry: Carry, origin: Places, target: Places, terms: PyTree, fed: Column, floor: Column | None
) -> Column:
    """x = b + Σ carry(max(x[origin], floor[origin]), term). Its derivative is a linear `solve`."""

    def step(x: Column, row: tuple[Array, Array, PyTree]) -> tuple[Column, None]:
        origin, target, term = row
        value = carry(raised(x[origin], None if floor is None else floor[origin]), term)
        return x.at[target].add(value, mode="promise_in_bounds", wrap_negative_indices=False), None

    return jax.lax.scan(step, varying_with(fed, (terms, floor)), (origin, target, terms))[0]


@solve_nonlinear.defjvp
def _solve_nonlinear_jvp(carry: Carry, primals: tuple, tangents: tuple) -> tuple[Column, Column]:
    origin, target, terms, _, floor = primals
    _, _, terms_change, fed_change, floor_change = tangents
    x = solve_nonlinear(carry, *primals)

    def carried(value: Weights, terms: PyTree, floor: Column | None) -> Weights:
        return carry(raised(value, None if floor is None else floor[origin]), terms)

    value = x[origin]
    _, slope = jax.jvp(lambda at: carried(at, terms, floor), (value,), (jnp.ones_like(value),))
    _, direct = jax.jvp(partial(carried, value), (terms, floor), (terms_change, floor_change))
    return x, solve(origin, target, slope, fed_change.at[target].add(direct)[:, None])[:, 0]


def raised(value: Array, floor: Array | None) -> Array:
    return value if floor is None else jnp.where(value < floor, floor, value)


def _pass(
    origin: Places, target: Places, weight: Weights, fed: Unknowns, *, reverse: bool = False
) -> Unknowns:
    def step(x: Unknowns, row: tuple[Array, Array, Array]) -> tuple[Unknowns, None]:
        origin, target, weight = row
        value = x.at[origin].get(mode="promise_in_bounds", wrap_negative_indices=False)
        value = weight[:, None] * value
        return x.at[target].add(value, mode="promise_in_bounds", wrap_negative_indices=False), None

    return jax.lax.scan(step, fed, (origin, target, weight), reverse=reverse)[0]
