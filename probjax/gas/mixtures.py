"""Pure gases, the named mixtures of them, and the rules by which properties mix."""

import math
from collections.abc import Iterable
from typing import NamedTuple

MOLAR_VOLUME = 22.41397  # m³/kmol of an ideal gas at 0 °C and 1.01325 bar.
TABLE_TEMPERATURE = 283.15


class Substance(NamedTuple):
    """The fields of `Gas` that depend on what the gas is made of."""

    molar_mass: float
    norm_density: float
    critical_pressure: float
    critical_temperature: float
    viscosity: float
    isentropic_exponent: float
    calorific_value: float | None
    hydrogen: float = 0.0


def norm_volume(hydrogen: float) -> float:
    """m³/kmol at norm conditions, where natural gas has z = 0.9976 and hydrogen 1.0006."""
    return MOLAR_VOLUME * (1.0006 - 0.003 * (1 - hydrogen) ** 2)


def _pure(
    mass: float,
    critical: tuple[float, float],
    viscosity: float,
    heat_capacity: float,
    heat_of_combustion: float,
    hydrogen: float = 0.0,
) -> Substance:
    """From kg/kmol, (bar, K), µPa·s, J/(mol·K) and kJ/mol."""
    volume, exponent = norm_volume(hydrogen), heat_capacity / (heat_capacity - 8.314462618)
    calorific_value = heat_of_combustion / volume
    return Substance(
        mass, mass / volume, *critical, viscosity * 1e-6, exponent, calorific_value, hydrogen
    )


HYDROGEN = _pure(2.01588, (12.96, 33.14), 8.588, 28.71, 285.83, hydrogen=1.0)
METHANE = _pure(16.0428, (45.99, 190.56), 10.585, 35.18, 890.6)
_ETHANE = _pure(30.069, (48.72, 305.32), 8.911, 50.69, 1560.7)
_PROPANE = _pure(44.096, (42.51, 369.89), 7.741, 70.43, 2219.2)
_NITROGEN = _pure(28.0135, (33.96, 126.19), 17.066, 29.12, 0.0)
_CARBON_DIOXIDE = _pure(44.0098, (73.77, 304.13), 14.193, 36.44, 0.0)


def mix(parts: Iterable[tuple[float, Substance]]) -> Substance:
    """The mixture of mole fractions that sum to 1. A negative one takes its part out again."""
    shares, substances = zip(*parts, strict=True)

    def mean(values: Iterable[float]) -> float:
        return sum(share * value for share, value in zip(shares, values, strict=True))

    def plain(name: str) -> float:
        return mean(getattr(each, name) for each in substances)

    hydrogen = plain("hydrogen")

    def per_volume(name: str) -> float:
        molar = mean(getattr(each, name) * norm_volume(each.hydrogen) for each in substances)
        return molar / norm_volume(hydrogen)

    burns = all(each.calorific_value is not None for each in substances)
    return Substance(
        plain("molar_mass"),
        per_volume("norm_density"),
        plain("critical_pressure"),  # Kay's rule
        plain("critical_temperature"),
        # Herning and Zipperer's rule
        mean(each.viscosity * math.sqrt(each.molar_mass) for each in substances)
        / mean(math.sqrt(each.molar_mass) for each in substances),
        1 + 1 / mean(1 / (each.isentropic_exponent - 1) for each in substances),
        per_volume("calorific_value") if burns else None,
        hydrogen,
    )


def blend(base: Substance, hydrogen: float) -> Substance:
    return mix([(1 - hydrogen, base), (hydrogen, HYDROGEN)])


def without_hydrogen(substance: Substance) -> Substance:
    """The rest of a blend. Of nearly pure hydrogen too little is left to tell, so it is methane."""
    if not substance.hydrogen:
        return substance
    rest = 1 - substance.hydrogen
    if rest < 0.01:
        return METHANE
    unmixed = mix([(1 / rest, substance), (1 - 1 / rest, HYDROGEN)])
    # Viscosities mix by weights that do not sum to 1, so that rule is undone by itself.
    own, added = rest * math.sqrt(unmixed.molar_mass), (1 - rest) * math.sqrt(HYDROGEN.molar_mass)
    viscosity = (substance.viscosity * (own + added) - HYDROGEN.viscosity * added) / own
    return unmixed._replace(viscosity=viscosity, hydrogen=0.0)


def _natural(ethane: float, propane: float, nitrogen: float, carbon_dioxide: float) -> Substance:
    shares = (ethane, propane, nitrogen, carbon_dioxide)
    others = zip(shares, (_ETHANE, _PROPANE, _NITROGEN, _CARBON_DIOXIDE), strict=True)
    return mix([(1 - sum(shares), METHANE), *others])


NATURAL_GAS = Substance(18.0, 0.805, 46.0, 200.0, 1.1e-5, 1.3, 41.0)
NAMED = {
    "natural_gas": NATURAL_GAS,
    "h_gas": _natural(ethane=0.05, propane=0.01, nitrogen=0.015, carbon_dioxide=0.015),
    "l_gas": _natural(ethane=0.03, propane=0.005, nitrogen=0.135, carbon_dioxide=0.01),
    "biomethane": _natural(ethane=0.0, propane=0.0, nitrogen=0.01, carbon_dioxide=0.025),
    "methane": METHANE,
    "hydrogen": HYDROGEN,
}
