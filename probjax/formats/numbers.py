"""Numbers as spreadsheets and people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MINUS = dict.fromkeys(map(ord, "−–‐‑"), "-")


class Exact(str):
    """The text of a cell that held a number. No decimal mark applies to it."""

    __slots__ = ()


def _pattern(decimal: str) -> re.Pattern[str]:
    group = "," if decimal == "." else r"\."
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*)"
    return re.compile(rf"[-+]?(?=[.,]?\d){whole}(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?", re.ASCII)


_PLAIN = {mark: re.compile(rf"-?[0-9]{{1,20}}([{mark}][0-9]{{1,20}})?") for mark in ".,"}
_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def parse_number(text: str, decimal: str) -> float | None:
    """The finite number that `text` is with this decimal mark, or None."""
    if isinstance(text, Exact):
        return float(text)
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(decimal, "."))
    if not text.isascii():
        # Not NFKC throughout, which would make 10² into 102.
        text = "".join(
            char
            if char.isnumeric() and not char.isdecimal()
            else unicodedata.normalize("NFKC", char)
            for char in text.translate(_MINUS)
        )
    match = _PATTERNS[decimal].fullmatch(text) if len(text) < 100 else None
    if match is None:
        return None
    number = float(text.replace(match["group"] or " ", "").replace(decimal, "."))
    return number if math.isfinite(number) else None


def is_number(text: str) -> bool:
    return any(parse_number(text, decimal) is not None for decimal in ".,")


def is_ambiguous(text: str) -> bool:
    """Whether the value depends on the decimal mark, as that of 1.234 does."""
    if text[-4:-3] not in (".", ","):
        return False
    with_point, with_comma = parse_number(text, "."), parse_number(text, ",")
    return with_point is not None and with_comma is not None and with_point != with_comma


def evident_decimal(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    for text in texts:
        if "." not in text and "," not in text:
            continue
        possible = [decimal for decimal in ".," if parse_number(text, decimal) is not None]
        if len(possible) == 1:
            return possible[0]
    return None
