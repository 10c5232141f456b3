"""A result as text, for a terminal or a notebook."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from probjax.studies.result import (
    Limit,
    Optimization,
    Result,
    Simulation,
    State,
    Variable,
    Verified,
)

_MOST_LIMITS, _MOST_DRIVERS, _MOST_VALUES = 8, 5, 60

_STATUSES = {
    "infeasible": "no decision was found that reaches the level. Widen the bounds or the limits, "
    "or lower the level",
    "max_steps": "the steps ran out. Raise max_steps in [optimize]",
    "stalled": "no step helps, yet this is no optimum. Try more samples, or another start",
}


def summary(result: Result | Simulation) -> str:
    """All but the warnings."""
    blocks = _run(result) if isinstance(result, Result) else _state(result.state)
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks)


def printable(text: str) -> str:
    """Text from a user's file must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def rounded(verified: Verified) -> tuple[str, ...]:
    """The probability and its interval, rounded outwards, with digits enough to show its width."""
    digits = max(4, 1 - math.floor(math.log10(max(verified.upper - verified.lower, 1e-12))))
    ends = np.floor(verified.lower * 10**digits), np.ceil(verified.upper * 10**digits)
    return tuple(f"{each:.{digits}f}" for each in (verified.value, *np.divide(ends, 10**digits)))


def _run(result: Result) -> Iterator[list[str]]:
    asked = result.optimization
    if asked is not None:
        cause = _STATUSES.get(result.status)
        yield [
            f"Status: {result.status}"
            + (f": {cause}." if cause else f", after {asked.steps} steps")
        ]
        rows = [_variable(each, result.decision[each.name]) for each in asked.variables]
        title = "Decision" if result.success else "Last decision reached"
        yield _table((title, "value", "", ""), rows, "<><<")
    yield _table(None, list(_figures(result, asked)), "<<")
    shown = [limit for limit in result.limits if limit.risk or limit.binding]
    shown.sort(key=lambda limit: asked is None or not (limit.binding and limit.risk))
    title = "Limits that fail most" if any(limit.risk for limit in shown) else "Closest limits"
    rows = [
        _limit(limit, asked is not None) for limit in (shown or result.limits[:3])[:_MOST_LIMITS]
    ]
    lines = _table((title, "limit", "median", "fails", ""), rows, "<>>><")
    yield lines + _more(len(shown) - _MOST_LIMITS)
    if result.drivers:
        rows = [
            (driver.name, f"{100 * driver.share:.1f} %", f"{driver.shift:+.2f} std")
            for driver in result.drivers[:_MOST_DRIVERS]
        ]
        yield _table(("What drives the risk", "share", "in the worst samples"), rows, "<>>")


def _variable(variable: Variable, value: float) -> tuple[str, ...]:
    near = 1e-6 * (variable.max - variable.min)
    at_bound = (
        "at its min"
        if value <= variable.min + near
        else "at its max"
        if value >= variable.max - near
        else ""
    )
    return variable.name, _number(value), variable.unit, at_bound


def _figures(result: Result, asked: Optimization | None) -> Iterator[tuple[str, str]]:
    verified = result.verified
    if asked is not None and result.objective is not None:
        goal = f"{'greatest' if asked.maximize else 'least'} {asked.objective}"
        yield "Objective", f"{_number(result.objective)} {asked.unit}".rstrip() + f" ({goal})"
        yield "Level", f"{asked.level:.10g}"
    value, lower, upper = rounded(verified)
    kind = "fresh weighted" if result.provenance.estimator == "importance" else "fresh"
    interval = f"95 % interval {lower} to {upper}, on {verified.samples:,} {kind} samples"
    yield "Verified probability", f"{value} ({interval})"
    if (estimate := result.estimate) is not None:
        error = f"standard error {estimate.stderr:.1g}, {result.provenance.estimator}"
        yield "Estimate", f"{estimate.value:.7g} ({error})"
    if (backtest := result.backtest) is not None:
        share = f"{100 * backtest.value:.1f} %"
        yield "Backtest", f"held on {backtest.held:,} of {backtest.rows:,} recorded rows ({share})"


def _limit(limit: Limit, optimised: bool) -> tuple[str, ...]:
    when = "" if limit.hour is None else f", hour {limit.hour:g}"
    return (
        f"{limit.quantity} at {limit.name}{when}",
        f"{'>=' if limit.side == 'lower' else '<='} {_number(limit.limit)} {limit.unit}",
        _number(limit.quantiles[1]),
        f"{100 * limit.risk:.3g} %",
        "binds" if limit.binding and optimised else "",
    )


def _state(state: State) -> Iterator[list[str]]:
    if state.status != "ok":
        yield [f"There is no state: {state.status.replace('_', ' ')}."]
        return
    for quantity, values in state.values.items():
        if values:
            yield _quantity(quantity.capitalize(), values, state.units[quantity], state.hours)


def _quantity(
    title: str, values: Mapping[str, Any], unit: str, hours: Sequence[float] | None
) -> list[str]:
    """All values or, of many, the lowest and the highest."""
    header, figures = (title, unit), {name: (value,) for name, value in values.items()}
    if hours is not None and isinstance(next(iter(values.values())), list):
        header = (f"{title} ({unit})", "min", "mean", "max", f"hour {hours[-1]:g}")
        figures = {name: (min(v), np.mean(v), max(v), v[-1]) for name, v in values.items()}
    names, left_out = list(figures), len(figures) - 20 if len(figures) > _MOST_VALUES else 0
    if left_out:
        names.sort(key=figures.__getitem__)
        names = names[:10] + names[-10:]
    rows = [(name, *(f"{round(each, 4) + 0:.4f}" for each in figures[name])) for name in names]
    lines = _table(header, rows, "<" + ">" * (len(header) - 1))
    return lines[:11] + _more(left_out) + lines[11:]


def _more(count: int) -> list[str]:
    return [f"  ... and {count:,} more, in the JSON or CSV result"] if count > 0 else []


def _number(value: float) -> str:
    return "none" if math.isnan(value) else f"{value:.6g}"


def _table(header: Sequence[str] | None, rows: Sequence[Sequence[str]], align: str) -> list[str]:
    if header is not None:
        rows = [header, *((f"  {row[0]}", *row[1:]) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ).rstrip()
        for row in rows
    ]
