"""The network cut into cells, worked out once in NumPy.

A *point* has a pressure and stores gas. Nodes that short pipes or open valves join are one point.
A *link* has a flow: first the cells of all pipes, then the fixed pressures and the stations that
hold their setting whatever the flow, then the other *devices*. Each cell leaves half of its volume
to the point at either end.
"""

import math
from dataclasses import replace
from itertools import count, pairwise

import networkx as nx
import numpy as np
import scipy.sparse as sp

from probjax.errors import InputError
from probjax.gas.edges import Edge, edges_of
from probjax.gas.elements import Arc
from probjax.gas.network import Network, Operation
from probjax.gas.pipes import Pipes
from probjax.gas.sparse.matrices import selection
from probjax.gas.transient.devices import KINDS, Device

_PASCAL = 1e5  # In a bar.
_MOST_CELLS = 10**6


class Grid:
    """Attributes that are arrays have a row for each point or link.

    Attributes:
        point_of: The point of each node, and after them of each place inside a station.
        cells_of: The cells of each open pipe, by name.
        start: Of each link; -1 for one that feeds a fixed pressure from outside.
        fittings: The links after the cells. The last of them are the `devices`.
        share: The part of its pipe that a link is; 0 if it is no cell.
        halves: Of each link, the kg/bar of an ideal gas in half of it.
        capacity: The same for each point.
        inertia: The bar that it takes to speed a cell's flow up by 1 kg/s².
        ties: The open arcs that have no link, as they only join nodes.
    """

    def __init__(
        self, network: Network, operation: Operation, ignore_resistors: bool, cell_length: float
    ) -> None:
        self.network, self.operation = network, operation
        self.edges = edges = edges_of(network, operation, ignore_resistors)
        pipes = [edge for edge in edges if edge.arc.kind == "pipe"]
        others = [edge for edge in edges if edge.arc.kind != "pipe"]
        self.ties = [edge for edge in others if _kind(edge) is None]
        self.point_of = _points(network, edges, self.ties)
        self.fittings = _fittings(network, operation, [edge for edge in others if _kind(edge)])
        self.devices = [each for each in self.fittings if each.kind in KINDS]

        pieces = np.array([_pieces(edge.arc, cell_length) for edge in pipes], dtype=int)
        _check_size([edge.arc for edge in pipes], pieces)
        inner, ends = count(int(self.point_of.max()) + 1), []
        for edge, number in zip(pipes, pieces, strict=True):
            between = [next(inner) for _ in range(number - 1)]
            ends += pairwise([self.point_of[edge.start], *between, self.point_of[edge.end]])
        self.points, self.cells = next(inner), len(ends)
        places = np.append(self.point_of, -1)
        ends += [(places[device.start], places[device.end]) for device in self.fittings]
        self.start, self.end = np.array(ends, dtype=np.int32).T
        bounds = pairwise([0, *np.cumsum(pieces).tolist()])
        self.cells_of = {k.arc.name: range(*each) for k, each in zip(pipes, bounds, strict=True)}

        arcs, owner = [edge.arc for edge in pipes], np.repeat(np.arange(len(pipes)), pieces)
        self.share = np.pad(1 / pieces[owner], (0, len(self.fittings)))
        owner = np.pad(owner, (0, len(self.fittings)))
        self.pipes = _shortened(Pipes.of(network, arcs, operation).take(owner), self.share)
        capacity, inertia = np.array([_storage(network, arc) for arc in arcs]).T
        self.halves, self.inertia = capacity[owner] * self.share / 2, inertia[owner] * self.share
        self.capacity = abs(self.incidence) @ self.halves

    @property
    def incidence(self) -> sp.csr_array:
        """From the flows in the links to what leaves each point."""
        return sp.csr_array(
            (selection(self.start, self.points) - selection(self.end, self.points)).T
        )

    @property
    def supplies(self) -> np.ndarray:
        """The link that feeds each fixed pressure."""
        return np.flatnonzero(self.start < 0)

    @property
    def link_of(self) -> dict[Edge, int]:
        return {each.edge: self.cells + at for at, each in enumerate(self.fittings) if each.edge}

    def of_kind(self, kind: str) -> np.ndarray:
        """Which links are fittings of this kind."""
        return np.pad([each.kind == kind for each in self.fittings], (self.cells, 0))

    def points_of(self, pipe: str) -> np.ndarray:
        cells = self.cells_of[pipe]
        return np.append(self.start[cells], self.end[cells[-1]])


def has_volume(arc: Arc) -> bool:
    return bool(arc.length and arc.diameter)


def _pieces(arc: Arc, cell_length: float) -> int:
    return math.ceil((arc.length or 0) / cell_length - 1e-9) if has_volume(arc) else 1


def _check_size(pipes: list[Arc], pieces: np.ndarray) -> None:
    if not any(map(has_volume, pipes)):
        raise InputError(
            "No open pipe has a length and a diameter, so nothing stores gas and every instant is "
            "stationary. Give both; a pipe may have them beside its resistance."
        )
    if pieces.sum() > _MOST_CELLS:
        raise InputError(
            f"The pipes would be cut into {pieces.sum():,} cells. Give the cell length in metres."
        )


def _storage(network: Network, arc: Arc) -> tuple[float, float]:
    if not (arc.length and arc.diameter):
        return 0.0, 0.0
    gas, area = network.gas, math.pi * arc.diameter**2 / 4
    density = _PASCAL / (gas.specific_constant * (arc.temperature or gas.temperature))
    return density * area * arc.length, arc.length / (area * _PASCAL)


def _shortened(pipes: Pipes, share: np.ndarray) -> Pipes:
    extensive = {key: pipes.constants[key] * share for key in ("given", "wall", "fittings", "rise")}
    return replace(pipes, constants=pipes.constants | extensive)


def _kind(edge: Edge) -> str | None:
    return edge.device or ("ratio" if edge.ratio >= 0 else "held" if edge.outlet >= 0 else None)


def _points(network: Network, edges: list[Edge], ties: list[Edge]) -> np.ndarray:
    places = max(len(network.nodes), *(max(edge.start, edge.end) + 1 for edge in edges), 0)
    tied = nx.utils.UnionFind(range(places))
    for edge in ties:
        tied.union(edge.start, edge.end)
    return np.unique([tied[place] for place in range(places)], return_inverse=True)[1]


def _fittings(network: Network, operation: Operation, edges: list[Edge]) -> list[Device]:
    """Settings are numbered through pressures, ratios, outlet pressures and flows."""
    ratios, outlets, flows = np.cumsum(
        [len(operation.pressure), len(operation.ratio), len(operation.outlet_pressure)]
    )
    fixed = network.node_index(operation.pressure)
    devices = [Device("held", -1, node, number) for number, node in enumerate(fixed)]
    for edge in edges:
        kind, number = str(_kind(edge)), max(edge.ratio, edge.outlet, edge.setting)
        setting = -1 if number < 0 else number + (outlets if kind in ("held", "valve") else ratios)
        flow = -1 if edge.flow < 0 else flows + edge.flow
        devices.append(Device(kind, edge.start, edge.end, setting, flow, edge))
    return sorted(devices, key=lambda device: ["held", "ratio", *KINDS].index(device.kind))
