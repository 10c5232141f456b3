"""A result's numbers in the units that its study was written in."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from probjax.display import number
from probjax.gas.atmosphere import air_pressure
from probjax.studies.results.layout import Layout
from probjax.studies.results.records import AnyRecord, NominalState, OwnUnit, RunRecord, Variable

_DIFFERENCES = ("drop", "loss", "difference")


class Setting(NamedTuple):
    """What it takes of a result, for the time before there is one."""

    own_units: Mapping[str, OwnUnit]
    network: Layout


class OwnUnits:
    """Each method gives a value with the symbol of its unit."""

    def __init__(self, result: AnyRecord | Setting) -> None:
        self._units = result.own_units
        self.pressure = self._units["bar"].symbol if "bar" in self._units else "bar"
        self._heights = {node.name: node.height for node in result.network.nodes}
        self._arcs = {arc.name: arc for arc in result.network.arcs}
        heights = set(self._heights.values())
        self._level = heights.pop() if len(heights) == 1 else None

    def of(
        self, value: Any, unit: str, quantity: str = "", name: str | None = None
    ) -> tuple[Any, str]:
        """A `quantity` at a node or arc. A pressure at no known height stays absolute."""
        own = self._units.get(unit)
        if own is None or not own.gauge or any(word in quantity for word in _DIFFERENCES):
            return self.difference(value, unit)
        if (height := self._height(quantity, name)) is None:
            return np.divide(value, own.factor), f"{own.symbol}a"
        # Limits are kept to eight decimals, which would show where the gauge pressure is 0.
        return np.subtract(value, round(air_pressure(height), 8)) / own.factor, f"{own.symbol}g"

    def of_state(self, state: NominalState, quantity: str) -> tuple[Mapping[str, Any], str]:
        values, unit = state.values[quantity], state.units[quantity]
        shown = {name: self.of(each, unit, quantity, name) for name, each in values.items()}
        symbols = {symbol for _, symbol in shown.values()}
        if unit not in self._units or len(symbols) != 1:
            return values, unit
        return {name: each.tolist() for name, (each, _) in shown.items()}, symbols.pop()

    def difference(self, value: Any, unit: str) -> tuple[Any, str]:
        own = self._units.get(unit)
        return (value, unit) if own is None else (np.divide(value, own.factor), own.symbol)

    def variable(self, variable: Variable, value: float) -> tuple[float, str]:
        return self.of(value, variable.unit, variable.kind, without_hour(variable.target))

    def objective(self, result: RunRecord, value: float) -> tuple[float, str]:
        asked = result.optimization
        assert asked is not None
        return self.cost(value, asked.objective, asked.unit, asked.variables)

    def cost(
        self, value: float, name: str, unit: str, variables: Sequence[Variable]
    ) -> tuple[float, str]:
        """A sum of pressures is the sum of their gauge values. A schedule is one term of a mean."""
        if unit != "bar":
            return self.difference(value, unit)
        terms = {
            without_hour(each.name) if name.startswith("mean ") else each.name: each
            for each in variables
            if each.kind == "pressure" or not name.endswith("entry pressure")
        }
        vacuums = [(each.weight, *self.variable(each, 0.0)) for each in terms.values()]
        if len({symbol for *_, symbol in vacuums}) != 1:
            return value, unit
        offset = sum(weight * vacuum for weight, vacuum, _ in vacuums)
        return self.difference(value, unit)[0] + offset, vacuums[0][2]

    def _height(self, quantity: str, name: str | None) -> float | None:
        if (arc := self._arcs.get(name or "")) is not None:
            if quantity.startswith(("inlet_", "start_")):
                name = arc.start
            elif quantity.startswith(("outlet_", "end_")):
                name = arc.end
        return self._heights.get(name or "", self._level)


def without_hour(target: str) -> str:
    """The node or arc of one step of a schedule, such as `plant.h06`."""
    return re.sub(r"\.h\d[\d.]*$", "", target)


def amount(value: float, symbol: str, digits: int = 6) -> str:
    return f"{number(value, digits)} {symbol}".rstrip()
