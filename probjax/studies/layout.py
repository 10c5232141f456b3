"""A gas or water network, as far as a drawing needs it."""

from dataclasses import dataclass

from probjax import gas, water


@dataclass(frozen=True)
class Place:
    """A node. Its coordinates are None where the file has none."""

    name: str
    kind: str
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True)
class Link:
    """An arc, from the node `start` to the node `end`."""

    name: str
    kind: str
    start: str
    end: str


@dataclass(frozen=True)
class Layout:
    nodes: tuple[Place, ...]
    arcs: tuple[Link, ...]

    @classmethod
    def of(cls, network: gas.Network | water.Network) -> "Layout":
        arcs = network.arcs if isinstance(network, gas.Network) else network.links
        return cls(
            tuple(Place(node.name, node.kind, *(node.position or ())) for node in network.nodes),
            tuple(Link(arc.name, arc.kind, arc.start, arc.end) for arc in arcs),
        )
