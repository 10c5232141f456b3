"""The gas itself, whose properties follow from one another."""

import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, fields, replace
from typing import Any

from probjax.errors import InputError, unknown
from probjax.gas import mixtures
from probjax.gas.checks import check_numbers
from probjax.gas.mixtures import HYDROGEN, METHANE, NATURAL_GAS, Substance, norm_volume

# kg/kmol. A fuel gas that is lighter holds hydrogen; of a heavier one we know nothing.
LIGHTEST, HEAVIEST = 15.9, 24.0
# How far a norm density may lie from its molar mass. GasLib-24's is 8.5 % off.
_DOUBTFUL, _CONFLICT = 0.1, 0.2


@dataclass(frozen=True)
class Gas:
    """The gas, which is the same everywhere. The defaults are a typical natural gas.

    What you leave out follows from what you give, here and in `dataclasses.replace`:
    `Gas(molar_mass=2.016)` is hydrogen throughout, and `Gas(hydrogen=0.2)` is a blend.
    Values that conflict are refused.

    Attributes:
        molar_mass: kg/kmol.
        temperature: K.
        norm_density: kg/m³ at 0 °C and 1.01325 bar; converts norm volumes to mass.
        critical_pressure: Pseudocritical pressure in bar.
        critical_temperature: Pseudocritical temperature in K.
        viscosity: Pa·s.
        isentropic_exponent: For compressor power.
        calorific_value: Gross, in MJ/m³ at norm conditions; None if it is not known.
        hydrogen: Its mole fraction.
    """

    molar_mass: float = NATURAL_GAS.molar_mass
    temperature: float = 283.15
    norm_density: float = NATURAL_GAS.norm_density
    critical_pressure: float = NATURAL_GAS.critical_pressure
    critical_temperature: float = NATURAL_GAS.critical_temperature
    viscosity: float = NATURAL_GAS.viscosity
    isentropic_exponent: float = NATURAL_GAS.isentropic_exponent
    calorific_value: float | None = NATURAL_GAS.calorific_value
    hydrogen: float = NATURAL_GAS.hydrogen
    _: KW_ONLY
    _former: InitVar[Substance] = NATURAL_GAS

    def __post_init__(self, _former: Substance) -> None:
        # A value that was not given is the very object that the former gas holds.
        stated = [
            name for name, value in _former._asdict().items() if getattr(self, name) is not value
        ]
        shares = ["hydrogen"] + ["calorific_value"] * (self.calorific_value is not None)
        positive = [name for name in PROPERTIES if name not in ("hydrogen", "calorific_value")]
        check_numbers(self, "The gas", positive=positive, non_negative=shares)
        if self.isentropic_exponent <= 1:
            raise InputError("The gas needs an isentropic_exponent above 1, such as 1.3.")
        if self.hydrogen > 1:
            raise InputError(f"The gas has hydrogen = {self.hydrogen:g}. Give 0.2 for 20 %.")
        whole = _completed(_former, {name: getattr(self, name) for name in stated})
        _refuse_conflicts(whole)
        for name, value in whole._asdict().items():
            object.__setattr__(self, name, value)

    @classmethod
    def named(cls, name: str, hydrogen: float = 0.0, temperature: float = 283.15) -> "Gas":
        """A gas by its name, blended with a mole fraction of hydrogen.

        The names are "natural_gas", "h_gas", "l_gas", "biomethane", "methane" and "hydrogen".
        """
        if name not in mixtures.NAMED:
            raise unknown("gas", name, mixtures.NAMED)
        substance = mixtures.NAMED[name]
        gas = cls(temperature=temperature, _former=substance, **substance._asdict())
        if hydrogen and name == "hydrogen" and hydrogen != 1:
            raise InputError("A blend is named after its other gas. Name that, such as 'h_gas'.")
        if hydrogen:
            gas = replace(gas, hydrogen=hydrogen)
        # The exponent lies between hydrogen's 0.69 and methane's 0.87.
        warming = (gas.temperature / mixtures.TABLE_TEMPERATURE) ** 0.8
        return replace(gas, viscosity=gas.viscosity * warming)

    @property
    def specific_constant(self) -> float:
        """The specific gas constant in J/(kg·K)."""
        return 8314.462618 / self.molar_mass


def substance_of(gas: Gas) -> Substance:
    return Substance(*(getattr(gas, name) for name in Substance._fields))


# `replace` reads every argument off the old gas, and so tells the new one what it changed.
Gas._former = property(substance_of)  # pyright: ignore[reportAttributeAccessIssue]
PROPERTIES = tuple(each.name for each in fields(Gas))


def changed_gas(gas: Gas, changes: Mapping[str, Any]) -> Gas:
    """A file's gas with a user's changes: any fields of `Gas`, and a `name` for another gas.

    Unlike `replace`, this lets molar mass and norm density follow even a small change of the
    other. Convert norm volumes to mass with the gas that it returns.
    """
    changes = dict(changes)
    for key in changes:
        if key not in ("name", *PROPERTIES):
            raise unknown("property of the gas", key, ("name", *PROPERTIES))
    if "name" in changes:
        temperature = changes.get("temperature", gas.temperature)
        name = changes.pop("name")
        gas = Gas.named(name, changes.pop("hydrogen", 0.0), temperature)
        for key in {"molar_mass", "norm_density"} & set(changes):
            if abs(changes[key] / getattr(gas, key) - 1) > _DOUBTFUL:
                raise InputError(
                    f"The name {name!r} and {key} = {changes[key]:g} conflict: that gas has "
                    f"{getattr(gas, key):.4g}. Give only one of the two."
                )
    if ("molar_mass" in changes) != ("norm_density" in changes):
        with warnings.catch_warnings(action="ignore"):
            volume = norm_volume(replace(gas, **changes).hydrogen)
        if "molar_mass" in changes:
            changes["norm_density"] = changes["molar_mass"] / volume
        else:
            changes["molar_mass"] = changes["norm_density"] * volume
    return replace(gas, **changes)


def _mismatch(substance: Substance) -> float:
    """By what share the norm density differs from the one that the molar mass gives."""
    return abs(substance.norm_density * norm_volume(substance.hydrogen) / substance.molar_mass - 1)


def _completed(former: Substance, stated: dict[str, Any]) -> Substance:
    """The former substance with the stated values, and with whatever follows from them."""
    if stated.get("hydrogen", former.hydrogen) != former.hydrogen:
        former = mixtures.blend(mixtures.without_hydrogen(former), stated["hydrogen"])
    kept = former._replace(**stated)
    if (kept.molar_mass, kept.norm_density) == (former.molar_mass, former.norm_density):
        return kept
    weights = {"molar_mass", "norm_density"}
    mass = stated.get("molar_mass", kept.norm_density * norm_volume(kept.hydrogen))
    if not kept.hydrogen and LIGHTEST <= mass <= HEAVIEST and _mismatch(kept) <= _DOUBTFUL:
        # Still a natural gas, whose composition the molar mass does not tell.
        for name in weights - set(stated) if _mismatch(kept) > 0.01 else ():
            warnings.warn(
                f"The gas keeps {name} = {getattr(kept, name):g}, which is {_mismatch(kept):.0%} "
                "off. Give both molar_mass and norm_density; the first is 22.36 times the second.",
                stacklevel=4,
            )
        return kept
    if "hydrogen" not in stated:
        kept = _of_molar_mass(mass)._replace(**stated)
    volume = norm_volume(kept.hydrogen)
    mass = stated.get("molar_mass", kept.norm_density * volume)
    return kept._replace(molar_mass=mass, norm_density=stated.get("norm_density", mass / volume))


def _of_molar_mass(mass: float) -> Substance:
    """The likeliest gas: if it is light, methane with hydrogen."""
    if mass >= LIGHTEST:
        return NATURAL_GAS if mass <= HEAVIEST else NATURAL_GAS._replace(calorific_value=None)
    share = (METHANE.molar_mass - mass) / (METHANE.molar_mass - HYDROGEN.molar_mass)
    return HYDROGEN if share > 0.999 else mixtures.blend(METHANE, share)


def _refuse_conflicts(gas: Substance) -> None:
    def conflict(one: str, other: str, expected: str) -> InputError:
        return InputError(
            f"The gas has {one} = {getattr(gas, one):g} and {other} = {getattr(gas, other):g}, "
            f"which conflict: the first calls for {expected}. Give only one of the two."
        )

    if gas.molar_mass < 0.95 * HYDROGEN.molar_mass:
        raise InputError(
            f"A molar mass of {gas.molar_mass:g} is lighter than hydrogen's. Give molar_mass "
            "in kg/kmol, and norm_density in kg/m³."
        )
    if _mismatch(gas) > _DOUBTFUL:
        density = gas.molar_mass / norm_volume(gas.hydrogen)
        error = conflict("molar_mass", "norm_density", f"{density:.4g} kg/m³")
        if _mismatch(gas) > _CONFLICT:
            raise error
        warnings.warn(str(error), stacklevel=4)
    light, heavy = (
        gas.hydrogen * HYDROGEN.molar_mass + (1 - gas.hydrogen) * rest for rest in (LIGHTEST, 60.0)
    )
    if gas.hydrogen and not 0.98 * light <= gas.molar_mass <= 1.02 * heavy:
        raise conflict("hydrogen", "molar_mass", f"{light:.3g} to {heavy:.3g} kg/kmol")
    likely = _of_molar_mass(gas.molar_mass)
    for name in ("critical_temperature", "critical_pressure", "calorific_value"):
        # Twice leaves room for the effective critical point of hydrogen: 43.6 K and 20.5 bar.
        if gas.molar_mass < LIGHTEST and (getattr(gas, name) or 0) > 2 * getattr(likely, name):
            raise conflict("molar_mass", name, f"about {getattr(likely, name):.3g}")
