"""The keys that only a study in time has, and the stationary study that is left without them."""

from collections.abc import Iterator
from typing import Any

from probjax.formats.names import keyword
from probjax.studies.gas.settings import UNITS
from probjax.studies.reading.section import Section

TIME = (
    *("hours", "profile", "repeat", "decimal", "start"),
    *("step_seconds", "cell_length", "report_minutes"),
)
UNCERTAINTY = ("correlation_hours",)
OPTIMIZE = ("keep_line_pack",)
VARIABLE = ("every_hours", "max_change_per_hour")
FIXED_KINDS = ("roughness", "resistance")  # Settings that cannot change in time.


def written_pairs(table: Section) -> Iterator[tuple[str, str, list[Any]]]:
    """The kind, the name as typed, and the [hour, value] pairs of each setting that has some."""
    for kind in UNITS:
        for name, given in _flattened(table.raw(kind)).items():
            if not isinstance(given, list):
                continue
            if kind in FIXED_KINDS:
                raise table.error(f"{kind}.{name}", "This cannot change in time. Give one number.")
            if not given or not all(isinstance(pair, list) and len(pair) == 2 for pair in given):
                raise table.error(
                    f"{kind}.{name}", "Give a number, or [hour, value] pairs: [[0, 1.1], [6, 1.2]]."
                )
            yield kind, name, given


def at_hour_zero(study: Section) -> Section:
    """The study without time, in which each setting has its first value."""
    table = study.table("gas", None)
    gas = _without(study.raw("gas"), ("time",))
    typed = {keyword(key): key for key in gas}
    for kind, name, pairs in written_pairs(table):
        gas[typed[kind]] = _flattened(gas[typed[kind]]) | {name: pairs[0][1]}
    values = {key: study.raw(key) for key in ("encoding", "limits") if key in study} | {"gas": gas}
    if "uncertainty" in study:
        values["uncertainty"] = _without(study.raw("uncertainty"), UNCERTAINTY)
    if "optimize" in study:
        values["optimize"] = {
            key: [_without(row, VARIABLE) for row in value] if isinstance(value, list) else value
            for key, value in _without(study.raw("optimize"), OPTIMIZE).items()
        }
    return Section(values, None, study.source)


def _without(table: Any, keys: tuple[str, ...]) -> Any:
    if not isinstance(table, dict):
        return table  # Its reader says what is wrong with it.
    return {key: value for key, value in table.items() if keyword(key) not in keys}


def _flattened(table: Any, prefix: str = "") -> dict[str, Any]:
    """TOML takes the dot in an unquoted name for nesting."""
    found = {}
    for name, value in table.items() if isinstance(table, dict) else ():
        is_nested = isinstance(value, dict) and value
        found |= _flattened(value, f"{prefix}{name}.") if is_nested else {prefix + name: value}
    return found
