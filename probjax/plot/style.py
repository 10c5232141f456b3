"""What all pictures share. The colours are Okabe and Ito's, safe for colour-blind readers."""

from typing import TYPE_CHECKING, Any

from probjax.display import printable
from probjax.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
GREY, INK = "#A6A6A6", "#262626"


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
    if handles := ax.get_legend_handles_labels()[0]:
        # Above the axis, where it hides no data.
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(len(handles), 3),
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )
    return ax
