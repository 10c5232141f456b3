"""Counting the samples that stay within the limits."""

import jax.numpy as jnp
from jaxtyping import PyTree

from probjax.errors import InputError
from probjax.estimators.blocks import Index
from probjax.estimators.draws import Draws
from probjax.estimators.estimate import Estimate, Scores, average
from probjax.estimators.estimator import Aim, Estimator, Reserve
from probjax.estimators.spread import Spread
from probjax.estimators.traced_event import Limits, is_defined
from probjax.uncertainty.points import PointKind


class MonteCarlo(Estimator):
    """The share of samples inside. It has no bias, and as a count its derivative is zero.

    Args:
        samples: How many.
        points: `"random"`, `"sobol"` (scrambled) or `"antithetic"`.
    """

    def __init__(self, samples: int, *, points: PointKind = "random") -> None:
        super().__init__(samples, points=points)

    def estimate(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread) -> Estimate:
        return average(_inside, draws, x, limits, smooth=False)

    def reserve(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread, aim: Aim) -> Reserve:
        raise InputError(
            "MonteCarlo is a count, and has no slope for an optimiser to follow. "
            "Use MarginKDE, KDE or SphericRadial."
        )


def _inside(draws: Draws, x: PyTree, limits: Limits, index: Index) -> Scores:
    outputs = draws.outputs(x, index)
    defined = is_defined(outputs)
    inside = limits.hold(outputs).all(axis=1) & defined[None]
    return Scores(inside.astype(outputs.dtype), jnp.zeros_like(defined), ~defined)
