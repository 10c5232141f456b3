"""The quantile of a set of margins, smoothed by a kernel or counted."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from probjax.estimators.estimator import Count, kernel_cdf
from probjax.estimators.skipping import if_any

Samples = Float[Array, " samples"]

# With fewer samples beyond it, a quantile is little more than the most extreme one.
LEAST_IN_TAIL = 5
_MOST_STEPS = 200
# In standard deviations, narrowed like the kernel: a reserve this small has arrived, and an atom
# this near is reached.
_ARRIVED, _REACHED = 1e-3, 1e-5
# A count and a kernel differ by chance too, but seldom by this many standard errors of the count.
_CHANCE = 0.5


def smoothed_quantile(
    margins: Samples, weights: Samples, allowed: Float[Array, ""], bandwidth: Float[Array, ""]
) -> Float[Array, ""]:
    """The q at which Σ weight·Φ((q - margin) / bandwidth) = allowed; infinite if there is none."""
    finite = jnp.isfinite(margins) & (weights > 0)
    low = jnp.min(margins, where=finite, initial=jnp.inf) - 9 * bandwidth
    high = jnp.max(margins, where=finite, initial=-jnp.inf) + 9 * bandwidth
    too_few = _weight_of(margins == -jnp.inf, weights) >= allowed
    too_many = _weight_of(margins < jnp.inf, weights) <= allowed
    exists = ~(too_few | too_many)
    epsilon = jnp.finfo(margins.dtype).eps

    # Counting is far cheaper than the kernel, so it narrows the search first.
    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, step = bracket
        middle = (low + high) / 2
        enough = _weight_of(margins <= middle, weights) <= allowed
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle), step + 1

    def wide(bracket: tuple[Array, Array, Array]) -> Array:
        return exists & (bracket[1] - bracket[0] > bandwidth / 4) & (bracket[2] < _MOST_STEPS)

    low, high, _ = jax.lax.while_loop(wide, halve, (low, high, jnp.array(0)))

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, q, _, step = state
        distance = (margins - q) / bandwidth
        excess = allowed - jnp.sum(weights * kernel_cdf(-distance))
        low, high = jnp.where(excess >= 0, q, low), jnp.where(excess >= 0, high, q)
        guess = q + excess * bandwidth / jnp.sum(weights * norm.pdf(distance))
        trusted = (guess >= low) & (guess <= high)
        following = jnp.where(trusted, guess, (low + high) / 2)
        # Newton's error is the square of its step, so a small step is the last.
        small = jnp.abs(following - q) <= epsilon**0.4 * bandwidth + 4 * epsilon * jnp.abs(q)
        return low, high, following, small, step + 1

    start = (low - 9 * bandwidth, high + 9 * bandwidth, (low + high) / 2, ~exists, jnp.array(0))
    q = jax.lax.while_loop(lambda state: ~state[3] & (state[4] < _MOST_STEPS), newton, start)[2]
    return jnp.where(exists, q, jnp.where(too_few, -jnp.inf, jnp.inf))


def counted(
    margins: Samples,
    weights: Samples,
    allowed: Array,
    bandwidth: Array,
    narrowing: Array,
    smoothed: Array,
    reserve: Array,
) -> Count:
    """How the count compares with a `reserve`, which is the `smoothed` quantile less an offset."""
    failed = _weight_of(margins < 0, weights)
    typical = _weight_of(margins < 0, weights**2) / jnp.where(failed > 0, failed, 1)
    variance = jnp.where(failed > 0, typical, 1) * allowed * (1 - allowed / weights.sum())
    slack = _CHANCE * jnp.sqrt(variance)
    reached = _REACHED * narrowing
    is_short = _weight_of(margins < reached, weights) < allowed - slack
    disagrees = ((failed > allowed + slack) | is_short) & (jnp.abs(reserve) < _ARRIVED * narrowing)
    # A bound on the last atom would keep the search from ever arriving beyond it.
    disagrees |= (reserve < -reached) & (failed == 0)

    def quantile() -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + 10 * bandwidth * 0.5**step
            return jnp.where(_weight_of(margins < middle, weights) <= allowed, middle, low)

        low = jax.lax.fori_loop(0, 32, halve, smoothed - 10 * bandwidth)
        return jnp.min(margins, where=(margins >= low) & (weights > 0), initial=jnp.inf)

    gap = reserve - if_any(disagrees, quantile)
    # What rounding leaves of the last shift would ask for another for ever, and never for a step.
    rounding = 8 * jnp.finfo(gap.dtype).eps * (jnp.abs(smoothed) + jnp.abs(reserve) + bandwidth)
    is_real = jnp.isfinite(gap) & (jnp.abs(gap) > rounding)
    return Count(failed / allowed, jnp.where(disagrees & is_real, gap, 0))


def _weight_of(chosen: Array, weights: Samples) -> Float[Array, ""]:
    return jnp.sum(jnp.where(chosen, weights, 0))
