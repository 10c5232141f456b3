"""A compressor's map, with the cloud of its sampled operating points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from probjax.errors import InputError
from probjax.plot.style import BLUE, GREY, INK, ORANGE, PURPLE, RED, Axes, axis, finish, literal

_LINES = {"surge": ORANGE, "choke": PURPLE}


def machine_map(data: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Head over volume flow. A point within the lines may still be short of drive power.

    Args:
        data: One machine's entry from `gas.compressors.machine_maps`.
        ax: Where to draw.
    """
    if "curves" not in data:
        raise InputError(f"Give the map of one machine, such as maps[{next(iter(data), '')!r}].")
    ax = axis(ax)
    isolines = [curve for curve in data["curves"] if curve["kind"] == "speed"]
    for number, curve in enumerate(isolines):
        flow, head = np.transpose(curve["points"])
        edge = number in (0, len(isolines) - 1)
        label = None if number else "speed (1/min)"
        ax.plot(flow, head, color=INK if edge else GREY, lw=1.2 if edge else 0.7, label=label)
        ax.annotate(
            f"{curve['speed']:,.0f}",
            (flow[-1], head[-1]),
            xytext=(4, -6),
            textcoords="offset points",
            fontsize="x-small",
        )
    for curve in data["curves"]:
        if (kind := curve["kind"]) in _LINES:
            ax.plot(*np.transpose(curve["points"]), color=_LINES[kind], label=f"{kind} line")
    total = len(data["inside"]) + len(data["outside"])
    for key, words, colour, marker in (
        ("inside", "within its limits", BLUE, "."),
        ("outside", "beyond a limit", RED, "x"),
    ):
        if points := data[key]:
            ax.scatter(
                *np.transpose(points),
                s=14 if total > 20 else 60,
                color=colour,
                marker=marker,
                linewidths=0.7,
                alpha=0.6,
                zorder=3,
                label=f"{words} ({len(points)} of {total})",
            )
    ax.margins(x=0.08)
    name = literal(data["name"]) + ("" if total else ", which is idle")
    return finish(ax, f"volume flow at the inlet of {name} (m³/s)", "adiabatic head (kJ/kg)")
