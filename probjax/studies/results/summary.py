"""A result as tables, for a terminal, a notebook or a report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from probjax.display import Block, Table, first, more, number
from probjax.studies.results.records import (
    AnyRecord,
    Audited,
    Limit,
    NominalState,
    RunRecord,
    SimulationRecord,
    Variable,
    Verified,
)

_MOST_VALUES = 60
_ELSEWHERE = ", in the JSON or CSV result"

_STATUSES = {
    "infeasible": "no decision was found that reaches the level. Check that a variable acts on "
    "the limits that fail most; else widen the bounds or the limits, or lower the level",
    "max_steps": "the steps ran out. Raise max_steps in [optimize]",
    "stalled": "no step helps, yet this is no optimum. Try more samples, or another start",
}


def summary(result: AnyRecord) -> Iterator[Block]:
    """All but the warnings."""
    if isinstance(result, SimulationRecord):
        yield from _state(result.state)
        return
    if result.optimization is not None:
        yield status(result)
        yield decision(result)
    if result.conflicts:
        yield conflicts(result, 12)
    yield figures(result)
    if result.audit:
        yield audit(result)
    yield limits(result, 8)
    if result.drivers:
        yield drivers(result, 5)
    yield from details(result.state, 12)


def rounded(verified: Verified | Audited) -> tuple[str, ...]:
    """The probability and its interval, rounded outwards, with digits enough to show its width."""
    digits = max(4, 1 - math.floor(math.log10(max(verified.upper - verified.lower, 1e-12))))
    ends = np.floor(verified.lower * 10**digits), np.ceil(verified.upper * 10**digits)
    return tuple(f"{each:.{digits}f}" for each in (verified.value, *np.divide(ends, 10**digits)))


def status(result: RunRecord) -> str:
    assert result.optimization is not None
    cause = _STATUSES.get(result.status)
    ending = f": {cause}." if cause else f", after {result.optimization.steps} steps"
    return f"Status: {result.status}{ending}"


def decision(result: RunRecord) -> Table:
    assert result.optimization is not None
    rows = [_variable(each, result.decision[each.name]) for each in result.optimization.variables]
    title = "Decision" if result.success else "Last decision reached"
    return Table((title, "value", "", ""), rows, "<><<")


def figures(result: RunRecord) -> Table:
    asked, verified, rows = result.optimization, result.verified, []
    if asked is not None and result.objective is not None:
        goal = f"{'greatest' if asked.maximize else 'least'} {asked.objective}"
        amount = f"{number(result.objective)} {asked.unit}".rstrip()
        rows += [("Objective", f"{amount} ({goal})"), ("Level", f"{asked.level:.10g}")]
    value, lower, upper = rounded(verified)
    kind = "fresh weighted" if result.provenance.estimator == "importance" else "fresh"
    interval = f"95 % interval {lower} to {upper}, on {verified.samples:,} {kind} samples"
    rows.append(("Verified probability", f"{value} ({interval})"))
    if (estimate := result.estimate) is not None:
        error = f"standard error {estimate.stderr:.1g}, {result.provenance.estimator}"
        rows.append(("Estimate", f"{estimate.value:.7g} ({error})"))
    if (backtest := result.backtest) is not None:
        held = f"held on {backtest.held:,} of {backtest.rows:,} recorded rows"
        rows.append(("Backtest", f"{held} ({100 * backtest.value:.1f} %)"))
    return Table(None, rows, "<<")


def audit(result: RunRecord) -> Table:
    rows = []
    for each in result.audit or ():
        value, lower, upper = rounded(each)
        verdict = "WARNING" if each.warns else "ok"
        rows.append((each.name, value, f"{lower} to {upper}", verdict, each.assumption))
    return Table(("Audit", "holds", "95 % interval", "", ""), rows, "<>><<")


def limits(result: RunRecord, most: int) -> Table:
    optimised = result.optimization is not None
    shown = [limit for limit in result.limits if limit.risk or limit.binding]
    shown.sort(key=lambda limit: not (optimised and limit.binding and limit.risk))
    title = "Limits that fail most" if any(limit.risk for limit in shown) else "Closest limits"
    rows = [_limit(limit, optimised) for limit in shown or result.limits[:3]]
    return Table((title, "limit", "median", "fails", ""), first(rows, most, _ELSEWHERE), "<>>><")


def conflicts(result: RunRecord, most: int) -> Table:
    rows = [
        (
            f"{each.quantity.replace('_', ' ')} at {each.name}",
            f"{'>=' if each.side == 'lower' else '<='} {number(each.limit)} {each.unit}",
            number(each.value),
            number(each.shortfall, 4),
        )
        for each in result.conflicts
    ]
    header = ("Limits that cannot be met together", "limit", "value", "short by")
    return Table(header, first(rows, most, _ELSEWHERE), "<>>>")


def details(state: NominalState, most: int) -> Iterator[Table]:
    """A table for each topic, with a row for each name."""
    for topic, data in state.details.items():
        named = data if isinstance(data, Mapping) else {"": data}
        records = {k: v if isinstance(v, Mapping) else {"": v} for k, v in named.items()}
        keys = list(dict.fromkeys(key for record in records.values() for key in record))
        units = state.detail_units.get(topic, {})
        header = [f"{key} ({units[key]})" if units.get(key) else key for key in keys]
        rows = [(name, *(_detail(each.get(key)) for key in keys)) for name, each in records.items()]
        if rows:
            title = topic.replace("_", " ").capitalize()
            yield Table((title, *header), first(rows, most, _ELSEWHERE), "<" + ">" * len(keys))


def _detail(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_detail, value))
    return number(value, 5) if value is None or isinstance(value, float) else str(value)


def drivers(result: RunRecord, most: int) -> Table:
    rows = [
        (driver.name, f"{100 * driver.share:.1f} %", f"{driver.shift:+.2f} std")
        for driver in result.drivers[:most]
    ]
    return Table(("What drives the risk", "share", "in the worst samples"), rows, "<>>")


def _variable(variable: Variable, value: float) -> tuple[str, ...]:
    near, note = 1e-6 * (variable.max - variable.min), ""
    if value <= variable.min + near:
        note = "at its min"
    elif value >= variable.max - near:
        note = "at its max"
    return variable.name, number(value), variable.unit, note


def _limit(limit: Limit, optimised: bool) -> tuple[str, ...]:
    when = "" if limit.hour is None else f", hour {limit.hour:g}"
    return (
        f"{limit.quantity.replace('_', ' ')} at {limit.name}{when}",
        f"{'>=' if limit.side == 'lower' else '<='} {number(limit.limit)} {limit.unit}",
        number(limit.quantiles[1]),
        f"{100 * limit.risk:.3g} %",
        "binds" if limit.binding and optimised else "",
    )


def _state(state: NominalState) -> Iterator[Block]:
    if state.status != "ok":
        yield f"There is no state: {state.status.replace('_', ' ')}."
        return
    for quantity, values in state.values.items():
        if values:
            yield _quantity(quantity.capitalize(), values, state.units[quantity], state.hours)
    yield from details(state, _MOST_VALUES)


def _quantity(
    title: str, values: Mapping[str, Any], unit: str, hours: Sequence[float] | None
) -> Table:
    """All values or, of many, the lowest and the highest."""
    header, shown = (title, unit), {name: (value,) for name, value in values.items()}
    if hours is not None and isinstance(next(iter(values.values())), list):
        header = (f"{title} ({unit})", "min", "mean", "max", f"hour {hours[-1]:g}")
        shown = {name: (min(v), np.mean(v), max(v), v[-1]) for name, v in values.items()}
    names, left_out = list(shown), len(shown) - 20 if len(shown) > _MOST_VALUES else 0
    if left_out:
        names.sort(key=shown.__getitem__)
        names = names[:10] + names[-10:]
    rows = [(name, *(f"{round(each, 4) + 0:.4f}" for each in shown[name])) for name in names]
    gap = more(left_out, _ELSEWHERE)
    return Table(header, [*rows[:10], *gap, *rows[10:]], "<" + ">" * (len(header) - 1))
