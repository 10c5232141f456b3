"""A way out of kinks.

Where outputs rise and fall together, the optimum lies where several are equally near their limits,
and there the smallest margin has a sharp kink. If the search jams or drags on, the minimum is made
soft, and then hardened in stages.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_SOFTNESS = (0.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_HARD_STEPS = 70


class Softening(NamedTuple):
    stage: Array
    steps: Array

    @classmethod
    def hard(cls) -> "Softening":
        return cls(jnp.array(0), jnp.array(0))

    @property
    def softness(self) -> Array:
        """In standard deviations."""
        return jnp.array(_SOFTNESS)[self.stage]

    def advance(
        self,
        variables: int,
        *,
        possible: Array,
        restoring: Array,
        stationary: Array,
        jammed: Array,
        ended: Array,
    ) -> tuple["Softening", Array]:
        """Count one step, and say whether a new stage begins."""
        drags_on = (self.steps >= _HARD_STEPS) & ~(restoring | stationary | ended)
        stage_is_over = stationary | ended | (self.steps >= 20 + variables)
        moves_on = jnp.where(self.stage == 0, jammed | drags_on, stage_is_over)
        moves_on &= possible & (self.stage < len(_SOFTNESS) - 1)
        return Softening(self.stage + moves_on, jnp.where(moves_on, 0, self.steps + 1)), moves_on
