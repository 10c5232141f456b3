"""What a unit leaves unsaid: whether a pressure is gauge, and how much gas a kilowatt is."""

import warnings
from collections.abc import Sequence

from probjax.formats.units import Unit
from probjax.gas import Gas
from probjax.gas.mixtures import NATURAL_GAS

# bar. Up to here grids are nearly always quoted as gauge, and the air is over 5 % of the pressure.
USUALLY_GAUGE = 20.0
# bar. No gas grid runs on half a vacuum.
_SURELY_GAUGE = 0.5


def is_gauge(values: Sequence[float], unit: Unit, where: str, *, is_doubted: bool = False) -> bool:
    """Settle pressures (in bar) whose unit does not say. Where it may be wrong, this warns."""
    positive = [value for value in values if value > 0]
    if not positive:
        return False
    # Numbers in bar and Pa are absolute by the manual, whatever their size.
    is_fixed = unit.symbol in ("bar", "Pa")
    gauge = not is_fixed and min(positive) < 1
    if gauge and max(positive) < _SURELY_GAUGE:
        return True
    if is_doubted or not is_fixed or max(positive) <= USUALLY_GAUGE:
        warnings.warn(
            f"{where} does not say whether it is gauge or absolute, and was read as "
            f"{'gauge' if gauge else 'absolute'}. Write {unit.symbol}g or {unit.symbol}a, or "
            "settle it for all with gauge = true or gauge = false.",
            stacklevel=3,
        )
    return gauge


def check_calorific_value(unit: Unit, gas: Gas) -> None:
    # A value that was given is another object, even if it is equal.
    if unit.needs_calorific_value and gas.calorific_value is NATURAL_GAS.calorific_value:
        warnings.warn(
            f"Flows in {unit.symbol} were converted with the gross calorific value of a typical "
            f"natural gas, {gas.calorific_value:g} MJ/m³. Give your own as calorific_value in the "
            "study's [gas.properties].",
            stacklevel=3,
        )
