"""A closer look at a few thousand samples: their spread, any trouble, and what drives the risk."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from probjax.studies.question import Decision, Question
from probjax.studies.results.records import Driver
from probjax.studies.running.ahead import Compiled, compile_ahead
from probjax.studies.running.sealed import Seals
from probjax.uncertainty.distribution import Distribution
from probjax.waiting import expect, steps

_MOST_SAMPLES, _MOST_NUMBERS, _BLOCK = 8192, 2**23, 256
_FEWEST_WORST, _LARGEST_WORST_SHARE = 32, 0.25
_MOST_LIMITS, _ON_EDGE = 6, 64
# Simulations for each of those limits. More would cost as much as the verification.
_MOST_TRIALS = 4 * _BLOCK - 1
# Blocks are timed for the first so long. One that takes the second is not timed again.
_SECONDS_TO_TIME, _SLOW_BLOCK = 0.1, 2.0


class Findings(NamedTuple):
    """What the samples showed.

    Attributes:
        quantiles: The outputs' 5 %, 50 % and 95 % quantiles, stacked.
        deciding: For each side and output, the share of the borderline samples that it decides.
        trouble: How many samples each phrase of the question's check applies to.
        remedies: For those phrases.
    """

    samples: int
    quantiles: np.ndarray
    deciding: np.ndarray
    trouble: dict[str, int]
    drivers: tuple[Driver, ...]
    remedies: tuple[str, ...] = ()


class Survey:
    """Simulates flat samples, one a row, with one compiled function."""

    def __init__(
        self,
        question: Question,
        x: np.ndarray,
        key: PRNGKeyArray,
        most: int,
        pool: Executor,
        seal: Seals,
    ) -> None:
        self._question, distribution = question, question.event.distribution
        normal = jax.ShapeDtypeStruct((distribution.dimension,), x.dtype)
        shapes = jax.eval_shape(distribution.transform, normal)
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        inputs = sum(leaf.size for leaf in jax.tree.leaves(like))
        times = 1 if question.hours is None else len(question.hours)
        width = max(len(question.outputs) * times, inputs)
        blocks = math.ceil(min(most, _MOST_SAMPLES, _MOST_NUMBERS / width) / _BLOCK)
        self._count = count = blocks * _BLOCK
        drawing = distribution, key, count
        self._draw = partial(compile_ahead(pool, _draw, *drawing), *drawing)
        observe = seal(question.check.observe if question.check else question.event.simulate, like)
        block = np.zeros((inputs, _BLOCK), x.dtype)
        compiled = Compiled(pool, _observe)
        self._compiling = compiled.start(observe, like, x, block)
        self._observe = partial(compiled, observe, like)
        self._block_seconds = 0.0

    def pace(self, x: np.ndarray) -> float:
        """Roughly the seconds that one sample takes."""
        if self._block_seconds < _SLOW_BLOCK:
            inputs, times = np.asarray(self._draw())[:_BLOCK], []
            while sum(times) < _SECONDS_TO_TIME:
                self._simulate(x, inputs)
                times.append(self._block_seconds)
            self._block_seconds = min(times)  # The others were held up by code that compiles.
        return self._block_seconds / _BLOCK

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """A row for each sample."""
        return self._simulate(x, np.asarray(self._draw()))[0]

    def look(self, x: np.ndarray, limits: np.ndarray) -> Findings:
        """`limits` has the lower and the upper ones on its first axis."""
        inputs = np.asarray(self._draw())
        outputs, flags = self._simulate(x, inputs)
        _, phrases, remedies = self._question.check or (None, (), ())
        seen = np.flatnonzero(flags.any(axis=0)).tolist()
        trouble = {phrases[at]: int(flags[:, at].sum()) for at in seen}
        advice = tuple(dict.fromkeys(remedies[at] for at in seen if remedies[at]))
        defined = np.isfinite(outputs).all(axis=1)
        inputs, outputs = inputs[defined], outputs[defined]
        quantiles, deciding = np.full((3, limits[0].size), np.nan), np.zeros(limits.size)
        drivers = ()
        if len(outputs) > 1:
            quantiles = np.quantile(outputs, [0.05, 0.5, 0.95], axis=0)
            margins, scale = _margins(outputs, limits.reshape(2, -1))
            if np.isfinite(margins).any():
                deciding = _deciding(margins)
                drivers = self._drivers(x, inputs, margins, scale)
        return Findings(self._count, quantiles, deciding, trouble, drivers, advice)

    def _simulate(self, x: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.pad(inputs, ((0, -len(inputs) % _BLOCK), (0, 0)), mode="edge")
        self._compiling.result()
        start = time.perf_counter()
        blocks = [
            self._observe(x, block.T) for block in padded.reshape(-1, _BLOCK, inputs.shape[1])
        ]
        outputs = np.hstack([np.asarray(each).reshape(-1, _BLOCK) for each, _ in blocks])
        flags = np.hstack([np.asarray(each) for _, each in blocks])
        self._block_seconds = (time.perf_counter() - start) / len(blocks)
        return outputs.T[: len(inputs)], flags.T[: len(inputs)]

    def _drivers(
        self, x: np.ndarray, inputs: np.ndarray, margins: np.ndarray, scale: np.ndarray
    ) -> tuple[Driver, ...]:
        """Share out the margin that the worst samples lose.

        The worst samples are grouped by the limit that they come closest to. In each group's mean
        sample, one input at a time goes back to its mean, and is credited with the margin regained.
        So a load that only moves along with the culprits gets nothing. What no input
        regains is the scenario's.
        """
        columns = _columns_by_name(self._question.inputs)
        nearest, least = margins.argmin(axis=1), margins.min(axis=1)
        count = max(min((least < 0).sum(), int(_LARGEST_WORST_SHARE * len(least))), _FEWEST_WORST)
        worst = np.argsort(least)[:count]
        mean, std = inputs.mean(axis=0), inputs.std(axis=0)
        named = np.array([name is not None for name in self._question.inputs])
        sizes = np.bincount(nearest[worst])
        regained, rest, by_scenario = np.zeros(len(columns)), 0.0, 0.0
        limits = np.argsort(-sizes)[: min(_MOST_LIMITS, np.count_nonzero(sizes))].tolist()
        trials = min(len(columns), _MOST_TRIALS + _BLOCK)
        expect(len(limits) * math.ceil(trials / _BLOCK) * self._block_seconds)
        for limit in steps(limits):
            members = worst[nearest[worst] == limit]
            group = inputs[members]
            # An input without a name may be an index, which has no mean.
            centre = np.where(named, group.mean(axis=0), group[0])
            side, output = divmod(limit, len(scale))
            gains = partial(self._gains, x, centre, mean, output, (1 - 2 * side) / scale[output])
            own, unnamed = _attributed(gains, list(columns.values()))
            regained, rest = regained + len(group) * own, rest + len(group) * unnamed
            if self._question.scenario:
                lost = margins[:, limit].mean() - margins[members, limit].mean()
                by_scenario += len(group) * max(lost - own.sum() - unnamed, 0)
        shift = (inputs[worst].mean(axis=0) - mean) / np.where(std > 0, std, 1)
        total = regained.clip(min=0).sum() + rest + by_scenario
        drivers = [
            Driver(name, float(gain / total), float(shift[at].mean()))
            for (name, at), gain in zip(columns.items(), regained, strict=True)
            if gain > 1e-6 * total
        ]
        if by_scenario and self._question.scenario:
            drivers.append(Driver(self._question.scenario, by_scenario / total, None))
        return tuple(sorted(drivers, key=lambda driver: -driver.share))

    def _gains(
        self,
        x: np.ndarray,
        centre: np.ndarray,
        mean: np.ndarray,
        output: int,
        factor: float,
        resets: Sequence[list[int]],
    ) -> np.ndarray:
        """How far an output moves as each set of inputs goes back from `centre` to the mean."""
        resets, values = [[], *resets], []
        for start in range(0, len(resets), _BLOCK):
            block = resets[start : start + _BLOCK]
            trials = np.tile(centre, (len(block), 1))
            for trial, at in zip(trials, block, strict=True):
                trial[at] = mean[at]
            values += self._simulate(x, trials)[0][:, output].tolist()
        return factor * np.nan_to_num(np.subtract(values[1:], values[0]))


def _draw(distribution: Distribution, key: PRNGKeyArray, count: int) -> Array:
    samples = jax.tree.leaves(distribution.sample(jax.random.fold_in(key, 1), count))
    return jnp.hstack([leaf.reshape(count, -1).astype(float) for leaf in samples])


def _observe(observe: Callable, like: PyTree, x: Decision, block: Array) -> tuple[Array, Array]:
    """The outputs and the flags of trouble, if there are any, with a column for each sample."""
    leaves, structure = jax.tree.flatten(like)

    def one(row: Array) -> tuple[Array, Array]:
        pieces = zip(jax.lax.split(row, [leaf.size for leaf in leaves]), leaves, strict=True)
        shaped = [piece.reshape(leaf.shape).astype(leaf.dtype) for piece, leaf in pieces]
        found = observe(x, jax.tree.unflatten(structure, shaped))
        return found if isinstance(found, tuple) else (jnp.asarray(found), jnp.zeros(0, bool))

    return jax.vmap(one, in_axes=-1, out_axes=-1)(block)


def _attributed(
    gains: Callable[[Sequence[list[int]]], np.ndarray], columns: list[list[int]]
) -> tuple[np.ndarray, float]:
    """Each input's gain. Of very many, only those in the bundles that gain most are tried singly.

    What the other bundles gain comes second.
    """
    if len(columns) <= _MOST_TRIALS:
        return gains(columns), 0.0
    bundles = np.array_split(np.arange(len(columns)), _BLOCK - 1)
    together = gains([[at for each in bundle for at in columns[each]] for bundle in bundles])
    order = np.argsort(-together)
    opened = max(_MOST_TRIALS // len(bundles[0]), 1)
    singles = np.concatenate([bundles[at] for at in order[:opened]])
    own = np.zeros(len(columns))
    own[singles] = gains([columns[at] for at in singles])
    return own, float(together[order[opened:]].clip(min=0).sum())


def _margins(outputs: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances inside all lower and then all upper limits, and their unit for each output."""
    spread = outputs.std(axis=0)
    varies = spread > 100 * np.finfo(outputs.dtype).eps * np.abs(outputs).max(axis=0)
    scale = np.where(varies, spread, 1)
    margins = np.hstack([(outputs - limits[0]) / scale, (limits[1] - outputs) / scale])
    return np.where(np.tile(varies, 2), margins, np.inf), scale


def _deciding(margins: np.ndarray) -> np.ndarray:
    """A limit that is broken only along with others costs nothing, however often that happens."""
    least = margins.min(axis=1)
    edge = np.argsort(np.abs(least))[:_ON_EDGE]
    return np.mean(margins[edge] <= least[edge, None] + 1e-6, axis=0)


def _columns_by_name(names: Sequence[str | None]) -> dict[str, list[int]]:
    columns = defaultdict(list)
    for index, name in enumerate(names):
        if name is not None:
            columns[name].append(index)
    return columns
