"""A sample's smallest margin to any limit, in standard deviations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from probjax.estimators.spread import Spread
from probjax.estimators.traced_event import Limits, Outputs, is_defined


def smallest_margin(
    outputs: Outputs, limits: Limits, spread: Spread, softness: Array | None = None
) -> Float[Array, "group block"]:
    """Negative outside the limits, and -inf for a NaN sample or a fixed output that is outside."""
    margins = jnp.minimum(*limits.without(spread.fixed).kernel_margins(outputs, spread.std))
    fails = jnp.isnan(outputs) | (spread.fixed[..., None] & ~limits.hold(outputs))
    margin = _minimum(jnp.where(fails, -jnp.inf, margins), softness)
    return margin if len(margin) == 1 else jnp.where(is_defined(outputs)[None], margin, -jnp.inf)


@jax.custom_jvp
def _soft_minimum(margins: Outputs, softness: Array) -> Float[Array, "group block"]:
    """Below the minimum, and so on the safe side, by at most softness·log(outputs)."""
    least = margins.min(axis=1)

    def softened() -> Array:
        return least - softness * jnp.log(_closeness(margins, softness).sum(axis=1))

    return jax.lax.cond(softness > 0, softened, lambda: least)


@_soft_minimum.defjvp
def _soft_minimum_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    closeness = _closeness(*primals)
    shares = closeness / closeness.sum(axis=1, keepdims=True)
    return _soft_minimum(*primals), (shares * tangents[0]).sum(axis=1)


def _closeness(margins: Outputs, softness: Array) -> Outputs:
    least = margins.min(axis=1, keepdims=True)
    return jnp.where(margins == least, 1, jnp.exp((least - margins) / softness))


def _minimum(margins: Outputs, softness: Array | None) -> Float[Array, "group block"]:
    if softness is None or margins.shape[1] == 1:
        return margins.min(axis=1)
    return _soft_minimum(margins, softness)
