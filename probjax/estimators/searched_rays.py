"""Feasible intervals of a ray for any simulator: bracket, refine, differentiate implicitly.

Each cell of a ray holds at most one interval. It starts where the limits broken at the cell's left
end come to hold, and stops where those broken at its right end cease to. So a narrow band between
two limits is found even if both ends of its cell are outside.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from probjax.arrays import tangent_only
from probjax.estimators.roots import Bracket, refine
from probjax.estimators.skipping import only_if
from probjax.traced import Traced, frozen
from probjax.uncertainty import chi

Rays = Float[Array, "dimension block"]
Margins = Float[Array, "limit block"]


class _Ends(NamedTuple):
    """For the start (first half) and the stop (second half) of each cell's interval."""

    radius: Float[Array, "end block"]
    smooth: Bool[Array, "end block"]


def measure(
    margins: Callable[[Rays], Float[Array, "group limit block"]], directions: Rays, cells: int
) -> tuple[Float[Array, "group block"], Float[Array, " block"]]:
    """The χ probability of each ray's feasible part, and roughly that of its NaN part."""
    traced = Traced(margins, directions)
    inner, outer = chi.support(len(directions))
    grid = jnp.asarray(np.linspace(inner if inner > 0.01 else 0, outer, cells + 1))
    still, directions = frozen((traced, directions))
    bad, undefined, closed = _scan(still, directions, grid)

    def one_group(group: Array) -> Array:
        open_cell = ~closed[:, group]
        crossed = jnp.concatenate([bad[:-1, group] & open_cell, bad[1:, group] & open_cell])
        ends = _find_ends(lambda normals: still(normals)[group], directions, grid, crossed)
        start, stop = jnp.split(chi.survival(ends.radius, len(directions)), 2)
        filled = open_cell & (jnp.subtract(*jnp.split(ends.radius, 2)) <= 0)
        weight = jnp.concatenate([filled, filled]) & ends.smooth
        slope = _slope(traced, group, directions, ends.radius, weight)
        return jnp.where(filled, start - stop, 0).sum(axis=0) + slope

    beyond = chi.survival(grid, len(directions))
    lost = (undefined[:-1].astype(float) + undefined[1:]) / 2 * (beyond[:-1] - beyond[1:])[:, None]
    return jax.lax.map(one_group, jnp.arange(traced.shape[0])), lost.sum(axis=0)


def _scan(margins: Traced, directions: Rays, grid: Array) -> tuple[Array, Array, Array]:
    """Which grid points are outside, which are NaN, and which cells are outside throughout."""

    def visit(
        before: tuple[Array, Array], radius: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        values = margins(radius * directions)
        broken, undefined = values < 0, jnp.isnan(values[0, :1])
        closed = (broken & before[0]).any(axis=1) | (undefined & before[1])
        return (broken, undefined), (broken.any(axis=1) | undefined, undefined[0], closed)

    nothing = jnp.zeros(margins.shape, bool)
    bad, undefined, closed = jax.lax.scan(visit, (nothing, nothing[0, :1]), grid)[1]
    return bad, undefined, closed[1:]


def _find_ends(
    margins: Callable[[Rays], Margins],
    directions: Rays,
    grid: Array,
    crossed: Bool[Array, "end block"],
) -> _Ends:
    outside, inside = jnp.concatenate([grid[:-1], grid[1:]]), jnp.concatenate([grid[1:], grid[:-1]])
    end = jnp.arange(len(crossed))[:, None]

    def at(radius: Array) -> Margins:
        return margins(radius[None] * directions)

    def find_next(state: tuple[_Ends, Array]) -> tuple[_Ends, Array]:
        ends, pending = state
        which, wanted = jnp.argmax(pending, axis=0), pending.any(axis=0)
        radii = jnp.stack([outside[which], inside[which]])
        values = jax.lax.map(at, radii)
        # Behind a NaN, any limit may be the broken one.
        from_nan = jnp.isnan(values[0, 0])
        watched = jnp.where(from_nan[None], ~(values[1] < 0), values[0] < 0)

        def least(values: Margins) -> Array:
            smallest = jnp.where(watched, values, jnp.inf).min(axis=0)
            return jnp.where(jnp.isnan(values[0]), jnp.where(from_nan, -jnp.inf, jnp.inf), smallest)

        first = Bracket(radii[0], radii[1], least(values[0]), least(values[1]))
        last = refine(lambda radius: least(at(radius)), first, wanted)
        found = (end == which[None]) & wanted[None]
        smooth = jnp.isfinite(last.outside_value) & jnp.isfinite(last.inside_value)
        radius = jnp.where(found, last.inside[None], ends.radius)
        return _Ends(radius, jnp.where(found, smooth[None], ends.smooth)), pending & ~found

    ends = _Ends(jnp.broadcast_to(outside[:, None], crossed.shape), jnp.zeros_like(crossed))
    return jax.lax.while_loop(lambda state: state[1].any(), find_next, (ends, crossed))[0]


def _slope(
    margins: Traced,
    group: Array,
    directions: Rays,
    radius: Array,
    counted: Bool[Array, "end block"],
) -> Float[Array, " block"]:
    """Zero, with the derivative that the moving ends give to each ray's probability."""
    still = frozen(margins)
    rank = jnp.where(counted, jnp.cumsum(counted, axis=0), 0)

    def nth_end(wanted: Array, radius: Array) -> Array:
        # Rays with no such end borrow one, so that none is differentiated where it is NaN.
        ray = jnp.where(wanted, jnp.arange(len(wanted)), jnp.argmax(wanted))
        along = directions[:, ray]
        point = radius[ray][None] * along
        values, rates = jax.jvp(lambda point: still(point)[group], (point,), (along,))
        distance = jnp.abs(values / rates)
        nearest = jnp.argmin(jnp.where(jnp.isnan(distance), jnp.inf, distance), axis=0)[None]
        rate = jnp.abs(jnp.take_along_axis(rates, nearest, axis=0)[0])
        margin = jnp.take_along_axis(margins(point)[group], nearest, axis=0)[0]
        # Whether it starts or stops there, an interval grows by d(margin) / |rate|.
        usable = wanted & (jnp.take_along_axis(distance, nearest, axis=0)[0] < 1e-3)
        gain = jnp.where(usable, chi.density(radius, len(directions)) / rate, 0)
        return gain * jnp.where(usable, margin, 0)

    def add(total: Array, n: Array) -> tuple[Array, None]:
        def work() -> Array:
            return nth_end((rank == n).any(axis=0), jnp.where(rank == n, radius, 0).sum(axis=0))

        return total + only_if(n <= most, work), None

    most, slots = rank.max(), jnp.arange(1, len(counted) + 1)
    return tangent_only(jax.lax.scan(jax.checkpoint(add), jnp.zeros_like(radius[0]), slots)[0])
