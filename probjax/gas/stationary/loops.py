"""The constant matrices of the loop equations.

With flows c round the loops, branches carry q = q₀ + C·c, which balances mass for any c.
With drops w(q), the loops close when  head + E·w + excess·(F·w) = 0.  Only a driven loop has
a head, and only one with a gain has an excess; for all others E is the transpose of C.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from probjax.gas.stationary.elimination import Elimination
from probjax.gas.stationary.levels import Levels
from probjax.gas.stationary.matrices import matrix, selection
from probjax.gas.stationary.operators import Operator
from probjax.gas.stationary.paths import path_sums
from probjax.gas.stationary.topology import Cycle, Forest


def cycle_matrix(cycles: Sequence[Cycle], links: int) -> sp.csr_array:
    entries = [(row, *each) for row, cycle in enumerate(cycles) for each in cycle.items()]
    rows, columns, signs = np.reshape(entries, (-1, 3)).T
    return matrix(rows, columns, signs, (len(cycles), links))


class Loops:
    """One loop for each chord with friction; the driven ones come last.

    `branches` lists the links that have friction. The Newton iteration sees only the `core`
    among them, which takes part in a loop, or all of them if `whole`.
    """

    def __init__(self, forest: Forest, levels: Levels, branches: np.ndarray, whole: bool) -> None:
        links = forest.links
        chords = [chord for chord in forest.chords if links[chord].resistance]
        plain = [chord for chord in chords if not levels.is_driven(chord)]
        self.driven = [chord for chord in chords if levels.is_driven(chord)]
        self.chords, self.count = plain + self.driven, len(chords)
        short = forest.short_cycles(plain)
        cycles = [short[chord] for chord in plain]
        self.cycles = cycle_matrix(cycles + [forest.cycle(k) for k in self.driven], len(links))

        def rows(cycles: list[Cycle], paths: list[Cycle]) -> Any:
            return cycle_matrix(cycles + paths, len(links))[:, branches]

        empty: list[Cycle] = [{} for _ in plain]
        starts = [forest.pressure_path(links[chord].start) for chord in self.driven]
        ends = [forest.pressure_path(links[chord].end) for chord in self.driven]
        own = rows(cycles, [{chord: 1} for chord in self.driven])
        closure = own + rows(empty, starts) - rows(empty, ends)
        gains = [levels.has_gain(chord) for chord in self.driven]
        approach = rows(empty, [path if on else {} for path, on in zip(starts, gains, strict=True)])
        flows = self.cycles[:, branches]

        used = abs(flows).sum(axis=0) + abs(closure).sum(axis=0) + abs(approach).sum(axis=0)
        self.core = np.arange(len(branches)) if whole else np.flatnonzero(used)
        self.C, self.E, self.F = (each[:, self.core] for each in (flows, closure, approach))
        self.all_flows, self.flows = Operator([flows.T]), Operator([self.C.T])
        self.closure, self.approach = Operator([self.E]), Operator([self.F])
        self.around = Operator([abs(self.C)])
        self.pad_driven = Operator([selection(len(plain) + np.arange(len(gains)), self.count).T])
        self._plan_jacobian(set(range(len(plain), self.count)))

    def _plan_jacobian(self, driven: set[int]) -> None:
        """Each distinct entry of (E + excess·F)·diag(slope)·C, the diagonal first."""
        mirrored = (abs(self.E - self.C).sum(axis=1) + abs(self.F).sum(axis=1)) == 0
        pattern = sp.coo_array((abs(self.E) + abs(self.F)) @ abs(self.C).T)
        entries = {(i, i): i for i in range(self.count)}
        distinct = list(entries)
        for i, j in sorted(zip(pattern.row.tolist(), pattern.col.tolist(), strict=True)):
            if (j, i) in entries and (i == j or (mirrored[i] and mirrored[j])):
                entries[i, j] = entries[j, i]
            else:
                entries[i, j] = len(distinct)
                distinct.append((i, j))
        rows, columns = np.array(distinct, dtype=int).reshape(-1, 2).T
        self.entries = Operator([self.E[rows].multiply(self.C[columns])])
        self.gain_entries = Operator([self.F[rows].multiply(self.C[columns])])
        self.entry_rows = Operator([selection(rows, self.count)])
        # With the driven loops last, each leading minor belongs to a well-posed network.
        self.elimination = Elimination(self.count, entries, driven)

    def close(self, drop: Any, excess: Any) -> Any:
        total = self.closure @ drop
        return total + excess * (self.approach @ drop) if self.F.nnz else total

    def jacobian(self, slope: Any, excess: Any) -> Any:
        table = self.entries @ slope
        if self.F.nnz:
            table += (self.entry_rows @ excess) * (self.gain_entries @ slope)
        return table


class Sweep:
    """Sums along the forest, in which all links but `links` are contracted.

    With `cut`, paths start afresh at an outlet pressure, as pressures do and flows do not.
    """

    def __init__(self, forest: Forest, links: np.ndarray, cut: bool) -> None:
        column = {int(link): number for number, link in enumerate(links)}
        self._group = np.full(forest.size, -1)
        parents, columns, signs = [], [], []
        for point in forest.order[len(forest.fixed) :]:
            via, above = forest.via[point], self._group[forest.parent[point]]
            if via in column:
                self._group[point] = len(parents)
                parents.append(above)
                columns.append(column[via])
                signs.append(forest.direction[point])
            elif not (cut and forest.links[via].outlet >= 0):
                self._group[point] = above
        self.size, self._parents = len(parents), np.array(parents, dtype=int)
        self._signs = selection(columns, len(links), signs)
        self.to_groups = path_sums(self._parents, sp.eye_array(self.size), self._signs)

    def pick(self, points: Any) -> sp.csr_array:
        return selection(self._group[np.asarray(points, dtype=int)], self.size)

    def to(self, points: Any) -> Operator:
        """From a value on each link to its sum on the way to each of `points`."""
        return Operator([self.pick(points), self.to_groups])

    def carrying(self, points: Any) -> Operator:
        """From the loads at `points` to the flows that bring them through the forest."""
        return path_sums(self._parents, self.pick(points), self._signs).transposed
