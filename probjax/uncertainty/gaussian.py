"""The multivariate normal distribution."""

from typing import ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from probjax.errors import InputError
from probjax.uncertainty.correlation import (
    Mixing,
    along_first,
    from_correlation,
    from_covariance,
    from_record,
)
from probjax.uncertainty.distribution import Distribution, record, spread, vector


class Gaussian(Distribution):
    """Normal variables. A singular covariance is allowed.

    Args:
        mean: One entry for each variable.
        covariance: The covariance matrix (Σ). Give this or `std`.
        std: Standard deviations. This form stores no matrix.
        correlation: With `std`: one number for every pair, or a matrix.
    """

    mean: Float[Array, " size"]
    scale: Float[Array, " size"]
    mixing: Mixing

    _takes_blocks: ClassVar[bool] = True

    def __init__(
        self,
        mean: ArrayLike,
        covariance: ArrayLike | None = None,
        *,
        std: ArrayLike | None = None,
        correlation: ArrayLike | Mixing | None = None,
    ) -> None:
        self.mean = vector(mean, "mean")
        size = self.mean.size
        if covariance is None and std is not None:
            self.scale = spread(std, "std", size)
            self.mixing = from_correlation(correlation, size)
        elif covariance is not None and std is None and correlation is None:
            self.scale = vector(1.0, "std", size)
            self.mixing = from_covariance(covariance, size)
        else:
            raise InputError("Give either a covariance, or std with an optional correlation.")

    @classmethod
    def fit(cls, rows: ArrayLike) -> "Gaussian":
        """The sample mean and covariance of a record with one row an observation."""
        table = record(rows)
        mean = table.mean(axis=0)
        std = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0, ddof=1), 0)
        return cls(mean, std=std, correlation=from_record(table - mean, std))

    @property
    def dimension(self) -> int:
        return self.mixing.rank

    def transform(self, normal: Float[Array, "dimension ..."]) -> Float[Array, "size ..."]:
        mixed = self.mixing(normal)
        return along_first(self.mean, mixed) + along_first(self.scale, mixed) * mixed
