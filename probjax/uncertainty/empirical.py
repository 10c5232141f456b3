"""Recorded observations as a distribution."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import concrete, floats
from probjax.uncertainty.distribution import Distribution, record


class Empirical(Distribution):
    """Each row of a record, equally likely.

    Standard errors and intervals then describe the drawing of rows. They leave out how far the
    record itself may be from the future.

    Args:
        rows: A matrix with one row an observation.
    """

    rows: Float[Array, "rows size"]

    _is_discrete: ClassVar[bool] = True

    def __init__(self, rows: ArrayLike) -> None:
        if concrete(rows) is None:
            table = floats(rows)
            self.rows = table.reshape(len(table), -1)
        else:
            self.rows = floats(record(rows, least=1))

    @property
    def dimension(self) -> int:
        return 1

    def transform(self, normal: Float[Array, " 1"]) -> Float[Array, " size"]:
        count = len(self.rows)
        return self.rows[jnp.minimum((ndtr(normal[0]) * count).astype(jnp.int32), count - 1)]


def recorded_leaves(distribution: Distribution) -> list[bool]:
    """For each leaf of a distribution, whether it is a whole `Empirical`."""
    leaves = jax.tree.leaves(distribution, lambda part: isinstance(part, Empirical))
    return [isinstance(leaf, Empirical) for leaf in leaves]
