"""Sparse Gaussian elimination of one small system for each column, all with one pattern.

The elimination is written out once as a list of operations on rows of samples. A short list
is unrolled; a long one runs in a loop, so that its length does not affect compile time.
"""

import heapq
import math
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas.sparse.kernels import take_rows
from probjax.unstable import unfused

_ZERO, _ONE = 0, 1
_MOST_UNROLLED = 32  # Unrolled operations run faster, but each adds to the compile time.
_WIDEST_STEP = 64  # A wider step has fewer turns of the loop, but more idle places.


class _Operation(NamedTuple):
    """(first − Σ left·right) / divisor, on numbered values."""

    first: int
    pairs: tuple[tuple[int, int], ...]
    divisor: int

    @property
    def operands(self) -> list[int]:
        return [self.first, self.divisor, *(value for pair in self.pairs for value in pair)]


class _Pivot(NamedTuple):
    """An unknown, with the later rows in its column and the later columns in its row."""

    unknown: int
    below: list[int]
    right: list[int]


class Elimination:
    """Solves systems whose entry (i, j) is row `entries[i, j]` of a table; no pivoting.

    Each unknown has a tier, and those of a lower tier are eliminated first. Every pivot must be
    positive. With `nearly_singular`, one that has drowned in rounding error is made so.
    """

    def __init__(
        self, entries: dict[tuple[int, int], int], tiers: list[int], nearly_singular: bool = False
    ) -> None:
        self._nearly_singular = nearly_singular
        self._size, self._entries, self._tiers = (size := len(tiers)), entries, tiers
        lopsided = [
            max(tiers[i], tiers[j]) for (i, j), at in entries.items() if entries.get((j, i)) != at
        ]
        # Among these the matrix is symmetric, which halves the work.
        first_lopsided = min(lopsided, default=math.inf)
        self._symmetric = {i for i, tier in enumerate(tiers) if tier < first_lopsided}
        self._inputs = 2 + size + max(entries.values(), default=-1) + 1
        self._operations: list[_Operation] = []
        self._levels = [0] * self._inputs
        order = _pivots(entries, tiers)
        updates = sum(len(pivot.below) * len(pivot.right) for pivot in order)
        self._fan_in = 2 if updates < 8 * size else 4
        self._results = self._eliminate(order)

    @cached_property
    def transposed(self) -> "Elimination":
        if len(self._symmetric) == self._size:
            return self
        entries = {(j, i): at for (i, j), at in self._entries.items()}
        return Elimination(entries, self._tiers, self._nearly_singular)

    def solve(self, table: Array, right_side: Array) -> Array:
        return unfused(self._solve, table, right_side) if self._size else right_side

    def _solve(self, table: Array, right_side: Array) -> Array:
        samples = max(table.shape[1], right_side.shape[1])
        constants = jnp.array([[0], [1]], table.dtype)
        parts = [jnp.broadcast_to(x, (len(x), samples)) for x in (constants, right_side, table)]
        if len(self._operations) <= _MOST_UNROLLED:
            return self._unrolled([x[i : i + 1] for x in parts for i in range(len(x))])
        tape, results = self._tape
        steps, _, width = tape.shape

        def compute(number: Array, values: Array) -> Array:
            operands = jax.lax.dynamic_index_in_dim(
                tape, number, 0, False, allow_negative_indices=False
            )
            first, divisor, *factors = (take_rows(values, each) for each in operands)
            for left, right in zip(factors[::2], factors[1::2], strict=True):
                first -= left * right
            return first / self._pivot(divisor)

        def step(number: Array, values: Array) -> Array:
            new, at = unfused(compute, number, values), self._inputs + number * width
            return jax.lax.dynamic_update_slice_in_dim(
                values, new, at, 0, allow_negative_indices=False
            )

        values = jnp.concatenate([*parts, jnp.zeros((steps * width, samples), table.dtype)])
        return take_rows(jax.lax.fori_loop(0, steps, step, values), results)

    def _unrolled(self, values: list[Array]) -> Array:
        for first, pairs, divisor in self._operations:
            value = values[first]
            for left, right in pairs:
                value -= values[left] * values[right]
            values.append(value if divisor == _ONE else value / self._pivot(values[divisor]))
        return jnp.concatenate([values[each] for each in self._results])

    def _pivot(self, value: Array) -> Array:
        least = jnp.finfo(value.dtype).eps ** 2
        return jnp.maximum(jnp.abs(value), least) if self._nearly_singular else value

    def _emit(self, first: int, pairs: list[tuple[int, int]], divisor: int = _ONE) -> int:
        pairs = [pair for pair in pairs if _ZERO not in pair]
        if not pairs and (divisor == _ONE or first == _ZERO):
            return first
        pairs.sort(key=lambda pair: max(self._levels[pair[0]], self._levels[pair[1]]))
        while True:
            count = (len(pairs) - 1) % self._fan_in + 1
            now, pairs = tuple(pairs[:count]), pairs[count:]
            operation = _Operation(first, now, _ONE if pairs else divisor)
            self._operations.append(operation)
            self._levels.append(1 + max(self._levels[each] for each in operation.operands))
            first = len(self._levels) - 1
            if not pairs:
                return first

    def _eliminate(self, order: list[_Pivot]) -> list[int]:
        """LU factors and both substitutions. The right side is the column numbered -1."""
        pending: dict[tuple[int, int], list[tuple[int, int]]] = {}

        def finish(i: int, j: int, divisor: int = _ONE) -> int:
            at = self._entries.get((i, j))
            first = 2 + i if j < 0 else _ZERO if at is None else 2 + self._size + at
            return self._emit(first, pending.pop((i, j), []), divisor)

        rank = {pivot.unknown: place for place, pivot in enumerate(order)}
        upper, mirrored = {}, self._symmetric
        for k, below, right in order:
            row = upper[k] = {j: finish(k, j) for j in (k, -1, *right)}
            for i in below:
                lower = self._emit(row[i], [], row[k]) if i in mirrored else finish(i, k, row[k])
                for j in (-1, *right):
                    if not (i in mirrored and j in mirrored and rank[j] < rank[i]):
                        pending.setdefault((i, j), []).append((lower, row[j]))
        solution = [_ZERO] * self._size
        for k, _, right in order[::-1]:
            row = upper[k]
            solution[k] = self._emit(row[-1], [(row[j], solution[j]) for j in right], row[k])
        return solution

    @cached_property
    def _tape(self) -> tuple[np.ndarray, np.ndarray]:
        """Operands as (step, operand, place in the step), and where the results end up."""
        # The longest chain of dependencies bounds the steps from below; wider ones stay empty.
        width = int(np.clip(np.ceil(len(self._operations) / max(self._levels)), 4, _WIDEST_STEP))
        steps = self._schedule(width)
        tape = np.full((len(steps), 2 + 2 * self._fan_in, width), _ZERO, np.int32)
        tape[:, 1] = _ONE
        position = list(range(len(self._levels)))
        for number, step in enumerate(steps):
            for place, each in enumerate(step):
                operands = self._operations[each].operands
                tape[number, : len(operands), place] = [position[at] for at in operands]
                position[self._inputs + each] = self._inputs + number * width + place
        return tape, np.array([position[at] for at in self._results], np.int32)

    def _schedule(self, width: int) -> list[list[int]]:
        """Pack operations into steps; those with the longest way still to go come first."""
        count = len(self._operations)
        needs = [
            {value - self._inputs for value in operation.operands if value >= self._inputs}
            for operation in self._operations
        ]
        users: list[list[int]] = [[] for _ in range(count)]
        way = [0] * count
        for each in reversed(range(count)):
            for need in needs[each]:
                users[need].append(each)
                way[need] = max(way[need], way[each] + 1)
        ready = sorted((-way[each], each) for each in range(count) if not needs[each])
        steps = []
        while ready:
            steps.append([heapq.heappop(ready)[1] for _ in range(min(width, len(ready)))])
            for each in steps[-1]:
                for user in users[each]:
                    needs[user].remove(each)
                    if not needs[user]:
                        heapq.heappush(ready, (-way[user], user))
        return steps


def _pivots(entries: dict[tuple[int, int], int], tiers: list[int]) -> list[_Pivot]:
    """An order of diagonal pivots with little fill, by Markowitz's rule."""
    below: list[set[int]] = [set() for _ in tiers]
    right: list[set[int]] = [set() for _ in tiers]
    for i, j in entries:
        if i != j:
            below[j].add(i)
            right[i].add(j)
    # Among equals, the least often touched pivot keeps the chain of dependencies short.
    level = [0] * len(tiers)

    def key(i: int) -> tuple[int, ...]:
        return tiers[i], len(below[i]) * len(right[i]), level[i], i

    queue, order = sorted(map(key, range(len(tiers)))), {}
    while queue:
        entry = heapq.heappop(queue)
        k = entry[-1]
        if k in order or entry != key(k):
            continue
        order[k] = _Pivot(k, sorted(below[k]), sorted(right[k]))
        for i in below[k]:
            right[i] = (right[i] | right[k]) - {i, k}
        for j in right[k]:
            below[j] = (below[j] | below[k]) - {j, k}
        for i in below[k] | right[k]:
            level[i] = max(level[i], level[k] + 1)
            heapq.heappush(queue, key(i))
    return list(order.values())
