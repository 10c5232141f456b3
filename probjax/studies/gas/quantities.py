"""The quantities of a gas network that can have limits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array

from probjax.gas import State
from probjax.gas.compressors import MachineState

UNLIMITED = np.array([[-np.inf], [np.inf]])


class Operating(NamedTuple):
    """One sample's state, its load at the simulator's `load_nodes`, and which `stations` run.

    `machines` may hold what they do in that state, so that it is worked out only once.
    """

    state: State
    load: Array
    running: Array
    machines: MachineState | None = None


class Quantity(NamedTuple):
    """One quantity at some nodes or arcs.

    Attributes:
        targets: Their names.
        limits: The lower and the upper one at each, infinite where none counts.
        measure: The values at the given positions among the `targets`.
        stations: For a target whose limits hold only while a station runs, that station.
    """

    name: str
    unit: str
    element: Literal["node", "arc"]
    targets: Sequence[str]
    limits: np.ndarray
    measure: Callable[[Operating, np.ndarray], Array]
    stations: Mapping[str, str] = {}


def pairs(limits: Sequence[tuple[float, float]]) -> np.ndarray:
    """`Quantity.limits`, from a (lower, upper) for each target."""
    return np.array(limits, dtype=float).reshape(-1, 2).T
