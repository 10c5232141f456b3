"""Matching the names that people type to the names that exist."""

import re
import unicodedata
from collections.abc import Iterable

from probjax.errors import InputError, unknown

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_AS_FLOAT = re.compile(r"[0-9]{1,15}\.0+|[0-9](\.[0-9]{1,15})?E\+[01][0-9]", re.IGNORECASE)


def folded(name: str) -> str:
    """A name without its letter case, its padding and its choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).translate(_INVISIBLE).casefold().split())


def keyword(name: str) -> str:
    """One of our own words, however it was typed: `Relative Std` is `relative_std`."""
    return re.sub(r"[ _-]+", "_", folded(name))


class Names:
    """A set of names, in which another spelling finds its name if only one fits."""

    def __init__(self, kind: str, names: Iterable[str]) -> None:
        self._kind = kind
        self._names = dict.fromkeys(names)
        self._by_folded: dict[str, list[str]] = {}
        for name in self._names:
            self._by_folded.setdefault(folded(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return name in self._names or self._fitting(name) is not None

    def find(self, name: str) -> str:
        """The name that is meant."""
        for exact in (name, name.strip()):
            if exact in self._names:
                return exact
        fitting = self._fitting(name)
        if not fitting:
            raise unknown(self._kind, name, self._names)
        if len(fitting) > 1:
            choices = " or ".join(map(repr, fitting))
            raise InputError(f"The {self._kind} {name!r} could be {choices}. Write it exactly.")
        return fitting[0]

    def _fitting(self, name: str) -> list[str] | None:
        fitting = self._by_folded.get(folded(name))
        # A program that took the name 4 for a number writes it as 4.0.
        if fitting is None and _AS_FLOAT.fullmatch(name) and float(name).is_integer():
            return self._by_folded.get(str(int(float(name))))
        return fitting
