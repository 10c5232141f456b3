"""Pictures of a day: the schedule, the line pack, fans of pressure, and the risk by hour."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from probjax.studies.gas.day.schedule import Curve
from probjax.studies.question import Output
from probjax.studies.results.charts import Chart, Series

_MOST_FANS, _MOST_SCHEDULES = 3, 6
_BANDS = {"90 % of days": (0.05, 0.95), "half of the days": (0.25, 0.75)}


class Days(NamedTuple):
    """Sampled days along the first axis, and `hours` along the next.

    `limits` has the lower and the upper ones, each with a row an hour and a column an output.
    """

    hours: np.ndarray
    line_pack: np.ndarray
    outputs: np.ndarray
    limits: np.ndarray


def schedule_charts(curves: Sequence[Curve], x: np.ndarray, end: float) -> Iterator[Chart]:
    """One for each kind of setting that changes."""
    moving = [curve for curve in curves if len(curve.hours) > 1]
    for kind in dict.fromkeys(curve.whole.kind for curve in moving):
        own, series = [curve for curve in moving if curve.whole.kind == kind], []
        for curve in own[:_MOST_SCHEDULES]:
            hours = np.append(curve.hours[curve.hours < end], end)
            series.append(_series(curve.whole.target, hours, curve.at(x, hours)))
            is_decided = curve.places >= 0
            if is_decided.any():
                knots = curve.hours[is_decided]
                series.append(_series("", knots, curve.at(x, knots), "points"))
        words, more = kind.replace("_", " "), len(own) - _MOST_SCHEDULES
        note = "Points are decided." if any((curve.places >= 0).any() for curve in own) else ""
        note += f" {more} more are not shown." * (more > 0)
        node = own[0].whole.target if kind == "pressure" and len(own) == 1 else None
        title, unit = f"The schedule: {words}", own[0].whole.unit
        yield Chart(title, "time", words, tuple(series), "h", unit, note.strip(), node)


def line_pack_chart(days: Days, hours: np.ndarray, forecast: np.ndarray) -> Chart:
    series = (*_fan(days.hours, days.line_pack), _series("the forecast day", hours, forecast))
    note = f"The gas in all pipes, on {len(days.outputs):,} sampled days."
    return Chart("Line pack", "time", "line pack", series, "h", "t", note)


def pressure_fans(days: Days, outputs: Sequence[Output]) -> Iterator[Chart]:
    """For the nodes whose pressure comes closest to a limit, in standard deviations."""
    nodes = [at for at, output in enumerate(outputs) if output.quantity == "pressure"]
    values = days.outputs[np.isfinite(days.outputs).all(axis=(1, 2))][..., nodes]
    if len(values) < 2 or not nodes:
        return
    mean, std, limits = values.mean(axis=0), values.std(axis=0), days.limits[..., nodes]
    gaps = np.stack([mean - limits[0], limits[1] - mean])
    varies = np.broadcast_to(std > 1e-9 * np.abs(mean), gaps.shape)
    is_given = limits > 0  # Every node has the limit of 0 bar, which says nothing.
    room = np.divide(gaps, std, np.full(gaps.shape, np.inf), where=varies & is_given).min(axis=1)
    for column in np.argsort(room.min(axis=0))[:_MOST_FANS]:
        side, name = room[:, column].argmin(), outputs[nodes[column]].name
        if np.isfinite(room[side, column]):
            limit = _series(
                f"{('lower', 'upper')[side]} limit", days.hours, limits[side, :, column]
            )
            series = (
                *_fan(days.hours, values[..., column]),
                _series("median", days.hours, np.median(values[..., column], axis=0)),
                _series(limit.label, limit.x, limit.y, "dashed"),
            )
            yield Chart(f"Pressure at {name}", "time", "pressure", series, "h", "bar", node=name)


def risk_chart(days: Days) -> Chart:
    lower, upper = days.limits
    fails = ~((days.outputs >= lower) & (days.outputs <= upper)).all(axis=2)
    edges = np.append(np.arange(np.ceil(days.hours[-1])), days.hours[-1])
    hour = np.searchsorted(edges[1:], days.hours - 1e-9)
    within = [100 * fails[:, hour == each].any(axis=1).mean() for each in range(len(edges) - 1)]
    so_far = 100 * np.logical_or.accumulate(fails, axis=1).mean(axis=0)
    series = (
        _series("within the hour", edges, [*within, within[-1]], "steps"),
        _series("since hour 0", days.hours, so_far),
    )
    note = f"The share of {len(fails):,} sampled days on which any limit is broken."
    return Chart("Risk by hour", "time", "risk", series, "h", "%", note)


def _fan(hours: np.ndarray, values: np.ndarray) -> Iterator[Series]:
    defined = values[np.isfinite(values).all(axis=1)]
    for label, shares in _BANDS.items() if len(defined) else ():
        low, high = np.quantile(defined, shares, axis=0)
        yield _series(label, hours, low, "band", high)


def _series(label: str, x: Any, y: Any, style: str = "line", upper: Any = None) -> Series:
    return Series(label, tuple(x), tuple(y), style, upper)
