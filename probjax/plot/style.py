"""What all pictures share. The colours are Okabe and Ito's, safe for colour-blind readers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from probjax.display import printable
from probjax.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
GREY, INK = "#A6A6A6", "#262626"
_POINTS_A_LETTER, _LETTERS_A_KEY = 4.0, 9


def matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot")


def axis(ax: Axes | None, size: tuple[float, float] = (6.4, 3.8)) -> Axes:
    if ax is not None:
        return ax
    return matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]


def literal(text: str) -> str:
    """Matplotlib would read a name between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if labels := ax.get_legend_handles_labels()[1]:
        # Above the axis, where it hides no data.
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=_columns(ax, labels),
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )
    return ax


def _columns(ax: Axes, labels: list[str]) -> int:
    """Up to three, as fit. A legend that is wider than its axis would squeeze it."""
    room = 72 * ax.bbox.width / ax.figure.dpi / _POINTS_A_LETTER
    for count in range(min(len(labels), 3), 1, -1):
        columns = np.array_split([len(label) + _LETTERS_A_KEY for label in labels], count)
        if sum(column.max() for column in columns) <= room:
            return count
    return 1
