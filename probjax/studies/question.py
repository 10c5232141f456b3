"""A study's question, in the terms of the probability side.

A decision `x` is a vector, in the order of the study's variables.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from probjax.estimators.event import Event
from probjax.optimize.constraints import Constraint
from probjax.optimize.solution import Solution

Decision = Float[Array, " variables"]


class Box(NamedTuple):
    """Where a search starts, and its bounds."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Solve(Protocol):
    """Minimises the objective in a box, with `allowance` times the risk that the level allows."""

    def __call__(self, event: Event, box: Box, allowance: float = 1.0) -> Solution: ...


class Output(NamedTuple):
    """One column of an event's outputs: the `quantity` at the node or arc `name`."""

    name: str
    quantity: str
    unit: str
    element: Literal["node", "arc", "network"] = "node"


class Objective(NamedTuple):
    """What is optimised. `name` is for people: "compressor power"."""

    function: Callable[[Decision], Float[Array, ""]]
    name: str
    unit: str = ""
    maximize: bool = False


class RecordedRows(NamedTuple):
    """Recorded samples along the first axis, and what each is called."""

    rows: PyTree[np.ndarray]
    labels: Sequence[str]


class Check(NamedTuple):
    """`observe(x, sample)` gives the event's outputs, and a flag for each of the `phrases`.

    A phrase names some trouble: "Compressor 'a' runs backwards". `remedies` has, for each phrase,
    what to tell a user who sees it, or nothing.
    """

    observe: Callable[[Decision, PyTree], tuple[Array, Bool[Array, " flags"]]]
    phrases: Sequence[str]
    remedies: Sequence[str]


@dataclass(frozen=True)
class Question:
    """What must hold, what it costs, and how to find out.

    Attributes:
        event: Its outputs are a vector, or a matrix with one row for each of `hours`.
        outputs: What each column is.
        inputs: What each number of a sample is called, in the order of its flattened leaves.
            Numbers of one name count as one driver of the risk; None keeps a number out of that.
        hours: The times of the rows.
        objective: By default, the sum of weight times value.
        constraints: What the decision must keep, beside the level of the event.
        record: Samples for a backtest.
        check: Trouble to count on fresh samples, and to warn of.
        estimator: Unless the study says otherwise.
        samples: For that estimator, likewise.
        verify: For the verification, likewise.
        search: In place of `solve(event, box)`, for an optimum that takes several solves. Those
            on events of one shape and with the same functions share their compiled code.
        searches_event: False if `search` solves only events of its own.
        at: The question on which a given decision is counted and reported, if it is another.
        fresh: Independent samples along the first axis. If there are any, each is counted once,
            in place of draws from the event's distribution.
        scenario: What to call the driver behind an input without a name that picks a scenario.
        effort: Roughly what an output costs to simulate, where a pressure under the plainest laws
            costs 1.
    """

    event: Event
    outputs: Sequence[Output]
    inputs: Sequence[str | None]
    hours: Sequence[float] | None = None
    objective: Objective | None = None
    constraints: Sequence[Constraint] = ()
    record: RecordedRows | None = None
    check: Check | None = None
    estimator: str = "margin_kde"
    samples: int = 2**15
    verify: int = 200_000
    search: Callable[[Solve, Box], Solution] | None = None
    searches_event: bool = True
    at: Callable[[np.ndarray], "Question"] | None = None
    fresh: PyTree[np.ndarray] | None = None
    scenario: str | None = None
    effort: float = 1.0
