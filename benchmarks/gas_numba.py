"""The algorithm of `gas_numpy` in Numba on all cores, as the practical limit.

It is tuned as far as probjax is: sparse matrices, blocks in the first-level cache, and inner
loops over samples, which compile to vector instructions.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp

from benchmarks.gas_numpy import System, fill_pattern

BLOCK = 64
_BLOCKS_IN_TASK = 32
_OPTIONS = {"fastmath": True, "error_model": "numpy"}


def numba_model(system: System, cores: int | None = None) -> Callable[[np.ndarray], np.ndarray]:
    def sparse(matrix: np.ndarray, offset: Any = 0.0) -> tuple[np.ndarray, ...]:
        packed = sp.csr_array(np.where(np.abs(matrix) > 1e-15, matrix, 0))
        return packed.indptr, packed.indices, packed.data, np.zeros(len(matrix)) + offset

    pattern = fill_pattern(system)
    rows, columns = np.nonzero(pattern)
    place = np.full(pattern.shape, -1)
    place[rows, columns] = np.arange(len(rows))
    matrices = (
        sparse(system.carry, system.steady),
        sparse(system.response, system.start),
        sparse(system.cycles),
        sparse(system.closure, system.head),
        sparse(2 * system.closure[rows] * system.cycles[: system.core].T[columns]),
        sparse(-system.fall, system.base),
    )

    def solve(loads: np.ndarray) -> np.ndarray:
        pressure = np.empty((len(loads), len(system.base)))
        numba.set_num_threads(cores or numba.config.NUMBA_NUM_THREADS)
        _solve(loads, pressure, system.core, place, system.tolerance, *matrices)
        return pressure

    return solve


@numba.njit(inline="always", **_OPTIONS)
def _multiply(matrix: Any, x: Any, out: Any, rows: int) -> None:
    starts, columns, values, offset = matrix
    for row in range(rows):
        target, constant = out[row], offset[row]
        for s in range(BLOCK):
            target[s] = constant
        for entry in range(starts[row], starts[row + 1]):
            source, value = x[columns[entry]], values[entry]
            for s in range(BLOCK):
                target[s] += value * source[s]


@numba.njit(inline="always", **_OPTIONS)
def _subtract_product(target: Any, left: Any, right: Any) -> None:
    for s in range(BLOCK):
        target[s] -= left[s] * right[s]


@numba.njit(inline="always", **_OPTIONS)
def _divide(target: Any, divisor: Any) -> None:
    for s in range(BLOCK):
        target[s] /= divisor[s]


@numba.njit(inline="always", **_OPTIONS)
def _eliminate(table: Any, place: Any, step: Any) -> None:
    loops = len(place)
    for k in range(loops):
        for i in range(k + 1, loops):
            if place[i, k] >= 0:
                factor = table[place[i, k]]
                _divide(factor, table[place[k, k]])
                _subtract_product(step[i], factor, step[k])
                for j in range(k + 1, loops):
                    if place[k, j] >= 0:
                        _subtract_product(table[place[i, j]], factor, table[place[k, j]])
    for k in range(loops - 1, -1, -1):
        for j in range(k + 1, loops):
            if place[k, j] >= 0:
                _subtract_product(step[k], table[place[k, j]], step[j])
        _divide(step[k], table[place[k, k]])


@numba.njit(parallel=True, **_OPTIONS)
def _solve(
    loads: Any,
    pressure: Any,
    core: int,
    place: Any,
    tolerance: Any,
    carry: Any,
    response: Any,
    cycles: Any,
    closure: Any,
    entries: Any,
    fall: Any,
) -> None:
    (samples, exits), nodes = loads.shape, pressure.shape[1]
    pipes, loops, task = len(carry[3]), len(place), BLOCK * _BLOCKS_IN_TASK
    for number in numba.prange(-(-samples // task)):
        load, squared = np.empty((exits, BLOCK)), np.empty((nodes, BLOCK))
        base, flow, size = (
            np.empty((pipes, BLOCK)),
            np.empty((pipes, BLOCK)),
            np.empty((pipes, BLOCK)),
        )
        loop_flow, step = np.empty((loops, BLOCK)), np.empty((loops, BLOCK))
        table = np.empty((len(entries[3]), BLOCK))
        for first in range(number * task, min(samples, (number + 1) * task), BLOCK):
            for s in range(BLOCK):
                sample = loads[min(first + s, samples - 1)]
                for k in range(exits):
                    load[k, s] = sample[k]
            _multiply(carry, load, base, pipes)
            _multiply(response, load, loop_flow, loops)
            converged = False
            for _ in range(100):
                rows = pipes if converged else core
                _multiply(cycles, loop_flow, flow, rows)
                for k in range(rows):
                    for s in range(BLOCK):
                        q = flow[k, s] + base[k, s]
                        size[k, s], flow[k, s] = abs(q), q * abs(q)
                if converged:
                    break
                _multiply(closure, flow, step, loops)
                _multiply(entries, size, table, len(table))
                _eliminate(table, place, step)
                unfinished = 0
                for k in range(loops):
                    limit = tolerance[k]
                    for s in range(BLOCK):
                        loop_flow[k, s] -= step[k, s]
                        unfinished += abs(step[k, s]) > limit
                converged = unfinished == 0
            _multiply(fall, flow, squared, nodes)
            for k in range(nodes):
                for s in range(BLOCK):
                    squared[k, s] = np.copysign(np.sqrt(abs(squared[k, s])), squared[k, s])
            for s in range(min(BLOCK, samples - first)):
                result = pressure[first + s]
                for k in range(nodes):
                    result[k] = squared[k, s]
