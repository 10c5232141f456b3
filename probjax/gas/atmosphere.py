"""The air that gauge pressures are measured against."""

from typing import Any

from probjax.errors import InputError

SEA_LEVEL = 1.01325  # bar
_TROPOPAUSE = 11_000.0  # m, where the formula ends.


def air_pressure(height: Any) -> Any:
    """The standard atmosphere in bar, at a height in metres or at an array of heights.

    An absolute pressure is the gauge pressure plus this.
    """
    if isinstance(height, int | float) and abs(height) > _TROPOPAUSE:
        raise InputError(f"A height of {height:g} m has no air pressure. Give heights in metres.")
    return SEA_LEVEL * (1 - 0.0065 * height / 288.15) ** 5.255
