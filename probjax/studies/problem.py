"""What a kind of network provides, so that studies of it can be simulated and run.

The module `probjax.studies.NAME` serves the studies that have a table `[NAME]`. Its function
`load(study: Section) -> Physics` reads that table, `[uncertainty]` and `[limits]`, and checks them.
A decision `x` is a vector, in the order of `Physics.variables`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from probjax import gas, water
from probjax.estimators.event import Event
from probjax.studies.records import State, Variable

Decision = Float[Array, " variables"]


class Output(NamedTuple):
    """One column of an event's outputs: the `quantity` at the node or arc `name`."""

    name: str
    quantity: str
    unit: str
    element: Literal["node", "arc"] = "node"


class Objective(NamedTuple):
    """What is optimised. `name` is for people: "compressor power"."""

    function: Callable[[Decision], Float[Array, ""]]
    name: str
    unit: str = ""
    maximize: bool = False


class Record(NamedTuple):
    """Recorded samples along the first axis, and what each is called."""

    rows: PyTree[np.ndarray]
    labels: Sequence[str]


class Check(NamedTuple):
    """`observe(x, sample)` gives the event's outputs, and a flag for each of the `phrases`.

    A phrase names some trouble: "Compressor 'a' runs backwards".
    """

    observe: Callable[[Decision, PyTree], tuple[Array, Bool[Array, " flags"]]]
    phrases: Sequence[str]


@dataclass(frozen=True)
class Problem:
    """A study's question, in the terms of the probability side.

    Attributes:
        event: Its outputs are a vector, or a matrix with one row for each of `hours`.
        outputs: What each column is.
        inputs: What each number of a sample is called, in the order of its flattened leaves.
            Numbers of one name count as one driver of the risk; None keeps a number out of that.
        hours: The times of the rows.
        objective: By default, the sum of weight times value.
        record: Samples for a backtest.
        check: Trouble to count on fresh samples, and to warn of.
        estimator: Unless the study says otherwise.
        samples: For that estimator, likewise.
        verify: For the verification, likewise.
    """

    event: Event
    outputs: Sequence[Output]
    inputs: Sequence[str | None]
    hours: Sequence[float] | None = None
    objective: Objective | None = None
    record: Record | None = None
    check: Check | None = None
    estimator: str = "margin_kde"
    samples: int = 2**15
    verify: int = 200_000


class Physics(Protocol):
    """One study's network, with its settings. Use `warnings.warn` to tell the user something."""

    @property
    def variables(self) -> Sequence[Variable]:
        """Those of `read_variables`, with units, and with one that stands for several expanded."""
        ...

    @property
    def network(self) -> gas.Network | water.Network: ...

    def state(self, x: Decision | None) -> State:
        """The state as the study is written or, given `x`, at that decision and the mean inputs."""
        ...

    def problem(self) -> Problem:
        """The event and the objective. It is asked for only if there is an `[uncertainty]`."""
        ...


def by_name(names: Sequence[str], values: np.ndarray | Array) -> Mapping[str, float]:
    """An entry of `State.values`, from an array with one row for each name."""
    return dict(zip(names, np.asarray(values).tolist(), strict=True))
