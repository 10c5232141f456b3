"""A result as tables, for a terminal, a notebook or a report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from probjax.display import Block, Table, first, more, number
from probjax.studies.results.own_units import OwnUnits, amount
from probjax.studies.results.records import (
    AnyRecord,
    Audited,
    Conflict,
    Limit,
    NominalState,
    Optimization,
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
    "unbounded": "the objective improves without end. Narrow the bounds of the variables",
    "imprecise": "the search ended, but its risk could not be confirmed. Try more samples",
    "stalled": "no step helps, yet this is no optimum. Try more samples, or another start",
}

ROOM_LEFT = "The level does not decide this optimum: a bound or another constraint does."


def summary(result: AnyRecord) -> Iterator[Block]:
    """All but the warnings."""
    if isinstance(result, SimulationRecord):
        yield from _state(result.state, OwnUnits(result))
        return
    if result.optimization is not None:
        yield status(result)
        yield decision(result)
    if result.conflicts:
        yield conflicts(result, 12)
    yield figures(result)
    if leaves_room(result.status, result.optimization, result.verified):
        yield ROOM_LEFT
    if result.audit:
        yield audit(result)
    if result.costs:
        yield costs(result)
    yield limits(result, 8)
    if result.drivers:
        yield drivers(result, 5)
    yield from details(result.state, 12)


def rounded(verified: Verified | Audited) -> tuple[str, ...]:
    """The probability and its interval, rounded outwards, with digits enough to show its width."""
    digits = max(4, 1 - math.floor(math.log10(max(verified.upper - verified.lower, 1e-12))))
    ends = np.floor(verified.lower * 10**digits), np.ceil(verified.upper * 10**digits)
    return tuple(f"{each:.{digits}f}" for each in (verified.value, *np.divide(ends, 10**digits)))


def leaves_room(status: str, asked: Optimization | None, verified: Verified) -> bool:
    """Whether an optimum holds more often than it must, at no cost."""
    if asked is None or status != "optimal":
        return False
    return asked.multiplier <= 0 and verified.lower > asked.level


def status(result: RunRecord) -> str:
    assert result.optimization is not None
    cause = _STATUSES.get(result.status)
    ending = f": {cause}." if cause else f", after {result.optimization.steps} steps"
    return f"Status: {result.status}{ending}"


def decision(result: RunRecord) -> Table:
    assert result.optimization is not None
    units, variables = OwnUnits(result), result.optimization.variables
    rows = [_variable(each, result.decision[each.name], units) for each in variables]
    title = "Decision" if result.success else "Last decision reached"
    return Table((title, "value", "", ""), rows, "<><<")


def objective_name(result: RunRecord) -> str:
    """A sum is named after what it adds up."""
    assert result.optimization is not None
    name, variables = result.optimization.objective, result.optimization.variables
    if not name.endswith("sum of the variables"):
        return name
    kinds = " and ".join(dict.fromkeys(kind_name(each) for each in variables))
    if len(variables) == 1 and variables[0].weight == 1:
        return kinds
    return name.replace("sum of the variables", f"total of {kinds}")


def kind_name(variable: Variable) -> str:
    """For people: `pressure_max` is an upper pressure limit."""
    quantity, _, end = variable.kind.rpartition("_")
    side = {"min": "lower", "max": "upper"}.get(end)
    return (f"{side} {quantity} limit" if side else variable.kind).replace("_", " ")


def percent(share: float) -> str:
    return f"{100 * share:.10g} %"


def costs(result: RunRecord) -> Table:
    units, rows = OwnUnits(result), []
    for each in result.costs:
        value, lower, upper = rounded(each.verified)
        cost = amount(*units.objective(result, each.objective), 5)
        note = "misses the level" if each.verified.upper < each.level else ""
        if each.success:
            rows.append((percent(each.level), cost, value, f"{lower} to {upper}", note))
        else:
            rows.append((percent(each.level), "none", "", "", each.status.replace("_", " ")))
    return Table(("Level", objective_name(result), "verified", "95 % interval", ""), rows, "<>>><")


def figures(result: RunRecord) -> Table:
    asked, verified, rows = result.optimization, result.verified, []
    if asked is not None and result.objective is not None:
        goal = f"{'greatest' if asked.maximize else 'least'} {objective_name(result)}"
        cost = amount(*OwnUnits(result).objective(result, result.objective))
        rows += [("Objective", f"{cost} ({goal})"), ("Level", f"{asked.level:.10g}")]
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
    units = OwnUnits(result)
    rows = [_limit(limit, optimised, units) for limit in shown or result.limits[:3]]
    return Table((title, "limit", "median", "fails", ""), first(rows, most, _ELSEWHERE), "<>>><")


def conflicts(result: RunRecord, most: int) -> Table:
    units = OwnUnits(result)
    rows = [
        (
            f"{each.quantity.replace('_', ' ')} at {each.name}",
            _bound(each, units),
            number(units.of(each.value, each.unit, each.quantity, each.name)[0]),
            number(units.difference(each.shortfall, each.unit)[0], 4),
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
        (each.name, _share(each.share), "" if each.shift is None else f"{each.shift:+.2f} std")
        for each in result.drivers[:most]
    ]
    return Table(("What drives the risk", "share", "in the worst samples"), rows, "<>>")


def _share(share: float) -> str:
    return f"{100 * share:{'.1f' if share >= 1e-3 else '.1g'}} %"


def _variable(variable: Variable, value: float, units: OwnUnits) -> tuple[str, ...]:
    near, note = 1e-6 * (variable.max - variable.min), ""
    if value <= variable.min + near:
        note = "at its min"
    elif value >= variable.max - near:
        note = "at its max"
    shown, symbol = units.variable(variable, value)
    return variable.name, number(shown), symbol, note


def _bound(limit: Limit | Conflict, units: OwnUnits) -> str:
    shown = units.of(limit.limit, limit.unit, limit.quantity, limit.name)
    is_vacuum = limit.limit == 0 and shown[0] != 0  # Nobody wrote that as a gauge pressure.
    return f"{'>=' if limit.side == 'lower' else '<='} {'vacuum' if is_vacuum else amount(*shown)}"


def _limit(limit: Limit, optimised: bool, units: OwnUnits) -> tuple[str, ...]:
    when = "" if limit.hour is None else f", hour {limit.hour:g}"
    return (
        f"{limit.quantity.replace('_', ' ')} at {limit.name}{when}",
        _bound(limit, units),
        number(units.of(limit.quantiles[1], limit.unit, limit.quantity, limit.name)[0]),
        f"{100 * limit.risk:.3g} %",
        "binds" if limit.binding and optimised else "",
    )


def _state(state: NominalState, units: OwnUnits) -> Iterator[Block]:
    if state.status != "ok":
        yield f"There is no state: {state.status.replace('_', ' ')}."
        return
    for quantity in filter(state.values.get, state.values):
        title = quantity.replace("_", " ").capitalize()
        yield _quantity(title, *units.of_state(state, quantity), state.hours)
    for quantity, series in state.totals.items():
        shown, unit = units.difference(series, state.units[quantity])
        title = quantity.replace("_", " ").capitalize()
        yield _quantity(title, {"whole network": list(shown)}, unit, state.hours)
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
