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
from probjax.estimators.estimator import Aim, Estimator, Reserve, kernel_cdf
from probjax.estimators.kde import positive_bandwidth
from probjax.estimators.margin import smallest_margin
from probjax.estimators.narrowing import narrowing, narrowing_at_an_edge
from probjax.estimators.quantile import counted, smoothed_quantile
from probjax.estimators.skipping import if_any
from probjax.estimators.spread import PILOT_SAMPLES, Moments, Spread, spread_and_outputs
from probjax.estimators.traced_event import Limits, Outputs, is_defined
from probjax.traced import frozen
from probjax.uncertainty.distribution import has_atoms
from probjax.uncertainty.points import PointKind

# Beyond this many bandwidths lies 2e-9 of the kernel, and so of the gradient.
REACH = 6.0


class MarginKDE(Estimator):
    """The default estimator. Its bias does not grow with the number of outputs.

    Each output's distance to its limits is measured in that output's standard deviations, and the
    smallest is smoothed with an erf kernel. An output that does not vary is tested exactly.

    Args:
        samples: How many (N).
        bandwidth: In standard deviations. The default is N^(-1/3). It is narrowed where samples
            crowd round a limit, through a heavy tail or a clipped output.
        points: `"random"`, `"sobol"` (scrambled) or `"antithetic"`.
    """

    bandwidth: Array

    smooths_extremes: ClassVar[bool] = True
    has_kernel: ClassVar[bool] = True
    has_quantile: ClassVar[bool] = True

    def __init__(
        self, samples: int, bandwidth: ArrayLike | None = None, *, points: PointKind = "random"
    ) -> None:
        super().__init__(samples, points=points)
        self.bandwidth = positive_bandwidth(
            self.samples ** (-1 / 3) if bandwidth is None else bandwidth
        )
        if self.bandwidth.ndim:
            raise InputError("MarginKDE has one bandwidth for all outputs. Give a single number.")

    def spread(self, draws: Draws, x: PyTree) -> Spread:
        spread, outputs = spread_and_outputs(draws.first(PILOT_SAMPLES), x)
        margins = smallest_margin(outputs, *frozen((draws.limits(x), spread)))
        factor = narrowing(margins, frozen(self.bandwidth), draws.event.distribution)
        return spread._replace(narrowing=factor)

    def estimate(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread) -> Estimate:
        return self.aimed_estimate(draws, x, limits, spread, None)

    def aimed_estimate(
        self, draws: Draws, x: PyTree, limits: Limits, spread: Spread, aim: Aim | None
    ) -> Estimate:
        def score(draws: Draws, x: PyTree, parameters: tuple, index: Index) -> Scores:
            return margin_scores(draws.outputs(x, index), *parameters)

        return average(score, draws, x, (limits, spread, self.bandwidth * spread.narrowing, aim))

    def kernels(
        self, outputs: Outputs, limits: Limits, spread: Spread, at: Float[Array, "at 1"]
    ) -> Float[Array, "at block"]:
        """Each sample's share of the density of the smallest scaled margin."""
        bandwidth = self.bandwidth * spread.narrowing
        distance = (at - smallest_margin(outputs, limits, spread)) / bandwidth
        return norm.pdf(jnp.clip(distance, -40, 40)) / bandwidth

    def reserve(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread, aim: Aim) -> Reserve:
        """The smoothed quantile of the margin, which has a slope however far the limits are."""
        still, still_x, still_limits, still_spread = frozen((draws, x, limits, spread))
        blocks, pooled = draws.blocks, draws.event.over_time == "average"

        level, softness, share, offset = aim
        count = jnp.where(
            share < 1, jnp.round(share * blocks.count).astype(jnp.int32), blocks.count
        )

        def simulate(index: Index, valid: Valid) -> tuple[Array, Array, Moments]:
            outputs = still.outputs(still_x, index)
            margin = smallest_margin(outputs, still_limits, still_spread, softness)
            undefined = jnp.sum(still.weights(index, valid & ~is_defined(outputs)))
            return undefined, margin, Moments.in_parts(outputs, valid)

        def first_pass(index: Index, valid: Valid) -> tuple[Array, tuple[Array, Array, Moments]]:
            valid &= index < count
            undefined, margin, moments = if_any(valid[0], simulate, index, valid)
            return undefined, (
                jnp.where(valid[None], margin, -jnp.inf),
                still.weights(index, valid),
                moments,
            )

        undefined, (margins, weights, moments) = blocks.sweep(first_pass)
        margins = jnp.moveaxis(margins, 1, 0)
        rows = margins.reshape(1 if pooled else len(margins), -1)
        total = count.astype(float) * (len(margins) if pooled else 1)
        bandwidth = frozen(self.bandwidth * spread.narrowing * share ** (-1 / 3))
        weights = jnp.broadcast_to(weights, margins.shape).reshape(rows.shape)
        allowed = frozen((1 - level) * total)
        given = (rows, weights, allowed, bandwidth)
        quantile = jax.vmap(smoothed_quantile, (0, 0, None, None))(*given)
        shift = jnp.zeros_like(quantile) if offset is None else offset
        count_rows = jax.vmap(counted, (0, 0, None, None, None, 0, 0))

        def kernel(margin: Array) -> Array:
            centre = quantile.reshape(-1, *[1] * (margin.ndim - 1))
            distance = (margin - centre) / bandwidth
            return jnp.where(jnp.abs(distance) < REACH, jnp.exp(-(distance**2) / 2), 0)

        def weighted_margins(draws: Draws, index: Index, valid: Valid) -> Array:
            margin = smallest_margin(draws.outputs(x, index), limits, spread, softness)
            weight = draws.weights(index, valid)[None] * kernel(jax.lax.stop_gradient(margin))
            sums = jnp.sum(weight * jnp.where(weight > 0, margin, 0), axis=-1)
            return sums.sum(keepdims=True) if pooled else sums

        near = weights * kernel(rows)
        mass = near.sum(axis=-1)
        # Unequal weights are worth fewer samples.
        effective = mass**2 / jnp.where(mass > 0, jnp.sum(weights * near, axis=-1), 1)
        slope = draws.slope(weighted_margins, (near > 0).reshape(margins.shape).any(axis=0))
        failed = jnp.sum(weights * kernel_cdf((shift[:, None] - rows) / bandwidth), axis=-1)
        # An output that the first samples show as fixed may still vary in later ones.
        moments = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), moments)
        leading = jax.tree.map(lambda leaf: leaf[: max(PILOT_SAMPLES // blocks.size, 1)], moments)
        pilot, whole = leading.merged().spread(), moments.merged().spread()
        first = margins.reshape(len(margins), -1)[:, : min(PILOT_SAMPLES, blocks.count)]
        distribution, lands = draws.event.distribution, offset is not None
        factor = narrowing(first, frozen(self.bandwidth), distribution, lands)
        if lands and not has_atoms(distribution):
            tail = rows - quantile[:, None], weights / allowed, near > 0
            factor = jnp.minimum(factor, narrowing_at_an_edge(spread.narrowing, *tail))
        return Reserve(
            value=quantile - shift + slope / jnp.where(mass > 0, mass, 1),
            probability=1 - failed / total,
            gain=mass * norm.pdf(0.0) / (total * bandwidth),
            noise=jnp.maximum(effective.min(), 1) ** -0.5,
            undefined=undefined / count,
            defined_sample=jnp.argmax(margins[0].ravel() > -jnp.inf).astype(jnp.int32),
            spread=Spread(
                jnp.where(pilot.fixed, whole.std, pilot.std), pilot.fixed & whole.fixed, factor
            ),
            counted=count_rows(*given, spread.narrowing, quantile, quantile - shift)
            if lands
            else None,
        )


def margin_scores(
    outputs: Outputs, limits: Limits, spread: Spread, bandwidth: Array, aim: Aim | None = None
) -> Scores:
    margin = smallest_margin(outputs, limits, spread, None if aim is None else aim.softness)
    if aim is not None and aim.offset is not None:
        margin -= aim.offset[:, None]
    distance = jnp.clip(margin, -40 * bandwidth, 40 * bandwidth) / bandwidth
    uncrossed = (limits.lower <= limits.upper).all(axis=1, keepdims=True)
    near = (jnp.abs(distance) < REACH).any(axis=0)
    return Scores(jnp.where(uncrossed, kernel_cdf(distance), 0), near, ~is_defined(outputs))
