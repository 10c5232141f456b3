"""The constant matrices of the loop equations.

With flows c round the loops, branches carry q = q₀ + C·c, which balances mass for any c.
With drops w(q), the loops close when  head + E·w + excess·(F·w) = 0.  Only a driven loop has
a head, and only one with a gain has an excess; for all others E is the transpose of C.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from probjax.gas.sparse.matrices import matrix, selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.stationary.levels import Levels
from probjax.gas.stationary.paths import path_sums
from probjax.gas.stationary.topology import Cycle, Forest


def cycle_matrix(cycles: Sequence[Cycle], edges: int) -> sp.csr_array:
    entries = [(row, *each) for row, cycle in enumerate(cycles) for each in cycle.items()]
    rows, columns, signs = np.reshape(entries, (-1, 3)).T
    return matrix(rows, columns, signs, (len(cycles), edges))


class Loops:
    """One loop for each chord with friction; the driven ones come last.

    `branches` lists the edges that lose pressure. Newton's method sees only the `core` among
    them: those on a loop, the devices and the way to them; or all of them, if `whole`.
    """

    def __init__(self, forest: Forest, levels: Levels, branches: np.ndarray, whole: bool) -> None:
        edges = forest.edges
        chords = [chord for chord in forest.chords if edges[chord].resistance]
        plain = [chord for chord in chords if not levels.is_driven(chord)]
        self.driven = [chord for chord in chords if levels.is_driven(chord)]
        self.chords, self.count = plain + self.driven, len(chords)
        short = forest.short_cycles(plain)
        cycles = [short[chord] for chord in plain]
        self.cycles = cycle_matrix(cycles + [forest.cycle(k) for k in self.driven], len(edges))

        def rows(cycles: list[Cycle], paths: list[Cycle]) -> Any:
            return cycle_matrix(cycles + paths, len(edges))[:, branches]

        empty: list[Cycle] = [{} for _ in plain]
        starts = [forest.pressure_path(edges[chord].start) for chord in self.driven]
        ends = [forest.pressure_path(edges[chord].end) for chord in self.driven]
        own = rows(cycles, [{chord: 1} for chord in self.driven])
        closure = own + rows(empty, starts) - rows(empty, ends)
        gains = [levels.has_gain(chord) for chord in self.driven]
        approach = rows(empty, [path if on else {} for path, on in zip(starts, gains, strict=True)])
        flows = self.cycles[:, branches]

        devices = [k for k in branches if edges[k].device]
        inlets = rows([], [forest.pressure_path(edges[k].start) for k in devices])

        parts = (flows, closure, approach, inlets)
        used = sum(abs(each).sum(axis=0) for each in parts) + np.isin(branches, devices)
        self.core = np.arange(len(branches)) if whole else np.flatnonzero(used)
        self.C, self.E, self.F, self.inlet_paths = (each[:, self.core] for each in parts)
        self.all_flows, self.flows = Operator([flows.T]), Operator([self.C.T])
        self.closure, self.approach = Operator([self.E]), Operator([self.F])
        self.around = Operator([abs(self.C)])
        self._pad_driven = Operator([selection(len(plain) + np.arange(len(gains)), self.count).T])
        self._driven_levels = levels.across(self.driven)

    def drive(self, ratio: Any, pressures: Any, xp: Any) -> tuple[Any, Any]:
        """Each loop's head and excess, from one sample's settings."""
        onward, end = self._driven_levels
        gain = onward.gain(ratio, xp) / end.gain(ratio, xp)
        head = end.base(pressures) - gain * onward.base(pressures)
        return self._pad_driven @ head, self._pad_driven @ (gain - 1)

    def close(self, drop: Any, excess: Any) -> Any:
        total = self.closure @ drop
        return total + excess * (self.approach @ drop) if self.F.nnz else total


class Sweep:
    """Sums along the forest, in which all edges but `edges` are contracted.

    With `cut`, paths start afresh at an outlet pressure, as pressures do and flows do not.
    """

    def __init__(self, forest: Forest, edges: np.ndarray, cut: bool) -> None:
        column = {int(edge): number for number, edge in enumerate(edges)}
        self._group = np.full(forest.size, -1)
        parents, columns, signs = [], [], []
        self.points: list[int] = []  # One of each group that the edges part.
        for point in forest.order[len(forest.fixed) :]:
            via, above = forest.via[point], self._group[forest.parent[point]]
            if via in column:
                self._group[point] = len(parents)
                self.points.append(point)
                parents.append(above)
                columns.append(column[via])
                signs.append(forest.direction[point])
            elif not (cut and forest.edges[via].outlet >= 0):
                self._group[point] = above
        self.size, self._parents = len(parents), np.array(parents, dtype=int)
        self._signs = selection(columns, len(edges), signs)
        self.to_groups = path_sums(self._parents, sp.eye_array(self.size), self._signs)

    def pick(self, points: Any) -> sp.csr_array:
        return selection(self._group[np.asarray(points, dtype=int)], self.size)

    def to(self, points: Any) -> Operator:
        """From a value on each edge to its sum on the way to each of `points`."""
        return Operator([self.pick(points), self.to_groups])

    def carrying(self, points: Any) -> Operator:
        """From the loads at `points` to the flows that bring them through the forest."""
        return path_sums(self._parents, self.pick(points), self._signs).transposed
