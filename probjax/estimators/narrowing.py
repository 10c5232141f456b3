"""A kernel takes the margins' density as smooth. Where it is not, the bandwidth must shrink."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from probjax.uncertainty.distribution import Distribution, is_wholly_discrete
from probjax.uncertainty.empirical import recorded_leaves

Margins = Float[Array, "group samples"]

_MOST_STEPS = 12
# Normal outputs put 5 to 10 % of the samples within this many standard deviations of a limit.
_CROWDED_WITHIN, _CROWD = 0.06, 0.25
# So many equal margins are no accident, and must lie so many bandwidths from the limit.
_TIED, _CLEAR = 4, 4.0
# At an edge a kernel narrows by two steps at once, if so many samples resolve the failures.
_AT_AN_EDGE, _RESOLVED = 0.25**2, 100


def narrowing(
    margins: Margins, bandwidth: Array, distribution: Distribution, lands: bool = False
) -> Float[Array, ""]:
    """A factor for the bandwidth: a power of 1/4. A search that `lands` minds atoms itself."""
    steps = _for_a_crowd(margins)
    # Recorded rows all repeat, and smoothing over them is the point.
    if not (all(recorded_leaves(distribution)) or (lands and is_wholly_discrete(distribution))):
        steps = jnp.maximum(steps, _for_ties(margins, bandwidth))
    return 0.25**steps


def narrowing_at_an_edge(
    held: Array, distances: Margins, shares: Margins, is_near: Array
) -> Float[Array, ""]:
    """Margins of a bounded input end at an edge, and a wide kernel puts its quantile beyond that.

    `distances` are from that quantile, and `shares` are the weights over the allowed failures.
    """
    reached = jnp.sum(shares, axis=-1, where=distances < 0)
    # A few heavy samples leave such a gap too, and a narrower kernel would see only them.
    light = jnp.sum(is_near & (shares < 1 / _RESOLVED), axis=-1)
    is_too_wide = jnp.any((reached < 0.5) & (light > _RESOLVED))
    return jnp.where(is_too_wide, jnp.maximum(held * _AT_AN_EDGE, 0.25**_MOST_STEPS), 1)


def _for_a_crowd(margins: Margins) -> Float[Array, ""]:
    """A heavy tail inflates the deviation, so that the bulk seems to crowd round a limit."""
    widths = _CROWDED_WITHIN * 0.25 ** jnp.arange(float(_MOST_STEPS))
    near = jnp.abs(margins)[None] < widths[:, None, None]
    crowded = near.sum(axis=-1, dtype=jnp.int32).max(axis=1) > max(_CROWD * margins.shape[1], 8)
    return crowded.sum(dtype=float) + crowded.any()


def _for_ties(margins: Margins, bandwidth: Array) -> Float[Array, ""]:
    """A clipped output piles samples on one value, which a kernel would smear across the limit."""
    ordered = jnp.sort(margins, axis=1)
    first, last = ordered[:, : 1 - _TIED], ordered[:, _TIED - 1 :]
    nearest = jnp.min(jnp.abs(first), where=first == last, initial=jnp.inf)
    return jnp.clip(jnp.ceil(jnp.log(_CLEAR * bandwidth / nearest) / jnp.log(4.0)), 0, _MOST_STEPS)
