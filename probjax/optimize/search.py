"""What one local search carries from step to step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from probjax.optimize.curvature import Curvature
from probjax.optimize.flat_problem import Point
from probjax.optimize.plan import Plan
from probjax.optimize.rows import Calibration, Flat
from probjax.optimize.softening import Softening
from probjax.optimize.termination import Patience
from probjax.optimize.trust_region import TrustRegion


class Trial(NamedTuple):
    """The decision that is evaluated next.

    Attributes:
        x: Where.
        calibrations: What the chance constraints hold still meanwhile.
        restarts: It replaces the held point without being judged.
        polishes: It only aims to meet the constraints exactly.
    """

    x: Flat
    calibrations: list[Calibration]
    restarts: Bool[Array, ""]
    polishes: Bool[Array, ""]


class Log(NamedTuple):
    """How many evaluations there were, and the objective and the violation after each."""

    steps: Int[Array, ""]
    history: Float[Array, "max_steps 2"]

    @classmethod
    def empty(cls, max_steps: int) -> "Log":
        return cls(jnp.array(0), jnp.full((max_steps, 2), jnp.nan))

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.steps >= len(self.history)

    def held_until(self, steps: Array) -> "Log":
        """With evaluations up to `steps` that changed nothing."""
        row = jnp.arange(len(self.history))[:, None]
        held = (row >= self.steps) & (row < steps)
        return Log(steps, jnp.where(held, self.history[self.steps - 1][None], self.history))

    def add(self, point: Point) -> "Log":
        entry = jnp.stack([point.objective, point.rows.reported.max().clip(0)])
        return Log(self.steps + 1, self.history.at[self.steps].set(entry))


class Search(NamedTuple):
    """The best `point` so far, the `plan` made there, and the `trial` that the plan leads to."""

    point: Point
    plan: Plan
    trial: Trial
    region: TrustRegion
    curvature: Curvature
    softening: Softening
    patience: Patience
    log: Log
    status: Int[Array, ""]


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
