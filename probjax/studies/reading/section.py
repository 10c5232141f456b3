"""Checked access to the tables of a study file."""

import copy
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from probjax.errors import InputError, unknown
from probjax.formats.names import Names, keyword
from probjax.formats.workbook import split_sheet
from probjax.gas.atmosphere import air_pressure
from probjax.studies.reading.measures import Measures

T = TypeVar("T")
REQUIRED: Any = object()

# Values by table and key: {"gas": {"friction": "colebrook"}}.
Keys = Mapping[str, Mapping[str, Any]]

# 1.234 in quotes could be a thousand times as much, so it is left out.
_QUOTED_NUMBER = re.compile(r"(?![-+]?[1-9]\d{0,2}\.\d{3}$)[-+]?\d+(\.\d+)?([eE][-+]?\d+)?")


@dataclass
class Source:
    """A study file, its format, and the files that it has named so far, by its names for them."""

    path: Path
    files: dict[str, Path] = field(default_factory=dict)
    format: int = 1
    measures: Measures = field(default_factory=Measures)
    _built: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, name: Hashable, build: Callable[[], T]) -> T:
        """What `build` gives, shared among the variants of a study that ask by the same `name`."""
        if name not in self._built:
            self._built[name] = build()
        return self._built[name]


class Section:
    """One table of a study. Every error names the file, the key and a remedy.

    A getter without a default requires its key. Keys and choices may have any letter case.
    """

    def __init__(
        self, values: dict[str, Any], keys: Iterable[str] | None, source: Source, place: str = ""
    ) -> None:
        self.source, self._place = source, place
        self._values: dict[str, Any] = {}
        known = None if keys is None else tuple(keys)
        for typed, value in values.items():
            key = keyword(typed)
            if known is not None and key not in known:
                raise self.error(None, str(unknown("key", typed, known)))
            if key in self._values:
                raise self.error(key, "This key is given twice. Keep one.")
            self._values[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def with_keys(self, keys: Keys) -> "Section":
        """The same, with these keys in its tables in place of any that it gives."""
        return self._merged(keys, lambda own, new: own | new)

    def with_defaults(self, keys: Keys) -> "Section":
        """The same, with these keys in its tables wherever it does not give them."""
        return self._merged(keys, lambda own, new: new | own)

    def _merged(self, keys: Keys, merge: Callable[[dict, dict], dict]) -> "Section":
        merged = copy.copy(self)
        merged._values = dict(self._values)
        for name, new in keys.items():
            own = self._get(name, dict, f"a table, under the heading [{self._name(name)}]", {})
            # A key stays as it was typed, for messages.
            typed = {keyword(key): key for key in own}
            merged._values[name] = merge(own, {typed.get(k, k): v for k, v in new.items()})
        return merged

    def error(self, key: str | None, message: str) -> InputError:
        """An error about one key, or about the whole table."""
        place = self._name(key) if key else self._place
        return InputError(f"{self.source.path}{', ' if place else ''}{place}: {message}")

    @contextmanager
    def about(self, key: str | None = None) -> Iterator[None]:
        """Make any `InputError` from the block name this key."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(str(self.source.path)):
                raise
            raise self.error(key, str(error)) from None

    def raw(self, key: str) -> Any:
        """The value as the file has it, or None: for a key that takes several types."""
        return self._values.get(key)

    def fingerprint(self, keys: Iterable[str] | None = None) -> str:
        """Equal for two variants of a study that agree in these keys of this table, or in all."""
        return repr((self._place, [(key, self.raw(key)) for key in keys or sorted(self._values)]))

    def table(self, key: str, keys: Iterable[str] | None) -> "Section":
        """A table that may hold `keys` and no others. An absent table is an empty one."""
        values = self._get(key, dict, f"a table, under the heading [{self._name(key)}]", {})
        return Section(values, keys, self.source, self._name(key))

    def tables(self, key: str, keys: Iterable[str] | None) -> list["Section"]:
        """A list of tables."""
        wanted = "a list of tables, such as [{ name = ... }]"
        rows = self._get(key, list, wanted, [])
        if not all(isinstance(row, dict) for row in rows):
            raise self._wrong(key, rows, wanted)
        return [
            Section(row, keys, self.source, f"{self._name(key)}[{number}]")
            for number, row in enumerate(rows, 1)
        ]

    def number(
        self,
        key: str,
        default: T = REQUIRED,
        *,
        least: float = -math.inf,
        most: float = math.inf,
        above: float = -math.inf,
        infinite: bool = False,
        unit: str = "",
        height: float = 0.0,
    ) -> float | T:
        """A number in `unit`, from `least` to `most`, and strictly `above` another.

        It may be written with another unit. A gauge pressure is against the air at `height`.
        """
        if key not in self:
            return self._default(key, default, "a number")
        number, is_gauge = self._measure(key, self._values[key], unit)
        number += air_pressure(height) if is_gauge else 0
        return self._checked(key, self._values[key], number, least, most, above, infinite, unit)

    def difference(self, key: str, default: float, unit: str) -> float:
        """The size of a change in `unit`. The air's pressure cancels in it."""
        if key not in self:
            return default
        value, measures = self._values[key], self.source.measures.for_differences()
        return self._checked(key, value, self._measure(key, value, unit, measures=measures)[0], 0)

    def pressures(self, key: str, heights: np.ndarray) -> np.ndarray:
        """One pressure, as the absolute one at each of several heights."""
        number, is_gauge = self._measure(key, self._values[key], "bar")
        found = number + is_gauge * air_pressure(heights)
        self._checked(key, self._values[key], float(found.min()), least=0, unit="bar")
        return found

    def integer(
        self, key: str, default: T = REQUIRED, *, least: int = 0, most: int = 2**31 - 1
    ) -> int | T:
        if key not in self:
            return self._default(key, default, "a whole number")
        value = self.number(key, least=least, most=most)
        if not value.is_integer():
            raise self._wrong(key, value, "a whole number")
        return int(value)

    def flag(self, key: str, default: bool = False) -> bool:
        value = self._values.get(key, default)
        if keyword(str(value)) not in ("true", "false"):
            raise self._wrong(key, value, "true or false")
        return keyword(str(value)) == "true"

    def text(self, key: str, default: T = REQUIRED) -> str | T:
        if key not in self:
            return self._default(key, default, "text in quotes")
        return self._get(key, str, "text in quotes").strip()

    def choice(self, key: str, choices: Iterable[str], default: T = REQUIRED) -> str | T:
        """One of `choices`, spelled as it is there."""
        by_keyword = {keyword(choice): choice for choice in choices}
        if key not in self:
            return self._default(key, default, f"one of {', '.join(by_keyword.values())}")
        if keyword(typed := self.text(key)) not in by_keyword:
            raise self.error(key, str(unknown("choice", typed, by_keyword.values())))
        return by_keyword[keyword(typed)]

    def names(self, key: str, known: Names | None) -> tuple[str, ...]:
        """A list of names, each once. An absent list is an empty one."""
        given = self._values.get(key, [])
        given = given if isinstance(given, list) else [given]
        if not all(type(name) in (str, int) for name in given):
            raise self._wrong(key, given, 'a list of names, such as ["a", "b"]')
        with self.about(key):
            found = (str(name) if known is None else known.find(str(name)) for name in given)
            return tuple(dict.fromkeys(found))

    def numbers(
        self,
        key: str,
        known: Names,
        *,
        least: float = -math.inf,
        above: float = -math.inf,
        infinite: bool = False,
        unit: str = "",
        height: Callable[[str], float] = lambda _: 0.0,
    ) -> dict[str, float]:
        """A table of `name = number`, read as by `number`. An absent table is an empty one."""
        table = self._get(key, dict, f"lines `name = number` under [{self._name(key)}]", {})
        found: dict[str, float] = {}
        had_bare = False
        for typed, value in _flattened(table):
            with self.about(key):
                name = known.find(typed)
            if name in found:
                raise self.error(key, f"{name!r} is given twice. Keep one.")
            place, is_bare = f"{key}.{name}", not isinstance(value, str)
            number, is_gauge = self._measure(place, value, unit, doubt=not had_bare)
            number += air_pressure(height(name)) if is_gauge else 0
            found[name] = self._checked(
                place, value, number, least, math.inf, above, infinite, unit
            )
            had_bare |= is_bare and number != 0
        return found

    def path(self, key: str) -> Path:
        """A file, a sheet or a folder, relative to the study. A file is listed among the inputs."""
        whole = self.text(key).replace("\\", "/")
        sheet = split_sheet(whole)[1]
        typed = whole if sheet is None else whole.removesuffix(f"#{sheet}")
        path = self.source.path.parent / typed
        try:
            found = bool(typed) and path.exists()
        except OSError:
            found = False
        if not found:
            raise self.error(key, f"There is no {path}. Paths are relative to the study file.")
        if path.is_file():
            self.source.files[typed] = path
        return self.source.path.parent / whole

    def _name(self, key: str) -> str:
        return f"{self._place}.{key}" if self._place else key

    def _wrong(self, key: str, value: Any, wanted: str) -> InputError:
        return self.error(key, f"The value is {repr(value)[:60]}. Give {wanted}.")

    def _default(self, key: str, default: T, wanted: str) -> T:
        if default is REQUIRED:
            raise self.error(key, f"This key is missing. Give {wanted}.")
        return default

    def _get(self, key: str, kind: type, wanted: str, default: Any = None) -> Any:
        value = self._values.get(key, default)
        if not isinstance(value, kind):
            raise self._wrong(key, value, wanted)
        return value

    def _measure(
        self, key: str, value: Any, unit: str, doubt: bool = True, measures: Measures | None = None
    ) -> tuple[float, bool]:
        """The number in `unit`, and whether it is a gauge pressure."""
        measures, place = measures or self.source.measures, f"{self.source.path}, {self._name(key)}"
        is_quoted = isinstance(value, str) and _QUOTED_NUMBER.fullmatch(value.strip())
        if type(value) in (int, float) or is_quoted:
            return measures.bare(float(str(value)), unit, place if doubt else None)
        with self.about(key):
            found = measures.with_unit(value, unit, place) if isinstance(value, str) else None
        if found is None:
            other = f', or one with its unit: "1.5 {unit}"' if unit else ""
            raise self._wrong(
                key, value, f"a number, with a decimal point and without quotes{other}"
            )
        return found

    def _checked(
        self,
        key: str,
        value: Any,
        number: float,
        least: float = -math.inf,
        most: float = math.inf,
        above: float = -math.inf,
        infinite: bool = False,
        unit: str = "",
    ) -> float:
        unit = f" {unit}{' absolute' * (unit == 'bar')}".rstrip()
        if math.isnan(number) or (math.isinf(number) and not infinite):
            raise self._wrong(key, value, "a finite number")
        if not least <= number <= most:
            span = (
                f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:.10g}"
            )
            raise self._wrong(key, value, f"a number {span}{unit}")
        if above > -math.inf and number <= above:
            raise self._wrong(key, value, f"a number above {above:g}{unit}")
        return number


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML takes the dot in an unquoted name for nesting."""
    for name, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
