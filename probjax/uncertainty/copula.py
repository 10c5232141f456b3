"""The Gaussian copula, and variables under it that keep their sign."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PyTree

from probjax.arrays import concrete, tangent_only
from probjax.errors import InputError
from probjax.uncertainty.correlation import Mixing, from_correlation, from_record
from probjax.uncertainty.distribution import (
    Distribution,
    Flow,
    Independent,
    has_atoms,
    record,
    spread,
    vector,
)

# A fit cuts at most this many scales above the location. There the shape is nearly exponential.
_DEEPEST_CUT = 5.0


class Copula(Distribution):
    """Distributions tied together by a Gaussian copula. Each keeps its own marginals.

    Args:
        parts: A distribution of uncorrelated variables, or a dict, tuple or other pytree of
            such. A sample has the same structure.
        correlation: Of the standard normals behind the variables: one number for every pair, or
            a matrix. Its order is that of `jax.tree.leaves`, which sorts a dict by its keys.
    """

    marginals: Independent
    mixing: Mixing

    def __init__(self, parts: PyTree[Distribution], correlation: ArrayLike) -> None:
        self.marginals = Independent(parts)
        self.mixing = from_correlation(correlation, self.marginals.dimension)
        inner = jax.tree.leaves(parts, lambda part: isinstance(part, Mixing))
        if any(isinstance(each, Mixing) and each.correlates for each in inner):
            raise InputError(
                "A part of the Copula has a correlation or covariance of its own, and a second "
                "would change its marginals. Put all correlations in the Copula's matrix."
            )

    @property
    def dimension(self) -> int:
        return self.mixing.rank

    def transform(self, normal: Float[Array, " dimension"]) -> PyTree:
        mixed = self.mixing(normal)
        # With atoms, the derivative in the correlation is in the flow, and must not count twice.
        if has_atoms(self.marginals):
            mixed = jax.lax.stop_gradient(self.mixing)(normal)
        return self.marginals.transform(mixed)

    def _flow(self, normal: Float[Array, " dimension"]) -> Flow:
        if not has_atoms(self.marginals):
            return super()._flow(normal)
        matrix = self.mixing(jnp.eye(self.dimension))
        still, change = jax.lax.stop_gradient(matrix), tangent_only(matrix)
        velocity, divergence = self.marginals._flow(still @ normal)
        # A singular correlation has no density, and so no such derivative.
        is_square = self.dimension == self.mixing.size
        inverse = jnp.linalg.inv(still) if is_square else jnp.full_like(still.T, jnp.nan)
        return Flow(
            inverse @ (velocity - change @ normal), divergence - jnp.trace(inverse @ change)
        )


class LogNormal(Distribution):
    """Lognormal variables. A negative mean gives the mirror image, and a zero mean gives zero.

    Args:
        mean: The mean of each variable itself, not of its logarithm.
        std: Its standard deviation, likewise.
        correlation: Of the logarithms: one number for every pair, or a matrix.
    """

    mean: Float[Array, " size"]
    std: Float[Array, " size"]
    mixing: Mixing

    def __init__(
        self, mean: ArrayLike, std: ArrayLike, correlation: ArrayLike | Mixing | None = None
    ) -> None:
        self.mean = vector(mean, "mean")
        self.std = spread(std, "std", self.mean.size)
        self.mixing = from_correlation(correlation, self.mean.size)
        means, stds = concrete(self.mean), concrete(self.std)
        if means is not None and stds is not None and (bad := (means == 0) & (stds > 0)).any():
            raise InputError(
                f"Lognormal variable {bad.argmax()} has mean 0, so it cannot vary. "
                "Give it another mean, or std 0."
            )

    @classmethod
    def fit(cls, rows: ArrayLike) -> "LogNormal":
        """Match each column's mean and deviation, and the correlation of the normal scores."""
        table = _one_signed(rows)
        return cls(table.mean(axis=0), _deviation(table), _copula(np.abs(table)))

    @property
    def dimension(self) -> int:
        return self.mixing.rank

    def transform(self, normal: Float[Array, " dimension"]) -> Float[Array, " size"]:
        varies = self.std > 0
        relative = jnp.where(varies, self.std, 1) / jnp.where(varies, self.mean, 1)
        log_std = jnp.where(varies, jnp.sqrt(jnp.log1p(relative**2)), 0)
        return self.mean * jnp.exp(log_std * self.mixing(normal) - log_std**2 / 2)


class TruncatedGaussian(Distribution):
    """Normal variables, each cut off at its own bounds.

    Args:
        location: The mean before the cut.
        scale: The standard deviation before the cut.
        lower: The least value.
        upper: The greatest value.
        correlation: Of the copula: one number for every pair, or a matrix.
    """

    location: Float[Array, " size"]
    scale: Float[Array, " size"]
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    mixing: Mixing

    def __init__(
        self,
        location: ArrayLike,
        scale: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        correlation: ArrayLike | Mixing | None = None,
    ) -> None:
        self.location = vector(location, "location")
        size = self.location.size
        self.scale = spread(scale, "scale", size)
        self.lower = vector(lower, "lower bound", size, finite=False)
        self.upper = vector(upper, "upper bound", size, finite=False)
        self.mixing = from_correlation(correlation, size)
        known = concrete([self.location, self.scale, self.lower, self.upper])
        if known is not None:
            _check_cut(*known)

    @classmethod
    def fit(cls, rows: ArrayLike) -> "TruncatedGaussian":
        """Cut at zero; match each column's mean, and its deviation up to 97 % of the mean.

        A truncated normal cannot vary more than that: use `LogNormal` for such records.
        """
        table = _one_signed(rows)
        mean, std = table.mean(axis=0), _deviation(table)
        # For each cut, in scales from the location: the mean above it, and the relative deviation.
        cut = np.linspace(-8, _DEEPEST_CUT, 20_001)
        hazard = np.sqrt(2 / np.pi) / scipy.special.erfcx(cut / np.sqrt(2))
        excess = hazard - cut
        relative = np.sqrt(1 - hazard * excess) / excess
        wanted = std / np.where(std > 0, np.abs(mean), 1)
        matters = wanted > relative[0]
        scale = np.where(matters, np.abs(mean) / np.interp(wanted, relative, excess), std)
        location = np.where(
            matters, -np.sign(mean) * np.interp(wanted, relative, cut) * scale, mean
        )
        lower, upper = np.where(mean < 0, -np.inf, 0), np.where(mean < 0, 0, np.inf)
        return cls(location, scale, lower, upper, _copula(table))

    @property
    def dimension(self) -> int:
        return self.mixing.rank

    def transform(self, normal: Float[Array, " dimension"]) -> Float[Array, " size"]:
        scale = jnp.where(self.scale > 0, self.scale, 1)

        def standard(bound: Array) -> Array:
            finite = jnp.isfinite(bound) & (self.scale > 0)
            return jnp.where(finite, (jnp.where(finite, bound, 0) - self.location) / scale, bound)

        low = jnp.where(self.scale > 0, standard(self.lower), -jnp.inf)
        high = jnp.where(self.scale > 0, standard(self.upper), jnp.inf)
        low, high = jnp.clip(low, -50, 50), jnp.clip(high, -50, 50)
        mixed = self.mixing(normal)
        before, after = ndtr(mixed), ndtr(-mixed)
        # Invert whichever tail is smaller, so that nothing is lost in 1 - p.
        below = after * ndtr(low) + before * ndtr(high)
        above = after * ndtr(-low) + before * ndtr(-high)
        in_lower_half = below < above
        size = ndtri(jnp.where(in_lower_half, below, above))
        value = self.location + self.scale * jnp.where(in_lower_half, size, -size)
        return jnp.clip(value, self.lower, self.upper)


def _check_cut(
    location: np.ndarray, scale: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    empty = (lower > upper) | (np.maximum(lower - location, location - upper) > 8 * scale)
    if empty.any():
        at = empty.argmax()
        raise InputError(
            f"Variable {at} has next to no probability between its bounds {lower[at]:g} and "
            f"{upper[at]:g}. Put them round its location, {location[at]:g}."
        )


def _one_signed(rows: ArrayLike) -> np.ndarray:
    table = record(rows)
    mixed = (table > 0).any(axis=0) & (table < 0).any(axis=0)
    if mixed.any():
        raise InputError(
            f"Column {mixed.argmax()} of the record has both signs, but this model keeps the sign. "
            "Use the Gaussian or the empirical model."
        )
    return table


def _deviation(table: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(table, axis=0) > 0, table.std(axis=0, ddof=1), 0)


def _copula(table: np.ndarray) -> Mixing:
    from scipy.stats import rankdata  # slow to import

    scores = scipy.special.ndtri(rankdata(table, axis=0) / (len(table) + 1))
    return from_record(scores - scores.mean(axis=0), _deviation(scores))
