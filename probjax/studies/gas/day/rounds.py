"""A search that simulates its days a few times, and not at each of the optimiser's steps.

A round simulates the days at one decision, in full. The optimiser then works on those results,
which all move with the decision as they do on a typical bad day. The rounds end when the optimum
stays where the days were simulated, so that the level is judged on the nonlinear model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.estimators.event import Event
from probjax.optimize.solution import Solution, Status
from probjax.studies.gas.day.sampling import BLOCK, Block, Sampler
from probjax.studies.question import Box, Decision, Solve
from probjax.uncertainty.empirical import Empirical
from probjax.uncertainty.points import Points

# So many limits, each at one time, go to the optimiser. More cost time at each of its steps.
_WATCHED = 384
# Early rounds take so many days, and at least so many of them beyond the level.
_FIRST_DAYS, _FIRST_IN_TAIL = 1024, 50
# How far an output that decides the risk may move, in standard deviations, for a round to count
# as near the optimum, and as the last. The error is a few per cent of the move.
_NEAR, _SETTLED = 1.0, 0.15
_MOST_ROUNDS = 25
_OUT_OF_STEPS = 2  # The code of the status "max_steps".
_MOST_DAYS = 2**17  # Their watched outputs are kept in memory.
_REACH = 0.02  # An output counts as near a limit that this share of the bounds would take it to.
_OVERLOOKED = 0.01  # As a share of the risk: failures at limits that are not watched.
_BAD_SHARE = 0.2  # A typical bad day is the mean of at most this share of the first days.


class Shifted(eqx.Module):
    """A limit that moves against the outputs, so that these need no new simulation."""

    side: Callable[[Decision], Array] = eqx.field(static=True)
    watched: Array
    slopes: Array
    origin: Array

    def __call__(self, x: Decision) -> Array:
        return self.side(x).ravel()[self.watched] - self.slopes @ (x - self.origin)


class Simulated(NamedTuple):
    """The days of one round. Outputs are numbered through all times.

    Attributes:
        outputs: Of those that are `watched`, with a row a day.
        deciding: Those that are nearest to their limits on a bad day.
        overlooked: The share of days that fail at no watched limit, but at another.
    """

    watched: np.ndarray
    outputs: np.ndarray
    slopes: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    deciding: np.ndarray
    risk: float
    overlooked: float


class Rounds:
    """`sides` give the lower and the upper limits, with a row a time."""

    def __init__(
        self,
        sampler: Sampler,
        sides: Sequence[Callable[[Decision], Array]],
        points: Points,
        level: float,
    ) -> None:
        self._sampler, self._sides, self._points, self._tail = sampler, sides, points, 1 - level
        self._limits = eqx.filter_jit(lambda x: jnp.stack([side(x) for side in sides]))
        enough = max(_FIRST_DAYS, _FIRST_IN_TAIL / min(level, 1 - level))
        self._first = min(2 ** int(enough - 1).bit_length(), points.count)

    @property
    def fits(self) -> bool:
        return self._points.count <= _MOST_DAYS

    def solve(self, solve: Solve, box: Box) -> Solution:
        x, count, kept = box.start, self._first, np.zeros(0, int)
        width, radius, last_move = box.upper - box.lower, 1.0, 0 * box.start
        solutions = []
        for _ in range(_MOST_ROUNDS):
            x = np.asarray(x, jnp.result_type(float))
            days = self._simulated(x, count, kept, width)
            near = np.clip([x - radius * width, x + radius * width], box.lower, box.upper)
            solutions.append(solution := solve(self._event(days, x), Box(x, *near)))
            move, kept = (
                np.asarray(solution.x) - x,
                np.union1d(kept[-_WATCHED // 4 :], days.deciding),
            )
            shift = np.abs(days.slopes[days.deciding] @ move) / days.std[days.deciding]
            shift = shift.max(initial=0)
            is_held = (np.abs(move) > 0.99 * radius * width).any() and radius < 1
            is_seen = self._keeps_unwatched(days, x, move)
            if shift <= _SETTLED and is_seen and not is_held:
                is_hopeless = not solution.success and days.risk > 2 * self._tail
                is_whole = count == self._points.count
                if is_hopeless or (is_whole and days.overlooked <= _OVERLOOKED * self._tail):
                    return _joined(solutions)
            if shift <= _NEAR:
                count = self._points.count
            # A search that swings to and fro gets shorter steps.
            if move @ last_move < -0.5 * (last_move @ last_move):
                radius = np.max(np.abs(move) / np.where(width > 0, width, 1)) / 2
            elif is_held:
                radius = min(2 * radius, 1.0)
            x, last_move = x + move, move
        return replace(_joined(solutions), status=Status(jnp.array(_OUT_OF_STEPS)))

    def _simulated(
        self, x: np.ndarray, count: int, kept: np.ndarray, width: np.ndarray
    ) -> Simulated:
        limits = np.asarray(self._limits(x))
        times, (lower, upper) = limits.shape[1], limits.reshape(2, -1, 1)
        (pilot,) = self._sampler.blocks(x, self._points, BLOCK, lambda block: block)
        outputs = pilot.outputs.reshape(len(lower), -1)
        defined = ~np.isnan(outputs).any(axis=0)
        outputs = outputs[:, defined] if defined.any() else np.zeros_like(outputs)
        mean, std = outputs.mean(axis=1, keepdims=True), outputs.std(axis=1, keepdims=True)
        std = np.maximum(std, 1e-9 * np.abs(mean) + 1e-30)

        def margins(outputs: np.ndarray) -> np.ndarray:
            return np.minimum(outputs - lower, upper - outputs) / std

        worst = np.argsort(margins(outputs).min(axis=0))
        bad = worst[: max(round(min(2 * self._tail, _BAD_SHARE) * BLOCK), 4)]
        normal = (
            pilot.normals[:, defined][:, bad].mean(axis=1)
            if defined.any()
            else 0 * pilot.normals[:, 0]
        )
        slopes = np.nan_to_num(self._sampler.slopes(x, normal)).reshape(len(lower), -1)
        deciding = np.unique(margins(outputs[:, bad]).argmin(axis=0))
        room = margins(mean) * std / (std + _REACH * np.abs(slopes) @ width[:, None])
        watched = _watched(room.reshape(times, -1), np.union1d(kept, deciding))

        def digest(block: Block) -> tuple[np.ndarray, ...]:
            outputs = block.outputs.reshape(len(lower), -1)
            room = margins(outputs)
            nearest, holds = room.argmin(axis=0), (room[watched] >= 0).all(axis=0)
            return outputs[watched].T, nearest, room[nearest, np.arange(BLOCK)], holds

        parts = zip(*self._sampler.blocks(x, self._points, count, digest), strict=True)
        rows, nearest, least, holds = (np.concatenate(each)[:count] for each in parts)
        overlooked = holds & (least < 0)
        deciding = np.union1d(deciding, nearest[overlooked][: _WATCHED // 4])
        risk = 1 - np.mean(least >= 0)
        return Simulated(
            watched, rows, slopes, mean[:, 0], std[:, 0], deciding, float(risk), overlooked.mean()
        )

    def _keeps_unwatched(self, days: Simulated, x: np.ndarray, move: np.ndarray) -> bool:
        """Whether the move takes no output across a limit that nobody watched."""

        def is_inside(x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
            lower, upper = np.asarray(self._limits(x)).reshape(2, -1)
            return (lower <= outputs) & (outputs <= upper)

        crosses = is_inside(x, days.mean) & ~is_inside(x + move, days.mean + days.slopes @ move)
        return not np.delete(crosses, days.watched).any()

    def _event(self, days: Simulated, x: np.ndarray) -> Event:
        """An estimator with as many Sobol points as there are rows draws each row once."""
        rows = np.resize(days.outputs, (self._points.count, len(days.watched)))
        recorded = Empirical(np.zeros((1, 1)))  # A day without a state has NaN, which it refuses.
        recorded = eqx.tree_at(lambda each: each.rows, recorded, jnp.asarray(rows))
        sides = (Shifted(side, days.watched, days.slopes[days.watched], x) for side in self._sides)
        return Event(_as_simulated, recorded, *sides)


def _as_simulated(x: Decision, outputs: Array) -> Array:
    return outputs


def _watched(room: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """`kept`, and the outputs with the least `room`: overall, at each time, and for each limit."""

    def rank(axis: Any) -> np.ndarray:
        return np.argsort(np.argsort(room, axis, "stable"), axis).reshape(room.shape)

    times, limits = room.shape
    by_time = rank(1) * times + np.argsort(np.argsort(room.min(axis=1)))[:, None]
    by_limit = rank(0) * limits + np.argsort(np.argsort(room.min(axis=0)))[None]
    priority = np.minimum.reduce([rank(None), by_time, by_limit]).ravel()
    priority[kept] = -1
    return np.sort(np.argsort(priority, kind="stable")[:_WATCHED])


def _joined(solutions: list[Solution]) -> Solution:
    """The last solution, with the steps of all."""
    history = np.concatenate([np.asarray(each.history)[: int(each.steps)] for each in solutions])
    return replace(solutions[-1], steps=np.array(len(history)), history=history)
