"""The verbs that estimate: `probability` and `density`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from probjax.arrays import concrete, float_tree, floats, tangent_only
from probjax.compiling import compiled
from probjax.errors import InputError
from probjax.estimators import slopes
from probjax.estimators.blocks import Index, Valid
from probjax.estimators.draws import Draws
from probjax.estimators.estimate import Estimate
from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.spread import Spread
from probjax.estimators.traced_event import Limits, TracedEvent, is_defined
from probjax.traced import frozen

DEFAULT_SAMPLES = 2**16


def chosen(estimator: Estimator | None, samples: int = DEFAULT_SAMPLES) -> Estimator:
    if estimator is None:
        return MarginKDE(samples, points="sobol")
    if not isinstance(estimator, Estimator):
        raise InputError(f"{estimator!r} is not an estimator. Give one such as MarginKDE(100_000).")
    return estimator


def probability(
    event: Event,
    x: PyTree,
    estimator: Estimator | None = None,
    *,
    key: PRNGKeyArray,
    mesh: Mesh | None = None,
) -> Estimate:
    """The probability of an event at the decision `x`.

    It is differentiable in `x`, in the limits, in the distribution, and in all that the simulator
    closes over.

    Args:
        event: What must hold.
        x: The decision: any pytree, or None.
        estimator: The default is `MarginKDE(65_536, points="sobol")`.
        key: A JAX random key. The same key gives the same samples.
        mesh: Devices to share the samples among.
    """
    estimator = chosen(estimator)
    estimate = _probability(event, float_tree(x), estimator, key, mesh)
    if event.degree is not None and estimator.uses_degree:
        value = concrete(estimate.value)
        if value is not None and np.isnan(value).any():
            raise InputError(
                f"The outputs are not a polynomial of degree {event.degree} in Gaussian samples, "
                "or a limit is NaN. Leave out degree=, and the rays are found by search."
            )
    return estimate


@compiled(quick_compile=False)
def _probability(
    event: Event, x: PyTree, estimator: Estimator, key: PRNGKeyArray, mesh: Mesh | None
) -> Estimate:
    draws = estimator.prepare_once(estimator.draw(TracedEvent(event, x), key, mesh), x)
    spread = estimator.spread(draws, x)
    estimate = estimator.estimate(draws, x, draws.limits(x), spread)
    # With samples on only one side of a limit, the slope would come out at half or less.
    assert spread.one_sided is not None
    spoilt = tangent_only(estimate.value * jnp.where(spread.one_sided, jnp.nan, 0))
    return dataclasses.replace(estimate, value=estimate.value + spoilt)


def density(
    event: Event, x: PyTree, at: ArrayLike, estimator: Estimator, *, key: PRNGKeyArray
) -> Array:
    """The kernel density estimate at each of the points `at`.

    With `KDE` it is the joint density of the outputs, and a point is a row with one entry for each
    output; it is NaN if an output does not vary. With `MarginKDE` it is the density of the smallest
    margin, in standard deviations, and a point is a number. NaN samples add no density.
    """
    if not (isinstance(estimator, Estimator) and estimator.has_kernel):
        raise InputError("Only a kernel estimator gives a density. Use KDE or MarginKDE.")
    if event.over_time in ("each", "average"):
        raise InputError("A density belongs to one joint event. Simulate the one time you want.")
    return _density(event, float_tree(x), floats(at, "points"), estimator, key)


@compiled(quick_compile=False)
def _density(event: Event, x: PyTree, at: Array, estimator: Estimator, key: PRNGKeyArray) -> Array:
    draws = estimator.draw(TracedEvent(event, x), key)
    limits = draws.limits(x)
    size = limits.lower.size if estimator.has_product_kernel else 1
    if size > 1 and at.shape[-1:] != (size,):
        raise InputError(f"The points have shape {at.shape}. Give rows of {size} outputs each.")
    given = (draws, x, limits, estimator.spread(draws, x), estimator, at.reshape(-1, size))

    def total(
        given: tuple[Draws, PyTree, Limits, Spread, Estimator, Array],
        index: Index,
        valid: Valid,
    ) -> tuple[Array, Valid]:
        draws, x, limits, spread, estimator, at = given
        outputs = draws.outputs(x, index)
        counted = valid & is_defined(outputs)
        kernels = estimator.kernels(outputs, limits, spread, at)
        return jnp.where(counted[None], kernels, 0).sum(axis=-1), counted

    value, counted = draws.blocks.sweep(jax.tree_util.Partial(total, frozen(given)))
    value += slopes.slope(draws.blocks, lambda index, valid: total(given, index, valid)[0], counted)
    return value.reshape(at.shape[:-1] if size > 1 else (-1,) * min(at.ndim, 1)) / estimator.samples
