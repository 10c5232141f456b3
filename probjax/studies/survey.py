"""A closer look at a few thousand samples: the outputs' spread, trouble, and what drives the risk."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from probjax.studies.problem import Decision, Problem
from probjax.studies.result import Driver

_MOST_SAMPLES, _MOST_NUMBERS, _BLOCK = 8192, 2**23, 256
_FEWEST_WORST, _LARGEST_WORST_SHARE = 32, 0.25
_MOST_LIMITS = 6


class Findings(NamedTuple):
    """`quantiles` has the 5 %, 50 % and 95 % ones on its first axis, and then the outputs' shape."""

    samples: int
    quantiles: np.ndarray
    trouble: dict[str, int]
    drivers: tuple[Driver, ...]


class Survey:
    """Simulates flat samples, one a row, with one compiled function."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        distribution = problem.event.distribution
        shapes = jax.eval_shape(distribution.transform, jnp.zeros(distribution.dimension))
        example = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        unflatten = ravel_pytree(example)[1]

        def observe(x: Decision, row: Array) -> tuple[Array, Array]:
            if problem.check is not None:
                return problem.check.observe(x, unflatten(row))
            return jnp.asarray(problem.event.simulate(x, unflatten(row))), jnp.zeros(0, bool)

        self._observe = jax.jit(jax.vmap(observe, in_axes=(None, -1), out_axes=-1))
        width = max(len(problem.outputs) * len(problem.hours or [0]), len(problem.inputs))
        self._count = (
            int(np.clip(_MOST_NUMBERS // width // _BLOCK, 1, _MOST_SAMPLES // _BLOCK)) * _BLOCK
        )
        self._count = min(self._count, math.ceil(problem.verify / _BLOCK) * _BLOCK)

    def look(self, x: Decision, limits: np.ndarray, key: PRNGKeyArray) -> Findings:
        """`limits` has the lower and the upper ones on its first axis."""
        samples = jax.tree.leaves(self._problem.event.distribution.sample(key, self._count))
        inputs = np.hstack([np.asarray(leaf).reshape(self._count, -1) for leaf in samples])
        outputs, flags = self._simulate(x, inputs)
        phrases = self._problem.check.phrases if self._problem.check else ()
        trouble = {
            phrase: int(n) for phrase, n in zip(phrases, flags.sum(axis=0), strict=True) if n
        }
        defined = np.isfinite(outputs).all(axis=1)
        shape = (3, *limits.shape[1:])
        if defined.sum() < 2:
            return Findings(self._count, np.full(shape, np.nan), trouble, ())
        quantiles = np.quantile(outputs[defined], [0.05, 0.5, 0.95], axis=0).reshape(shape)
        drivers = self._drivers(x, inputs[defined], outputs[defined], limits.reshape(2, -1))
        return Findings(self._count, quantiles, trouble, drivers)

    def _simulate(self, x: Decision, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.pad(inputs, ((0, -len(inputs) % _BLOCK), (0, 0)), mode="edge")
        blocks = [
            self._observe(x, block.T) for block in padded.reshape(-1, _BLOCK, inputs.shape[1])
        ]
        outputs = np.hstack([np.asarray(each).reshape(-1, _BLOCK) for each, _ in blocks])
        flags = np.hstack([np.asarray(each) for _, each in blocks])
        return outputs.T[: len(inputs)], flags.T[: len(inputs)]

    def _drivers(
        self, x: Decision, inputs: np.ndarray, outputs: np.ndarray, limits: np.ndarray
    ) -> tuple[Driver, ...]:
        """Share out the margin that the worst samples lose.

        The worst samples are grouped by the limit that they come closest to. In each group's mean
        sample, one input at a time goes back to its mean, and is credited with the margin regained.
        So a load that only moves along with the culprits gets nothing.
        """
        columns = _columns_by_name(self._problem.inputs)
        spread = outputs.std(axis=0)
        varies = spread > 1e3 * np.finfo(outputs.dtype).eps * np.abs(outputs).max(axis=0)
        scale = np.where(varies, spread, 1)
        margins = np.hstack([(outputs - limits[0]) / scale, (limits[1] - outputs) / scale])
        margins[:, ~np.tile(varies, 2)] = np.inf
        nearest, least = margins.argmin(axis=1), margins.min(axis=1)
        if not columns or not np.isfinite(least).all():
            return ()
        count = max(min((least < 0).sum(), int(_LARGEST_WORST_SHARE * len(least))), _FEWEST_WORST)
        worst = np.argsort(least)[:count]
        mean, std = inputs.mean(axis=0), inputs.std(axis=0)
        named = np.array([name is not None for name in self._problem.inputs])
        sizes = np.bincount(nearest[worst])
        regained = np.zeros(len(columns))
        for limit in np.argsort(-sizes)[: min(_MOST_LIMITS, np.count_nonzero(sizes))]:
            group = inputs[worst[nearest[worst] == limit]]
            # An input without a name may be an index, which has no mean.
            trials = np.tile(np.where(named, group.mean(axis=0), group[0]), (len(columns) + 1, 1))
            for trial, at in zip(trials[1:], columns.values(), strict=True):
                trial[at] = mean[at]
            side, output = divmod(limit, len(scale))
            values = self._simulate(x, trials)[0][:, output] * (1 - 2 * side) / scale[output]
            regained += len(group) * np.nan_to_num(values[1:] - values[0])
        shift = (inputs[worst].mean(axis=0) - mean) / np.where(std > 0, std, 1)
        total = regained.clip(min=0).sum()
        drivers = [
            Driver(name, float(gain / total), float(shift[at].mean()))
            for (name, at), gain in zip(columns.items(), regained, strict=True)
            if gain > 1e-6 * total
        ]
        return tuple(sorted(drivers, key=lambda driver: -driver.share))


def _columns_by_name(names: Sequence[str | None]) -> dict[str, list[int]]:
    columns = defaultdict(list)
    for index, name in enumerate(names):
        if name is not None:
            columns[name].append(index)
    return columns
