"""How far a step may go, and how hard the merit function punishes a violation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from probjax.optimize.projected_gradient import Step

# In the variables' own sizes. The first radius trades early speed for leaving the start's basin.
FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 1e3
# A step that gains this share of the predicted decrease widens the region, and a rejected one
# narrows it, both relative to that step's length.
_GOOD_AGREEMENT, _GROWTH, _SHRINKAGE = 0.5, 2.5, 0.35
# A low penalty lets steps follow a curved constraint; a high one forces them onto it.
LEAST_PENALTY, _GREATEST_PENALTY = 3.0, 1e6


class TrustRegion(NamedTuple):
    """`rescaling_step` is the latest step if it changed the outputs' spread much, or else zero."""

    radius: Float[Array, ""]
    penalty: Float[Array, ""]
    rescaling_step: Step

    @classmethod
    def first(cls, variables: int) -> "TrustRegion":
        return cls(
            jnp.zeros(()) + FIRST_RADIUS, jnp.zeros(()) + LEAST_PENALTY, jnp.zeros(variables)
        )

    def turns_back(self, step: Step) -> Bool[Array, ""]:
        """Two points may each look the better one in the other's units, and take turns for ever."""
        return jnp.sum(step * self.rescaling_step) < 0

    def radius_after(self, step: Step, accepted: Array, agreement: Array) -> Float[Array, ""]:
        length = jnp.abs(step).max()
        grown = jnp.where(
            agreement > _GOOD_AGREEMENT, jnp.maximum(self.radius, _GROWTH * length), self.radius
        )
        radius = jnp.where(accepted, jnp.minimum(grown, _LARGEST_RADIUS), _SHRINKAGE * length)
        return jnp.where(self.turns_back(step), jnp.minimum(radius, length / 2), radius)

    def penalty_after(self, still_violated: Array) -> Float[Array, ""]:
        factor = jnp.where(still_violated, 2, 0.7)
        return jnp.clip(self.penalty * factor, LEAST_PENALTY, _GREATEST_PENALTY)
