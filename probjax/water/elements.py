"""The parts of a water network, in metres, hours and mg/L."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from probjax.errors import InputError, unknown

NODE_KINDS = ("junction", "tank", "reservoir")
LINK_KINDS = ("pipe", "pump", "valve")
# These two are in EPANET's order.
SOURCE_KINDS = ("concentration", "mass", "setpoint", "flow_paced")
MIXING_MODELS = ("mixed", "two_compartment", "fifo", "lifo")


def _check(record: Any, label: str, kinds: Sequence[str], **least: float) -> None:
    """The record's kind is known, and each named field is finite and not below its least value."""
    if record.kind not in kinds:
        raise unknown(f"kind of {label}:", record.kind, kinds)
    for name, limit in least.items():
        given = getattr(record, name)
        try:
            valid = math.isfinite(given) and given >= limit
        except TypeError:
            valid = False
        if not valid:
            wanted = "a finite number" + (" that is not negative" if limit == 0 else "")
            raise InputError(f"The {label} has {name} = {given!r}. Give {wanted}.")


@dataclass(frozen=True)
class Node:
    """A place where links meet.

    Attributes:
        name: Unique among the nodes.
        kind: "junction", "tank" or "reservoir".
        initial: mg/L at hour 0. A reservoir keeps it, and a pipe starts with that of its `end`.
        bulk_decay: In a tank, per day.
        position: (x, y), for drawing only.
        age: The water's hours at hour 0. A reservoir keeps it.
        mixing: In a tank: "mixed" completely, "two_compartment", "fifo" (plug flow) or "lifo"
            (stacked).
        mixing_volume: Of two compartments, the m³ of the one at the inlet and outlet.
    """

    name: str
    kind: str = "junction"
    initial: float = 0.0
    bulk_decay: float = 0.0
    position: tuple[float, float] | None = None
    age: float = 0.0
    mixing: str = "mixed"
    mixing_volume: float = 0.0

    def __post_init__(self) -> None:
        label = f"node {self.name!r}"
        _check(self, label, NODE_KINDS, initial=0, bulk_decay=-math.inf, age=0, mixing_volume=0)
        if self.mixing not in MIXING_MODELS:
            raise unknown(f"mixing of {label}:", self.mixing, MIXING_MODELS)


@dataclass(frozen=True)
class Link:
    """An element between two nodes. Its flow is positive from `start` to `end`.

    Attributes:
        name: Unique among the links.
        start: A node's name.
        end: A node's name.
        kind: "pipe", or "pump" or "valve", which hold no water.
        length: m.
        diameter: m.
        bulk_decay: Per day; negative for growth.
        wall_decay: Metres per day; negative for growth.
        bends: The (x, y) between its ends, for drawing only.
    """

    name: str
    start: str
    end: str
    kind: str = "pipe"
    length: float = 0.0
    diameter: float = 0.0
    bulk_decay: float = 0.0
    wall_decay: float = 0.0
    bends: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        label, free = f"link {self.name!r}", -math.inf
        _check(self, label, LINK_KINDS, length=0, diameter=0, bulk_decay=free, wall_decay=free)
        if self.kind == "pipe" and not self.volume:
            raise InputError(f"Pipe {self.name!r} needs a length and a diameter, in metres.")
        if self.start == self.end:
            raise InputError(f"The {label} starts and ends at {self.start!r}. Reconnect it.")

    @property
    def volume(self) -> float:
        """m³."""
        return math.pi / 4 * self.diameter**2 * self.length if self.kind == "pipe" else 0.0


@dataclass(frozen=True)
class Source:
    """Where the substance enters. At a tank it acts on the outflow only.

    Attributes:
        node: A node's name. Several sources may share a node.
        kind: "flow_paced" adds `strength` mg/L to all water that leaves the node. "mass" adds
            `strength` mg/min. "concentration" is the mg/L of water that enters a junction from
            outside. "setpoint" raises the water that leaves to at least `strength` mg/L.
            At a reservoir, all but a setpoint replace the reservoir's own quality.
        strength: mg/L, or mg/min.
        pattern: Factors on the strength, which repeat.
        pattern_step: The hours for which each factor holds.
        pattern_start: The hours of the pattern that have passed at hour 0.
        at_events: The factor changes only at hydraulic events, as it does in EPANET.
    """

    node: str
    kind: str = "flow_paced"
    strength: float = 1.0
    pattern: tuple[float, ...] = (1.0,)
    pattern_step: float = 1.0
    pattern_start: float = 0.0
    at_events: bool = False

    def __post_init__(self) -> None:
        label = f"source at {self.node!r}"
        _check(self, label, SOURCE_KINDS, strength=0, pattern_step=0, pattern_start=-math.inf)
        object.__setattr__(self, "pattern", tuple(map(float, self.pattern)))
        if not (
            self.pattern and self.pattern_step and all(0 <= f < math.inf for f in self.pattern)
        ):
            raise InputError(
                f"The {label} needs a pattern of factors that are not negative, and a positive "
                "pattern_step."
            )


@dataclass(frozen=True)
class Kinetics:
    """The laws to which the decay coefficients k belong, as in EPANET. Time is in days.

    In the water, c′ = −k·cⁿ, with k in (mg/L)^(1−n) a day. With a `limit` L, one factor c becomes
    what is left of the way to L: c − L for decay, and L − c for growth, as of trihalomethanes.
    A negative order stands for Michaelis-Menten kinetics: c′ = −k·c/(L ∓ c), with − for decay.

    Attributes:
        bulk_order: n in pipes.
        tank_order: n in tanks.
        wall_order: 1, or 0 for a fixed loss in mg/m² a day, as far as transfer to the wall allows.
        limit: mg/L; 0 for none.
    """

    bulk_order: float = 1
    tank_order: float = 1
    wall_order: int = 1
    limit: float = 0.0

    def __post_init__(self) -> None:
        if self.wall_order not in (0, 1):
            raise InputError(f"The wall_order is {self.wall_order!r}. Give 0 or 1.")
        if not all(map(math.isfinite, (self.bulk_order, self.tank_order, self.limit))):
            raise InputError("Give finite numbers for the orders of reaction and the limit.")

    @property
    def is_linear(self) -> bool:
        return self == Kinetics()
