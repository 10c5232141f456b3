"""Random signals in time: a Fourier series whose terms get random multipliers."""

from collections.abc import Callable
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import check_fraction, concrete, floats
from probjax.errors import InputError, unknown
from probjax.uncertainty.copula import TruncatedGaussian
from probjax.uncertainty.correlation import Mixing
from probjax.uncertainty.distribution import Distribution, spread, transform_block
from probjax.uncertainty.gaussian import Gaussian

MOST_TERMS = 1024
_PANELS, _NODES_IN_PANEL = 1000, 8
_CHECKED_TIMES = 4001


class FourierSignal(eqx.Module):
    """b(t) = b(0) + Σ multiplier_m · a_m · √(2/T) · sin((m + ½)·π·t/T), on 0 <= t <= T.

    With all multipliers 1 this is the truncated series of `function`.

    Args:
        function: The signal without uncertainty: a JAX function of one time.
        duration: T.
        terms: How many terms, from m = 0. Give this or `tolerance`.
        tolerance: The paper's ϑ. The series gets the fewest terms that meet it.
        norm: `"l2"`: ‖error‖² <= ϑ·‖b‖². `"max"`: max |error| <= ϑ·(max b - min b).

    Attributes:
        start: b(0), by which the series is shifted.
        coefficients: The a_m.
    """

    start: Float[Array, ""]
    coefficients: Float[Array, " terms"]
    duration: Float[Array, ""]

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        duration: ArrayLike,
        terms: int | None = None,
        *,
        tolerance: float | None = None,
        norm: Literal["l2", "max"] = "l2",
    ) -> None:
        self.duration = floats(duration, "duration")
        known = concrete(self.duration)
        if self.duration.ndim or (known is not None and not 0 < known < np.inf):
            raise InputError(f"The duration is {duration}. Give one positive number.")
        if (terms is None) == (tolerance is None):
            raise InputError("Give either the number of terms or a tolerance.")
        if terms is not None and not (isinstance(terms, int) and 1 <= terms <= MOST_TERMS):
            raise InputError(f"terms is {terms!r}. Give a whole number from 1 to {MOST_TERMS}.")
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_IN_PANEL)
        shares = ((np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS).ravel()
        weights = np.tile(weights / (2 * _PANELS), _PANELS)
        values = jax.vmap(lambda t: floats(function(t)).reshape(()))(
            self.duration * np.append(0, shares)
        )
        samples = concrete(values)
        if samples is not None and not np.isfinite(samples).all():
            raise InputError("The signal is NaN or infinite at some time. Give a finite one.")
        if terms is None:
            terms = _fewest_terms(samples, shares, weights, tolerance, norm)
        self.start = values[0]
        projection = _sines(shares, terms).T * weights
        self.coefficients = jnp.sqrt(self.duration) * jnp.matmul(
            projection, values[1:] - values[0], precision="highest"
        )

    @property
    def terms(self) -> int:
        return len(self.coefficients)

    def __call__(self, time: ArrayLike, multipliers: ArrayLike | None = None) -> Array:
        """The signal at one time or an array of them. Multipliers past `terms` are ignored."""
        parts = self._parts(floats(time, "time"))
        if multipliers is None:
            return self.start + parts.sum(axis=-1)
        given = floats(multipliers, "multipliers")
        if given.ndim != 1 or len(given) < self.terms:
            raise InputError(
                f"The multipliers have shape {given.shape}. Give a vector of {self.terms}."
            )
        return self.start + jnp.matmul(parts, given[: self.terms], precision="highest")

    def largest_std(self, reach: float = 3.0, *, at_minimum_only: bool = False) -> Array:
        """The σ up to which multipliers within 1 ± `reach`·σ keep the signal non-negative.

        The paper checks only the time at which the signal is least (`at_minimum_only`). That is
        not enough, as the terms may cancel more at another time, so by default all times count.
        """
        parts = self._parts(self.duration * jnp.linspace(0, 1, _CHECKED_TIMES))
        value, swing = self.start + parts.sum(axis=-1), reach * jnp.abs(parts).sum(axis=-1)
        allowed = jnp.where(swing > 0, value / jnp.where(swing > 0, swing, 1), jnp.inf)
        allowed = jnp.where(value < 0, 0, allowed)
        return allowed[jnp.argmin(value)] if at_minimum_only else allowed.min()

    def _parts(self, time: Array) -> Float[Array, "... terms"]:
        frequencies = (jnp.arange(self.terms) + 0.5) * jnp.pi / self.duration
        sines = jnp.sin(jnp.tensordot(time, frequencies, axes=0, precision="highest"))
        return sines * jnp.broadcast_to(
            self.coefficients * jnp.sqrt(2 / self.duration), sines.shape
        )


class FourierMultipliers(Distribution):
    """Multipliers with mean 1, independent between terms. A sample has shape (signals, terms).

    Args:
        terms: How many for each signal.
        std: σ: one number for each signal.
        correlation: Between the signals: one number for every pair, or a matrix.
        reach: If given, multipliers are truncated to 1 ± `reach`·σ, under a Gaussian copula.
    """

    one_term: Gaussian | TruncatedGaussian
    terms: int = eqx.field(static=True)

    _takes_blocks: ClassVar[bool] = True

    def __init__(
        self,
        terms: int,
        std: ArrayLike,
        correlation: ArrayLike | Mixing | None = None,
        *,
        reach: float | None = None,
    ) -> None:
        if not isinstance(terms, int) or terms < 1:
            raise InputError(f"terms is {terms!r}. Give a whole number, 1 or more.")
        sigma = spread(std, "std", floats(std).size)
        ones, self.terms = np.ones(sigma.size), terms
        if reach is None:
            self.one_term = Gaussian(ones, std=sigma, correlation=correlation)
        else:
            self.one_term = TruncatedGaussian(
                ones, sigma, 1 - reach * sigma, 1 + reach * sigma, correlation
            )

    @property
    def dimension(self) -> int:
        return self.terms * self.one_term.dimension

    def transform(self, normal: Float[Array, "dimension ..."]) -> Float[Array, "signals terms ..."]:
        # Low terms weigh most, so they take the first normals, where Sobol points are best.
        by_term = normal.reshape(self.terms, -1, *normal.shape[1:])
        return transform_block(self.one_term, by_term.swapaxes(0, 1))


def _sines(shares: np.ndarray, terms: int) -> np.ndarray:
    return np.sqrt(2) * np.sin(np.pi * np.outer(shares, np.arange(terms) + 0.5))


def _fewest_terms(
    samples: np.ndarray | None,
    shares: np.ndarray,
    weights: np.ndarray,
    tolerance: float | None,
    norm: str,
) -> int:
    if norm not in ("l2", "max"):
        raise unknown("norm", norm, ("l2", "max"))
    check_fraction(tolerance, "tolerance")
    if samples is None or tolerance is None:
        raise InputError(
            "A tolerance cannot set the number of terms under jit or grad. Give terms."
        )
    error = samples[1:] - samples[0]
    for count, sine in enumerate(_sines(shares, MOST_TERMS).T, 1):
        error = error - (weights @ (error * sine)) * sine
        if norm == "l2" and weights @ error**2 <= tolerance * (weights @ samples[1:] ** 2):
            return count
        if norm == "max" and np.abs(error).max() <= tolerance * np.ptp(samples):
            return count
    raise InputError(
        f"{MOST_TERMS} terms do not reach the tolerance {tolerance:g}. Loosen it; "
        'for a signal with a jump, use norm="l2".'
    )
