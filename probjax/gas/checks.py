"""Checks of the numbers in frozen records."""

import math
from collections.abc import Iterable
from typing import Any

from probjax.errors import InputError


def check_numbers(
    owner: Any,
    label: str,
    positive: Iterable[str] = (),
    non_negative: Iterable[str] = (),
    finite: Iterable[str] = (),
    limits: Iterable[str] = (),
) -> None:
    """Check the named fields of a frozen record, and store them as plain floats."""
    rules = (
        (positive, "a positive number", lambda value: 0 < value < math.inf),
        (non_negative, "a number that is not negative", lambda value: 0 <= value < math.inf),
        (finite, "a finite number", math.isfinite),
        (limits, "a number", lambda value: not math.isnan(value)),
    )
    for names, wanted, holds in rules:
        for name in names:
            given: Any = getattr(owner, name)
            if given is None and owner.__dataclass_fields__[name].default is None:
                continue
            try:
                value = float(math.nan if given is None else given)
            except (TypeError, ValueError):
                value = math.nan
            if not holds(value):
                raise InputError(f"{label} has {name} = {given!r}. Give {wanted}.")
            object.__setattr__(owner, name, value)


def check_order(label: str, quantity: str, lower: float, upper: float) -> None:
    if lower > upper:
        raise InputError(
            f"{label} has crossed limits: {quantity}_min {lower:g} is above "
            f"{quantity}_max {upper:g}. Swap or widen them."
        )
