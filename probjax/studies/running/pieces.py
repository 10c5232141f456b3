"""A long count, cut into pieces so that it can say how far it is."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from probjax.estimators.verification import Verification
from probjax.studies.question import Question

# In simulated numbers. A piece takes some tenths of a second, and a shorter count is not cut.
_PIECE, _LONG = 2**23, 2**27
_FEWEST_SAMPLES = 1024
_TAIL = 0.025


def width_of(question: Question) -> int:
    """The numbers of one sample."""
    times = 1 if question.hours is None else len(question.hours)
    return len(question.outputs) * times + len(question.inputs)


def piece_sizes(question: Question, samples: int, roughly: bool = False) -> list[int]:
    """If they can be, all are equal, and so compile once.

    A count of `roughly` so many takes pieces whose size does not depend on that number.
    """
    width = width_of(question)
    if question.event.over_time == "average":
        return [samples]
    if roughly and samples >= _FEWEST_SAMPLES:
        return [_FEWEST_SAMPLES] * round(samples / _FEWEST_SAMPLES)
    if samples * width < _LONG:
        return [samples]
    wanted = min(max(_PIECE // width, _FEWEST_SAMPLES), samples)
    fewest = math.ceil(samples / wanted)
    for count in range(fewest, 2 * fewest):
        if samples % count == 0:
            return [samples // count] * count
    return [wanted] * (samples // wanted) + [samples % wanted]


def merged(counts: Sequence[Verification]) -> Verification:
    """Plain counts of independent samples as one, with its exact 95 % interval."""
    samples = sum(each.samples for each in counts)

    def total(share: str) -> np.ndarray:
        return np.sum([np.round(getattr(c, share) * float(c.samples)) for c in counts], axis=0)

    def least(hits: np.ndarray) -> np.ndarray:
        return np.where(hits > 0, betaincinv(np.maximum(hits, 1), samples - hits + 1, _TAIL), 0)

    inside, undefined = total("value"), sum(int(each.undefined) for each in counts)
    shares = inside / samples, least(inside), 1 - least(samples - inside)
    sides = total("below") / samples, total("above") / samples
    return Verification(*shares, samples, np.asarray(undefined), *sides, None, counts[0].names)  # pyright: ignore[reportArgumentType]
