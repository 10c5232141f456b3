"""Results as versioned JSON, which can be read again, and as CSV for a spreadsheet."""

import csv
import dataclasses
import io
import json
import math
import re
import types
import typing
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from probjax.errors import InputError
from probjax.formats.text import FilePath, read_text
from probjax.formats.writing import check_writable, write_text
from probjax.studies.results.records import (
    AnyRecord,
    NominalState,
    Plain,
    RunRecord,
    SimulationRecord,
)

FORMAT = 1
# The first files of this format do not list the quantities that a map can show.
_MAPPED_UNLESS_SAID = ("pressure", "concentration", "age")

# A spreadsheet also starts a new cell at a semicolon or a tab, if that is its separator.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[=+\-@＝＋－＠])")

COLUMNS = ("quantity", "name", "hour", "value", "unit")
Row = tuple[str, str, float | None, Any, str]


def to_json(result: AnyRecord) -> str:
    """A simulation has its quantities at the top level. A number that does not exist is null."""
    fields = _plain(result)
    state = fields.pop("state")
    topics = {topic: state["detail_units"].get(topic, {}) for topic in state["details"]}
    state = {
        "status": state["status"],
        "hours": state["hours"],
        **state["values"],
        **state["totals"],
        "units": state["units"],
        "mapped": state["mapped"],
        **state["details"],
        **({"details": topics} if topics else {}),
    }
    if fields.get("audit", ()) is None:
        del fields["audit"]
    if isinstance(result, SimulationRecord):
        document = {"format": FORMAT, "command": "simulate", **state, **fields}
    else:
        document = {"format": FORMAT, "command": "run", **fields, "state": state}
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def to_csv(result: AnyRecord) -> str:
    """One value a row."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    writer.writerow(COLUMNS)
    writer.writerows(map(_cell, row) for row in rows(result))
    # Without the mark, Excel takes UTF-8 for its own code page.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def check_destination(path: FilePath) -> None:
    if Path(path).suffix.lower() not in (".json", ".csv"):
        raise InputError(f"{path} does not say which format to write. End it in .json or .csv.")
    check_writable(path)


def save(result: AnyRecord, path: FilePath) -> None:
    check_destination(path)
    write_text(path, to_csv(result) if Path(path).suffix.lower() == ".csv" else to_json(result))


def read(path: FilePath, kinds: Mapping[str, type]) -> Any:
    """`kinds` has the class to build for each command."""
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "too deep or too long")
        raise InputError(
            f"{path} is cut off, or is not JSON ({cause}). Save the result again."
        ) from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this probjax reads up to {FORMAT}. Update it."
        )
    try:
        if version != FORMAT or document["command"] not in kinds:
            raise KeyError("format")
        is_run = document["command"] == "run"
        state = document["state"] if is_run else document
        values = {quantity: state[quantity] for quantity in state["units"]}
        totals = {name: values.pop(name) for name in list(values) if isinstance(values[name], list)}
        mapped = [quantity for quantity in values if quantity in _MAPPED_UNLESS_SAID]
        topics = state.get("details", {})
        details = {
            "details": {topic: state[topic] for topic in topics},
            "detail_units": {topic: units for topic, units in topics.items() if units},
        }
        state = {"mapped": mapped} | state | {"values": values, "totals": totals} | details
        return _built(kinds[document["command"]], document | {"state": state})
    except (
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
        InputError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a result of probjax: {cause}. Save the result again."
        ) from None


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


_hints = cache(partial(typing.get_type_hints, include_extras=True))


def _built(kind: Any, value: Any) -> Any:
    """The inverse of `_plain`. Keys that a later version adds are passed over."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind == Plain:
        return value
    if origin is types.UnionType:
        return None if value is None else _built(arguments[0], value)
    if dataclasses.is_dataclass(kind):
        given = {
            name: _built(hint, value[name]) for name, hint in _hints(kind).items() if name in value
        }
        return typing.cast(type, kind)(**given)
    if origin is Mapping:
        return {key: _built(arguments[1], each) for key, each in value.items()}
    if origin is tuple and isinstance(value, list):
        return tuple(_built(arguments[0], each) for each in value)
    if kind is Any:
        return (
            [_built(float, each) for each in value]
            if isinstance(value, list)
            else _built(float, value)
        )
    if kind is float and (value is None or type(value) is int):
        return math.nan if value is None else float(value)
    if type(value) is not kind:
        raise TypeError(f"{repr(value)[:40]} is no {kind.__name__}")
    return value


def rows(result: AnyRecord) -> Iterator[Row]:
    if isinstance(result, RunRecord):
        yield from _run_rows(result)
    else:
        yield "status", "", None, result.state.status, ""
    yield from _state_rows(result.state)
    for warning in result.warnings:
        yield "warning", "", None, warning, ""
    provenance = result.provenance
    for name in ("seed", "estimator", "samples", "points", "precision"):
        if getattr(provenance, name) is not None:
            yield "sampling", name, None, getattr(provenance, name), ""
    yield "version", "format", None, FORMAT, ""
    yield from (("version", name, None, each, "") for name, each in provenance.versions.items())
    yield from (("input", name, None, each, "sha256") for name, each in provenance.inputs.items())


def _run_rows(result: RunRecord) -> Iterator[Row]:
    yield "status", "", None, result.status, ""
    if (asked := result.optimization) is not None:
        yield "level", "", None, asked.level, ""
        yield "objective", asked.objective, None, result.objective, asked.unit
        for variable in asked.variables:
            yield "decision", variable.name, None, result.decision[variable.name], variable.unit
    for part in ("verified", "estimate", "backtest"):
        for name, value in (_plain(getattr(result, part)) or {}).items():
            for each in value if isinstance(value, list) else [value]:
                yield part, name, None, each, ""
    for audited in result.audit or ():
        for name in ("value", "lower", "upper", "samples", "warns"):
            yield "audit", f"{audited.name}.{name}", None, getattr(audited, name), ""
    for limit in result.limits:
        name = f"{limit.quantity}.{limit.name}"
        yield f"{limit.side}_limit", name, limit.hour, limit.limit, limit.unit
        yield f"{limit.side}_risk", name, limit.hour, limit.risk, ""
    for cost in result.costs:
        level, unit = f"{cost.level:.10g}", asked.unit if asked else ""
        yield "cost_status", level, None, cost.status, ""
        yield "cost", level, None, cost.objective if cost.success else None, unit
        yield "cost_verified", level, None, cost.verified.value, ""
    for conflict in result.conflicts:
        name = f"{conflict.quantity}.{conflict.name}"
        for part in ("limit", "value", "shortfall"):
            value = getattr(conflict, part)
            yield f"{conflict.side}_conflict_{part}", name, None, value, conflict.unit
    yield from (("driver", driver.name, None, driver.share, "") for driver in result.drivers)


def _state_rows(state: NominalState) -> Iterator[Row]:
    for quantity, by_name in state.values.items():
        for name, value in by_name.items():
            timed = (
                zip(state.hours or (), value, strict=True)
                if isinstance(value, list)
                else [(None, value)]
            )
            yield from ((quantity, name, hour, each, state.units[quantity]) for hour, each in timed)
    for quantity, series in state.totals.items():
        timed = zip(state.hours or (), series, strict=True)
        yield from ((quantity, "", hour, each, state.units[quantity]) for hour, each in timed)
    for topic, data in state.details.items():
        units = state.detail_units.get(topic, {})
        for (name, *keys), value in _leaves(data) if isinstance(data, Mapping) else [([""], data)]:
            unit = units.get(keys[-1], "") if keys else ""
            for each in value if isinstance(value, list | tuple) else [value]:
                yield ".".join([topic, *keys]), name, None, each, unit


def _leaves(data: Mapping[str, Any]) -> Iterator[tuple[list[str], Any]]:
    for key, value in data.items():
        if isinstance(value, Mapping):
            yield from (([key, *keys], each) for keys, each in _leaves(value))
        else:
            yield [key], value


def _cell(value: Any) -> Any:
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else _plain(value)
