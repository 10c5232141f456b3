"""The optimum under limits at all times, found on the few times and places that bind.

The optimiser gets a working set of limits. Its answer is held against all of them, those that it
breaks join the set, and it starts again from there. In between, linear programs at the samples
on the edge foresee most of what would be broken next.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import linprog

from probjax.estimators.event import Event
from probjax.optimize.solution import Solution
from probjax.studies.question import Box, Solve
from probjax.studies.water.dosing import Columns
from probjax.studies.water.runs import Table

# Rounds of the optimiser, and of the linear programs between two of them.
_MOST_ROUNDS, _MOST_PROGRAMS = 10, 30
# Before the first round, the linear programs choose their samples so many times.
_FIRST_GUESSES = 3
# As many limits bind as there are variables, and their neighbours bind next. More slow each step.
_ROWS_A_VARIABLE, _FEWEST_ROWS = 2.5, 32
# The search ends when the limits outside the working set add less than this share to the risk.
_NEGLIGIBLE = 0.02
# All limits are looked at for so many samples in a round, or for the few in each of many scenarios.
_LOOKS, _FEWEST_LOOKS = 24, 4
# mg/L by which a limit must be broken to count.
_TOLERANCE = 2e-5


class _JointLimits:
    """Limits that must hold together: those of a scenario, or of one of its hours.

    Attributes:
        rows: (known, terms, columns), the margins of those that have been broken so far.
    """

    def __init__(
        self,
        table: Table,
        windows: np.ndarray,
        columns: Columns,
        sides: Sequence[tuple[int, float]],
        probes: np.ndarray,
    ) -> None:
        first = windows.min()
        self._values, self._windows = table.values[first : windows.max() + 1], windows - first
        self._columns, self._sides, self._probes = columns, sides, probes
        self._free = probes.shape[-1]
        self.rows = np.zeros((0, probes.shape[1], self._free + columns.after.max() + 1))

    def margins(self, rows: np.ndarray, x: np.ndarray, probes: Any = slice(None)) -> np.ndarray:
        """(rows, probes)."""
        features = self._probes[probes]
        given = rows[..., : self._free].copy()
        given[..., 0] += rows[..., self._free :] @ x
        return given.reshape(-1, features[0].size) @ features.reshape(len(features), -1).T

    def learn(self, x: np.ndarray, probes: np.ndarray, most: int, below: float) -> int:
        """Add the rows with the least margins under `below`, at `most` so many for each side."""
        values, features, free = self._values, self._probes[probes], self._free
        known, nodes = len(self.rows), np.arange(values.shape[1])
        for inwards, limit in self._sides:
            followed = self._columns.followed(x, inwards)
            fixing = np.eye(values.shape[-1], free)
            fixing[free:, 0] = x[followed]
            given = (values.reshape(-1, len(fixing)) @ fixing).reshape(-1, features[0].size)
            at_probes = features.reshape(len(features), -1) @ given.T
            margins = (inwards * (at_probes - limit)).min(axis=0).reshape(values.shape[:2])
            times = np.take_along_axis(self._windows, margins[self._windows].argmin(axis=1), 1)
            least = margins[times, nodes]
            # Each node's worst hour comes before any node's second worst.
            order = np.lexsort((least.ravel(), least.argsort(axis=0).argsort(axis=0).ravel()))
            hour, node = np.divmod(order[least.ravel()[order] < below][:most], nodes.size)
            found = values[times[hour, node], node]
            rows = np.concatenate(
                [found[..., :free], found[..., free:] @ np.eye(x.size)[followed]], -1
            )
            rows[:, 0, 0] -= limit
            self.rows = np.concatenate([self.rows, inwards * rows])
        _, firsts = np.unique(self.rows.sum(axis=1) @ np.cos(np.arange(self.rows.shape[-1])), True)
        self.rows = self.rows[np.sort(firsts)]
        return len(self.rows) - known

    def inequalities(self, x: np.ndarray, probes: np.ndarray) -> np.ndarray:
        """Each known row at its worst probe, as a constant and a slope in each variable."""
        features = self._probes[probes[self.margins(self.rows, x, probes).argmin(axis=1)]]
        constant = np.sum(self.rows[..., : self._free] * features, axis=(1, 2))
        slopes = np.einsum("rtv,rt->rv", self.rows[..., self._free :], features[..., 0])
        return np.column_stack([constant, slopes])

    def working(self, x: np.ndarray, probes: np.ndarray, size: int) -> np.ndarray:
        """The `size` rows with the least margins, repeated if there are fewer."""
        probes = probes if probes.size else np.zeros(1, int)
        self.learn(x, probes, size, np.inf)
        order = np.argsort(self.margins(self.rows, x, probes).min(axis=1))
        return self.rows[np.resize(order, size)]


def search_all_times(
    solve: Solve,
    box: Box,
    tables: Sequence[Table],
    *,
    columns: Columns,
    sides: Sequence[tuple[int, float]],
    probes: np.ndarray,
    costs: np.ndarray,
    risk: float,
    jointly: bool,
    event: Callable[[np.ndarray], Event],
) -> Solution:
    """`event` takes a working set, (scenarios, hours or 1, rows, terms, columns), of margins."""
    groups = [
        _JointLimits(table, windows, columns, sides, probes)
        for table in tables
        for windows in (table.windows[None] if jointly else table.windows[:, None])
    ]
    count = max(_LOOKS // len(tables), _FEWEST_LOOKS)
    size = 2 ** int(max(_ROWS_A_VARIABLE * box.start.size, _FEWEST_ROWS) - 1).bit_length()
    x, edges = box.lower, [np.arange(min(count, len(probes)))] * len(groups)
    for group, edge in zip(groups, edges, strict=True):
        group.learn(x, edge, size, np.inf)
    for _ in range(_FIRST_GUESSES):
        margins = np.array([group.margins(group.rows, x).min(axis=0) for group in groups])
        # The samples with the least margins are those that the level gives up.
        holds = margins >= np.quantile(margins, risk, None if jointly else 1, keepdims=True)
        edges = [_edge(*each, count) for each in zip(holds, margins, strict=True)]
        x = _foresee(groups, edges, x, box, costs, size)
    for attempt in range(1, _MOST_ROUNDS + 1):
        working = [group.working(x, edge, size) for group, edge in zip(groups, edges, strict=True)]
        shape = len(tables), -1, *working[0].shape
        solution = solve(event(np.reshape(working, shape)), box._replace(start=x))
        x = np.asarray(solution.x, float)
        if str(solution.status) == "infeasible":
            return solution
        failed, missed, edges = 0.0, 0.0, []
        for group, rows in zip(groups, working, strict=True):
            margins = group.margins(rows, x).min(axis=0)
            holding = margins > -_TOLERANCE
            edges.append(_edge(holding, margins, count))
            if edges[-1].size:
                group.learn(x, edges[-1], size, -_TOLERANCE)
            failed += np.mean(~holding)
            missed += np.mean(holding & (group.margins(group.rows, x).min(axis=0) < -_TOLERANCE))
        if missed <= _NEGLIGIBLE * failed:
            return solution
        x = _foresee(groups, edges, x, box, costs, size)
        if attempt % 3 == 0:
            size *= 2
    warnings.warn(
        f"After {_MOST_ROUNDS} rounds, the search still meets times at which a limit is broken. "
        "The verification counts them.",
        stacklevel=2,
    )
    return solution  # pyright: ignore[reportPossiblyUnboundVariable]


def _edge(holds: np.ndarray, margins: np.ndarray, count: int) -> np.ndarray:
    """Of the probes that hold, those with the least margin, and some from all over."""
    order = np.flatnonzero(holds)[np.argsort(margins[holds])]
    spread = np.linspace(0, order.size - 1, min(count // 2, order.size)).astype(int)
    return np.union1d(order[: count // 2], order[spread])


def _foresee(
    groups: Sequence[_JointLimits],
    edges: Sequence[np.ndarray],
    x: np.ndarray,
    box: Box,
    costs: np.ndarray,
    size: int,
) -> np.ndarray:
    """The cheapest decision that keeps all limits at the `edges`, learning those that bind."""
    watched = [(group, edge) for group, edge in zip(groups, edges, strict=True) if edge.size]
    bounds, cuts = np.column_stack([box.lower, box.upper]), np.zeros((0, 1 + x.size))
    for attempt in range(_MOST_PROGRAMS):
        known = np.concatenate([group.inequalities(x, edge) for group, edge in watched])
        margins = known[:, 0] + known[:, 1:] @ x
        worst = np.argsort(margins)[: 4 * size]
        if attempt:
            worst = worst[margins[worst] < -10 * _TOLERANCE]
        if not worst.size:
            break
        cuts = np.concatenate([cuts, known[worst]])
        program = linprog(costs, -cuts[:, 1:], cuts[:, 0], bounds=bounds)
        if not program.success:
            break
        x = program.x
        for group, edge in watched:
            group.learn(x, edge, size, -10 * _TOLERANCE)
    return np.clip(x, box.lower, box.upper)
