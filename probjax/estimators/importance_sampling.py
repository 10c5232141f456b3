"""Importance sampling, for failures too rare to meet by chance."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from probjax.errors import InputError
from probjax.estimators.blocks import Index
from probjax.estimators.draws import Draws
from probjax.estimators.estimate import Estimate, Scores, average
from probjax.estimators.estimator import Estimator
from probjax.estimators.focus import LARGEST_WEIGHT, blank_focus, find_focus
from probjax.estimators.margin import smallest_margin
from probjax.estimators.margin_kde import margin_scores
from probjax.estimators.narrowing import narrowing
from probjax.estimators.spread import Spread, measure_spread
from probjax.estimators.traced_event import Limits, Outputs, TracedEvent
from probjax.traced import frozen
from probjax.uncertainty.points import PointKind, Points

# Few samples are needed in all, and these only set the bandwidth.
_PILOT_SAMPLES = 256


class ImportanceSampling(Estimator):
    """Samples drawn round the most likely failure points, for failures of 1e-3 and rarer.

    The points are found by a local search on the simulator's gradient. A way to fail that the
    search misses is sampled as rarely as it occurs, and then escapes the standard error as well.
    The weighted samples are smoothed as in `MarginKDE`, with half its bandwidth.

    Args:
        samples: How many.
        points: `"random"`, `"sobol"` (scrambled) or `"antithetic"`.
        limits: How many limits to follow: those that are nearest, to first order. Raise it where
            more than this many different ones can fail about equally often.
    """

    limits: int = eqx.field(static=True)

    is_weighted: ClassVar[bool] = True

    def __init__(self, samples: int, *, points: PointKind = "random", limits: int = 16) -> None:
        super().__init__(samples, points=points)
        if not isinstance(limits, int) or limits < 1:
            raise InputError(f"limits is {limits!r}. Give a whole number, 1 or more.")
        self.limits = limits

    def draw(self, event: TracedEvent, key: PRNGKeyArray, mesh: Mesh | None = None) -> Draws:
        if event.groups > 1:
            raise InputError("Importance sampling aims at one joint event. Use SphericRadial here.")
        self.require_continuous(event)
        points = Points(key, self.points, self.samples, event.distribution.dimension + 1)
        return dataclasses.replace(super().draw(event, key, mesh), points=points)

    def prepare(self, draws: Draws, x: PyTree) -> Draws:
        return draws

    def first_spread(self, draws: Draws) -> Spread:
        return super().first_spread(draws)._replace(focus=blank_focus(draws.event, self.limits))

    def spread(self, draws: Draws, x: PyTree) -> Spread:
        focus = find_focus(frozen(draws.event), frozen(x), self.limits, draws.points.key)
        spread = measure_spread(draws.first(_PILOT_SAMPLES), x)._replace(focus=focus)
        still, still_x, still_spread = frozen((draws, x, spread))
        leading = jnp.arange(min(_PILOT_SAMPLES, self.samples), dtype=jnp.int32)
        outputs, _ = focused_outputs(still, still_x, still_spread, leading)
        margins = smallest_margin(outputs, still.limits(still_x), still_spread)
        return spread._replace(
            narrowing=narrowing(margins, self._bandwidth, still.event.distribution)
        )

    @property
    def _bandwidth(self) -> Array:
        return jnp.asarray(self.samples ** (-1 / 3) / 2)

    def estimate(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread) -> Estimate:
        def score(
            draws: Draws, x: PyTree, parameters: tuple[Limits, Spread], index: Index
        ) -> Scores:
            limits, spread = parameters
            outputs, weight = focused_outputs(draws, x, spread, index)
            inside = margin_scores(outputs, limits, spread, self._bandwidth * spread.narrowing)
            return Scores(
                1 - weight[None] * (1 - inside.value), inside.active, weight * inside.undefined
            )

        return average(score, draws, x, (limits, spread), largest_weight=LARGEST_WEIGHT)


def focused_outputs(draws: Draws, x: PyTree, spread: Spread, index: Index) -> tuple[Outputs, Array]:
    """The outputs of the shifted samples, and their weights."""
    assert spread.focus is not None
    normals, weight = spread.focus.draw(draws.points.take(index))
    return draws.event.outputs(x, draws.event.samples(normals)), weight
