"""A compressor's map, with the cloud of its sampled operating points."""

from collections.abc import Mapping
from typing import Any

from probjax.errors import InputError
from probjax.plot.charts import chart
from probjax.plot.style import Axes
from probjax.studies.gas.machines import map_chart


def machine_map(data: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Head over volume flow. A point within the lines may still be short of drive power.

    Args:
        data: One machine's entry from `gas.compressors.machine_maps`.
        ax: Where to draw.
    """
    if "curves" not in data:
        raise InputError(f"Give the map of one machine, such as maps[{next(iter(data), '')!r}].")
    ax = chart(map_chart(data), ax=ax)
    for curve in (each for each in data["curves"] if each["kind"] == "speed"):
        beside = {"xytext": (4, -6), "textcoords": "offset points", "fontsize": "x-small"}
        ax.annotate(f"{curve['speed']:,.0f}", curve["points"][-1], **beside)
    ax.margins(x=0.08)
    return ax
