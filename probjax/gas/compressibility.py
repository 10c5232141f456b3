"""Laws for the compressibility factor z of a gas, at a pressure in bar."""

import math
from collections.abc import Callable
from typing import Any

from probjax.gas.properties import Gas


def aga(gas: Gas, pressure: Any) -> Any:
    reduced = pressure / gas.critical_pressure
    return 1 + 0.257 * reduced - 0.533 * reduced * gas.critical_temperature / gas.temperature


def papay(gas: Gas, pressure: Any) -> Any:
    reduced, warmth = pressure / gas.critical_pressure, gas.temperature / gas.critical_temperature
    return (
        1
        - 3.52 * reduced * math.exp(-2.26 * warmth)
        + 0.274 * reduced**2 * math.exp(-1.878 * warmth)
    )


def cnga(gas: Gas, pressure: Any) -> Any:
    psi_gauge, rankine = (pressure - 1.01325) * 14.503773773, 1.8 * gas.temperature
    gravity = gas.molar_mass / 28.9647
    return 1 / (1 + 344_400 * psi_gauge * 10 ** (1.785 * gravity) / rankine**3.825)


COMPRESSIBILITY: dict[str, Callable[[Gas, Any], Any]] = {"aga": aga, "papay": papay, "cnga": cnga}
