"""The few rows of a table of every step that a count needs."""

import numpy as np

from probjax.studies.water.runs import Table

# Candidates for one extreme: always so many, which keeps shapes alike, and more where needed.
_FEWEST, _MOST = 3, 12
# The error that is allowed in an extreme near its limit, as a share of that limit.
_ALLOWED = 5e-4


def candidates(table: Table, probes: np.ndarray, sides: list[tuple[int, float]]) -> np.ndarray:
    """(sides, hours, candidates, nodes, terms, columns), from a table for one decision.

    Which step of an hour is the worst at a node depends little on the sample. So keep the steps
    that are the worst at any of the probes.
    """
    values, windows = table.values, table.windows
    nodes, features = np.arange(values.shape[1]), probes.reshape(len(probes), -1).T
    at_probes = (values.reshape(-1, len(features)) @ features).reshape(*values.shape[:2], -1)
    fewest, most = (min(count, len(probes), windows.shape[1]) for count in (_FEWEST, _MOST))
    hours, found = np.arange(len(windows))[:, None], []
    for inwards, limit in sides:
        margins = inwards * (at_probes[windows] - limit)
        least, worst_steps = margins.min(axis=1), margins.argmin(axis=1)
        steps = [margins.mean(axis=-1).argmin(axis=1)]
        gap = margins[hours, steps[0], nodes] - least
        while len(steps) < most:
            matters = (gap > _ALLOWED * abs(limit)) & (np.abs(least) < 10 * gap)
            if len(steps) >= fewest and not matters.any():
                break
            steps.append(worst_steps[hours, nodes, (gap * (1 + 1e3 * matters)).argmax(axis=-1)])
            gap = np.minimum(gap, margins[hours, steps[-1], nodes] - least)
        found.append(values[windows[hours[..., None], np.stack(steps, axis=1)], nodes])
    return stacked(found, axis=1)


def by_demand(table: Table, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their shares of the water drawn: all, or at `most` so many at equal volumes."""
    drawn = table.drawn.T.ravel()
    rows = np.flatnonzero(drawn)
    weights = drawn[rows]
    if rows.size > most:
        marks = (np.arange(most) + 0.5) / most * drawn.sum()
        rows, weights = np.unique(np.searchsorted(np.cumsum(drawn), marks), return_counts=True)
    if not rows.size:
        rows, weights = np.zeros(1, int), np.zeros(1)
    node, time = np.divmod(rows, len(table.drawn))
    return table.values[time, node], weights / (weights.sum() or 1)


def stacked(arrays: list[np.ndarray], axis: int, mode: str = "edge") -> np.ndarray:
    """Along a new first axis, after padding their `axis` to one length."""
    length = max(array.shape[axis] for array in arrays)

    def padded(array: np.ndarray) -> np.ndarray:
        widths = [(0, (length - size) * (at == axis)) for at, size in enumerate(array.shape)]
        return np.pad(array, widths, mode) if array.shape[axis] < length else array  # pyright: ignore

    return np.stack([padded(array) for array in arrays])
