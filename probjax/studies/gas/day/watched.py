"""The days of one round: their outputs near a limit, and how those move with the decision.

Outputs are numbered through all times here, so each is one limited quantity at one time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probjax.studies.gas.day.sampling import BLOCK, Block, Sampler
from probjax.uncertainty.points import Points

WATCHED = 384  # So many outputs go to the optimiser. More cost time at each of its steps.
_REACH = 0.05  # An output counts as near a limit that this share of the bounds would take it to.
_FAR = 8.0  # A limit that stays so many standard deviations away needs no place of its own.
_OWN_DAYS = 4  # So many limits get slopes from their own bad days, at one more simulation each.
_BAD_DAYS = 24  # The worst of the first block. Slopes are those of their mean.


class Watched(NamedTuple):
    """`slopes`, `mean` and `std` are those of all outputs.

    Attributes:
        chosen: The outputs that are watched.
        values: Theirs, with a row a day, the worst day first.
        deciding: The outputs that are nearest to their limits on a bad day.
        risk: The share of days that fail.
        overlooked: The share that fail at no watched limit, but at another.
    """

    chosen: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    deciding: np.ndarray
    risk: float
    overlooked: float

    def shift(self, move: np.ndarray) -> float:
        """How far a move of the decision takes the deciding outputs, in standard deviations."""
        return float((np.abs(self.slopes[self.deciding] @ move) / self.std[self.deciding]).max())

    def risk_after(self, move: np.ndarray, limits: np.ndarray) -> float:
        """As the slopes foretell it. Of an output that is not watched, only the mean counts."""
        change, (lower, upper) = self.slopes @ move, limits.reshape(2, -1)
        mean, values = self.mean + change, self.values + change[self.chosen]
        rounding = 1e-9 * np.abs(mean)
        if np.delete((mean < lower - rounding) | (mean > upper + rounding), self.chosen).any():
            return 1.0
        lower, upper = (lower - rounding)[self.chosen], (upper + rounding)[self.chosen]
        return 1 - float(((values >= lower) & (values <= upper)).all(axis=1).mean())


class Watcher:
    """`limits(x)` has the lower and the upper ones, each with a row a time."""

    def __init__(
        self, sampler: Sampler, points: Points, limits: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._sampler, self._points, self._limits = sampler, points, limits

    def __call__(self, x: np.ndarray, count: int, kept: np.ndarray, width: np.ndarray) -> Watched:
        """The first `count` days. The `kept` outputs are watched in any case."""
        limits = self._limits(x)
        lower, upper = limits.reshape(2, -1, 1)
        normals, outputs = self._pilot(x)
        mean, std = outputs.mean(axis=1, keepdims=True), outputs.std(axis=1, keepdims=True)
        rounding = 1e-9 * np.abs(mean) + 1e-30
        varies, std = std > rounding, np.maximum(std, rounding)

        def margins(outputs: np.ndarray, at: Any = slice(None)) -> np.ndarray:
            """An output that does not vary is far inside, unless it is outside."""
            room = np.minimum(outputs - lower[at], upper[at] - outputs) / std[at]
            return np.where(varies[at] | ~(room >= 0), room, np.inf)

        of_pilot = margins(outputs)
        bad = np.argsort(of_pilot.min(axis=0))[:_BAD_DAYS]
        deciding = np.unique(of_pilot[:, bad].argmin(axis=0))
        by_limit = of_pilot.reshape(*limits.shape[1:], -1).min(axis=0)
        slopes = self._slopes(x, normals, by_limit, np.union1d(kept, deciding))
        reach = np.where(varies, std, 0) + _REACH * np.abs(slopes) @ width[:, None]
        room = (np.minimum(mean - lower, upper - mean) + rounding) / np.maximum(
            reach, 1e-3 * rounding
        )
        chosen = _nearest(room.reshape(limits.shape[1:]), np.union1d(kept, deciding))

        def digest(block: Block) -> tuple[Any, ...]:
            outputs = block.outputs.reshape(len(lower), -1)
            holds = (outputs >= lower) & (outputs <= upper)
            overlooked = holds[chosen].all(axis=0) & ~holds.all(axis=0)
            missed = margins(outputs[:, overlooked]).argmin(axis=0)
            return outputs[chosen].T, holds.all(axis=0), missed

        blocks = self._sampler.blocks(x, self._points, count, digest)
        values, held, missed = map(np.concatenate, zip(*blocks, strict=True))
        deciding = np.union1d(deciding, missed[: WATCHED // 4])
        shares = 1 - float(held.mean()), len(missed) / len(held)
        least = margins(values.T, chosen).min(axis=0)
        values = values[np.argsort(np.where(np.isnan(least), -np.inf, least))]
        return Watched(chosen, values, slopes, mean[:, 0], std[:, 0], deciding, *shares)

    def _slopes(
        self, x: np.ndarray, normals: np.ndarray, margins: np.ndarray, deciding: np.ndarray
    ) -> np.ndarray:
        """On a typical bad day. What is bad differs between the limits that decide."""

        def on_worst(margin: np.ndarray) -> np.ndarray:
            return self._sampler.slopes(x, normals[:, np.argsort(margin)[:_BAD_DAYS]].mean(axis=1))

        slopes = on_worst(margins.min(axis=0)).copy()
        limits = np.unique(deciding % len(margins))
        for limit in limits[np.argsort(np.median(margins[limits], axis=1))][:_OWN_DAYS]:
            slopes[:, limit] = on_worst(margins[limit])[:, limit]
        return np.nan_to_num(slopes).reshape(-1, len(x))

    def _pilot(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normals and the outputs of those days of the first block that have a state."""
        (block,) = self._sampler.blocks(x, self._points, BLOCK, lambda block: block)
        outputs = block.outputs.reshape(-1, BLOCK)
        defined = ~np.isnan(outputs).any(axis=0)
        if not defined.any():
            return np.zeros_like(block.normals), np.zeros_like(outputs)
        return block.normals[:, defined], outputs[:, defined]


def _nearest(room: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """`kept`, and the outputs with the least `room`: overall, at each time, and for each limit."""

    def rank(values: np.ndarray, axis: Any) -> np.ndarray:
        return np.argsort(np.argsort(values, axis, "stable"), axis).reshape(values.shape)

    is_near = room.min(axis=0) < _FAR
    by_time = rank(room, 1) * len(room) + rank(room.min(axis=1), 0)[:, None]
    by_limit = rank(room, 0) * is_near.sum() + rank(room.min(axis=0), 0)[None]
    # Neighbouring nodes say much the same, so a limit's own places count double.
    by_limit = np.where(is_near[None], by_limit // 2, room.size)
    # A limit that has decided at one time is likely to do so at another.
    deciding = np.unique(kept % room.shape[1])
    by_limit[:, deciding] = rank(room, 0)[:, deciding] * len(deciding) // 2
    priority = np.minimum.reduce([rank(room, None), by_time, by_limit]).ravel()
    priority[kept] = -1
    return np.sort(np.argsort(priority, kind="stable")[:WATCHED])
