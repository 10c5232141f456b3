"""Sparse Gaussian elimination of one small system for each column, all with one pattern.

The elimination is written out once as a list of operations on rows of samples. A short list
is unrolled; a long one runs in a loop, so that its length does not affect compile time.
"""

import heapq
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas.stationary.kernels import take_rows
from probjax.unstable import unfused

_ZERO, _ONE = 0, 1
_MOST_UNROLLED = 32
_WIDEST_STEP = 64


class _Operation(NamedTuple):
    """(first − Σ left·right) / divisor, on numbered values."""

    first: int
    pairs: tuple[tuple[int, int], ...]
    divisor: int

    @property
    def operands(self) -> list[int]:
        return [self.first, self.divisor, *(value for pair in self.pairs for value in pair)]


class Elimination:
    """Solves systems whose entry (i, j) is row `entries[i, j]` of a table; no pivoting.

    The unknowns in `last` are eliminated after all others.
    """

    def __init__(self, size: int, entries: dict[tuple[int, int], int], last: set[int]) -> None:
        self._size, self._entries, self._last = size, entries, last
        self._symmetric = all(entries.get((j, i)) == at for (i, j), at in entries.items())
        self._inputs = 2 + size + max(entries.values(), default=-1) + 1
        self._operations: list[_Operation] = []
        self._levels = [0] * self._inputs
        order = _minimum_degree(size, entries, last)
        updates = sum(len(later) ** 2 for _, later in order)
        self._fan_in = 2 if updates < 8 * size else 4
        self._results = self._eliminate(order)

    @cached_property
    def transposed(self) -> "Elimination":
        if self._symmetric:
            return self
        entries = {(j, i): at for (i, j), at in self._entries.items()}
        return Elimination(self._size, entries, self._last)

    def solve(self, table: Array, right_side: Array) -> Array:
        return unfused(self._solve, table, right_side)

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
            return first / divisor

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
            values.append(value if divisor == _ONE else value / values[divisor])
        return jnp.concatenate([values[each] for each in self._results])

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

    def _eliminate(self, order: list[tuple[int, list[int]]]) -> list[int]:
        """LU factors and both substitutions. The right side is the column numbered -1."""
        pending: dict[tuple[int, int], list[tuple[int, int]]] = {}

        def finish(i: int, j: int, divisor: int = _ONE) -> int:
            at = self._entries.get((i, j))
            first = 2 + i if j < 0 else _ZERO if at is None else 2 + self._size + at
            return self._emit(first, pending.pop((i, j), []), divisor)

        rank = {pivot: place for place, (pivot, _) in enumerate(order)} | {-1: self._size}
        upper = {}
        for k, later in order:
            row = upper[k] = {j: finish(k, j) for j in (k, -1, *later)}
            for i in later:
                lower = self._emit(row[i], [], row[k]) if self._symmetric else finish(i, k, row[k])
                for j in (-1, *later):
                    if not self._symmetric or rank[j] >= rank[i]:
                        pending.setdefault((i, j), []).append((lower, row[j]))
        solution = [_ZERO] * self._size
        for k, later in order[::-1]:
            row = upper[k]
            solution[k] = self._emit(row[-1], [(row[j], solution[j]) for j in later], row[k])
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


def _minimum_degree(
    size: int, entries: dict[tuple[int, int], int], last: set[int]
) -> list[tuple[int, list[int]]]:
    """An order of pivots with little fill, each with the later unknowns that it touches."""
    neighbours: dict[int, set[int]] = {i: set() for i in range(size)}
    for i, j in entries:
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)
    # Among equals, the least often touched pivot keeps the chain of dependencies short.
    level = [0] * size
    queue = sorted((i in last, len(neighbours[i]), 0, i) for i in range(size))
    order = []
    while queue:
        _, degree, its_level, pivot = heapq.heappop(queue)
        if pivot not in neighbours or (degree, its_level) != (len(neighbours[pivot]), level[pivot]):
            continue
        later = neighbours.pop(pivot)
        order.append((pivot, sorted(later)))
        for i in later:
            neighbours[i] = (neighbours[i] | later) - {i, pivot}
            level[i] = max(level[i], its_level + 1)
            heapq.heappush(queue, (i in last, len(neighbours[i]), level[i], i))
    return order
