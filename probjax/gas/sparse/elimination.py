"""Sparse Gaussian elimination of one small system for each column, all with one pattern.

The elimination is written out once as a list of operations on rows of samples. A short list
is unrolled; a long one runs in a loop, so that its length does not affect compile time.
"""

import heapq
import math
from array import array
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from probjax.gas.sparse.kernels import take_rows
from probjax.memory import check_fits
from probjax.unstable import unfused
from probjax.waiting import listening

_ZERO, _ONE = 0, 1
_MOST_UNROLLED = 32  # Unrolled operations run faster, but each adds to the compile time.
_WIDEST_STEP = 64  # A wider step has fewer turns of the loop, but more idle places.
# Up to so many updates for each unknown, an operation takes so many products. More make fewer
# values to keep, and more padding.
_FAN_INS = ((8, 2), (200, 4), (math.inf, 8))
# Of planning, of the copies of the tape in a study's programs, and of a block's values.
_BYTES_AN_UPDATE = 130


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
        order, updates = _pivots(entries, tiers)
        self._fan_in = next(fan_in for most, fan_in in _FAN_INS if updates < most * max(size, 1))
        self._emitted, self._levels = array("i"), array("i", [0]) * self._inputs
        self._results = self._eliminate(order)
        # Each row numbers the values in (first − Σ left·right) / divisor: first, divisor, pairs.
        self._operations = np.asarray(self._emitted, np.int32).reshape(-1, 2 + 2 * self._fan_in)

    @property
    def numbers(self) -> int:
        """How many values a solve keeps for each sample."""
        return self._inputs + len(self._operations)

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
        for first, divisor, *factors in self._operations.tolist():
            value = values[first]
            for left, right in zip(factors[::2], factors[1::2], strict=True):
                value = value if left == _ZERO else value - values[left] * values[right]
            values.append(value if divisor == _ONE else value / self._pivot(values[divisor]))
        return jnp.concatenate([values[each] for each in self._results])

    def _pivot(self, value: Array) -> Array:
        least = jnp.finfo(value.dtype).eps ** 2
        return jnp.maximum(jnp.abs(value), least) if self._nearly_singular else value

    def _emit(self, first: int, pairs: list[tuple[int, int]], divisor: int = _ONE) -> int:
        levels, pairs = self._levels, [pair for pair in pairs if _ZERO not in pair]
        if not pairs and (divisor == _ONE or first == _ZERO):
            return first
        pairs.sort(key=lambda pair: max(levels[pair[0]], levels[pair[1]]))
        factors, room = [value for pair in pairs for value in pair], 2 * self._fan_in
        for end in reversed(range(len(factors), 0, -room) or [0]):
            last = divisor if end == len(factors) else _ONE
            operands = [first, last, *factors[max(end - room, 0) : end]]
            self._emitted.extend(operands + [_ZERO] * (2 + room - len(operands)))
            levels.append(1 + max(map(levels.__getitem__, operands)))
            first = len(levels) - 1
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
        places = self._schedule(width)
        position = np.append(np.arange(self._inputs), self._inputs + places).astype(np.int32)
        tape = np.full((places.max() // width + 1, 2 + 2 * self._fan_in, width), _ZERO, np.int32)
        tape[:, 1] = _ONE
        tape[places // width, :, places % width] = position[self._operations]
        return tape, position[self._results]

    def _schedule(self, width: int) -> np.ndarray:
        """Each operation's place on the tape. Those with the longest way still to go come first."""
        count = len(self._operations)
        user, operand = np.nonzero(self._operations >= self._inputs)
        need = self._operations[user, operand] - self._inputs
        graph = sp.csr_array((np.ones(len(need), bool), (need, user)), shape=(count, count))
        starts, users = graph.indptr.data, graph.indices.data
        waiting, way = np.bincount(graph.indices, minlength=count).tolist(), [0] * count
        for each in reversed(range(count)):
            later = users[starts[each] : starts[each + 1]]
            way[each] = 1 + max(map(way.__getitem__, later), default=0)
        ready = sorted((-way[each], each) for each in range(count) if not waiting[each])
        places, first = np.empty(count, int), 0
        while ready:
            step = [heapq.heappop(ready)[1] for _ in range(min(width, len(ready)))]
            places[step], first = first + np.arange(len(step)), first + width
            for each in step:
                for user in users[starts[each] : starts[each + 1]]:
                    waiting[user] -= 1
                    if not waiting[user]:
                        heapq.heappush(ready, (-way[user], user))
        return places


def _pivots(entries: dict[tuple[int, int], int], tiers: list[int]) -> tuple[list[_Pivot], int]:
    """An order of diagonal pivots with little fill, by Markowitz's rule, and its updates."""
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

    queue, order, updates, checked = sorted(map(key, range(len(tiers)))), {}, 0, 0
    while queue:
        entry = heapq.heappop(queue)
        k = entry[-1]
        if k in order or entry != key(k):
            continue
        order[k] = _Pivot(k, sorted(below[k]), sorted(right[k]))
        for i in below[k]:
            right[i] |= right[k]
            right[i] -= {i, k}
        for j in right[k]:
            below[j] |= below[k]
            below[j] -= {j, k}
        for i in below[k] | right[k]:
            level[i] = max(level[i], level[k] + 1)
            heapq.heappush(queue, key(i))
        updates += len(below[k]) * len(right[k])
        below[k], right[k] = set(), set()
        if updates > 2 * checked:  # Even to count the work of a huge mesh would take long.
            with listening(None):
                _check_size(len(tiers), checked := updates, "more than")
    _check_size(len(tiers), updates, "about")
    return list(order.values()), updates


def _check_size(unknowns: int, updates: int, how: str) -> None:
    what = f"A mesh as dense as this, with {unknowns:,} unknowns,"
    remedy = "Leave out the smallest pipes that close a loop, or study one district."
    check_fits(_BYTES_AN_UPDATE * updates, what, remedy, how)
