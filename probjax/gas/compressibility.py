"""Laws for the compressibility factor z of a gas, at a pressure in bar."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from probjax.errors import InputError
from probjax.gas.mixtures import NATURAL_GAS, without_hydrogen
from probjax.gas.properties import HEAVIEST, Gas, substance_of

_R = 83.14462618  # bar·cm³/(mol·K)
_FITTED = 200.0  # bar. A wider fit would need a higher degree.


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


def virial(gas: Gas, pressure: Any) -> Any:
    """z = 1 + B·ρ + C·ρ², for natural gas, hydrogen and any blend of them.

    The equation is solved once for each gas. What is evaluated is a polynomial in the pressure,
    which goes on as a straight line where the fit ends.
    """
    coefficients, last_slope = _virial_polynomial(gas)
    excess = pressure - _FITTED
    beyond = (excess + abs(excess)) / 2  # A maximum, for numbers and any kind of array alike.
    within, departure = (pressure - beyond) / _FITTED, 0.0
    for coefficient in reversed(coefficients):
        departure = (departure + coefficient) * within
    return 1 + departure + last_slope * beyond


def _virial_coefficients(gas: Gas) -> tuple[float, float]:
    """B in cm³/mol and C in cm⁶/mol²."""
    rest, share = without_hydrogen(substance_of(gas)), gas.hydrogen
    cold = rest.critical_temperature / gas.temperature
    volume = _R * rest.critical_temperature / rest.critical_pressure
    # Corresponding states for a simple fluid: B after Tsonopoulos, C after Orbey and Vera.
    second = 0.1445 - 0.33 * cold - 0.1385 * cold**2 - 0.0121 * cold**3 - 0.000607 * cold**8
    third = 0.01407 + 0.02432 * cold**2.8 - 0.00313 * cold**10.5
    # Hydrogen's own terms, and the one between it and the rest, are fitted to CoolProp.
    hydrogen = 19.3 - 1440 / gas.temperature
    between = 34.0 - 42.0 * cold
    return (
        (1 - share) ** 2 * second * volume + share * (2 * (1 - share) * between + share * hydrogen),
        float(((1 - share) * np.cbrt(third * volume**2) + share * np.cbrt(380.0)) ** 3),
    )


@lru_cache(maxsize=64)
def _virial_polynomial(gas: Gas) -> tuple[tuple[float, ...], float]:
    """The coefficients of z − 1 in powers of p/_FITTED, from the first; and the last dz/dp."""
    second, third = _virial_coefficients(gas)
    scaled = np.linspace(0.02, 1, 50)
    ideal = scaled * _FITTED / (_R * gas.temperature)
    roots = np.array([np.roots([1, -1, -second * each, -third * each**2]) for each in ideal])
    z = np.where(roots.imag == 0, roots.real, 0).max(axis=1)
    powers = np.arange(1, 6)
    fit = np.linalg.lstsq(scaled[:, None] ** (powers - 1), (z - 1) / scaled)[0]
    return tuple(fit.tolist()), max(float(fit @ powers) / _FITTED, 0.0)


COMPRESSIBILITY: dict[str, Callable[[Gas, Any], Any]] = {
    "aga": aga,
    "papay": papay,
    "cnga": cnga,
    "virial": virial,
}


class _Range(NamedTuple):
    pressure: float  # bar
    hydrogen: float  # The largest mole fraction.


_RANGES = {
    "aga": _Range(75.0, 0.1),
    "papay": _Range(150.0, 0.5),
    "cnga": _Range(100.0, 0.1),
    "virial": _Range(150.0, 1.0),
}
_COLDEST = 1.25  # Times the critical temperature. Nearer to it, no law here follows z's dip.


def suitable_law(gas: Gas) -> str | None:
    """The name of a law for this gas; None if it is near condensing, or of an unknown kind."""
    if _beyond_every_law(gas):
        return None
    return "virial" if gas.hydrogen or gas.molar_mass > HEAVIEST else "papay"


def check_law(gas: Gas, law: object) -> None:
    """Refuse a law for natural gas on a gas that is rich in hydrogen."""
    if isinstance(law, str) and law in _RANGES and gas.hydrogen > _RANGES[law].hydrogen:
        raise InputError(
            f'The compressibility "{law}" is for natural gas, but this gas is '
            f'{gas.hydrogen:.0%} hydrogen. Choose "virial", the law for hydrogen and its blends.'
        )


def law_warnings(gas: Gas, law: object, pressure: Any) -> list[str]:
    """Why a named law does not suit this gas, or these pressures in bar. Not for `jit`."""
    if not isinstance(law, str) or law not in _RANGES:
        return []
    try:
        check_law(gas, law)
    except InputError as error:
        return [str(error)]
    if cause := _beyond_every_law(gas):
        return [f'The compressibility "{law}" does not hold here: {cause}.']
    highest = np.nanmax(np.asarray(pressure, dtype=float), initial=0.0)
    # Hydrogen's z is so nearly straight that it holds well past the fit.
    limit = 350.0 if gas.hydrogen >= 0.8 else _RANGES[law].pressure
    if highest <= limit:
        return []
    wider = highest <= _RANGES["virial"].pressure
    remedy = 'Choose "virial"' if wider else "Give z as a number or a function"
    return [
        f'The compressibility "{law}" holds up to {limit:g} bar, '
        f"but the pressure reaches {highest:.4g} bar. {remedy}."
    ]


def _beyond_every_law(gas: Gas) -> str | None:
    rest = without_hydrogen(substance_of(gas))
    typical = math.isclose(rest.critical_temperature, NATURAL_GAS.critical_temperature)
    if rest.molar_mass > HEAVIEST and typical:
        return (
            f"a gas of {gas.molar_mass:.4g} kg/kmol is no natural gas. "
            "Give its critical_pressure and critical_temperature"
        )
    if gas.temperature < _COLDEST * gas.critical_temperature:
        return (
            f"{gas.temperature:.4g} K is too near the gas's critical temperature, or below it. "
            "Check that it is in kelvin, or give z as a number or a function"
        )
    return None
