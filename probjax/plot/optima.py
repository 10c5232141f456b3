"""What reliability costs, and how a search went."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from probjax.errors import InputError
from probjax.optimize.solution import Solution
from probjax.plot.style import BLUE, RED, Axes, axis, finish, literal
from probjax.studies.results.own_units import OwnUnits
from probjax.studies.results.result import Result
from probjax.studies.results.summary import objective_name

_LEAST_SHOWN = 1e-10


def cost(
    levels: ArrayLike | Result,
    solutions: Solution | Sequence[Solution | Result] | None = None,
    *,
    label: str = "objective",
    ax: Axes | None = None,
) -> Axes:
    """The optimum against the level. The axis is a logit, which spreads out the high levels.

    Args:
        levels: Between 0 and 1. Or, with nothing else, the result of `Study.run(levels=...)`.
        solutions: One for each level: a list, or a batch from `jax.vmap`. A level without an
            optimum is marked, and gets no cost.
        label: Of the objective, with its unit.
        ax: Where to draw.
    """
    listed: Any = solutions if isinstance(solutions, Sequence) else [solutions]
    if isinstance(levels, Result) and levels.costs:
        units, listed = OwnUnits(levels), levels.costs
        shown = [units.objective(levels, each.objective) for each in listed]
        if label == "objective":
            label = literal(objective_name(levels) + (f" ({shown[0][1]})" if shown[0][1] else ""))
        levels, costs = [each.level for each in listed], np.array([each for each, _ in shown])
    elif isinstance(levels, Result) or solutions is None:
        raise InputError("Give levels and a solution for each, or Study.run(levels=...).")
    else:
        costs = np.hstack([np.asarray(each.objective, dtype=float) for each in listed])
    solved = np.hstack([np.asarray(each.success) for each in listed])
    levels = np.atleast_1d(np.asarray(levels, dtype=float))
    if levels.shape != costs.shape or not np.all((levels > 0) & (levels < 1)):
        raise InputError(f"Give {len(costs)} levels between 0 and 1: one for each solution.")
    order = np.argsort(levels)
    ax = axis(ax)
    ax.plot(levels[order], np.where(solved, costs, np.nan)[order], "o-", color=BLUE)
    for number, level in enumerate(levels[~solved]):
        ax.axvline(level, color=RED, ls=":", label=None if number else "no optimum")
    ax.set_xscale("logit")
    ticks = levels[order][:: -(-len(levels) // 8)]
    ax.set_xticks(ticks, [f"{100 * level:.6g}" for level in ticks])
    ax.minorticks_off()
    ax.grid(axis="y", alpha=0.3)
    return finish(ax, "reliability level (%)", label)


def convergence(
    solution: Solution | Result, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The objective at each step and, on a second axis, the largest violation of a constraint.

    Args:
        solution: From `minimize`, or a study's result.
        label: Of the objective, with its unit.
        ax: Where to draw.
    """
    if isinstance(solution, Result):
        if (asked := solution.optimization) is None:
            raise InputError("This study has no [optimize], so there was no search to show.")
        history = np.array(asked.history)
        label = label or literal(asked.objective + (f" ({asked.unit})" if asked.unit else ""))
    elif solution.steps.ndim:
        raise InputError("This is a batch. Pick one: jax.tree.map(lambda a: a[0], solution).")
    else:
        history = np.asarray(solution.history)[: int(solution.steps)]
    steps, ax = np.arange(1, len(history) + 1), axis(ax)
    mark = "." if len(steps) < 60 else ""
    ax.plot(steps, history[:, 0], color=BLUE, marker=mark, label="objective")
    ax.plot([], [], color=RED, ls="--", label="violation (right axis)")
    ax.xaxis.get_major_locator().set_params(integer=True)  # pyright: ignore[reportCallIssue]
    second = ax.twinx()
    second.semilogy(steps, history[:, 1].clip(_LEAST_SHOWN), color=RED, ls="--", marker=mark)
    second.set_ylabel("largest violation (level − P)")
    second.spines["top"].set_visible(False)
    return finish(ax, "step", label or "objective")
