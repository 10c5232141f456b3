"""What a map of an optimum points out: what was decided, and which limits bind."""

from typing import NamedTuple

import numpy as np

from probjax.plot.style import BLUE, INK, Axes
from probjax.studies.results.own_units import OwnUnits, amount, without_hour
from probjax.studies.results.result import Result

_MOST_CAPTIONS = 8
_MOST_CONFLICTS = 12  # Hundreds of marks would hide the map, whose colours show the rest.
# Numbered nodes and arcs share their names, so the kind of a variable says which is meant.
_AT_ARCS = ("ratio", "outlet_", "inlet_", "flow", "roughness", "resistance")
_LOOKS = {
    "decided": {"marker": "o", "edgecolors": BLUE, "linewidths": 2.0},
    "a limit binds": {"marker": "H", "edgecolors": INK, "linewidths": 1.6},
}


class Marks(NamedTuple):
    """Places count the nodes first, and then the middles of the arcs."""

    places: dict[str, list[int]]
    captions: dict[int, str]


def marks_of(result: object) -> Marks:
    if not isinstance(result, Result) or result.optimization is None:
        return Marks({}, {})
    layout, units = result.network, OwnUnits(result)
    names = [each.name for each in (*layout.nodes, *layout.arcs)]
    nodes = {node.name: at for at, node in enumerate(layout.nodes)}
    arcs = {arc.name: at for at, arc in enumerate(layout.arcs, len(nodes))}
    decided: dict[int, list[str]] = {}
    for each in result.optimization.variables:
        among = arcs if each.kind.startswith(_AT_ARCS) else nodes
        target = each.target if each.target in among else without_hour(each.target)
        if target in among:
            value = amount(*units.variable(each, result.decision[each.name]), 4)
            decided.setdefault(among[target], []).append(value)
    worst = result.conflicts[:_MOST_CONFLICTS]
    binding = [
        (nodes if each.element == "node" else arcs).get(each.name)
        for each in (*(limit for limit in result.limits if limit.binding), *worst)
    ]
    bound = [at for at in dict.fromkeys(binding) if at is not None]
    captions = {
        at: names[at][:40] + (f": {values[0]}" if len(values) == 1 else "")
        for at, values in list(decided.items())[:_MOST_CAPTIONS]
    }
    captions |= {at: names[at][:40] for at in bound[:_MOST_CAPTIONS] if at not in captions}
    return Marks(dict(zip(_LOOKS, (list(decided), bound), strict=True)), captions)


def draw_marks(ax: Axes, marks: Marks, places: np.ndarray, area: float) -> None:
    for label, at in marks.places.items():
        if at:
            style = {"facecolors": "none", "zorder": 4, "label": label, **_LOOKS[label]}
            ax.scatter(*places[at].T, s=mark_area(area), **style)


def mark_area(area: float) -> float:
    """Round a node of this area."""
    return (max(area, 45) ** 0.5 + 6) ** 2
