"""The tables, the fluid and the pump curves of a pandapipes network, as an object or as JSON.

A file is read as plain data: the modules and classes that it names are never imported.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from probjax.errors import InputError, unknown
from probjax.formats.text import read_text
from probjax.gas import Gas

Table = dict[Any, dict[str, Any]]  # Rows by index, without their blank cells.

_NORM_PRESSURE, _NORM_TEMPERATURE = 1.01325, 273.15


@dataclass(frozen=True)
class _Linear:
    offset: float
    slope: float

    def __call__(self, pressure: Any) -> Any:
        return self.offset + self.slope * pressure


def load_file(path: Path) -> Mapping[str, Any]:
    net = unwrap(json.loads(read_text(path)))
    if not isinstance(net, dict) or "junction" not in net:
        raise InputError("There are no junctions. Give a file from pandapipes.to_json.")
    return net


def unwrap(value: Any) -> Any:
    """The data inside pandapipes' wrappers, which may hold JSON in a string."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    inner = value["_object"]
    return json.loads(inner) if isinstance(inner, str) and inner[:1] in ("{", "[") else inner


def read_table(net: Mapping[str, Any], name: str) -> Table:
    table = net.get(name)
    if table is not None and hasattr(table, "columns"):
        table = table.to_dict("split")
    elif isinstance(table, dict) and table.get("_class") == "DataFrame":
        table = unwrap(table)
    else:
        return {}
    return {
        index: {key: x for key, x in zip(table["columns"], row, strict=True) if not _is_blank(x)}
        for index, row in zip(table["index"], table["data"], strict=True)
    }


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float | str) and str(value) in ("nan", ""))


def in_service(table: Table) -> Table:
    return {index: row for index, row in table.items() if row.get("in_service", True)}


def _property(fluid: Any, name: str, at: float) -> float:
    if not isinstance(fluid, dict):
        return float(np.ravel(fluid.get_property(name, at))[0])
    data = {key: unwrap(x) for key, x in unwrap(fluid["all_properties"][name]).items()}
    if "value" in data:
        return float(data["value"])
    if "slope" in data:
        return float(data["offset"]) + float(data["slope"]) * at
    if "t_sutherland" in data:
        eta, reference, offset = (float(data[key]) for key in ("eta0", "t0", "t_sutherland"))
        return eta * (reference + offset) / (at + offset) * (at / reference) ** 1.5
    if "x" not in data:
        raise InputError(f"The fluid's {name} is not a constant, a line or a table. Make it one.")
    x, y = np.array(sorted(zip(*(map(unwrap, data[key]) for key in "xy"), strict=True)), float).T
    i = int(np.clip(np.searchsorted(x, at), 1, len(x) - 1))
    return float(y[i - 1] + (y[i] - y[i - 1]) * (at - x[i - 1]) / (x[i] - x[i - 1]))


def read_gas(net: Mapping[str, Any], temperature: float) -> tuple[Gas, float | _Linear]:
    """The gas, and its compressibility."""
    fluid = unwrap(net.get("fluid"))
    if not fluid or not (fluid["is_gas"] if isinstance(fluid, dict) else fluid.is_gas):
        raise InputError("Its fluid is not a gas. Give a network with a gas, such as 'hgas'.")
    density = _property(fluid, "density", _NORM_TEMPERATURE)
    gas = Gas(
        # pandapipes takes the density at any pressure from the norm density.
        molar_mass=8314.462618 * density * _NORM_TEMPERATURE / (_NORM_PRESSURE * 1e5),
        temperature=temperature,
        norm_density=density,
        viscosity=_property(fluid, "viscosity", temperature),
    )
    offset, middle, high = (_property(fluid, "compressibility", p) for p in (0.0, 40.0, 80.0))
    if abs(offset + high - 2 * middle) > 1e-9:
        raise InputError("The fluid's compressibility is not linear in pressure. Make it so.")
    return gas, offset if high == offset else _Linear(offset, (high - offset) / 80)


def pump_curve(net: Mapping[str, Any], name: str) -> list[float]:
    """The lift in bar as a polynomial in m³/s, the constant first."""
    pumps = unwrap(unwrap(net.get("std_types") or net.get("std_type") or {}).get("pump", {}))
    if name not in pumps:
        raise unknown("pump type", name, pumps)
    pump = unwrap(pumps[name])
    hourly = unwrap(pump["reg_par"]) if isinstance(pump, dict) else pump.reg_par
    return [float(unwrap(each)) * 3600**power for power, each in enumerate(hourly[::-1])]
