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
from jaxtyping import Array, PRNGKeyArray

from probjax.studies.question import Decision, Question
from probjax.studies.results.records import Driver
from probjax.studies.running.ahead import compile_ahead
from probjax.uncertainty.distribution import Distribution
from probjax.waiting import steps

_MOST_SAMPLES, _MOST_NUMBERS, _BLOCK = 8192, 2**23, 256
_FEWEST_WORST, _LARGEST_WORST_SHARE = 32, 0.25
_MOST_LIMITS, _ON_EDGE = 6, 64
# Simulations for each of those limits. More would cost as much as the verification.
_MOST_TRIALS = 4 * _BLOCK - 1
_SECONDS_TO_TIME = 0.1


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
        self, question: Question, x: np.ndarray, key: PRNGKeyArray, most: int, pool: Executor
    ) -> None:
        self._question, self._key = question, key
        distribution = question.event.distribution
        normal = jax.ShapeDtypeStruct((distribution.dimension,), x.dtype)
        leaves, structure = jax.tree.flatten(jax.eval_shape(distribution.transform, normal))
        cuts = np.cumsum([leaf.size for leaf in leaves])
        times = 1 if question.hours is None else len(question.hours)
        width = max(len(question.outputs) * times, cuts[-1])
        blocks = math.ceil(min(most, _MOST_SAMPLES, _MOST_NUMBERS / width) / _BLOCK)
        self._count = count = blocks * _BLOCK

        def draw(distribution: Distribution, key: PRNGKeyArray) -> Array:
            samples = jax.tree.leaves(distribution.sample(jax.random.fold_in(key, 1), count))
            return jnp.hstack([leaf.reshape(count, -1).astype(x.dtype) for leaf in samples])

        def observe(x: Decision, row: Array) -> tuple[Array, Array]:
            pieces = zip(jnp.split(row, cuts[:-1]), leaves, strict=True)
            shaped = [piece.reshape(leaf.shape).astype(leaf.dtype) for piece, leaf in pieces]
            sample = jax.tree.unflatten(structure, shaped)
            if question.check is not None:
                return question.check.observe(x, sample)
            return jnp.asarray(question.event.simulate(x, sample)), jnp.zeros(0, bool)

        self._draw = compile_ahead(pool, draw, distribution, key)
        batched = jax.vmap(observe, in_axes=(None, -1), out_axes=-1)
        self._observe = compile_ahead(pool, batched, x, np.zeros((cuts[-1], _BLOCK), x.dtype))

    def pace(self, x: np.ndarray) -> float:
        """Roughly the seconds that one sample takes."""
        block = np.asarray(self._draw(self._question.event.distribution, self._key))[:_BLOCK].T
        self._observe.start(x, block).result()
        times = []
        while sum(times) < _SECONDS_TO_TIME:
            start = time.perf_counter()
            jax.block_until_ready(self._observe(x, block))
            times.append(time.perf_counter() - start)
        return min(times) / _BLOCK  # The others were held up by code that still compiles.

    def look(self, x: np.ndarray, limits: np.ndarray) -> Findings:
        """`limits` has the lower and the upper ones on its first axis."""
        inputs = np.asarray(self._draw(self._question.event.distribution, self._key))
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
        blocks = [
            self._observe(x, block.T) for block in padded.reshape(-1, _BLOCK, inputs.shape[1])
        ]
        outputs = np.hstack([np.asarray(each).reshape(-1, _BLOCK) for each, _ in blocks])
        flags = np.hstack([np.asarray(each) for _, each in blocks])
        return outputs.T[: len(inputs)], flags.T[: len(inputs)]

    def _drivers(
        self, x: np.ndarray, inputs: np.ndarray, margins: np.ndarray, scale: np.ndarray
    ) -> tuple[Driver, ...]:
        """Share out the margin that the worst samples lose.

        The worst samples are grouped by the limit that they come closest to. In each group's mean
        sample, one input at a time goes back to its mean, and is credited with the margin regained.
        So a load that only moves along with the culprits gets nothing.
        """
        columns = _columns_by_name(self._question.inputs)
        nearest, least = margins.argmin(axis=1), margins.min(axis=1)
        count = max(min((least < 0).sum(), int(_LARGEST_WORST_SHARE * len(least))), _FEWEST_WORST)
        worst = np.argsort(least)[:count]
        mean, std = inputs.mean(axis=0), inputs.std(axis=0)
        named = np.array([name is not None for name in self._question.inputs])
        sizes = np.bincount(nearest[worst])
        regained, rest = np.zeros(len(columns)), 0.0
        for limit in steps(
            np.argsort(-sizes)[: min(_MOST_LIMITS, np.count_nonzero(sizes))].tolist()
        ):
            group = inputs[worst[nearest[worst] == limit]]
            # An input without a name may be an index, which has no mean.
            centre = np.where(named, group.mean(axis=0), group[0])
            side, output = divmod(limit, len(scale))
            gains = partial(self._gains, x, centre, mean, output, (1 - 2 * side) / scale[output])
            own, unnamed = _attributed(gains, list(columns.values()))
            regained, rest = regained + len(group) * own, rest + len(group) * unnamed
        shift = (inputs[worst].mean(axis=0) - mean) / np.where(std > 0, std, 1)
        total = regained.clip(min=0).sum() + rest
        drivers = [
            Driver(name, float(gain / total), float(shift[at].mean()))
            for (name, at), gain in zip(columns.items(), regained, strict=True)
            if gain > 1e-6 * total
        ]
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
