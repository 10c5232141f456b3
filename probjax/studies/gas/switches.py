"""Which stations run. One whose ratio is exactly 1 is idle, and its own limits lapse.

So the limits jump at that ratio, and no slope leads across. Each search keeps to one side.
"""

from collections.abc import Collection, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np

from probjax.estimators.event import Event
from probjax.optimize.solution import Solution
from probjax.studies.question import Box, Solve

# How far from 1 the ratio of a running station stays: too little to cost anything.
_GAP = 2e-6
# Where all stations together fail, so many other choices are tried: all of them for four.
_MOST_CHOICES = 15
# Two searches for one optimum end up to this share apart.
_SAME_OPTIMUM = 1e-3


class Switch(NamedTuple):
    """A variable that is a station's ratio, with its bounds when the station runs and when not."""

    variable: int
    running: tuple[float, float]
    idle: tuple[float, float]

    @classmethod
    def of(
        cls, variable: int, bounds: tuple[float, float], raises: bool, one_way: bool
    ) -> "Switch | None":
        """None if the bounds leave no choice. A `one_way` station is idle at 1 alone."""
        low, high = bounds
        running = (1 + _GAP, high) if raises else (low, 1 - _GAP)
        idle = (1.0, 1.0) if one_way else (low, 1.0) if raises else (1.0, high)
        has_choice = low <= 1 <= high and running[0] < running[1]
        return cls(variable, running, idle) if has_choice else None


def narrowed(switches: Sequence[Switch], box: Box, running: Collection[Switch]) -> Box:
    """The part of `box` in which just these stations run."""
    lower, upper = box.lower.copy(), box.upper.copy()
    for switch in switches:
        side = switch.running if switch in running else switch.idle
        lower[switch.variable], upper[switch.variable] = side
    return Box(np.clip(box.start, lower, upper), lower, upper)


def same_sides(switches: Sequence[Switch], box: Box, x: np.ndarray) -> Box:
    """The part of `box` in which the stations run that do at `x`, with `x` as its start."""
    running = [each for each in switches if not each.idle[0] <= x[each.variable] <= each.idle[1]]
    return narrowed(switches, box._replace(start=x), running)


def search(event: Event, switches: Sequence[Switch], solve: Solve, box: Box) -> Solution:
    """Find stations that can serve, and then idle those that the optimum is better without."""
    found: dict[frozenset[Switch], Solution] = {}

    def attempt(running: frozenset[Switch], start: np.ndarray) -> Solution:
        if running not in found:
            found[running] = solve(event, narrowed(switches, box._replace(start=start), running))
        return found[running]

    def work(switch: Switch) -> float:
        return abs(float(found[best].x[switch.variable]) - 1)

    best = frozenset(switches)
    if not attempt(best, box.start).success:
        fewest_first = chain.from_iterable(combinations(switches, n) for n in range(len(switches)))
        for running in map(frozenset, islice(fewest_first, _MOST_CHOICES)):
            if _is_better(attempt(running, box.start), found[best], 0.0):
                best = running
    unused = frozenset(switch for switch in best if work(switch) < 2 * _GAP)
    # A station that helps at all may still not be worth its fuel, or its own limits.
    for stopped in (unused, *({switch} for switch in sorted(best, key=work))):
        if stopped & best and found[best].success:
            trial = attempt(best - stopped, np.asarray(found[best].x))
            if _is_better(trial, found[best], _SAME_OPTIMUM if stopped is unused else 0.0):
                best -= stopped
    return found[best]


def _is_better(one: Solution, other: Solution, allowance: float) -> bool:
    if one.success and other.success:
        return bool(one.objective <= other.objective + allowance * abs(other.objective))
    if one.success or other.success:
        return bool(one.success)
    return bool(one.kkt.feasibility < other.kkt.feasibility)
