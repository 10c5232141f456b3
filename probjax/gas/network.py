"""An immutable description of a gas network, in bar (absolute), kg/s, metres and kelvin."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from probjax import display
from probjax.errors import InputError, unknown
from probjax.gas.elements import DIRECTED_KINDS, Arc, Node
from probjax.gas.properties import Gas


@dataclass(frozen=True)
class Operation:
    """How a file says its network is run: the defaults of the same arguments of `Simulator`."""

    pressure: Mapping[str, float] = field(default_factory=dict)
    ratio: Mapping[str, float] = field(default_factory=dict)
    outlet_pressure: Mapping[str, float] = field(default_factory=dict)
    closed: tuple[str, ...] = ()
    compressibility: float | str | Callable[[Any], Any] = 1.0
    friction: str = "nikuradse"
    flow: Mapping[str, float] = field(default_factory=dict)
    self_acting: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Nodes, arcs and the gas in them. Every array follows the order of `nodes` or `arcs`."""

    nodes: tuple[Node, ...]
    arcs: tuple[Arc, ...]
    gas: Gas = field(default_factory=Gas)
    operation: Operation = field(default_factory=Operation)

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", tuple(self.nodes))
        object.__setattr__(self, "arcs", tuple(self.arcs))
        if not self.arcs:
            raise InputError("The network has no arcs. Give at least one, between two nodes.")
        for what, names in (("nodes", self.node_names), ("arcs", self.arc_names)):
            name, count = Counter(names).most_common(1)[0] if names else ("", 0)
            if count > 1:
                raise InputError(f"{count} {what} are named {name!r}. Give each its own name.")
        for arc in self.arcs:
            for name in (arc.start, arc.end):
                if name not in self._node_positions:
                    raise unknown(f"node at arc {arc.name!r}:", name, self.node_names)

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.arcs)} arcs)"

    def _repr_html_(self) -> str:
        nodes = [
            (n.name, n.kind, *map(display.number, (n.load, n.pressure_min, n.pressure_max)))
            for n in self.nodes
        ]
        arcs = [
            (a.name, a.kind, a.start, a.end, *map(display.number, (a.length, a.diameter)))
            for a in self.arcs
        ]
        node_header = ("node", "kind", "load (kg/s)", "min (bar)", "max (bar)")
        arc_header = ("arc", "kind", "from", "to", "length (m)", "diameter (m)")
        return display.as_html(
            [
                f"A gas network of {len(nodes):,} nodes and {len(arcs):,} arcs",
                display.Table(node_header, display.first(nodes), "<<>>>"),
                display.Table(arc_header, display.first(arcs), "<<<<>>"),
            ]
        )

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes)

    @cached_property
    def arc_names(self) -> tuple[str, ...]:
        return tuple(arc.name for arc in self.arcs)

    @property
    def entries(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes if node.kind == "entry")

    @property
    def exits(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.nodes if node.kind == "exit")

    @property
    def load(self) -> np.ndarray:
        """Each node's nominal withdrawal in kg/s; negative where gas enters."""
        return np.array([node.load for node in self.nodes])

    @property
    def pressure_min(self) -> np.ndarray:
        return np.array([node.pressure_min for node in self.nodes])

    @property
    def pressure_max(self) -> np.ndarray:
        return np.array([node.pressure_max for node in self.nodes])

    @property
    def flow_min(self) -> np.ndarray:
        return np.array([arc.flow_min for arc in self.arcs])

    @property
    def flow_max(self) -> np.ndarray:
        return np.array([arc.flow_max for arc in self.arcs])

    @cached_property
    def _node_positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_names)}

    @cached_property
    def _arc_positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.arc_names)}

    def node_index(self, names: str | Iterable[str]) -> Any:
        """The position of one node, or an array with the positions of several."""
        return find("node", names, self._node_positions)

    def arc_index(self, names: str | Iterable[str]) -> Any:
        """The position of one arc, or an array with the positions of several."""
        return find("arc", names, self._arc_positions)

    @classmethod
    def from_graph(cls, graph: nx.Graph, gas: Gas | None = None) -> "Network":
        """Build a network from any networkx graph.

        Nodes and edges carry the fields of `Node` and `Arc` as attributes; others are ignored.
        A node is named `str(node)`, and without a `kind` the sign of its load decides.
        An edge is a pipe named "start-end" unless it says otherwise.
        """
        nodes = []
        for node, data in graph.nodes(data=True):
            record = _record(Node, data, name=str(node))
            if "kind" not in data and record.load:
                record = replace(record, kind="exit" if record.load > 0 else "entry")
            nodes.append(record)
        arcs, seen = [], Counter()
        for start, end, data in graph.edges(data=True):
            name = f"{start}-{end}"
            seen[name] += 1
            name = str(data.get("name", name if seen[name] == 1 else f"{name}#{seen[name]}"))
            arc = _record(Arc, data, name=name, start=str(start), end=str(end))
            if arc.kind in DIRECTED_KINDS and not graph.is_directed():
                raise InputError(
                    f"{name!r} has an inlet and an outlet, but the graph has no directions. "
                    "Use a DiGraph or a MultiDiGraph."
                )
            arcs.append(arc)
        its_gas: Any = gas or graph.graph.get("gas", Gas())
        return cls(tuple(nodes), tuple(arcs), its_gas, graph.graph.get("operation", Operation()))

    def to_graph(self) -> nx.MultiDiGraph:
        """The graph that `from_graph` reads, with each arc's name as its edge key."""
        graph: Any = nx.MultiDiGraph(gas=self.gas, operation=self.operation)
        graph.add_nodes_from((node.name, dict(vars(node))) for node in self.nodes)
        graph.add_edges_from((arc.start, arc.end, arc.name, dict(vars(arc))) for arc in self.arcs)
        return graph


def find(kind: str, names: str | Iterable[str], positions: Mapping[str, int]) -> Any:
    """Look up one name or several; anything that is not a collection counts as one name."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        if str(names) not in positions:
            raise unknown(kind, names, positions)
        return positions[str(names)]
    return np.array([find(kind, str(name), positions) for name in names], dtype=int)


def _record(kind: type, data: Mapping[str, Any], **given: str) -> Any:
    return kind(
        **{each.name: data[each.name] for each in fields(kind) if each.name in data} | given
    )
