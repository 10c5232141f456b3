"""Counting a decision on fresh samples, with code that compiles while the optimiser works."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from probjax.estimators.event import Event
from probjax.estimators.verification import Verification, backtest, verify
from probjax.studies.question import Decision, Question
from probjax.studies.running.ahead import compile_ahead


class Count(NamedTuple):
    """`limits` has the lower and the upper ones of the question's outputs on its first axis."""

    question: Question
    counts: Verification
    limits: np.ndarray


class Counting(NamedTuple):
    """What all counts of a run share. `start` stands for the decision, until there is one."""

    pool: Executor
    start: np.ndarray
    key: PRNGKeyArray
    is_weighted: bool

    def prepare(self, question: Question, samples: int) -> Callable[[np.ndarray], Count]:
        """A function that counts a decision on `samples`, unless the question brings its own."""
        if (at := question.at) is not None:
            return lambda x: self.prepare(at(x), samples)(x)

        def count(event: Event, x: Decision, key: PRNGKeyArray, rows: Any) -> tuple[Any, Array]:
            if rows is None:
                counts = verify(event, x, key=key, samples=samples, importance=self.is_weighted)
            else:
                counts = backtest(event, x, rows)
            sides: list[Any] = [
                side(x) if callable(side) else side for side in (event.lower, event.upper)
            ]
            return counts, jnp.stack([jnp.broadcast_to(side, counts.below.shape) for side in sides])

        event, rest = question.event, (self.key, question.fresh)
        compiled = compile_ahead(self.pool, count, event, self.start, *rest)
        return lambda x: Count(question, *jax.device_get(compiled(event, x, *rest)))
