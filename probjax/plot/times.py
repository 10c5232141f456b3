"""Pictures with a time axis that need no samples."""

import numpy as np
from numpy.typing import ArrayLike

from probjax.errors import InputError
from probjax.plot.style import BLUE, GREEN, ORANGE, PURPLE, RED, Axes, axis, finish, literal
from probjax.studies.results.result import Result

_LINES = ((RED, "-"), (BLUE, "--"), (GREEN, "-."), (ORANGE, ":"), (PURPLE, (0, (5, 1, 1, 1, 1, 1))))


def space_time(
    times: ArrayLike,
    positions: ArrayLike,
    values: ArrayLike,
    *,
    label: str = "concentration (mg/L)",
    time_label: str = "time (h)",
    position_label: str = "distance from the inlet (m)",
    ax: Axes | None = None,
) -> Axes:
    """The inside of a pipe over time, in which water moves along the slanting lines.

    Args:
        times: Rising.
        positions: Rising.
        values: One row a time, as from `transport.along(edge, times[:, None], positions[None])`.
        label: Of the values, with their unit.
        time_label: Likewise.
        position_label: Likewise.
        ax: Where to draw.
    """
    times, positions, values = (np.asarray(each, float) for each in (times, positions, values))
    if values.shape != (times.size, positions.size):
        raise InputError(
            f"The values have shape {values.shape}. Give one row for each time and one column for "
            f"each position: {(times.size, positions.size)}."
        )
    ax = axis(ax)
    mesh = ax.pcolormesh(
        times.ravel(), positions.ravel(), values.T, cmap="viridis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return finish(ax, time_label, position_label)


def risk_over_time(result: Result, *, ax: Axes | None = None) -> Axes:
    """When the five riskiest limits of a study with times fail."""
    if result.hours is None:
        raise InputError("This study is stationary, so its risk has no times. Use plot.network.")
    ax = axis(ax)
    failing = [limit for limit in result.limits if limit.risk_by_hour]
    for limit, (colour, dashes) in zip(failing, _LINES, strict=False):
        place = literal(f"{limit.quantity.replace('_', ' ')} at {limit.name}")
        called = f"{place} too {'low' if limit.side == 'lower' else 'high'}"
        risk = 100 * np.array(limit.risk_by_hour)
        ax.plot(result.hours, risk, color=colour, ls=dashes, marker=".", label=called)
    ax.set_ylim(bottom=0)
    return finish(ax, "time (h)", "risk of breaking the limit (%)")
