"""The kernel-smoothed quantile of a set of margins."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from probjax.estimators.estimator import kernel_cdf

_MOST_STEPS = 200


def smoothed_quantile(
    margins: Float[Array, " samples"], wanted: Float[Array, ""], bandwidth: Float[Array, ""]
) -> Float[Array, ""]:
    """The q at which Σ Φ((margin - q) / bandwidth) = wanted; infinite where there is none."""
    finite = jnp.isfinite(margins)
    low = jnp.min(margins, where=finite, initial=jnp.inf) - 9 * bandwidth
    high = jnp.max(margins, where=finite, initial=-jnp.inf) + 9 * bandwidth
    too_few = jnp.sum(margins > -jnp.inf) <= wanted
    too_many = jnp.sum(margins == jnp.inf) >= wanted
    exists = ~(too_few | too_many)
    epsilon = jnp.finfo(margins.dtype).eps

    # Counting is far cheaper than the kernel, so it narrows the search first.
    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, step = bracket
        middle = (low + high) / 2
        enough = jnp.sum(margins > middle, dtype=jnp.int32) >= wanted
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle), step + 1

    def wide(bracket: tuple[Array, Array, Array]) -> Array:
        return exists & (bracket[1] - bracket[0] > bandwidth / 4) & (bracket[2] < _MOST_STEPS)

    low, high, _ = jax.lax.while_loop(wide, halve, (low, high, jnp.array(0)))

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, q, _, step = state
        distance = (margins - q) / bandwidth
        excess = kernel_cdf(distance).sum() - wanted
        low, high = jnp.where(excess >= 0, q, low), jnp.where(excess >= 0, high, q)
        guess = q + excess * bandwidth / norm.pdf(distance).sum()
        trusted = (guess >= low) & (guess <= high)
        following = jnp.where(trusted, guess, (low + high) / 2)
        # Newton's error is the square of its step, so a small step is the last.
        small = jnp.abs(following - q) <= epsilon**0.4 * bandwidth + 4 * epsilon * jnp.abs(q)
        return low, high, following, small, step + 1

    start = (low - 9 * bandwidth, high + 9 * bandwidth, (low + high) / 2, ~exists, jnp.array(0))
    q = jax.lax.while_loop(lambda state: ~state[3] & (state[4] < _MOST_STEPS), newton, start)[2]
    return jnp.where(exists, q, jnp.where(too_few, -jnp.inf, jnp.inf))
