"""A network, as far as a drawing needs it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Place:
    """A node. Its coordinates are None where the file has none."""

    name: str
    kind: str
    x: float | None = None
    y: float | None = None
    height: float = 0.0


@dataclass(frozen=True)
class Connection:
    """An arc, from the node `start` to the node `end`."""

    name: str
    kind: str
    start: str
    end: str


@dataclass(frozen=True)
class Layout:
    nodes: tuple[Place, ...]
    arcs: tuple[Connection, ...]

    @classmethod
    def of(cls, nodes: Iterable[Any], arcs: Iterable[Any]) -> "Layout":
        """From nodes with a name, kind and position, and arcs with a name, kind, start and end."""
        return cls(
            tuple(
                Place(
                    node.name,
                    node.kind,
                    *(node.position or ()),
                    height=float(getattr(node, "height", 0)),
                )
                for node in nodes
            ),
            tuple(Connection(arc.name, arc.kind, arc.start, arc.end) for arc in arcs),
        )
