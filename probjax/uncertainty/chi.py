"""The χ distribution: the length of a standard normal vector."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import erfc
from jaxtyping import Array, Float

_NEGLIGIBLE = 1e-17


def support(dimension: int) -> tuple[float, float]:
    """The radii below and above which the probability is lost in rounding."""
    shape = dimension / 2
    inner = math.sqrt(2 * scipy.special.gammaincinv(shape, _NEGLIGIBLE))
    return inner, math.sqrt(2 * scipy.special.gammainccinv(shape, _NEGLIGIBLE))


def density(radius: Float[Array, "..."], dimension: int) -> Float[Array, "..."]:
    log_norm = (dimension / 2 - 1) * math.log(2) + math.lgamma(dimension / 2)
    inside = (radius > 0) & jnp.isfinite(radius)
    safe = jnp.where(inside, radius, 1)
    value = jnp.exp((dimension - 1) * jnp.log(safe) - safe**2 / 2 - log_norm)
    at_zero = math.exp(-log_norm) if dimension == 1 else 0.0
    return jnp.where(inside, value, jnp.where(radius == 0, at_zero, 0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def survival(radius: Float[Array, "..."], dimension: int) -> Float[Array, "..."]:
    """P(length > radius), by the finite series that a whole number of dimensions allows."""
    longest = math.sqrt(dimension) + 9.5
    half_square = jnp.minimum(radius, longest) ** 2 / 2
    odd = dimension % 2
    total = erfc(jnp.sqrt(half_square)) if odd else jnp.zeros_like(radius)
    powers = np.arange(dimension // 2) + odd / 2
    if 1 < dimension <= 64 and (radius.dtype == jnp.float64 or dimension <= 8):
        series = jnp.ones_like(radius)
        for power in powers[:0:-1].tolist():
            series = 1 + series * half_square * (1 / power)
        first = jnp.sqrt(half_square) / math.gamma(1.5) if odd else 1
        total += first * series * jnp.exp(-half_square)
    elif dimension > 1:  # the powers would overflow
        log_half_square = jnp.log(jnp.maximum(half_square, 1e-30))

        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            return total + jnp.exp(term[0] * log_half_square - half_square - term[1]), None

        terms = jnp.asarray(powers), jnp.asarray(scipy.special.gammaln(powers + 1))
        total, _ = jax.lax.scan(add, total, terms)
    return jnp.where(radius >= longest, 0, jnp.minimum(total, 1))


@survival.defjvp
def _survival_jvp(
    dimension: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return survival(primals[0], dimension), -density(primals[0], dimension) * tangents[0]
