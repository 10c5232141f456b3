"""A mean of scores, with its standard error."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from probjax import display
from probjax.estimators import slopes
from probjax.estimators.blocks import Index, Valid
from probjax.estimators.draws import Draws
from probjax.traced import frozen
from probjax.uncertainty.distribution import has_flow, log_weights
from probjax.uncertainty.points import SCRAMBLINGS, Points

_FEWEST_FAILURES = 10
# What none of N samples meets has a probability below 3.7 / N, at 97.5 %. This is that over 1.96.
_UNSEEN = 1.88


class Estimate(eqx.Module):
    """An estimated probability.

    Attributes:
        value: The probability; one for each time with `over_time="each"`.
        stderr: Its standard error. This is the sampling error alone: it leaves out the smoothing
            bias of a KDE. Where all samples agree, or fewer than ten carry all the failure, it
            is so large that 1.96 of it bound what no sample met. It carries no derivative.
        undefined: The share of samples that had a NaN output, and so counted as outside.
    """

    value: Array
    stderr: Array
    undefined: Array

    def __repr__(self) -> str:
        return f"Estimate(value={self.value}, stderr={self.stderr}, undefined={self.undefined})"

    def _repr_html_(self) -> str:
        rows = [
            ("probability", display.probability(self.value, self.stderr)),
            ("standard error", display.number(self.stderr, 2)),
            ("undefined share", display.number(self.undefined, 3)),
        ]
        return display.as_html([display.Table(None, rows, "<<")])


class Scores(NamedTuple):
    """What each sample adds to the probability, whether that has a slope, and whether it is NaN."""

    value: Float[Array, "group block"]
    active: Valid
    undefined: Array


def average(
    score: Callable[[Draws, PyTree, PyTree, Index], Scores],
    draws: Draws,
    x: PyTree,
    parameters: PyTree,
    slope_parameters: PyTree = None,
    smooth: bool = True,
    largest_weight: float = 1.0,
) -> Estimate:
    """The mean of `score(draws, x, parameters, index)` over all samples.

    The derivative is that of the same mean, or of the mean with `slope_parameters` if given.
    """
    still, still_x, still_parameters = frozen((draws, x, parameters))
    event, count = draws.event, draws.blocks.count

    def tally(index: Index, valid: Valid) -> tuple[tuple[Array, ...], tuple[Valid, Array]]:
        scores = score(still, still_x, still_parameters, index)
        # Counting failures keeps the digits of a probability near 1.
        failure = jnp.where(valid[None], 1 - event.pooled(scores.value), 0)
        failure *= still.weights(index, valid)[None]
        kept = (scores.active & valid, failure)
        # As a product, since XLA would fuse the scores into a strided sum and not vectorise them.
        lane = np.arange(len(index))[:, None] % SCRAMBLINGS == np.arange(SCRAMBLINGS)
        lanes = jnp.matmul(failure, lane.astype(failure.dtype), precision="highest")
        if draws.points.kind == "antithetic":
            failure = failure.reshape(len(failure), -1, 2).mean(axis=-1)
        undefined = jnp.where(valid, scores.undefined, 0).sum(dtype=failure.dtype)
        return (lanes, (failure**2).sum(axis=-1), undefined), kept

    def total(draws: Draws, index: Index, valid: Valid) -> Array:
        scores = score(draws, x, slope_parameters or parameters, index)
        inside = jnp.where(valid[None], event.pooled(scores.value), 0)
        return jnp.sum(inside * draws.weights(index, valid)[None], axis=-1)

    (lanes, squares, undefined), (active, failures) = draws.blocks.sweep(tally)
    value = 1 - lanes.sum(axis=-1) / count
    if smooth:
        value += draws.slope(total, active) / count
    if has_flow(event.distribution):
        value -= _slope_through_atoms(draws, failures) / count
    limits = draws.limits(x)
    value += jnp.where(jnp.isnan(limits.lower).any() | jnp.isnan(limits.upper).any(), jnp.nan, 0)
    stderr = _standard_error(draws.points, lanes, squares)
    # The scatter of a few failures says nothing of those that no sample met.
    failed = lanes.sum(axis=-1)
    has_collapsed = (failed**2 <= _FEWEST_FAILURES * squares) | (failed == count)
    stderr = jnp.where(has_collapsed, jnp.maximum(stderr, _UNSEEN * largest_weight / count), stderr)
    return Estimate(event.result(value), event.result(stderr), undefined / count)


def _slope_through_atoms(draws: Draws, failures: Float[Array, "blocks result block"]) -> Array:
    """A parameter of a discrete input moves no sample, but makes each more or less likely."""
    size = draws.blocks.size
    # The log-likelihood's slope has mean 0, so taking off the mean failure only removes noise.
    centred = failures - failures.sum(axis=(0, 2), keepdims=True) / draws.blocks.count

    def total(index: Index, valid: Valid) -> Array:
        weights = log_weights(draws.event.distribution, draws.normals(index))
        return jnp.where(
            valid[None], centred[index // size, :, index % size].T * weights[None], 0
        ).sum(1)

    place = jnp.arange(len(failures) * size).reshape(-1, size)
    return slopes.slope(draws.blocks, total, place < draws.blocks.count)


def _standard_error(points: Points, lanes: Array, squares: Array) -> Array:
    if points.kind == "sobol":
        sizes = (points.count - np.arange(SCRAMBLINGS) - 1) // SCRAMBLINGS + 1
        return jnp.std(lanes / sizes[None], axis=-1, ddof=1) / SCRAMBLINGS**0.5
    independent = points.count // 2 if points.kind == "antithetic" else points.count
    variance = squares / float(independent) - (lanes.sum(axis=-1) / points.count) ** 2
    return jnp.sqrt(jnp.maximum(variance, 0) / max(independent - 1, 1))
