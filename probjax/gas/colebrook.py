"""Colebrook and White's friction factor, to rounding error, without a logarithm.

On a CPU, XLA vectorises `exp` in float64 but not `log`, and the usual iteration would take most
of a simulation's time. In y = ln(10)/(2·√λ) the law reads  r·exp(−y) = a·r + y,  where
r = Re·ln(10)/5.02 and a = k/(3.71·D).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from probjax.unstable import unfused

_HALF_LN_10 = math.log(10) / 2
_TYPICAL_ROOT = 6.0
_ROUGH_STEPS = 3  # They bring y within 0.01, from where the series is exact.


def friction_factor(reynolds: Array, relative_roughness: Array) -> Array:
    """λ, for a Reynolds number of 100 or more."""
    inverse = _inverse_root(reynolds * (_HALF_LN_10 / 2.51), relative_roughness / 3.71)
    return (_HALF_LN_10 * inverse) ** 2


@jax.custom_jvp
def _inverse_root(r: Array, a: Array) -> Array:
    """1/y."""
    rough = a * r
    # Apart from all doubles, it has twice the vector lanes.
    y = unfused(_rough_root, r.astype(jnp.float32), a.astype(jnp.float32)).astype(r.dtype)
    # Newton's step h, and the series in it that inverts the law.
    left = r * jnp.exp(-y)
    softness = 1 / (left + 1)
    h, s = (left - rough - y) * softness, 1 - softness
    fifth = ((7 / 8 * s - 7 / 8) * s + 5 / 24) * s - 1 / 120
    fourth = (5 / 8 * s - 5 / 12) * s + 1 / 24
    return 1 / (y + h + s * h * h * (1 / 2 + h * (s / 2 - 1 / 6 + h * (fourth + h * fifth))))


def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (r, a), (change_r, change_a) = primals, tangents
    inverse = _inverse_root(r, a)
    change = 0 if isinstance(change_r, SymbolicZero) else -change_r
    if not isinstance(change_a, SymbolicZero):
        change += r * r * inverse * change_a
    return inverse, inverse**2 / (r * (inverse * (a * r + 1) + 1)) * change


_inverse_root.defjvp(_inverse_root_jvp, symbolic_zeros=True)


def _rough_root(r: Array, a: Array) -> Array:
    inverse, y = 1 / r, jnp.float32(_TYPICAL_ROOT)
    for _ in range(_ROUGH_STEPS):
        y = -_rough_log(a + y * inverse)
    return y


def _rough_log(x: Array) -> Array:
    """ln x within 0.004, from the bits of a float32: its exponent, and a parabola for the rest."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    fraction = (bits & (2**23 - 1)).astype(jnp.float32) * 2.0**-23
    linear = (bits - 127 * 2**23).astype(jnp.float32) * (math.log(2) * 2.0**-23)
    return linear + 0.24 * fraction * (1 - fraction)
