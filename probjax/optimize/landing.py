"""Holding a smoothed quantile to the counted one.

A kernel smears an atom of the margin, so that the optimum would stop just short of it, where all
of the atom fails. A wide kernel is biased without atoms too. Once the search has arrived, the
margins are therefore shifted until the count agrees with the level.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# Where the atom does not move quite as the smoothed quantile does, each shift leaves a remainder.
# After this many, shifts go only towards safety, and twice as far as is needed.
_EXACT_SHIFTS = 6


class Landing(NamedTuple):
    """How often the margins have been shifted."""

    shifts: Int[Array, ""]

    def after(self, gap: Float[Array, " result"]) -> tuple["Landing", Float[Array, " result"]]:
        """The further shift, where the smoothed quantile lies `gap` above the counted one."""
        shift = jnp.where(self.shifts < _EXACT_SHIFTS, gap, 2 * jnp.maximum(gap, 0))
        return Landing(self.shifts + (shift != 0).any()), shift
