"""Random bits by counter, and standard normals from them.

JAX's own versions run a rolled loop and call the C library's scalar logarithm on a CPU, and then
cost as much as a small gas solve. These are straight-line arithmetic, which XLA vectorises.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# The quantile is (1 - 2p)·g(s) with s = sqrt(_SHIFT - log(4p(1 - p))), and g is smooth.
_SHIFT = 2.0
_S_RANGE = (math.sqrt(_SHIFT), math.sqrt(_SHIFT + 44.0))
_DEGREE = 39


def threefry(
    key: UInt32[Array, " 2"], first: UInt32[Array, "..."], second: UInt32[Array, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Threefry-2x32 with 20 rounds, the generator behind `jax.random`."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left, right = jnp.broadcast_arrays(first + schedule[0], second + schedule[1])
    for stage in range(1, 6):
        for shift in _ROTATIONS[(stage - 1) % 2]:
            left = left + right
            right = ((right << shift) | (right >> (32 - shift))) ^ left
        left = left + schedule[stage % 3]
        right = right + (schedule[(stage + 1) % 3] + stage)
    return left, right


def normal_from_bits(high: UInt32[Array, "..."], low: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """The normal quantile of the 64-bit fraction `high.low`, equally precise in both tails."""
    upper = high >= np.uint32(2**31)
    high, low = jnp.where(upper, ~high, high), jnp.where(upper, ~low, low)
    # Signed integers convert to floats in one vector instruction.
    whole, part = high.astype(jnp.int32).astype(float), (low >> 1).astype(jnp.int32).astype(float)
    # XLA stores a quotient, where it would work out the bits again for each later use.
    inverse = jnp.where(upper, 2.0**32, -(2.0**32)) / (whole + (part + 0.5) * 2.0**-31)
    tail = 1 / jnp.abs(inverse)
    size = _upper_quantile(tail) if tail.dtype == jnp.float64 else -jax.scipy.special.ndtri(tail)
    return jnp.where(inverse > 0, size, -size)


def _upper_quantile(tail: Float[Array, "..."]) -> Float[Array, "..."]:
    start, stop = _S_RANGE
    s = jnp.sqrt(_SHIFT - _log(4 * tail * (1 - tail)))
    t = (2 * s - (start + stop)) / (stop - start)
    return (1 - 2 * tail) * _polynomial(_quantile_coefficients(), t)


@functools.cache
def _quantile_coefficients() -> list[float]:
    def g(s: np.ndarray) -> np.ndarray:
        centred = np.sqrt(-np.expm1(_SHIFT - s**2))
        tail = np.exp(_SHIFT - s**2) / (2 * (1 + centred))
        size = np.where(
            centred < 0.5, math.sqrt(2) * scipy.special.erfinv(centred), -scipy.special.ndtri(tail)
        )
        return size / centred

    series = np.polynomial.Chebyshev.interpolate(g, _DEGREE, domain=_S_RANGE)
    return np.polynomial.chebyshev.cheb2poly(series.coef).tolist()


def _log(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of a positive, normal float64."""
    bits = jax.lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    atanh_series = [2 / (2 * term + 1) for term in range(10)]
    octaves = exponent.astype(jnp.int32).astype(float)
    return octaves * math.log(2) + ratio * _polynomial(atanh_series, ratio * ratio)


def _polynomial(coefficients: list[float], t: Float[Array, "..."]) -> Float[Array, "..."]:
    """Estrin's scheme: unlike Horner's, its products do not wait for each other."""
    terms: list[Any] = coefficients
    while len(terms) > 1:
        pairs = [low + high * t for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, t = pairs + terms[2 * len(pairs) :], t * t
    return terms[0]
