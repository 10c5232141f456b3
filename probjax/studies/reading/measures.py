"""Numbers with units in a study: `exit_min = "22 mbarg"`."""

import math
import re
import warnings
from dataclasses import dataclass, field, replace

from probjax.errors import InputError
from probjax.formats.assumed import check_calorific_value, is_gauge
from probjax.formats.units import Unit, parse_unit, split_unit
from probjax.gas import Gas
from probjax.studies.results.records import OwnUnit

_PLAIN = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?")
# The units in which a result can answer.
_SHOWN = ("bar", "kg/s", "m/s")


@dataclass
class Measures:
    """What it takes to read a study's units, and which of them its author uses.

    Attributes:
        gas: For volumes and energies.
        gauge: The key of that name, for pressures whose unit does not say.
        of_tables: By probjax's unit, the one in the network's tables.
        shown: Likewise, the one to answer in: that of the tables, or the first in the study.
    """

    gas: Gas | None = None
    gauge: bool | None = None
    of_tables: dict[str, Unit] = field(default_factory=dict)
    shown: dict[str, Unit] = field(default_factory=dict)

    @property
    def own_units(self) -> dict[str, OwnUnit]:
        """Those to answer in, as a result keeps them."""
        return {
            own: OwnUnit(unit.symbol, float(unit.factor), bool(unit.gauge))
            for own, unit in self.shown.items()
            if unit.factor != 1 or unit.gauge
        }

    def for_differences(self) -> "Measures":
        """Nothing is gauge there, and the units to answer in stay as they are."""
        theirs = {own: unit._replace(gauge=None) for own, unit in self.of_tables.items()}
        return replace(self, gauge=False, of_tables=theirs, shown={})

    def with_unit(self, text: str, own: str, place: str) -> tuple[float, bool] | None:
        """The number in the unit `own`, and whether it is gauge. None if the text is no measure."""
        if (parts := split_unit(text)) is None:
            return None
        if not _PLAIN.fullmatch(parts[0]):
            raise InputError(
                f"The value is {text!r}. Write its number with a decimal point, and no thousands "
                "separator."
            )
        if not own and parts[1] != "%":
            raise InputError(
                f"The value is {text!r}, but this key takes no unit. Convert it to the unit that "
                "the manual gives for the key."
            )
        unit = parse_unit(parts[1], own, self.gas)
        number = float(parts[0]) * unit.factor + unit.offset
        check_calorific_value(unit, self.gas or Gas())
        if own == "bar" and unit.gauge is None:
            unit = unit._replace(gauge=self._is_gauge(number, unit, f"{place}: {text!r}"))
        if own in _SHOWN:
            self.shown.setdefault(own, unit)
        return number, bool(unit.gauge)

    def bare(self, number: float, own: str, place: str | None) -> tuple[float, bool]:
        """The same for a number alone. With a `place`, one that may be a slip is pointed out."""
        gauge, theirs = own == "bar" and bool(self.gauge), self.of_tables.get(own)
        differs = theirs is not None and (theirs.factor != 1 or bool(theirs.gauge) != gauge)
        if theirs and differs and place and number and math.isfinite(number):
            ours = own + ("g" if gauge else "a") * (own == "bar")
            warnings.warn(
                f"{place}: {number:g} has no unit, so it is in {ours}, though the tables are in "
                f'{theirs.marked}. Write "{number:g} {theirs.marked}" or "{number:g} {ours}".',
                stacklevel=2,
            )
        return number, gauge

    def _is_gauge(self, bar: float, unit: Unit, where: str) -> bool:
        if self.gauge is not None:
            return self.gauge
        theirs = self.of_tables.get("bar")
        if theirs is not None and theirs.symbol == unit.symbol:
            return bool(theirs.gauge)
        return is_gauge([bar], unit, where, is_doubted=bool(theirs and theirs.gauge))
