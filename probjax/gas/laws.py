"""The element laws. Each gives the drop w in p_end² = gain·p_start² − w, in bar².

Every law goes on past zero pressure, so that a sample with no physical state still has a
solution, in which a squared pressure is negative and has a slope.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas.colebrook import friction_factor
from probjax.gas.properties import Gas

GRAVITY = 9.80665
SMOOTHEST = 1e-8  # m. Nikuradse's law is for rough pipes, and has no friction at zero roughness.
_BAR_SQUARED = 1e10
_LOWEST_PRESSURE = 1e-6
_SURELY_LAMINAR = 100.0  # A Reynolds number.


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def signed_square(flow: Array, creep: float) -> Array:
    """q·|q|. Below the flow `creep` its slope stays positive, so no loop is ever singular."""
    return flow * jnp.abs(flow)


@signed_square.defjvp
def _signed_square_jvp(creep: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (flow,), (change,) = primals, tangents
    return signed_square(flow, creep), 2 * jnp.maximum(jnp.abs(flow), creep) * change


@jax.custom_jvp
def signed_root(squared: Array) -> Array:
    return jnp.copysign(jnp.sqrt(jnp.abs(squared)), squared)


@signed_root.defjvp
def _signed_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = signed_root(primals[0])
    return root, 0.5 / jnp.maximum(jnp.abs(root), _LOWEST_PRESSURE) * tangents[0]


def positive_root(squared: Array) -> Array:
    return jnp.sqrt(jnp.where(squared < _LOWEST_PRESSURE**2, _LOWEST_PRESSURE**2, squared))


def mean_pressure(start: Array, end: Array) -> Array:
    """The average along a pipe in which p² falls linearly."""
    return 2 / 3 * (start + end - start * end / (start + end))


def drag_resistance(gas: Gas, diameter: Any) -> Any:
    """φ of an ideal gas for a drag factor of 1. A pipe's drag factor is λ·L/D."""
    return 16 * gas.specific_constant * gas.temperature / (math.pi**2 * diameter**4 * _BAR_SQUARED)


def climb(gas: Gas, rise: Any) -> Any:
    """The exponent S of an ideal gas for a rise in metres; the gain is exp(−S)."""
    return 2 * GRAVITY * rise / (gas.specific_constant * gas.temperature)


def climb_factor(exponent: np.ndarray) -> np.ndarray:
    """(1 − exp(−S))/S, by which a slope changes a pipe's friction."""
    safe = np.where(exponent == 0, 1.0, exponent)
    return np.where(exponent == 0, 1.0, -np.expm1(-safe) / safe)


def climb_series(exponent: Array, typical: float) -> Array:
    """`climb_factor` in JAX, where `expm1` is slow. Exact for |S| up to twice `typical`."""
    terms = next(n for n in count(1) if (2 * typical) ** n < 1e-16 * math.factorial(n + 1))
    factor = jnp.ones_like(exponent)
    for n in range(terms, 1, -1):
        factor = 1 - factor * exponent * (1 / n)
    return factor


def volume_flow(gas: Gas, flow: Any, pressure: Any, compressibility: Any) -> Any:
    """m³/s, from kg/s and bar."""
    return flow * compressibility * (gas.specific_constant * gas.temperature / 1e5) / pressure


def rough_friction(roughness: Any, diameter: Any, xp: Any = jnp, offset: float = 1.138) -> Any:
    """Nikuradse's λ for fully turbulent flow."""
    return (2 * xp.log10(diameter / xp.maximum(roughness, SMOOTHEST)) + offset) ** -2


def nikuradse(gas: Gas, flow: Array, square: Array, roughness: Array, diameter: Array) -> Array:
    return rough_friction(roughness, diameter) * square


def laminar(gas: Gas, flow: Array, square: Array, roughness: Array, diameter: Array) -> Array:
    return 16 * math.pi * gas.viscosity * diameter * flow


def summed(gas: Gas, flow: Array, square: Array, roughness: Array, diameter: Array) -> Array:
    turbulent = rough_friction(roughness, diameter, offset=1.14) * square
    return laminar(gas, flow, square, roughness, diameter) + turbulent


def colebrook(gas: Gas, flow: Array, square: Array, roughness: Array, diameter: Array) -> Array:
    reynolds = jnp.abs(flow) * (4 / (math.pi * gas.viscosity * diameter))
    turbulent = friction_factor(jnp.maximum(reynolds, _SURELY_LAMINAR), roughness / diameter)
    creeping = laminar(gas, flow, square, roughness, diameter)
    # The larger of the two has no jump, at which a loop could have no solution.
    return jnp.where(turbulent * reynolds <= 64, creeping, turbulent * square)


# Each gives λ·q·|q| from the flow q and its signed square.
FRICTION: dict[str, Callable[[Gas, Array, Array, Array, Array], Array]] = {
    "nikuradse": nikuradse,
    "colebrook": colebrook,
    "laminar": laminar,
    "laminar+nikuradse": summed,
}


def drag_drop(friction: Array, upstream: Array) -> Array:
    """For Δp = friction/(2·upstream), where `friction` is φ·q·|q|."""
    lost = jnp.minimum(jnp.abs(friction) / (2 * upstream), upstream)
    return friction - jnp.sign(friction) * lost**2


def fixed_drop(loss: Array, upstream: Array) -> Array:
    """For Δp = loss, which has the sign of the flow."""
    return loss * (2 * jnp.maximum(upstream, jnp.abs(loss)) - jnp.abs(loss))


def adiabatic_power(gas: Gas, flow: Array, ratio: Array, compressibility: Any) -> Array:
    """The ideal power in MW, which is zero where the pressure does not rise."""
    exponent = 1 - 1 / gas.isentropic_exponent
    head = jnp.where(ratio >= 1, ratio, 1.0) ** exponent - 1
    work = gas.specific_constant * gas.temperature * compressibility * head / exponent
    return jnp.abs(flow) * work / 1e6
