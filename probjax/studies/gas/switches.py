"""Which stations run. One whose ratio is exactly 1 is idle, and its own limits lapse.

So the limits jump at that ratio, and no slope leads across. Each search keeps to one side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from probjax.estimators.event import Event
from probjax.optimize.solution import Solution
from probjax.studies.question import Box, Solve

# How far from 1 the ratio of a running station stays: too little to cost anything.
_GAP = 1e-6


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
        return (
            cls(variable, running, idle) if low <= 1 <= high and running[0] < running[1] else None
        )


def search(event: Event, switches: Sequence[Switch], solve: Solve, box: Box) -> Solution:
    """Start with every station running, and idle those that the optimum is better without."""

    def attempt(idle: set[Switch], start: np.ndarray) -> Solution:
        lower, upper = box.lower.copy(), box.upper.copy()
        for switch in switches:
            side = switch.idle if switch in idle else switch.running
            lower[switch.variable], upper[switch.variable] = side
        return solve(event, Box(np.clip(start, lower, upper), lower, upper))

    def work(switch: Switch) -> float:
        return abs(float(best.x[switch.variable]) - 1)

    idle: set[Switch] = set()
    best = attempt(idle, box.start)
    unused = {switch for switch in switches if work(switch) < 2 * _GAP}
    # A station that helps at all may still not be worth its fuel, or its own limits.
    trials = [unused, *({switch} for switch in sorted(switches, key=work)), set(switches)]
    tried = [idle]
    for more in trials:
        if idle | more in tried or (more is trials[-1] and best.success):
            continue
        tried.append(idle | more)
        found = attempt(idle | more, np.asarray(best.x))
        if _is_no_worse(found, best, is_unused=more is unused):
            best, idle = found, idle | more
    return best


def _is_no_worse(found: Solution, best: Solution, is_unused: bool) -> bool:
    if found.success and best.success:
        # Two searches for one optimum end this far apart.
        allowed = 1e-3 * abs(float(best.objective)) if is_unused else 0.0
        return float(found.objective) <= float(best.objective) + allowed
    if found.success or best.success:
        return bool(found.success)
    return is_unused or float(found.kkt.feasibility) < float(best.kkt.feasibility)
