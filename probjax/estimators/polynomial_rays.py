"""Feasible intervals in closed form, where margins are linear or quadratic along a ray."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from probjax.estimators.draws import Draws
from probjax.uncertainty import chi
from probjax.uncertainty.points import Points

Rays = Float[Array, "dimension block"]
Margins = Float[Array, "group limit block"]

_FAR = 1e6
_CHECKED_RAYS = 64


def measure(
    margins: Callable[[Rays], Margins],
    directions: Rays,
    degree: int,
    sizes: Float[Array, "group limit"],
) -> Float[Array, "group block"]:
    """The χ probability of the part of each ray on which all margins are at least 0."""
    dimension = len(directions)
    constant, *higher = _fit(margins, directions, degree)
    limited = jnp.isfinite(constant)
    constant = jnp.where(limited, constant, jnp.where(constant > 0, 1, -1))
    rounding = 16 * jnp.finfo(constant.dtype).eps * (sizes[..., None] + jnp.abs(constant))
    higher = [jnp.where(limited & (jnp.abs(term) > rounding), term, 0) for term in higher]
    if degree == 1:
        return _linear(constant, higher[0], dimension)
    return _quadratic(constant, higher[0], higher[1], dimension)


def is_polynomial(draws: Draws, x: PyTree, degree: int) -> Bool[Array, ""]:
    """Whether the fit also holds at two other radii, one of them far out, on some random rays."""
    event = draws.event
    scattered = Points(draws.points.key, "antithetic", _CHECKED_RAYS, draws.points.dimension)
    directions = scattered.directions(jnp.arange(_CHECKED_RAYS))

    def outputs(normals: Rays) -> Array:
        return event.outputs(x, event.samples(normals))

    terms = _fit(outputs, directions, degree)

    def agrees(radius: Array) -> Array:
        parts = [term * radius**power for power, term in enumerate(terms)]
        error = jnp.abs(outputs(radius * directions) - sum(parts))
        size = sum(jnp.abs(part) for part in parts)
        return jnp.all(
            error <= jnp.finfo(error.dtype).eps ** 0.5 * jnp.max(size, axis=-1, keepdims=True)
        )

    return jax.lax.map(agrees, jnp.array([0.37, math.sqrt(len(directions)) + 6])).all()


def _fit(function: Callable[[Rays], Array], directions: Rays, degree: int) -> list[Array]:
    """The coefficients of function(r · direction) in r, lowest power first."""
    radius = math.sqrt(len(directions)) + 1
    ahead, centre = function(radius * directions), function(jnp.zeros_like(directions[:, :1]))
    centre = jnp.broadcast_to(centre, ahead.shape)
    finite = jnp.isfinite(centre)
    rise = jnp.where(finite, ahead - centre, 0)
    if degree == 1:
        return [centre, rise / radius]
    fall = jnp.where(finite, function(-radius * directions) - centre, 0)
    return [centre, (rise - fall) / (2 * radius), (rise + fall) / (2 * radius**2)]


def _linear(constant: Margins, slope: Margins, dimension: int) -> Float[Array, "group block"]:
    root = -constant / jnp.where(slope == 0, 1, slope)
    entry = jnp.where(slope > 0, root, -_FAR).max(axis=1)
    leave = jnp.where(slope < 0, root, _FAR).min(axis=1)
    meets = (entry < leave) & ~((slope == 0) & (constant < 0)).any(axis=1)
    beyond = chi.survival(jnp.maximum(jnp.stack([entry, leave]), 0), dimension)
    return jnp.where(meets, beyond[0] - beyond[1], 0)


def _quadratic(a: Margins, b: Margins, c: Margins, dimension: int) -> Float[Array, "group block"]:
    """Walk along the whole line from -inf, counting the limits that a + b·r + c·r² breaks."""
    discriminant = b**2 - 4 * a * c
    crosses = discriminant > 0
    # This form of the roots loses no digits, and tends to the linear root as c vanishes.
    half = -(b + jnp.where(b >= 0, 1, -1) * jnp.sqrt(jnp.where(crosses, discriminant, 1))) / 2
    one = jnp.where(c == 0, jnp.sign(half) * _FAR, half / jnp.where(c == 0, 1, c))
    other = jnp.clip(a / half, -_FAR / 2, _FAR / 2)
    roots = jnp.concatenate([jnp.minimum(one, other), jnp.maximum(one, other)], axis=1)
    opens = jnp.where(crosses, jnp.where(c >= 0, 1, -1), 0)
    changes = jnp.concatenate([opens, -opens], axis=1)
    at_start = ((c < 0) | ((c == 0) & ~crosses & (a < 0))).sum(axis=1, keepdims=True)

    order = jnp.argsort(jax.lax.stop_gradient(roots), axis=1)
    roots, changes = (jnp.take_along_axis(each, order, axis=1) for each in (roots, changes))
    broken = at_start + jnp.cumsum(changes, axis=1)
    enters = (broken == 0).astype(roots.dtype) - (broken - changes == 0)
    beyond = chi.survival(jnp.maximum(roots, 0), dimension)
    return (at_start[:, 0] == 0) + (enters * beyond).sum(axis=1)
