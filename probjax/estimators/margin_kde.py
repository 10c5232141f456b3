"""A one-dimensional kernel on each sample's smallest scaled margin."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float, PyTree

from probjax.errors import InputError
from probjax.estimators.blocks import Index, Valid
from probjax.estimators.draws import Draws
from probjax.estimators.estimate import Estimate, Scores, average
from probjax.estimators.estimator import Estimator, Reserve, kernel_cdf
from probjax.estimators.kde import positive_bandwidth
from probjax.estimators.model import Limits, Outputs, is_defined
from probjax.estimators.quantile import smoothed_quantile
from probjax.estimators.spread import PILOT_SAMPLES, Moments, Spread
from probjax.traced import frozen
from probjax.uncertainty.points import PointKind

# Beyond this many bandwidths lies 2e-9 of the kernel, and so of the gradient.
REACH = 6.0


class MarginKDE(Estimator):
    """The default estimator. Its bias does not grow with the number of outputs.

    Each output's distance to its limits is measured in that output's standard deviations, and the
    smallest is smoothed with an erf kernel. An output that does not vary is tested exactly.

    Args:
        samples: How many (N).
        bandwidth: In standard deviations. The default is N^(-1/3).
        points: `"random"`, `"sobol"` (scrambled) or `"antithetic"`.
    """

    bandwidth: Array

    smooths_extremes: ClassVar[bool] = True

    def __init__(
        self, samples: int, bandwidth: ArrayLike | None = None, *, points: PointKind = "random"
    ) -> None:
        super().__init__(samples, points=points)
        self.bandwidth = positive_bandwidth(
            self.samples ** (-1 / 3) if bandwidth is None else bandwidth
        )
        if self.bandwidth.ndim:
            raise InputError("MarginKDE has one bandwidth for all outputs. Give a single number.")

    def estimate(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread) -> Estimate:
        return average(margin_kernel, draws, x, (limits, spread, self.bandwidth))

    def kernels(
        self, outputs: Outputs, limits: Limits, spread: Spread, at: Float[Array, "at 1"]
    ) -> Float[Array, "at block"]:
        """Each sample's share of the density of the smallest scaled margin."""
        distance = (at - smallest_margin(outputs, limits, spread)) / self.bandwidth
        return norm.pdf(jnp.clip(distance, -40, 40)) / self.bandwidth

    def reserve(
        self, draws: Draws, x: PyTree, limits: Limits, spread: Spread, level: Array
    ) -> Reserve:
        """The smoothed quantile of the margin, which has a slope however far the limits are."""
        still, still_x, still_limits, still_spread = frozen((draws, x, limits, spread))
        blocks, pooled = draws.blocks, draws.model.over_time == "average"

        def first_pass(index: Index, valid: Valid) -> tuple[Array, tuple[Array, Moments]]:
            outputs = still.outputs(still_x, index)
            margin = smallest_margin(outputs, still_limits, still_spread)
            undefined = jnp.sum(valid & ~is_defined(outputs), dtype=margin.dtype)
            return undefined, (jnp.where(valid[None], margin, -jnp.inf), Moments.of(outputs, valid))

        undefined, (margins, moments) = blocks.sweep(first_pass)
        margins = jnp.moveaxis(margins, 1, 0)
        rows = margins.reshape(1 if pooled else len(margins), -1)
        total = blocks.count * (len(margins) if pooled else 1)
        bandwidth, wanted = frozen((self.bandwidth, level * total))
        quantile = jax.vmap(smoothed_quantile, (0, None, None))(rows, wanted, bandwidth)

        def kernel(margin: Array) -> Array:
            centre = quantile.reshape(-1, *[1] * (margin.ndim - 1))
            distance = (margin - centre) / bandwidth
            return jnp.where(jnp.abs(distance) < REACH, jnp.exp(-(distance**2) / 2), 0)

        def weighted_margins(index: Index, valid: Valid) -> Array:
            margin = smallest_margin(draws.outputs(x, index), limits, spread)
            weight = jnp.where(valid[None], kernel(jax.lax.stop_gradient(margin)), 0)
            sums = jnp.sum(weight * jnp.where(weight > 0, margin, 0), axis=-1)
            return sums.sum(keepdims=True) if pooled else sums

        weights = kernel(margins)
        mass = weights.reshape(rows.shape).sum(axis=-1)
        slope = blocks.slope(weighted_margins, (weights > 0).any(axis=0))
        # An output that the first samples show as fixed may still vary in later ones.
        leading = jax.tree.map(lambda leaf: leaf[: PILOT_SAMPLES // blocks.size], moments)
        pilot, whole = leading.merged().spread(), moments.merged().spread()
        return Reserve(
            value=quantile + slope / jnp.where(mass > 0, mass, 1),
            probability=kernel_cdf(rows / bandwidth).sum(axis=-1) / total,
            gain=mass * norm.pdf(0.0) / (total * bandwidth),
            noise=jnp.maximum(mass.min(), 1) ** -0.5,
            undefined=undefined / blocks.count,
            defined_sample=jnp.argmax(margins[0].ravel() > -jnp.inf).astype(jnp.int32),
            spread=Spread(jnp.where(pilot.fixed, whole.std, pilot.std), pilot.fixed & whole.fixed),
        )


def smallest_margin(
    outputs: Outputs, limits: Limits, spread: Spread
) -> Float[Array, "group block"]:
    """Negative outside the limits, and -inf for a NaN sample or a fixed output that is outside."""
    margins = jnp.minimum(*limits.without(spread.fixed).margins(outputs, spread.std))
    fails = jnp.isnan(outputs) | (spread.fixed[..., None] & ~limits.hold(outputs))
    margin = jnp.where(fails, -jnp.inf, margins).min(axis=1)
    return margin if len(margin) == 1 else jnp.where(is_defined(outputs)[None], margin, -jnp.inf)


def margin_kernel(
    draws: Draws, x: PyTree, parameters: tuple[Limits, Spread, Array], index: Index
) -> Scores:
    limits, spread, bandwidth = parameters
    outputs = draws.outputs(x, index)
    margin = smallest_margin(outputs, limits, spread)
    distance = jnp.clip(margin, -40 * bandwidth, 40 * bandwidth) / bandwidth
    uncrossed = (limits.lower <= limits.upper).all(axis=1, keepdims=True)
    near = (jnp.abs(distance) < REACH).any(axis=0)
    return Scores(jnp.where(uncrossed, kernel_cdf(distance), 0), near, ~is_defined(outputs))
