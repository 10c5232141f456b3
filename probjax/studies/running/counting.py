"""Counting a decision on fresh samples, with code that compiles while the optimiser works."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from probjax.estimators.event import Event
from probjax.estimators.verification import Verification, backtest, verify
from probjax.studies.question import Decision, Question
from probjax.studies.results.own_units import OwnUnits
from probjax.studies.running.ahead import Compiled
from probjax.studies.running.optimum import Search
from probjax.studies.running.pieces import merged, piece_sizes
from probjax.studies.running.sealed import Seals
from probjax.studies.running.sharing import mesh_for
from probjax.waiting import steps


class Count(NamedTuple):
    """`limits` has the lower and the upper ones of the question's outputs on its first axis."""

    question: Question
    counts: Verification
    limits: np.ndarray


class Counting:
    """What the verification and the audits of a run share.

    Attributes:
        start: It stands for the decision, until there is one.
        is_weighted: Whether samples are aimed at the failures.
        search: The study's optimiser, if there is anything to decide.
        units: The study's own, for an audit's sentences.
        seal: Makes the study's functions fit to be kept.
    """

    def __init__(
        self,
        pool: Executor,
        start: np.ndarray,
        key: PRNGKeyArray,
        is_weighted: bool,
        search: Search | None,
        units: OwnUnits,
        mesh: Mesh | None,
        seal: Seals,
    ) -> None:
        self.pool, self.start, self.key = pool, start, key
        self.is_weighted, self.search, self.units = is_weighted, search, units
        self._compiled, self._mesh, self.seal = Compiled(pool, _count), mesh, seal

    def prepare(
        self, question: Question, samples: int, roughly: bool = False
    ) -> Callable[[np.ndarray], Count]:
        """A function that counts a decision on `samples`, unless the question brings its own."""
        if (at := question.at) is not None:
            return lambda x: self.prepare(at(x), samples, roughly)(x)
        if question.fresh is not None:
            pieces = [question.fresh]
        else:
            pieces = [samples] if self.is_weighted else piece_sizes(question, samples, roughly)
        event = self.seal.event(question.event)
        how = self.is_weighted, mesh_for(question, samples, self._mesh)
        for drawn in (pieces[0], pieces[-1]):
            self._compiled.start(self.start, event, self.key, drawn, *how)

        def count_one(x: np.ndarray, key: PRNGKeyArray, drawn: Any) -> Any:
            return jax.device_get(self._compiled(x, event, key, drawn, *how))

        def count(x: np.ndarray) -> Count:
            if len(pieces) == 1:
                return Count(question, *count_one(x, self.key, pieces[0]))
            total = limits = None
            for at in steps(range(len(pieces))):
                counts, limits = count_one(x, jax.random.fold_in(self.key, at), pieces[at])
                total = counts if total is None else merged([total, counts])
            return Count(question, cast(Verification, total), np.asarray(limits))

        return count


def _count(
    x: Decision, event: Event, key: PRNGKeyArray, samples: Any, is_weighted: bool, mesh: Mesh | None
) -> tuple[Verification, Array]:
    """`samples` is how many to draw, or the samples themselves."""
    if isinstance(samples, int):
        counts = verify(event, x, key=key, samples=samples, importance=is_weighted, mesh=mesh)
    else:
        counts = backtest(event, x, samples)
    sides: list[Any] = [side(x) if callable(side) else side for side in (event.lower, event.upper)]
    return counts, jnp.stack([jnp.broadcast_to(side, counts.below.shape) for side in sides])
