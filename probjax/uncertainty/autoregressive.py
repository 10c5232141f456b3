"""Errors that build up in time, as those of a forecast do."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from probjax.arrays import concrete, floats
from probjax.errors import InputError
from probjax.uncertainty.distribution import Distribution, record, transform_block
from probjax.uncertainty.gaussian import Gaussian


class Autoregressive(Distribution):
    """A distribution at several times, with one row a time in each part of a sample.

    Its standard normals start at zero, and at each time become a·z + √(1 − a²)·ξ with fresh ξ.
    So the spread grows from none, one time before the first row, to that of `eventual`.

    Args:
        eventual: The distribution at a late time. It says how the variables are correlated.
        times: How many rows.
        persistence: The correlation a between one time and the next, from 0 to below 1.
    """

    eventual: Distribution
    persistence: Float[Array, ""]
    times: int = eqx.field(static=True)

    _takes_blocks: ClassVar[bool] = True

    def __init__(self, eventual: Distribution, times: int, persistence: ArrayLike) -> None:
        if not isinstance(eventual, Distribution):
            raise InputError("Autoregressive takes a distribution first, such as a Gaussian.")
        if not isinstance(times, int | np.integer) or times < 1:
            raise InputError(f"times is {times!r}. Give a whole number, 1 or more.")
        self.eventual, self.times = eventual, int(times)
        self.persistence = floats(persistence, "persistence")
        known = concrete(self.persistence)
        if self.persistence.ndim or (known is not None and not 0 <= known < 1):
            raise InputError(f"The persistence is {known}. Give one number from 0 to below 1.")

    @classmethod
    def fit(cls, rows: ArrayLike, times: int) -> "Autoregressive":
        """Gaussian errors like those of a record with one row a time, in order."""
        return cls(Gaussian.fit(rows), times, persistence_of(rows))

    @property
    def dimension(self) -> int:
        return self.times * self.eventual.dimension

    def transform(self, normal: Float[Array, "dimension ..."]) -> PyTree:
        fresh = normal.reshape(self.times, self.eventual.dimension, *normal.shape[1:])

        def advance(last: Array, new: Array) -> tuple[Array, PyTree]:
            now = self.persistence * last + jnp.sqrt(1 - self.persistence**2) * new
            return now, transform_block(self.eventual, now)

        return jax.lax.scan(advance, jnp.zeros_like(fresh[0]), fresh)[1]


def persistence_of(rows: ArrayLike) -> float:
    """The correlation between one row and the next, over all columns that vary."""
    table = record(rows, least=3)
    varying = table[:, np.ptp(table, axis=0) > 0]
    scores = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    return max(float(np.sum(scores[1:] * scores[:-1])) / max(scores.size, 1), 0.0)
