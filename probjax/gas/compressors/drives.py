"""What turns a compressor: how much power it has, and how much fuel it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from probjax.errors import InputError
from probjax.gas.checks import check_numbers


def quadratic(coefficients: Sequence[Any], x: Any) -> Any:
    return coefficients[0] + x * (coefficients[1] + x * coefficients[2])


def in_second(coefficients: Sequence[float], first: Any) -> list[Any]:
    """A biquadratic form v(first)ᵀ·A·v(second), given row by row, as a quadratic in `second`."""
    return [quadratic(coefficients[column::3], first) for column in range(3)]


def check_coefficients(owner: Any, label: str, **counts: int) -> None:
    """Check the named fields of a frozen record, and store them as tuples."""
    for name, count in counts.items():
        values = tuple(map(float, getattr(owner, name)))
        if len(values) != count or not all(map(math.isfinite, values)):
            raise InputError(f"{label} has {name} = {values}. Give {count} finite coefficients.")
        object.__setattr__(owner, name, values)


@dataclass(frozen=True)
class Drive:
    """A turbine or a motor. All powers are in kW, and v(x) is (1, x, x²).

    Attributes:
        fuel_curve: b, where the fuel is b·v(shaft power). For an electric motor that is
            whatever energy its data count.
        power_map: C row by row, where the most power is v(°C of the air)ᵀ·C·v(speed a minute).
        power_min: The least shaft power.
        inverted: The fuel curve gives the shaft power from the fuel instead.
    """

    fuel_curve: tuple[float, ...]
    power_map: tuple[float, ...]
    power_min: float = 0.0
    inverted: bool = False

    def __post_init__(self) -> None:
        check_coefficients(self, "A drive", fuel_curve=3, power_map=9)
        check_numbers(self, "A drive", non_negative=["power_min"])
        if self.inverted and self.fuel_curve[1] <= 0:
            raise InputError("A drive's power does not rise with its fuel. Check its fuel curve.")

    def power_max(self, speed: Any, ambient_temperature: float) -> Any:
        """At a speed a minute, in air of a temperature in K."""
        return quadratic(in_second(self.power_map, ambient_temperature - 273.15), speed)

    def fuel(self, power: Array) -> Array:
        """Where a fitted curve would turn back, far beyond the drive's power, it goes on rising."""
        idle, slope, bend = self.fuel_curve
        if self.inverted:
            return rising_root(slope, bend, power - idle)
        if bend >= 0 or slope <= 0:
            return quadratic(self.fuel_curve, power)
        fitted = jnp.minimum(power, -(1 - _FLATTEST) * slope / (2 * bend))
        return quadratic(self.fuel_curve, fitted) + _FLATTEST * slope * (power - fitted)


# The share of its slope down to which a parabola is followed. Less would stay exact nearer to
# the vertex, where the root's own slope is infinite.
_FLATTEST = 0.1


def rising_root(slope: Any, bend: Any, rise: Array) -> Array:
    """The x with slope·x + bend·x² = rise, and a straight line where the parabola levels off."""
    squared = jnp.maximum(slope**2 + 4 * bend * rise, (_FLATTEST * slope) ** 2)
    return 2 * rise / (slope + jnp.sqrt(squared))
