"""A search that simulates its days a few times, and not at each of the optimiser's steps.

A round simulates the days at one decision, in full. The optimiser then works on those results,
which all move with the decision as they do on a typical bad day. The rounds end when the optimum
stays where the days were simulated, so that the level is judged on the nonlinear model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.estimators.event import Event
from probjax.optimize.solution import Solution, Status
from probjax.studies.gas.day.sampling import Sampler
from probjax.studies.gas.day.watched import WATCHED, Watched, Watcher
from probjax.studies.question import Box, Decision, Solve
from probjax.uncertainty.empirical import Empirical
from probjax.uncertainty.points import Points

MOST_DAYS = 2**17  # Their watched outputs are kept in memory.
# Early rounds take so many days, and at least so many of them beyond the level.
_FIRST_DAYS, _FIRST_IN_TAIL = 1024, 50
# The last round moves the deciding outputs by at most so many standard deviations. The error is
# a few per cent of the move.
_SETTLED = 0.3
# As shares of the risk: how far it may be from what the round before foretold, for all days to
# be worth simulating and for a decision to be final; and how much of it may lie unwatched.
_ROUGHLY, _CLOSELY, _OVERLOOKED = 0.25, 0.02, 0.01
_NO_GAIN = 3e-3  # As a share of the objective. The samples move it by more.
_MOST_ROUNDS = 25
_OUT_OF_STEPS = 2  # The code of the status "max_steps".


class Shifted(eqx.Module):
    """A limit that moves against the outputs, so that these need no new simulation."""

    side: Callable[[Decision], Array]
    chosen: np.ndarray
    slopes: np.ndarray
    origin: np.ndarray

    def __call__(self, x: Decision) -> Array:
        return self.side(x).ravel()[self.chosen] - self.slopes @ (x - self.origin)


class Rounds:
    """`sides` give the lower and the upper limits, with a row a time."""

    def __init__(
        self,
        sampler: Sampler,
        sides: Sequence[Callable[[Decision], Array]],
        points: Points,
        level: float,
    ) -> None:
        self._sides, self._days, self._risk = sides, points.count, 1 - level
        limits = jax.jit(lambda x: jnp.stack([side(x) for side in sides]))
        self._limits = lambda x: np.asarray(limits(x))
        self._watch = Watcher(sampler, points, self._limits)
        enough = max(_FIRST_DAYS, _FIRST_IN_TAIL / min(level, 1 - level))
        self._first_days = min(2 ** int(enough - 1).bit_length(), points.count)

    def solve(self, solve: Solve, box: Box) -> Solution:
        x, width = np.asarray(box.start, jnp.result_type(float)), box.upper - box.lower
        count, kept, radius, foretold = self._first_days, np.zeros(0, int), 1.0, np.nan
        found: list[Solution] = []
        for _ in range(_MOST_ROUNDS):
            days = self._watch(x, count, kept, width)
            near = np.clip([x - radius * width, x + radius * width], box.lower, box.upper)
            found.append(solve(self._event(days, x), Box(x, *near)))
            move = np.asarray(found[-1].x) - x
            size = np.max(np.abs(move) / np.where(width > 0, width, 1))
            surprise, is_held = abs(days.risk - foretold), radius < 1 and size > 0.99 * radius
            is_whole = count == self._days and days.overlooked <= _OVERLOOKED * days.risk
            is_level = len(found) > 1 and _gains_nothing(*found[-2:])
            is_foreseen = surprise <= (_CLOSELY if count == self._days else _ROUGHLY) * foretold
            if is_whole and is_level and is_foreseen:
                return _with_history(found[-2], found)
            foretold = days.risk_after(move, self._limits(x + move))
            is_settled = days.shift(move) <= _SETTLED and (is_level or not is_held)
            is_settled &= foretold < 1 or not found[-1].success
            is_hopeless = not found[-1].success and foretold > 2 * self._risk
            if is_settled and (is_whole or is_hopeless):
                return _with_history(found[-1], found)
            # Slopes that have misled are followed less far, once the first rounds have come near.
            if is_held and (is_foreseen or not found[-1].success):
                radius = min(2 * radius, 1.0)
            elif len(found) > 3 and not is_foreseen and size > 0:
                radius = size / (3 if count == self._days else 2)
            if is_settled or (is_foreseen and found[-1].success):
                count = self._days
            x, kept = x + move, np.append(kept, np.setdiff1d(days.deciding, kept))[-WATCHED // 2 :]
        return replace(_with_history(found[-1], found), status=Status(jnp.array(_OUT_OF_STEPS)))

    def _event(self, days: Watched, x: np.ndarray) -> Event:
        """The rows are in order, so that Sobol points draw bad days in their true share.

        So few days may by luck be kind. A standard error of the risk is added to the bad ones.
        """
        spare = round(np.sqrt(self._days * self._risk * (1 - self._risk)))
        places = np.maximum(np.arange(self._days) - spare, 0)
        rows = days.values[places * len(days.values) // self._days]
        recorded = Empirical(np.zeros((1, 1)))  # A day without a state has NaN, which it refuses.
        recorded = eqx.tree_at(lambda each: each.rows, recorded, jnp.asarray(rows))
        sides = (Shifted(side, days.chosen, days.slopes[days.chosen], x) for side in self._sides)
        return Event(_as_simulated, recorded, *sides)


def _as_simulated(x: Decision, outputs: Array) -> Array:
    return outputs


def _gains_nothing(earlier: Solution, later: Solution) -> bool:
    gain = abs(earlier.objective - later.objective)
    return bool(earlier.success and later.success and gain <= _NO_GAIN * abs(later.objective))


def _with_history(solution: Solution, rounds: list[Solution]) -> Solution:
    history = np.concatenate([np.asarray(each.history)[: int(each.steps)] for each in rounds])
    return replace(solution, steps=np.array(len(history)), history=history)
