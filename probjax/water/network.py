"""An immutable description of a water network and its flows: metres, hours, m³/s and mg/L."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from probjax import display
from probjax.errors import InputError, unknown
from probjax.water.elements import Kinetics, Link, Node, Source

FOOT = 0.3048
VISCOSITY = 1.1e-5 * FOOT**2
DIFFUSIVITY = 1.3e-8 * FOOT**2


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
        kinetics: The orders of the reactions; by default the first.
        check_balance: Whether to refuse flows that do not balance at a junction.
    """

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    hydraulics: Hydraulics
    sources: tuple[Source, ...] = ()
    viscosity: float = VISCOSITY
    diffusivity: float = DIFFUSIVITY
    kinetics: Kinetics = field(default_factory=Kinetics)
    check_balance: bool = True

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
        if self.check_balance and (trouble := self.worst_imbalance()):
            raise InputError(
                "The flows do not balance at {!r} from hour {:.4g}: inflow less outflow and demand "
                "is {:.3g} m³/s. Check that the junction is supplied, and the signs and "
                "units.".format(*trouble)
            )

    def imbalance(self) -> np.ndarray:
        """(periods, nodes): the m³/s by which a junction's inflow exceeds outflow and demand."""
        flow, gained = self.hydraulics.flow, -self.hydraulics.demand.T.copy()
        np.add.at(gained, self.node_index(link.end for link in self.links), flow.T)
        np.subtract.at(gained, self.node_index(link.start for link in self.links), flow.T)
        return gained.T * np.array([node.kind == "junction" for node in self.nodes])

    def worst_imbalance(self) -> tuple[str, float, float] | None:
        """Its node, hour and m³/s. A solver's residual is none, but a wrong sign or unit is."""
        gained = self.imbalance()
        period, node = np.unravel_index(np.abs(gained).argmax(), gained.shape)
        if abs(gained[period, node]) <= 0.05 * np.abs(self.hydraulics.flow).max() + 1e-6:
            return None
        return self.nodes[node].name, self.hydraulics.hours[period], gained[period, node]

    def tracing(self, node: str) -> "Network":
        """The network whose concentration is the percentage of water that has passed `node`."""
        traced = self.nodes[self.node_index(node)]
        nodes = [
            Node(each.name, "reservoir", 100.0, position=each.position)
            if each is traced
            else replace(each, initial=0.0, bulk_decay=0.0)
            for each in self.nodes
        ]
        links = [replace(link, bulk_decay=0.0, wall_decay=0.0) for link in self.links]
        volume = self.hydraulics.volume[:, [name != traced.name for name in self.tanks]]
        hydraulics = replace(self.hydraulics, volume=volume)
        return Network(tuple(nodes), tuple(links), hydraulics, check_balance=False)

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
