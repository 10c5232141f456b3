"""Continuous variables, each from one standard normal. `Copula` ties them together.

A parameter is a number or a vector, with one entry for each variable.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import concrete
from probjax.errors import InputError
from probjax.traced import Traced
from probjax.uncertainty.distribution import Distribution, check_entries, vectors
from probjax.uncertainty.tabulated import QuantileTable, tabulate

Vector = Float[Array, " size"]


class Uniform(Distribution):
    """Every value from `lower` to `upper` is equally likely."""

    lower: Vector
    upper: Vector

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = vectors(lower=lower, upper=upper)
        _require_ordered(self.lower, self.upper)

    @property
    def dimension(self) -> int:
        return self.lower.size

    def transform(self, normal: Vector) -> Vector:
        return self.lower + (self.upper - self.lower) * ndtr(normal)


class Gumbel(Distribution):
    """The law of maxima: P(X <= x) = exp(-exp(-(x - location) / scale))."""

    location: Vector
    scale: Vector

    def __init__(self, location: ArrayLike, scale: ArrayLike) -> None:
        self.location, self.scale = vectors(location=location, scale=scale)
        _require_positive(scale=self.scale)

    @property
    def dimension(self) -> int:
        return self.location.size

    def transform(self, normal: Vector) -> Vector:
        return self.location - self.scale * jnp.log(_unit_exponential(-normal))


class Exponential(Distribution):
    """P(X > x) = exp(-x / scale). The scale is the mean."""

    scale: Vector

    def __init__(self, scale: ArrayLike) -> None:
        (self.scale,) = vectors(scale=scale)
        _require_positive(scale=self.scale)

    @property
    def dimension(self) -> int:
        return self.scale.size

    def transform(self, normal: Vector) -> Vector:
        return self.scale * _unit_exponential(normal)


class Weibull(Distribution):
    """P(X > x) = exp(-(x / scale)^shape)."""

    shape: Vector
    scale: Vector

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.shape, self.scale = vectors(shape=shape, scale=scale)
        _require_positive(shape=self.shape, scale=self.scale)

    @property
    def dimension(self) -> int:
        return self.shape.size

    def transform(self, normal: Vector) -> Vector:
        return self.scale * _unit_exponential(normal) ** (1 / self.shape)


class Gamma(Distribution):
    """A density in proportion to x^(shape - 1)·exp(-x / scale). The mean is shape·scale."""

    scale: Vector
    logarithm: QuantileTable

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        shape, self.scale = vectors(shape=shape, scale=scale)
        _require_positive(shape=shape, scale=self.scale)
        self.logarithm = tabulate(_log_gamma_density, jnp.log(shape), shape)

    @property
    def dimension(self) -> int:
        return self.scale.size

    def transform(self, normal: Vector) -> Vector:
        return self.scale * jnp.exp(self.logarithm(normal))


class Beta(Distribution):
    """A density in proportion to (x - lower)^(a - 1)·(upper - x)^(b - 1)."""

    lower: Vector
    upper: Vector
    logit: QuantileTable

    def __init__(
        self, a: ArrayLike, b: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0
    ) -> None:
        a, b, self.lower, self.upper = vectors(a=a, b=b, lower=lower, upper=upper)
        _require_positive(a=a, b=b)
        _require_ordered(self.lower, self.upper)
        self.logit = tabulate(_logit_beta_density, jnp.log(a / b), a, b)

    @property
    def dimension(self) -> int:
        return self.lower.size

    def transform(self, normal: Vector) -> Vector:
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(self.logit(normal))


class FromQuantile(Distribution):
    """Any variables, by their quantile function (the inverse of the distribution function).

    Args:
        quantile: A JAX function from a vector of `size` probabilities to as many values, entry by
            entry. It may close over parameters, which can then be differentiated.
        size: How many variables.
    """

    quantile: Traced
    size: int = eqx.field(static=True)

    def __init__(self, quantile: Callable[[Vector], ArrayLike], size: int = 1) -> None:
        if not callable(quantile) or not isinstance(size, int) or size < 1:
            raise InputError("FromQuantile takes a function, and then a number of variables.")
        try:
            traced = Traced(lambda p: jnp.asarray(quantile(p), float), jnp.full(size, 0.5))
        except jax.errors.TracerArrayConversionError as error:
            raise InputError(
                "The quantile function uses NumPy or SciPy. Write it with jax.numpy; for a table "
                "of quantiles, use jnp.interp."
            ) from error
        if traced.shape != (size,):
            raise InputError(
                f"The quantile function returns shape {traced.shape} for {size} probabilities. "
                "Return one value for each, and give size= for several variables."
            )
        self.quantile, self.size = traced, size

    @property
    def dimension(self) -> int:
        return self.size

    def transform(self, normal: Vector) -> Vector:
        limits = jnp.finfo(normal.dtype)
        return self.quantile(jnp.clip(ndtr(normal), limits.tiny, 1 - limits.epsneg))


def _unit_exponential(normal: Vector) -> Vector:
    """-log(1 - Φ), with all its digits in both tails."""
    below = ndtr(jnp.minimum(normal, 0))
    return jnp.where(normal < 0, -jnp.log1p(-below), -log_ndtr(-jnp.maximum(normal, 0), 8))


def _log_gamma_density(y: Array, shape: Array) -> Array:
    centred = y - jnp.log(shape)
    return shape * (centred - jnp.expm1(centred))


def _logit_beta_density(y: Array, a: Array, b: Array) -> Array:
    return a * jax.nn.log_sigmoid(y) + b * jax.nn.log_sigmoid(-y)


def _require_positive(**parameters: Array) -> None:
    for name, value in parameters.items():
        check_entries(value, name, lambda known: known > 0, "a number above 0")


def _require_ordered(lower: Array, upper: Array) -> None:
    known = concrete([lower, upper])
    if known is not None and (crossed := np.flatnonzero(known[0] > known[1])).size:
        raise InputError(
            f"Variable {crossed[0]} runs from {known[0, crossed[0]]:g} down to "
            f"{known[1, crossed[0]]:g}. Give the lower end first."
        )
