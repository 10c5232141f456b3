"""The charts that a result carries as plain data."""

import itertools
from typing import Any

from probjax.plot.style import BLUE, GREEN, INK, ORANGE, PURPLE, RED, Axes, axis, finish, literal
from probjax.studies.results.charts import Chart
from probjax.studies.results.own_units import OwnUnits
from probjax.studies.results.result import Result

_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, "#56B4E9", INK)
_LINES = {
    "line": {},
    "dashed": {"ls": "--"},
    "steps": {"drawstyle": "steps-post"},
    "points": {"ls": "", "marker": "o", "zorder": 3},
}


def chart(data: Chart, result: Result | None = None, *, ax: Axes | None = None) -> Axes:
    """One of `Result.charts`. With that `result`, it is drawn in the study's own units."""

    def shown(values: Any) -> tuple[Any, str]:
        if units is None:
            return values, data.y_unit
        return units.of(values, data.y_unit, data.y_label.lower(), data.node)

    units = None if result is None else OwnUnits(result)
    ax, unused = axis(ax), itertools.cycle(_COLOURS)
    colours: dict[str, str] = {}
    colour = INK
    for series in data.series:
        is_new = bool(series.label) and series.label not in colours
        if is_new:
            colours[series.label] = next(unused)
        colour = colours.get(series.label, colour)
        look = {"color": colour, "label": literal(series.label) if is_new else None}
        if series.upper is not None:
            ax.fill_between(
                series.x, shown(series.y)[0], shown(series.upper)[0], alpha=0.2, lw=0, **look
            )
        else:
            ax.plot(series.x, shown(series.y)[0], **_LINES[series.style], **look)
    if data.y_unit == "%" and not any(any(series.y) for series in data.series):
        ax.set_ylim(-0.05, 1)  # Around a flat 0, the axis would show negative shares.
    return finish(ax, _label(data.x_label, data.x_unit), _label(data.y_label, shown(0.0)[1]))


def _label(name: str, unit: str) -> str:
    return literal(f"{name} ({unit})" if unit else name)
