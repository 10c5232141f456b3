"""The units that tables and records may be in, each as (factor, offset) to probjax's own."""

import re

from probjax.errors import unknown
from probjax.formats.names import folded
from probjax.gas import Gas

Units = dict[str, tuple[float, float]]

LENGTH: Units = {"m": (1, 0), "km": (1e3, 0), "cm": (1e-2, 0), "mm": (1e-3, 0)}
PRESSURE: Units = {"bar": (1, 0), "bara": (1, 0), "barg": (1, 1.01325), "Pa": (1e-5, 0)}


def flow_units(gas: Gas) -> Units:
    """Volumes are at norm conditions."""
    return {
        "kg_per_s": (1, 0),
        "kg_per_hour": (1 / 3600, 0),
        "m_cube_per_s": (gas.norm_density, 0),
        "m_cube_per_hour": (gas.norm_density / 3600, 0),
        "1000m_cube_per_hour": (gas.norm_density / 3.6, 0),
    }


def conversion(unit: str, units: Units) -> tuple[float, float]:
    """The factor and offset of a unit, which may be spelled `m³/h` or `m_cube_per_hour`."""
    for name, pair in units.items():
        if _symbol(name) == _symbol(unit):
            return pair
    raise unknown("unit", unit, units)


def _symbol(unit: str) -> str:
    text = re.sub(r"[ _^]", "", folded(unit))
    for word, symbol in (("cube", "3"), ("per", "/"), ("hour", "h"), ("nm3", "m3")):
        text = text.replace(word, symbol)
    return text
