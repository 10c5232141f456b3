"""From an instant on the grid to what a user asks for, at the network's nodes and arcs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from probjax.gas import laws
from probjax.gas.sparse.matrices import matrix, selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.state import Mode, Status
from probjax.gas.stationary.delivery import Stations, steady_load
from probjax.gas.stationary.devices import LIMITING
from probjax.gas.transient.grid import Grid

_TONNE = 1000.0


class Instant(NamedTuple):
    squared: Array
    flow: Array
    mode: Array
    mass: Array
    supplied: Array
    lowest: Array
    highest: Array
    status: Array


class Affine(NamedTuple):
    operator: Operator
    offset: np.ndarray

    def __matmul__(self, x: Array) -> Array:
        return self.operator @ x + jnp.asarray(self.offset[:, None], x.dtype)


class Readings:
    """`loaded` numbers the nodes whose load is given; the others keep their nominal one."""

    def __init__(
        self, grid: Grid, loaded: np.ndarray, stations: Stations, switches: tuple[str, ...]
    ) -> None:
        network, operation, places = grid.network, grid.operation, len(grid.point_of)
        self._stations = stations
        first = len(operation.pressure)
        self._ratios = slice(first, first + len(operation.ratio))
        self.settings = self._ratios.stop + len(operation.outlet_pressure) + len(operation.flow)

        # A fixed pressure's supply takes the place of its load.
        is_free = ~np.isin(np.arange(len(network.nodes)), network.node_index(operation.pressure))
        to_places = selection(np.arange(len(network.nodes)), places, is_free).T
        given = to_places @ selection(loaded, len(network.nodes)).T
        steady = to_places @ steady_load(network, loaded)
        merged = selection(grid.point_of, grid.points).T
        self.to_points = Affine(Operator([merged @ given]), merged @ steady)

        self._from_links, self._from_loads = [], []
        for from_links, from_loads in _arc_flows(grid):
            self._from_links.append(Operator([from_links]))
            self._from_loads.append(Affine(Operator([from_loads @ given]), from_loads @ steady))
        self._supplies = Operator([selection(grid.supplies, len(grid.start))])
        self._nodes, self._inlets, self._outlets = (
            Operator([selection(grid.point_of[np.array(each, dtype=int)], grid.points)])
            for each in (range(len(network.nodes)), stations.inlets, stations.outlets)
        )
        rows = {k.edge.arc.name: i for i, k in enumerate(grid.devices) if not k.edge.loss}
        self.switches = Operator([selection([rows[name] for name in switches], len(grid.devices))])
        self._switch_arcs = Operator([selection(network.arc_index(switches), len(network.arcs)).T])

    def __call__(self, now: Instant, load: Array, settings: Array) -> dict[str, Array]:
        """The fields of a `Trajectory` for one row."""
        mode = self.switches @ now.mode
        mode = jnp.where(mode == LIMITING, Mode.ACTIVE, mode)
        flow, end_flow = (
            links @ now.flow + loads @ load
            for links, loads in zip(self._from_links, self._from_loads, strict=True)
        )
        if len(mode):
            shut = self._switch_arcs @ mode == Mode.SHUT
            flow, end_flow = jnp.where(shut, 0, flow), jnp.where(shut, 0, end_flow)
        ends = self._inlets @ now.squared, self._outlets @ now.squared
        ratio, power, backwards, running = self._stations(flow, *ends, settings[self._ratios], mode)
        signed, lowest, highest = (
            laws.signed_root(self._nodes @ each) for each in (now.squared, now.lowest, now.highest)
        )
        numbers = {
            "pressure": jnp.where(now.status == Status.OK, signed, jnp.nan),
            "signed_pressure": signed,
            "lowest_pressure": lowest,
            "highest_pressure": highest,
            "flow": flow,
            "end_flow": end_flow,
            "supply": self._supplies @ now.flow,
            "supplied": now.supplied / _TONNE,
            "line_pack": now.mass.sum(axis=0, keepdims=True) / _TONNE,
            "ratio": ratio,
            "power": power,
        }
        solved = now.status < Status.NOT_CONVERGED
        return {key: jnp.where(solved, each, jnp.nan) for key, each in numbers.items()} | {
            "backwards": backwards & solved,
            "running": running & solved,
            "mode": jnp.where(solved, mode, -1).astype(jnp.int32),
            "status": now.status,
        }


def _arc_flows(grid: Grid) -> list[tuple[Any, Any]]:
    """For the arcs' starts and for their ends: the maps from links' flows, and places' loads.

    What a point gains is shared among its half cells by their volume. The arcs that only tie
    nodes together carry the least flows that balance every node.
    """
    network, links, places = grid.network, len(grid.start), len(grid.point_of)
    merged = selection(grid.point_of, grid.points).T
    gain = -sp.hstack([grid.incidence, merged], format="csr")
    capacity, link_of, ties = np.where(grid.capacity > 0, grid.capacity, 1), grid.link_of, grid.ties
    ends = []
    for side, points, sign in ((0, grid.start, 1), (-1, grid.end, -1)):
        link = np.array(
            [
                grid.cells_of[k.arc.name][side] if k.arc.kind == "pipe" else link_of.get(k, -1)
                for k in grid.edges
            ]
        )
        halves = np.append(grid.halves, 0)[link]
        kept = selection(points[link], grid.points, sign * halves / capacity[points[link]])
        ends.append(selection(link, links + places) + kept @ gain)
    starting, ending = (
        selection([getattr(edge, key) for edge in grid.edges], places).T for key in ("start", "end")
    )
    if ties:
        fixed = network.node_index(grid.operation.pressure)
        shortfall = starting @ ends[0] - ending @ ends[1]
        shortfall += selection(links + np.arange(places), links + places)
        shortfall -= matrix(fixed, grid.supplies, 1.0, shortfall.shape)
        tied = _least_flows(grid) @ shortfall
        ends = [each + tied for each in ends]
    first = {edge.arc.name: number for number, edge in reversed(list(enumerate(grid.edges)))}
    to_arcs = selection([first.get(name, -1) for name in network.arc_names], len(grid.edges))
    maps = [sp.csr_array(to_arcs @ each) for each in ends]
    for each in maps:
        each.data[np.abs(each.data) < 1e-13] = 0
    return [(each[:, :links], each[:, links:]) for each in maps]


def _least_flows(grid: Grid) -> sp.csr_array:
    """From what each place lacks to the flow in each edge that is a tie."""
    number = {edge: at for at, edge in enumerate(grid.edges)}
    groups: dict[int, list[Any]] = {}
    for edge in grid.ties:
        groups.setdefault(grid.point_of[edge.start], []).append(edge)
    terms = []
    for point, ties in groups.items():
        places = np.flatnonzero(grid.point_of == point)
        inflow = [(places == edge.end) * 1.0 - (places == edge.start) for edge in ties]
        for edge, weights in zip(ties, np.linalg.pinv(np.transpose(inflow)), strict=True):
            terms += [(number[edge], *each) for each in zip(places, weights, strict=True)]
    rows, columns, values = zip(*terms, strict=True)
    return matrix(rows, columns, values, (len(grid.edges), len(grid.point_of)))
