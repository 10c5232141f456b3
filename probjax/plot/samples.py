"""One output of an event against its limits: its density, or its fan over time."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from probjax.arrays import float_tree
from probjax.errors import InputError, unknown
from probjax.estimators.draws import Draws
from probjax.estimators.event import Event
from probjax.estimators.traced_event import TracedEvent
from probjax.plot.style import BLUE, GREEN, INK, RED, Axes, axis, finish, literal
from probjax.uncertainty.points import checked_count

_SHOWN_SCENARIOS = 5


def density(
    event: Event,
    x: PyTree,
    output: int | str = 0,
    *,
    key: PRNGKeyArray,
    samples: int = 20_000,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of one output, with what lies past its limits shaded.

    An output over time has two: those of its least and of its greatest value.

    Args:
        event: It gives the output and its limits.
        x: The decision.
        output: Its position, or one of the event's `names`.
        key: A JAX random key.
        samples: How many to draw.
        label: Of the output, with its unit.
        ax: Where to draw.
    """
    from scipy.stats import gaussian_kde  # slow to import

    values, limits, name, undefined = _sampled(event, x, output, key, samples)
    if np.any(limits != limits[:, :1]):
        raise InputError("These limits change over time, so no one line shows them. Use fan.")
    curves = {"": values[0]}
    if len(values) > 1:
        curves = {"least over time": values.min(axis=0), "greatest over time": values.max(axis=0)}
    ax, (lower, upper) = axis(ax), limits[:, 0]
    for (called, drawn), colour, dashes in zip(
        curves.items(), (BLUE, GREEN), ("-", "-."), strict=False
    ):
        drawn = drawn[np.isfinite(drawn)]
        low, high = np.quantile(drawn, [2e-4, 1 - 2e-4])
        if high - low <= 1e-12 * abs(high):
            ax.axvline(low, color=colour, ls=dashes, label=f"{called} (does not vary)".strip())
            continue
        grid = np.linspace(low - (high - low) / 20, high + (high - low) / 20, 400)
        height = gaussian_kde(drawn, "silverman")(grid)
        ax.plot(grid, height, color=colour, ls=dashes, label=called)
        ax.fill_between(grid, height, color=colour, alpha=0.12, lw=0)
        ax.fill_between(
            grid, height, where=(grid < lower) | (grid > upper), color=RED, alpha=0.6, lw=0
        )  # pyright: ignore[reportArgumentType]
    for side, limit, broken in (("lower", lower, values < lower), ("upper", upper, values > upper)):
        if np.isfinite(limit):
            share = 100 * broken.any(axis=0).sum() / samples
            dashes = "--" if side == "lower" else ":"
            ax.axvline(limit, color=RED, ls=dashes, label=f"{side} limit: {share:.3g} % fail")
    ax.set_ylim(bottom=0)
    return finish(ax, (label or name) + undefined, "probability density")


def fan(
    event: Event,
    x: PyTree,
    times: ArrayLike,
    output: int | str = 0,
    *,
    key: PRNGKeyArray,
    samples: int = 2000,
    label: str | None = None,
    time_label: str = "time (h)",
    ax: Axes | None = None,
) -> Axes:
    """The quantiles of one output over time, with a few scenarios and its limits.

    `times` has one entry for each row of the event's outputs, and `time_label` says their unit.
    The other arguments are those of `density`.
    """
    values, limits, name, undefined = _sampled(event, x, output, key, samples)
    times = np.asarray(times, dtype=float)
    if times.shape != values.shape[:1] or len(times) < 2:
        raise InputError(
            f"The times have shape {times.shape}, and the event has {len(values)}. "
            "A fan needs outputs with one row for each time."
        )
    ax = axis(ax)
    for tail, strength in ((0.005, 0.15), (0.05, 0.3), (0.25, 0.5)):
        band = np.quantile(values, [tail, 1 - tail], axis=1)
        held = f"middle {100 - 200 * tail:g} %"
        ax.fill_between(times, *band, color=BLUE, alpha=strength, lw=0, label=held)
    ax.plot(times, np.median(values, axis=1), color=INK, lw=1.4, label="median")
    scenarios = ax.plot(times, values[:, :_SHOWN_SCENARIOS], color=INK, lw=0.4, alpha=0.5)
    scenarios[0].set_label("scenarios")
    finite = [
        np.where(np.isfinite(side), side, np.nan) for side in limits if np.isfinite(side).any()
    ]
    for number, side in enumerate(finite):
        ax.plot(times, side, color=RED, ls="--", label=None if number else "limit")
    ax.margins(x=0)
    return finish(ax, time_label + undefined, label or name)


def _sampled(
    event: Event, x: PyTree, output: int | str, key: PRNGKeyArray, samples: int
) -> tuple[np.ndarray, np.ndarray, str, str]:
    """The defined values (time, sample), the limits (side, time), a name, and a note on NaN."""
    if isinstance(output, str):
        if output not in (event.names or ()):
            raise unknown("output", output, event.names or ())
        output = (event.names or ()).index(output)
    count = checked_count(samples, "random")
    values, limits = jax.device_get(_column(event, float_tree(x), output, key, count))
    defined = ~np.isnan(values).any(axis=0)
    if not np.isfinite(values).all(axis=0).any():
        raise InputError("Every sample is NaN or infinite here. Try another decision.")
    name = literal(event.names[output]) if event.names else f"output {output}"
    note = "" if defined.all() else f"\nnot shown: {np.sum(~defined):,} NaN samples of {count:,}"
    return values[:, defined], limits, name, note


@eqx.filter_jit
def _column(
    event: Event, x: PyTree, output: int, key: PRNGKeyArray, count: int
) -> tuple[Array, Array]:
    draws = Draws.of(TracedEvent(event, x), key, count)
    width, size = draws.event.simulate.shape[-1], draws.blocks.size
    if not -width <= output < width:
        raise InputError(f"There is no output {output}. Give one from 0 to {width - 1}.")
    _, blocks = draws.blocks.sweep(
        lambda index, _: (None, draws.outputs(x, index).reshape(-1, width, size)[:, output])
    )
    values = blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)[:, :count]
    return values, draws.event.bounds(x).reshape(2, -1, width)[..., output]
