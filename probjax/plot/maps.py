"""A network on its own coordinates, coloured by a value or by risk."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from probjax.errors import InputError, unknown
from probjax.estimators.verification import Verification
from probjax.plot import placement
from probjax.plot.marks import Marks, draw_marks, mark_area, marks_of
from probjax.plot.style import BLUE, GREY, INK, Axes, axis, literal, matplotlib
from probjax.studies.registry import layout_of
from probjax.studies.results.layout import Layout
from probjax.studies.results.own_units import OwnUnits
from probjax.studies.results.result import Result, Simulation

Values = str | ArrayLike | Mapping[str, float] | Verification | None

_NODE_MARKS = {"entry": "s", "reservoir": "s", "tank": "D"}
_ARC_MARKS = {"compressor": "^", "pump": "^", "control_valve": "v"}
_ALL_NAMED, _MOST_NAMED, _MOST_AS_VECTORS, _MOST_ARC_MARKS = 20, 6, 1000, 40
_FONT, _RINGED_BELOW = 8.0, 10.0


class _Colouring(NamedTuple):
    """NaN where a node has no value."""

    values: np.ndarray
    label: str
    is_risk: bool = False


def network(
    subject: Any,
    values: Values = None,
    *,
    label: str | None = None,
    hour: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network. A small one has all its names, and a large one those that stand out.

    The map of an optimum marks what was decided, and where a limit binds.

    Args:
        subject: A gas or water network, or the result of a study.
        values: What colours the nodes: one number for each, a dictionary by name, or a
            `Verification` whose outputs are nodes. For a result, `"risk"` (the default of a run)
            or a quantity of its state, such as `"pressure"`.
        label: Of the colour bar, with its unit.
        hour: For a state with times; the last by default.
        ax: Where to draw.
    """
    layout = subject.network if isinstance(subject, Result | Simulation) else layout_of(subject)
    colouring = _colouring(subject, [node.name for node in layout.nodes], values, hour)
    points, are_own = placement.coordinates(layout)
    width, height = np.ptp(points, axis=0)
    ax = axis(ax, (7.2, float(np.clip(1 + 5.4 * height / max(width, height / 2), 3, 6))))
    ends = placement.arc_ends(layout)
    area = float(np.clip(4000 / len(points), 3, 110))
    lines = matplotlib("collections").LineCollection(
        points[ends],
        colors=GREY,
        linewidths=0.45 + area**0.5 / 9,
        rasterized=len(points) > _MOST_AS_VECTORS,
    )
    ax.add_collection(lines)
    _draw_nodes(ax, layout, points, area, colouring._replace(label=label or colouring.label))
    marks, places = marks_of(subject), np.vstack([points, points[ends].mean(axis=1)])
    draw_marks(ax, marks, places, area)
    _draw_stations(ax, layout, places[len(points) :], area)
    ax.set_aspect("equal", adjustable="datalim")
    # Room for names. An equal aspect would eat up a margin, but not the data's own limits.
    room = 0.07 * max(width, height)
    ax.update_datalim([points.min(axis=0) - room, points.max(axis=0) + room])
    ax.margins(0)
    if are_own:
        ax.set(xlabel="x (the network's coordinates)", ylabel="y")
        ax.tick_params(labelsize=_FONT, colors="#666666")
    else:
        ax.set(xticks=[], yticks=[], xlabel="schematic: the network has no coordinates")
    ax.spines[:].set_color("#D9D9D9")
    _write_names(ax, layout, places, area, colouring, marks)
    return ax


def _colouring(subject: Any, names: list[str], values: Values, hour: float | None) -> _Colouring:
    if isinstance(subject, Result | Simulation) and isinstance(values, str | None):
        return _of_result(subject, names, values, hour)
    if values is None:
        return _Colouring(np.full(len(names), np.nan), "")
    if isinstance(values, Verification):
        risk = np.asarray(values.below + values.above)
        risk = risk.max(axis=tuple(range(risk.ndim - 1)))
        if values.names is not None:
            risk = dict(zip(values.names, risk, strict=True))
        return _Colouring(_by_node(names, risk), "risk of breaking a limit", True)
    return _Colouring(_by_node(names, values), "value")


def _of_result(
    result: Result | Simulation, names: list[str], quantity: str | None, hour: float | None
) -> _Colouring:
    state = result.state
    choices = ["risk", *state.mapped] if isinstance(result, Result) else state.mapped
    quantity = quantity or choices[0]
    if quantity not in choices:
        raise unknown("quantity to colour by", quantity, choices)
    if isinstance(result, Result) and quantity == "risk":
        when = "" if result.hours is None else ", in the worst hour"
        return _Colouring(_by_node(names, result.risk), f"risk of breaking a limit{when}", True)
    (values, unit), when = OwnUnits(result).of_state(state, quantity), ""
    if state.hours is not None:
        at = -1 if hour is None else int(np.abs(np.subtract(state.hours, hour)).argmin())
        values, when = (
            {name: row[at] for name, row in values.items()},
            f" at hour {state.hours[at]:g}",
        )
    return _Colouring(_by_node(names, values), f"{quantity}{when} ({unit})")


def _by_node(names: list[str], values: Any) -> np.ndarray:
    if hasattr(values, "to_dict") and {str(each) for each in values.index} <= set(names):
        values = values.to_dict()  # A pandas series.
    if isinstance(values, Mapping):
        given, known = {str(name): value for name, value in values.items()}, set(names)
        for name in given:
            if name not in known:
                raise unknown("node", name, names)
        values = [given.get(name, np.nan) for name in names]
    if np.shape(values) != (len(names),):
        raise InputError(
            f"The values have shape {np.shape(values)}, but there are {len(names)} nodes. "
            "Give one number for each, or say which nodes they belong to by name."
        )
    return np.asarray(values, dtype=float)


def _draw_nodes(
    ax: Axes, layout: Layout, points: np.ndarray, area: float, colouring: _Colouring
) -> None:
    values, colors = colouring.values, matplotlib("colors")
    coloured = values > 0 if colouring.is_risk else np.isfinite(values)
    marks = np.array([_NODE_MARKS.get(node.kind, "o") for node in layout.nodes])
    areas = np.where(marks == "o", area, max(area, 22))
    norm, palette = colors.Normalize(), matplotlib("cm").ScalarMappable(cmap="viridis").cmap
    if colouring.is_risk and coloured.any():
        worst = values[coloured].max()
        norm = colors.LogNorm(np.clip(values[coloured].min(), worst / 1e3, worst / 10), worst)
        reds = matplotlib("cm").ScalarMappable(cmap="YlOrRd").cmap
        palette = colors.ListedColormap(reds(np.linspace(0.12, 1, 128)))
        areas = np.where(coloured, np.maximum(areas, min(4 * area, 45)), areas / 2)
    elif coloured.any():
        norm.autoscale(values[coloured])

    def draw(chosen: np.ndarray, **style: Any) -> None:
        for mark in np.unique(marks[chosen]):
            at = chosen[marks[chosen] == mark]
            ax.scatter(
                *points[at].T,
                s=areas[at],
                marker=mark,
                edgecolors=INK,
                linewidths=np.where(areas[at] > 15, 0.5, 0).tolist(),
                rasterized=len(at) > _MOST_AS_VECTORS,
                **({"c": values[at]} if "cmap" in style else {}),
                **style,
            )

    is_plain = not (colouring.is_risk or colouring.label)
    draw(np.flatnonzero(~coloured), color=BLUE if is_plain else "#C8C8C8", zorder=2)
    # The highest risks, and the lowest of other values, come last and so lie on top.
    order = np.argsort(values if colouring.is_risk else -values)
    draw(order[coloured[order]], cmap=palette, norm=norm, zorder=3)
    if coloured.any():
        scale = matplotlib("cm").ScalarMappable(norm, palette)
        bar = ax.figure.colorbar(scale, ax=ax, label=colouring.label, shrink=0.8, aspect=28)
        if colouring.is_risk:
            bar.ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g} %")
            bar.ax.yaxis.set_major_locator(matplotlib("ticker").LogLocator(subs=(1, 2, 5)))
            bar.minorticks_off()
        else:
            bar.ax.ticklabel_format(useOffset=False)


def _draw_stations(ax: Axes, layout: Layout, middles: np.ndarray, area: float) -> None:
    """Also the legend, which covers the nodes' marks too."""
    node_kinds, arc_kinds = (
        np.array([each.kind for each in part]) for part in (layout.nodes, layout.arcs)
    )
    kinds = {kind: mark for kind, mark in _NODE_MARKS.items() if kind in node_kinds}
    for kind, mark in _ARC_MARKS.items():
        if 0 < np.sum(arc_kinds == kind) <= _MOST_ARC_MARKS:
            kinds[kind] = mark
            face = "white" if len(layout.nodes) <= _ALL_NAMED else "none"
            style = {"facecolors": face, "edgecolors": INK, "linewidths": 0.7, "zorder": 3.5}
            ax.scatter(*middles[arc_kinds == kind].T, s=max(0.7 * area, 22), marker=mark, **style)
    handles = [
        matplotlib("lines").Line2D(
            [], [], ls="", marker=mark, mfc="white", mec=INK, label=kind.replace("_", " ")
        )
        for kind, mark in kinds.items()
    ]
    if handles := handles + ax.get_legend_handles_labels()[0]:
        # Above the map, where it hides no node.
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.3, "ncols": 5}
        legend = ax.legend(handles=handles, fontsize=_FONT, frameon=False, **place)
        for handle in legend.legend_handles[len(kinds) :]:
            handle.set_sizes([55])  # pyright: ignore[reportAttributeAccessIssue, reportOptionalMemberAccess]


def _write_names(
    ax: Axes, layout: Layout, places: np.ndarray, area: float, colouring: _Colouring, marks: Marks
) -> None:
    values, points = colouring.values, places[: len(layout.nodes)]
    order = np.argsort(-values if colouring.is_risk else values)
    if len(points) > _ALL_NAMED and colouring.is_risk:
        order = order[: min(np.sum(values > 0), _MOST_NAMED)]
    elif len(points) > _ALL_NAMED:
        order = order[np.isfinite(values[order])]
        order = np.concatenate([order[:1], order[-1:]])
    order = order[~np.isin(order, list(marks.captions))]
    if area < _RINGED_BELOW:
        ax.scatter(*points[order].T, s=60, facecolors="none", edgecolors=INK, lw=0.8, zorder=4)
    box = ax.get_position()
    size = np.array([box.width, box.height]) * ax.figure.bbox.size * 72 / ax.figure.dpi
    on_paper = places / (1.16 * np.ptp(points, axis=0) / size).max()
    ends = on_paper[placement.arc_ends(layout)]
    along = [share * ends[:, 0] + (1 - share) * ends[:, 1] for share in np.linspace(0, 1, 21)]
    names = marks.captions | {int(node): layout.nodes[node].name[:40] for node in order}
    gap = (mark_area(area) if marks.captions else max(area, 45)) ** 0.5 / 2 + 2.5
    halo = matplotlib("patheffects").withStroke(linewidth=2.5, foreground="white")
    for node, offset in placement.name_offsets(
        on_paper, names, _FONT, gap, np.vstack(along)
    ).items():
        ax.annotate(
            literal(names[node]),
            tuple(places[node]),
            tuple(offset),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_FONT,
            fontweight="bold" if node in marks.captions else "normal",
            color=INK,
            path_effects=[halo],
            zorder=4,
            in_layout=False,
        )
