"""A result as pandas frames, in the units of its JSON."""

from dataclasses import asdict
from typing import Any

from probjax.errors import require, unknown
from probjax.studies.results import files
from probjax.studies.results.records import AnyRecord, RunRecord

_RECORDS = ("limits", "drivers", "audit", "conflicts", "costs")


def to_frame(result: AnyRecord, part: str | None) -> Any:
    pandas, state = require("pandas", "frames"), result.state
    if part is None:
        return pandas.DataFrame(list(files.rows(result)), columns=files.COLUMNS)
    if part in state.values:
        values = state.values[part]
        if any(isinstance(each, list) for each in values.values()):
            return pandas.DataFrame(values, pandas.Index(state.hours, name="hour"))
        return pandas.Series(values, dtype=float).rename_axis("name").to_frame(part)
    if part in state.totals:
        return pandas.DataFrame({part: state.totals[part]}, pandas.Index(state.hours, name="hour"))
    if part in state.details:
        return pandas.DataFrame.from_dict(state.details[part], orient="index")
    if isinstance(result, RunRecord) and part == "decision":
        variables = result.optimization.variables if result.optimization else ()
        rows = [asdict(each) | {"value": result.decision[each.name]} for each in variables]
        return pandas.DataFrame(rows, columns=["name", "value", "unit", "min", "max"]).set_index(
            "name"
        )
    if isinstance(result, RunRecord) and part in _RECORDS:
        return pandas.json_normalize([asdict(each) for each in getattr(result, part) or ()])
    of_run = ("decision", *_RECORDS) if isinstance(result, RunRecord) else ()
    raise unknown(
        "part of the result", part, (*state.values, *state.totals, *state.details, *of_run)
    )
