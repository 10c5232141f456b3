"""Spheric-radial decomposition: sample directions, and integrate each ray exactly."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from probjax.errors import InputError
from probjax.estimators import polynomial_rays, searched_rays
from probjax.estimators.blocks import Index
from probjax.estimators.draws import Draws
from probjax.estimators.estimate import Estimate, Scores, average
from probjax.estimators.estimator import Estimator
from probjax.estimators.spread import PILOT_SAMPLES, Spread, measure_spread
from probjax.estimators.traced_event import Limits, TracedEvent
from probjax.traced import frozen
from probjax.uncertainty.points import PointKind

# Where a limit passes through the mean, all rays cross it at radius 0, and the slope sits in a
# vanishing share of the directions. So within _NEAR standard deviations, the slope is the mean of
# those with the limit moved by _NUDGE either way.
_NEAR, _NUDGE = 0.03, 0.1


class SphericRadial(Estimator):
    """Spheric-radial decomposition (SRD). It has no smoothing bias, and reaches high levels.

    With `Event(..., degree=1 or 2)` each ray's feasible intervals come in closed form. Otherwise
    they are searched for. In one dimension there are just two rays, and the result is exact.

    Args:
        samples: How many directions.
        points: `"sobol"` (scrambled), `"random"` or `"antithetic"`.
        cells: The search cuts each ray into this many cells, about 9 / `cells` standard deviations
            long, and assumes that no single limit is crossed twice within one.
    """

    cells: int = eqx.field(static=True)

    uses_degree: ClassVar[bool] = True

    def __init__(self, samples: int, *, points: PointKind = "sobol", cells: int = 32) -> None:
        few = points == "sobol" and isinstance(samples, int) and 2 <= samples < 32
        super().__init__(samples, points="random" if few else points)
        if not isinstance(cells, int) or cells < 1:
            raise InputError(f"cells is {cells!r}. Give a whole number, 1 or more.")
        self.cells = cells

    def draw(self, event: TracedEvent, key: PRNGKeyArray, mesh: Mesh | None = None) -> Draws:
        self.require_continuous(event)
        if event.distribution.dimension == 1:
            return Draws.of(event, key, 2, "antithetic")
        return super().draw(event, key, mesh)

    def prepare(self, draws: Draws, x: PyTree) -> Draws:
        return draws

    def spread(self, draws: Draws, x: PyTree) -> Spread:
        return measure_spread(Draws.of(draws.event, draws.points.key, PILOT_SAMPLES), x)

    def estimate(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread) -> Estimate:
        event, dimension = draws.event, draws.points.dimension

        def score(
            draws: Draws, x: PyTree, parameters: tuple[Limits, Limits | None], index: Index
        ) -> Scores:
            limits, nudge = parameters
            side = jnp.where(((index >> 1) ^ (index >> 5)) & 1, 1.0, -1.0)[None, None]

            def margins(normals: Array) -> Array:
                outputs = draws.event.outputs(x, draws.event.samples(normals))
                both = limits.margins(outputs, jnp.ones_like(limits.lower))
                if nudge is not None:
                    both = [gap + side * by[..., None] for gap, by in zip(both, nudge, strict=True)]
                undefined = jnp.isnan(outputs).any(axis=(0, 1), keepdims=True)
                return jnp.where(undefined, jnp.nan, jnp.concatenate(both, axis=1))

            directions = draws.points.directions(index)
            if event.degree is None:
                value, undefined = searched_rays.measure(margins, directions, self.cells)
            else:
                value = polynomial_rays.measure(margins, directions, event.degree, _sizes(limits))
                undefined = jnp.zeros(index.shape)
            return Scores(value, jnp.ones(index.shape, bool), undefined)

        nudge = None if dimension == 1 else _nudge(*frozen((event, x, limits, spread)))
        estimate = average(score, draws, x, (limits, None), (limits, nudge))
        if event.degree is not None:
            kept = polynomial_rays.is_polynomial(frozen(draws), frozen(x), event.degree)
            estimate = dataclasses.replace(
                estimate, value=estimate.value * jnp.where(kept, 1, jnp.nan)
            )
        if dimension == 1:
            estimate = dataclasses.replace(estimate, stderr=jnp.zeros_like(estimate.stderr))
        return estimate


def _sizes(limits: Limits) -> Array:
    both = jnp.abs(jnp.concatenate(limits, axis=1))
    return jnp.where(jnp.isfinite(both), both, 0)


def _nudge(event: TracedEvent, x: PyTree, limits: Limits, spread: Spread) -> Limits:
    centre = event.outputs(x, event.samples(jnp.zeros((event.distribution.dimension, 1))))
    near = (
        ~spread.fixed & (jnp.abs(gap[..., 0]) < _NEAR) for gap in limits.margins(centre, spread.std)
    )
    return Limits(*(jnp.where(side, _NUDGE * spread.std, 0) for side in near))
