"""Expected values, quantiles and CVaR, as plain JAX functions of the decision.

With one key they are smooth, repeatable functions, and so serve in an objective or a `Constraint`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from probjax.arrays import check_fraction, concrete, float_tree, floats
from probjax.compiling import compiled
from probjax.errors import InputError
from probjax.estimators.blocks import Index, Valid
from probjax.estimators.draws import Draws
from probjax.estimators.estimator import kernel_cdf
from probjax.estimators.event import Event
from probjax.estimators.quantile import LEAST_IN_TAIL, smoothed_quantile
from probjax.estimators.traced_event import TracedEvent
from probjax.uncertainty.distribution import Distribution, has_flow, log_weights
from probjax.uncertainty.points import checked_count

Function = Callable[[PyTree, PyTree], ArrayLike]
Samples = Float[Array, " samples"]

_SAMPLES = 2**14


def expectation(
    function: Function,
    distribution: Distribution,
    x: PyTree,
    *,
    key: PRNGKeyArray,
    samples: int = _SAMPLES,
) -> Array:
    """The mean of `function(x, sample)`, entry by entry.

    It is differentiable in `x`, the distribution, and all that the function closes over.
    If a sample gives NaN, so does the result.

    Args:
        function: A JAX function of a decision and one sample. It returns a number or an array.
        distribution: Where samples come from.
        x: The decision.
        key: A JAX random key. Keep it the same throughout an optimisation.
        samples: How many Sobol points.
    """
    count = checked_count(samples, "sobol")
    return _statistic(_mean, Event(function, distribution), float_tree(x), None, key, count)


def quantile(
    function: Function,
    distribution: Distribution,
    x: PyTree,
    level: ArrayLike,
    *,
    key: PRNGKeyArray,
    samples: int = _SAMPLES,
) -> Array:
    """The value that `function(x, sample)` stays under with the probability `level`.

    It is smoothed by a kernel, but never off an atom. The arguments are those of `expectation`.
    """
    level, count = _checked(level, samples)
    return _statistic(_quantile, Event(function, distribution), float_tree(x), level, key, count)


def cvar(
    function: Function,
    distribution: Distribution,
    x: PyTree,
    level: ArrayLike,
    *,
    key: PRNGKeyArray,
    samples: int = _SAMPLES,
) -> Array:
    """The conditional value at risk: the mean of the greatest 1 - `level` of `function(x, sample)`.

    Smoothing makes it slightly too large. The arguments are those of `expectation`.
    """
    level, count = _checked(level, samples)
    return _statistic(_cvar, Event(function, distribution), float_tree(x), level, key, count)


def _checked(level: ArrayLike, samples: int) -> tuple[Array, int]:
    level, count = floats(level, "level"), checked_count(samples, "sobol")
    check_fraction(level, "level")
    if level.ndim:
        raise InputError("The level must be one number. For several, use jax.vmap.")
    known = concrete(level)
    if known is not None and count * (tail := np.minimum(known, 1 - known)) < LEAST_IN_TAIL:
        raise InputError(
            f"{count} samples cannot resolve a tail of {tail:.3g}. Give samples={200 / tail:.0f}, "
            "or state the limit as a ChanceConstraint, which reaches any level."
        )
    return level, count


@compiled(quick_compile=True)
def _statistic(
    of_samples: Callable[..., Array],
    event: Event,
    x: PyTree,
    level: Array | None,
    key: PRNGKeyArray,
    count: int,
) -> Array:
    draws = Draws.of(TracedEvent(event, x), key, count, "sobol")

    # Reverse mode then stores no more than the outputs.
    @jax.checkpoint
    def simulate(index: Index, valid: Valid) -> tuple[None, tuple[Array, Array]]:
        weights = jnp.ones(index.shape)
        if has_flow(event.distribution):
            weights += log_weights(event.distribution, draws.normals(index))
        return None, (draws.outputs(x, index)[0], weights)

    _, (outputs, weights) = draws.blocks.sweep(simulate)
    outputs = jnp.moveaxis(outputs, 1, 0).reshape(outputs.shape[1], -1)[:, :count]
    weights = weights.ravel()[:count]
    values = jax.vmap(of_samples, (0, None, None))(outputs, weights / weights.sum(), level)
    is_unknown = jnp.isnan(outputs).any(axis=1)
    if level is not None:
        is_unknown |= count * jnp.minimum(level, 1 - level) < LEAST_IN_TAIL
    shape = draws.event.simulate.shape
    return (values * jnp.where(is_unknown, jnp.nan, 1)).reshape(() if shape == (1,) else shape)


def _mean(values: Samples, weights: Samples, level: None) -> Array:
    return jnp.sum(weights * values)


def _quantile(values: Samples, weights: Samples, level: Array) -> Array:
    """Held between the order statistics that lie half a standard error to either side."""
    count, still = len(values), jax.lax.stop_gradient(level)
    reach = jnp.sqrt(count * still * (1 - still)) / 2
    ranks = jnp.ceil(count * still + jnp.stack([-reach, reach])).astype(int) - 1
    least, most = values[jnp.argsort(values)[ranks.clip(0, count - 1)]]
    smoothed = _smoothed(values, weights, level, _bandwidth(values))
    return jnp.where(smoothed < least, least, jnp.where(smoothed > most, most, smoothed))


def _cvar(values: Samples, weights: Samples, level: Array) -> Array:
    """Rockafellar and Uryasev's form, with each sample spread out by the kernel."""
    bandwidth = _bandwidth(values)
    threshold = _smoothed(values, weights, level, bandwidth)
    over = (values - threshold) / bandwidth
    excess = bandwidth * jnp.sum(weights * (over * kernel_cdf(over) + norm.pdf(over)))
    return threshold + excess / (1 - level)


def _bandwidth(values: Samples) -> Array:
    """By the mean absolute deviation, which a heavy tail inflates less than the standard one."""
    deviation = jnp.abs(values - values.mean()).mean()
    limits = jnp.finfo(values.dtype)
    floor = 100 * limits.eps * jax.lax.stop_gradient(jnp.abs(values).max()) + limits.tiny**0.25
    return deviation * len(values) ** (-1 / 3) + floor


def _smoothed(values: Samples, weights: Samples, level: Array, bandwidth: Array) -> Array:
    def excess(q: Array) -> Array:
        return jnp.sum(weights * kernel_cdf((q - values) / bandwidth)) - level

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        density = linear(jnp.ones_like(change))
        return change / jnp.where(density > 0, density, jnp.inf)

    root = smoothed_quantile(*jax.lax.stop_gradient((values, weights, level, bandwidth)))
    return jax.lax.custom_root(excess, root, lambda _, root: root, divide)
