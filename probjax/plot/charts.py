"""The charts that a result carries as plain data."""

import itertools

from probjax.plot.style import BLUE, GREEN, INK, ORANGE, PURPLE, RED, Axes, axis, finish, literal
from probjax.studies.results.charts import Chart

_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, "#56B4E9", INK)
_LINES = {
    "line": {},
    "dashed": {"ls": "--"},
    "steps": {"drawstyle": "steps-post"},
    "points": {"ls": "", "marker": "o", "zorder": 3},
}


def chart(data: Chart, *, ax: Axes | None = None) -> Axes:
    """One of `Result.charts`."""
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
            ax.fill_between(series.x, series.y, series.upper, alpha=0.2, lw=0, **look)
        else:
            ax.plot(series.x, series.y, **_LINES[series.style], **look)
    return finish(ax, _label(data.x_label, data.x_unit), _label(data.y_label, data.y_unit))


def _label(name: str, unit: str) -> str:
    return literal(f"{name} ({unit})" if unit else name)
