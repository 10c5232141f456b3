"""An immutable description of a water network and its flows: metres, hours, m³/s and mg/L."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from probjax import display
from probjax.errors import InputError, unknown

NODE_KINDS = ("junction", "tank", "reservoir")
LINK_KINDS = ("pipe", "pump", "valve")
SOURCE_KINDS = ("concentration", "mass", "setpoint", "flow_paced")

FOOT = 0.3048
VISCOSITY = 1.1e-5 * FOOT**2
DIFFUSIVITY = 1.3e-8 * FOOT**2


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
        kind: "junction", "tank" (completely mixed) or "reservoir".
        initial: mg/L at hour 0. A reservoir keeps it, and a pipe starts with that of its `end`.
        bulk_decay: In a tank, per day.
        position: (x, y), for drawing only.
    """

    name: str
    kind: str = "junction"
    initial: float = 0.0
    bulk_decay: float = 0.0
    position: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        _check(self, f"node {self.name!r}", NODE_KINDS, initial=0, bulk_decay=-math.inf)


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
    """

    node: str
    kind: str = "flow_paced"
    strength: float = 1.0
    pattern: tuple[float, ...] = (1.0,)
    pattern_step: float = 1.0
    pattern_start: float = 0.0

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


@dataclass(frozen=True, eq=False, repr=False)
class Hydraulics:
    """Flows that are constant between events.

    Attributes:
        hours: The events, rising from 0 to the end of the run; one more than there are periods.
        flow: (periods, links), m³/s.
        demand: (periods, nodes), m³/s drawn at junctions; negative where water enters.
        volume: (events, tanks), m³ in each tank. May be left out if there is no tank.
    """

    hours: np.ndarray
    flow: np.ndarray
    demand: np.ndarray
    volume: np.ndarray = ()  # pyright: ignore[reportAssignmentType]

    def __post_init__(self) -> None:
        for name in ("hours", "flow", "demand", "volume"):
            values = np.array(getattr(self, name), dtype=float)
            if name == "volume" and not values.size:
                values = np.zeros((self.hours.size, 0))
            if not np.isfinite(values).all():
                raise InputError(f"The hydraulics' {name} is not finite. Check where it came from.")
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        hours = self.hours
        if hours.ndim != 1 or hours.size < 2 or hours[0] != 0 or np.any(np.diff(hours) <= 0):
            raise InputError("The hydraulics' hours must rise from 0, such as [0, 6, 24].")
        if np.any(self.volume < 0):
            raise InputError("A tank's volume is negative. Give the m³ that it holds.")

    def __repr__(self) -> str:
        return f"Hydraulics({len(self.flow)} periods, {self.hours[-1]:g} hours)"


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Nodes, links and their flows. Every array follows the order of `nodes` or `links`.

    Attributes:
        nodes: Junctions, tanks and reservoirs.
        links: Pipes, pumps and valves.
        hydraulics: The flows.
        sources: Where the substance enters, besides the reservoirs.
        viscosity: Of the water, in m²/s.
        diffusivity: Of the substance, in m²/s. With 0, it reaches a pipe's wall without delay.
    """

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    hydraulics: Hydraulics
    sources: tuple[Source, ...] = ()
    viscosity: float = VISCOSITY
    diffusivity: float = DIFFUSIVITY

    def __post_init__(self) -> None:
        for name in ("nodes", "links", "sources"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if not self.links:
            raise InputError("The network has no links. Give at least one, between two nodes.")
        for what, names in (("nodes", self.node_names), ("links", self.link_names)):
            for name, count in Counter(names).most_common(1):
                if count > 1:
                    raise InputError(f"{count} {what} are named {name!r}. Give each its own name.")
        self.node_index(name for link in self.links for name in (link.start, link.end))
        self.node_index(source.node for source in self.sources)
        if not (0 < self.viscosity < math.inf and 0 <= self.diffusivity < math.inf):
            raise InputError("Give a positive viscosity and diffusivity, in m²/s.")
        events = self.hydraulics.hours.size
        for name, shape, axes in (
            ("flow", (events - 1, len(self.links)), "periods, links"),
            ("demand", (events - 1, len(self.nodes)), "periods, nodes"),
            ("volume", (events, len(self.tanks)), "events, tanks"),
        ):
            if (found := getattr(self.hydraulics, name).shape) != shape:
                raise InputError(
                    f"The hydraulics' {name} has shape {found}. Give ({axes}): {shape}."
                )

        self._check_balance()

    def _check_balance(self) -> None:
        """Coarsely: a solver's residual passes, but a wrong sign or unit does not."""
        flow, demand = self.hydraulics.flow, self.hydraulics.demand
        gained = -demand.T.copy()
        np.add.at(gained, self.node_index(link.end for link in self.links), flow.T)
        np.subtract.at(gained, self.node_index(link.start for link in self.links), flow.T)
        excess = np.abs(gained) * np.array([[node.kind == "junction"] for node in self.nodes])
        if excess.max() > 0.05 * np.abs(flow).max() + 1e-6:
            node, period = np.unravel_index(excess.argmax(), excess.shape)
            raise InputError(
                f"The flows do not balance at {self.nodes[node].name!r} from hour "
                f"{self.hydraulics.hours[period]:.4g}: inflow less outflow and demand is "
                f"{gained[node, period]:.3g} m³/s. Check that the junction is supplied, and the "
                "signs and units."
            )

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.links)} links, {self.hydraulics})"

    def _repr_html_(self) -> str:
        demand = np.average(self.hydraulics.demand, 0, np.diff(self.hydraulics.hours))
        nodes = [
            (node.name, node.kind, display.number(1e3 * drawn, 4), display.number(node.initial))
            for node, drawn in zip(self.nodes, demand, strict=True)
        ]
        links = [(k.name, k.kind, k.start, k.end, display.number(k.volume, 4)) for k in self.links]
        node_header = ("node", "kind", "mean demand (L/s)", "initial (mg/L)")
        link_header = ("link", "kind", "from", "to", "volume (m³)")
        return display.as_html(
            [
                f"A water network of {len(nodes):,} nodes and {len(links):,} links, with flows "
                f"for {self.hydraulics.hours[-1]:g} hours",
                display.Table(node_header, display.first(nodes), "<<>>"),
                display.Table(link_header, display.first(links), "<<<<>"),
            ]
        )

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes)

    @cached_property
    def link_names(self) -> tuple[str, ...]:
        return tuple(link.name for link in self.links)

    @property
    def junctions(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes if node.kind == "junction")

    @property
    def tanks(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes if node.kind == "tank")

    @property
    def reservoirs(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes if node.kind == "reservoir")

    @property
    def consumers(self) -> tuple[str, ...]:
        """The junctions that draw water at some time."""
        draws = self.hydraulics.demand.max(axis=0) > 0
        return tuple(name for name in self.junctions if draws[self._positions[name]])

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_names)}

    def node_index(self, names: str | Iterable[str]) -> Any:
        """The position of one node, or an array with the positions of several."""
        if isinstance(names, str) or not isinstance(names, Iterable):
            if str(names) not in self._positions:
                raise unknown("node", names, self._positions)
            return self._positions[str(names)]
        return np.array([self.node_index(str(name)) for name in names], dtype=int)
