"""Which limits keep a decision from its level, and by how much."""

import math
from collections.abc import Sequence

import numpy as np

from probjax.studies.question import Output
from probjax.studies.results.records import Conflict


def conflicts_at(
    columns: Sequence[Output], outputs: np.ndarray, limits: np.ndarray, level: float
) -> tuple[Conflict, ...]:
    """From a row of `outputs` for each sample.

    Moving all these limits by their shortfalls would reach the level, or, if too many samples
    have no state for that, would keep all the others.
    """
    count = len(outputs)
    outputs = outputs[~np.isnan(outputs).any(axis=1)]
    if not len(outputs):
        return ()
    flat = limits.reshape(2, -1)
    # The samples to give up are those that are furthest out, in standard deviations.
    spread = outputs.std(axis=0)
    varies = spread > 1e-9 * np.abs(outputs).max(axis=0)
    excess = np.maximum(flat[0] - outputs, outputs - flat[1])[:, varies] / spread[varies]
    kept = np.argsort(excess.max(axis=1, initial=-np.inf))[: math.ceil(level * count)]
    return conflicts_in(columns, outputs[kept], flat)


def conflicts_in(
    columns: Sequence[Output], outputs: np.ndarray, limits: np.ndarray
) -> tuple[Conflict, ...]:
    """The limits that any row of `outputs` breaks, the most broken first."""
    width, found = len(columns), []
    for side, outwards, limit in (("lower", -1, limits[0]), ("upper", 1, limits[1])):
        limit = np.broadcast_to(limit, outputs.shape).reshape(-1, width)
        values = outputs.reshape(-1, width)
        excess = outwards * (values - limit)
        for column in np.flatnonzero(excess.max(axis=0) > 0).tolist():
            at, (name, quantity, unit, element) = excess[:, column].argmax(), columns[column]
            bound, value = round(float(limit[at, column]), 8) + 0.0, float(values[at, column])
            shortfall = float(excess[at, column])
            found.append(Conflict(name, element, quantity, unit, side, bound, value, shortfall))
    return tuple(sorted(found, key=lambda each: -each.shortfall / max(abs(each.limit), 1)))
