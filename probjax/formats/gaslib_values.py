"""Numbers in GasLib's XML, with the units and the defaults of its schema."""

import math
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from xml.etree.ElementTree import Element

from probjax.errors import InputError, listed, unknown
from probjax.gas.atmosphere import air_pressure

# Each unit is (factor, offset). The first of a table is the schema's default.
Units = dict[str, tuple[float, float]]
LENGTH: Units = {"m": (1, 0), "meter": (1, 0), "km": (1e3, 0), "cm": (1e-2, 0), "mm": (1e-3, 0)}
PRESSURE_DIFFERENCE: Units = {"bar": (1, 0), "Pa": (1e-5, 0)}
TEMPERATURE: Units = {"K": (1, 0), "Celsius": (1, 273.15), "Fahrenheit": (5 / 9, 459.67 * 5 / 9)}
POWER: Units = {"kW": (1, 0), "MW": (1e3, 0), "W": (1e-3, 0), "mW": (1e-6, 0)}
PURE: Units = {"": (1, 0)}
GAS_TAGS = (
    *("molarMass", "gasTemperature", "normDensity", "calorificValue"),
    *("pseudocriticalPressure", "pseudocriticalTemperature"),
    *(f"coefficient-{letter}-heatCapacity" for letter in "ABC"),
)


def only(unit: str) -> Units:
    return {unit: (1, 0)}


def pressure_units(height: float) -> Units:
    return {"barg": (1, air_pressure(height)), "bar": (1, 0), "Pa": (1e-5, 0)}


def flow_units(norm_density: float, default: str = "1000m_cube_per_hour") -> Units:
    units: Units = {
        "1000m_cube_per_hour": (norm_density / 3.6, 0),
        "m_cube_per_hour": (norm_density / 3600, 0),
        "m_cube_per_s": (norm_density, 0),
        "kg_per_s": (1, 0),
    }
    return {default: units[default]} | units


@contextmanager
def reading(place: object) -> Iterator[None]:
    if isinstance(place, Element):
        place = f"{place.tag} {place.get('id')!r}"
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def attribute(element: Element, name: str) -> str:
    value = element.get(name, "").strip()
    if not value:
        label = f" {element.get('id')!r}" if element.get("id") else ""
        raise InputError(f"<{element.tag}>{label} has no attribute '{name}'. Add it.")
    return value


def flag(element: Element, name: str, default: bool) -> bool:
    text = element.get(name, str(default)).lower()
    if text not in ("0", "1", "false", "true"):
        raise unknown(f"value of '{name}':", text, ("0", "1", "false", "true"))
    return text in ("1", "true")


def convert(element: Element, units: Units) -> float:
    text = attribute(element, "value")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"<{element.tag}> has the value {text!r}. Write a number such as 12.5.")
    unit = element.get("unit", "").strip() or next(iter(units))
    # The exact spelling goes first, since MW is not mW.
    for name in [unit] * (unit in units) + [k for k in units if k.lower() == unit.lower()]:
        factor, offset = units[name]
        return value * factor + offset
    raise unknown(f"unit of <{element.tag}>:", unit, units)


def quantity(parent: Element, tag: str, units: Units, default: float | None = None) -> float:
    with reading(parent):
        element = parent.find(tag)
        if element is not None:
            return convert(element, units)
        if default is None:
            raise InputError(f"<{tag}> is missing. Add it.")
        return default


def warn_of_unread(path: object, parents: Iterable[Element], known: Collection[str]) -> None:
    """Name every child that is neither read nor known to be without effect."""
    unread: dict[str, dict[str, None]] = {}
    for parent in parents:
        for child in parent:
            if child.tag not in known:
                unread.setdefault(child.tag, {})[parent.get("id", parent.tag)] = None
    for tag, owners in unread.items():
        warnings.warn(f"{path}: <{tag}> of {listed(owners)} is not used.", stacklevel=3)
