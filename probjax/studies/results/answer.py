"""A result in plain sentences: the answer, and what it rests on."""

from collections import Counter

from probjax.studies.results.own_units import OwnUnits, amount
from probjax.studies.results.records import Audited, RunRecord, Variable, Verified
from probjax.studies.results.summary import (
    ROOM_LEFT,
    kind_name,
    leaves_room,
    objective_name,
    percent,
    rounded,
)

_MOST_IN_SENTENCE = 3
_HOLDS = {
    "always": "all limits hold at once in {} % of cases",
    "each": "the limits hold in {} % of cases at the worst time, each time taken by itself",
    "average": "the limits hold for {} % of the time, on average",
}


def answer(result: RunRecord) -> tuple[str, str]:
    """One sentence for a reader with no time, and a few that qualify it."""
    asked, (value, lower, upper) = result.optimization, _percentages(result.verified)
    holds = _HOLDS.get(result.over_time, _HOLDS["always"]).format(value)
    interval = f"The share that holds lies between {lower} and {upper} %, with 95 % confidence."
    if asked is None:
        return f"As the network is run, {holds}.", " ".join([interval, *doubts(result)])
    level = percent(asked.level)
    if not result.success:
        reached = f"At the last setting that was tried, {holds}. {interval}"
        if result.status == "infeasible":
            return f"No setting was found that keeps the limits at the level of {level}.", reached
        return f"No optimum was found for the level of {level}.", " ".join(
            [reached, *doubts(result)]
        )
    units = OwnUnits(result)
    settings = [_setting(each, result.decision[each.name], units) for each in asked.variables]
    if len(settings) > _MOST_IN_SENTENCE:
        settings = [f"the {len(settings)} settings below"]
    given = " and ".join(filter(None, (", ".join(settings[:-1]), settings[-1])))
    cost, symbol = units.objective(result, result.objective or 0.0)
    name, extreme = objective_name(result), "greatest" if asked.maximize else "least"
    best = f"That is the {extreme} {name} that was found for the level of {level}"
    total = amount(cost, _spelled(symbol, units))
    best += "." if len(asked.variables) == 1 and total in given else f": {total}."
    room = [ROOM_LEFT] * leaves_room(result.status, asked, result.verified)
    return f"With {given}, {holds}.", " ".join([best, interval, *room, *doubts(result)])


def audited(audit: Audited) -> str:
    value, lower, upper = _percentages(audit)
    return (
        f"{'Warns' if audit.warns else 'Passed'}: {audit.assumption}, the limits hold in {value} % "
        f"({lower} to {upper} %). {audit.detail}"
    ).rstrip()


def doubts(result: RunRecord) -> list[str]:
    """What speaks against the answer."""
    found = [
        f"But {each.assumption}, they hold in only {_percentages(each)[0]} %."
        for each in result.audit or ()
        if each.warns
    ]
    if result.success and result.optimization and result.verified.upper < result.optimization.level:
        found.append("That misses the level.")
    if (record := result.backtest) is not None and not record.agrees:
        found.append(f"On the record, they held on {record.held:,} of {record.rows:,} rows.")
    return found


def basis(result: RunRecord) -> dict[str, str]:
    """By topic. What the physics says comes first."""
    topics = dict(result.description)
    for topic in ("Model", "Uncertainty"):
        topics.setdefault(topic, f"As in {result.provenance.study}; this result does not say.")
    counts = Counter((each.side, each.quantity.replace("_", " ")) for each in result.limits)
    listed = ", ".join(f"{count:,} {side} on {what}" for (side, what), count in counts.items())
    topics.setdefault("Limits counted", f"{listed or 'None'}.")
    topics.setdefault("Not counted", "Any other limit.")
    if "bar" in result.state.units.values():
        own = result.own_units.get("bar")
        topics["Pressures"] = (
            f"Gauge, in {own.symbol} above the standard atmosphere at each node's height, where "
            f"marked {own.symbol}g. A pressure in plain bar is absolute."
            if own is not None and own.gauge
            else "Absolute, not gauge: the air's 1.013 bar is included."
        )
    return topics


def _setting(variable: Variable, value: float, units: OwnUnits) -> str:
    shown, symbol = units.variable(variable, value)
    kind = kind_name(variable).replace("booster", "dose")
    article = "an" if kind[0] in "aeiou" else "a"
    return f"{article} {kind} of {amount(shown, _spelled(symbol, units))} at {variable.target}"


def _spelled(symbol: str, units: OwnUnits) -> str:
    own = units.pressure
    if symbol == f"{own}g":
        return f"{own} gauge"
    return f"{symbol} absolute" if symbol in ("bar", own) else symbol


def _percentages(counted: Verified | Audited) -> list[str]:
    """With the digits of `rounded`, so that the page has one figure and not two."""
    return [f"{100 * float(each):.{len(each) - 4}f}" for each in rounded(counted)]
