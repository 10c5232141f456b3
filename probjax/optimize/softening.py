"""A way out of kinks.

Where outputs rise and fall together, the optimum lies where several are equally near their limits,
and there the smallest margin has a sharp kink. If the search jams or drags on, the minimum is made
soft, and then hardened in stages.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from probjax.optimize.termination import Verdict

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
        self, variables: int, possible: Array, restoring: Array, verdict: Verdict
    ) -> tuple["Softening", Array]:
        """Count one step, and say whether a new stage begins."""
        has_settled = verdict.is_stationary | verdict.has_ended
        drags_on = (self.steps >= _HARD_STEPS) & ~(restoring | has_settled)
        stage_is_over = has_settled | (self.steps >= 20 + variables)
        moves_on = jnp.where(self.stage == 0, verdict.is_jammed | drags_on, stage_is_over)
        moves_on &= possible & (self.stage < len(_SOFTNESS) - 1)
        return Softening(self.stage + moves_on, jnp.where(moves_on, 0, self.steps + 1)), moves_on
