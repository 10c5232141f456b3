"""Two other ways to simulate a gas day: implicit in SciPy, and explicit in Numba on all cores.

Both take a flat network of pipes and stations with a ratio, an ideal gas with a constant z,
Nikuradse's friction and one fixed pressure. They share no code with probjax's simulator.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numba
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from probjax.gas import Network

_GAMMA = 1 - math.sqrt(0.5)
_LANES = 32  # Samples that the explicit loop advances together, in vector instructions.


class Day(NamedTuple):
    """`ratio` has each station's value at every full hour; other stations are bypassed."""

    network: Network
    z: float
    fixed: tuple[str, float]
    ratio: dict[str, np.ndarray]


class Mesh:
    """Nodes that stations join are one point, at which each has its own multiple of a pressure."""

    def __init__(self, day: Day, cell_length: float) -> None:
        network = day.network
        self.day, self.nodes = day, len(network.nodes)
        speed = day.z * network.gas.specific_constant * network.gas.temperature
        joined, cells, places = nx.empty_graph(self.nodes), [], self.nodes
        self._stations = nx.DiGraph()
        for arc in network.arcs:
            start, end = network.node_index(arc.start), network.node_index(arc.end)
            if arc.length is None or arc.diameter is None or arc.roughness is None:
                joined.add_edge(start, end)
                self._stations.add_edge(start, end, name=arc.name)
                continue
            count, area = math.ceil(arc.length / cell_length), math.pi * arc.diameter**2 / 4
            length, inner = arc.length / count, range(places, places := places + count - 1)
            friction = (2 * math.log10(arc.diameter / arc.roughness) + 1.138) ** -2
            resistance = friction * length * speed / (arc.diameter * area**2) / 1e10
            constants = resistance, length / area / 1e5, area * length / speed * 1e5 / 2, length
            cells += [(*ends, *constants) for ends in pairwise([start, *inner, end])]
        joined.add_nodes_from(range(places))
        self._groups = list(nx.connected_components(joined))
        self.point = np.zeros(places, int)
        for number, group in enumerate(self._groups):
            self.point[list(group)] = number
        start, end, self.resistance, self.inertia, half, length = np.array(cells).T
        self.start, self.end = start.astype(int), end.astype(int)
        self.capacity = np.bincount([*self.start, *self.end], [*half, *half], places)
        self.root = network.node_index(day.fixed[0])
        self.crossing = length.min() / math.sqrt(speed)

    def gains(self, hours: np.ndarray) -> np.ndarray:
        """Each place's pressure over its point's, in a row for each of `hours`."""
        gain = np.ones((len(hours), len(self.point)))
        for start in nx.topological_sort(self._stations):
            for _, end, name in self._stations.out_edges(start, "name"):
                ratio = self.day.ratio.get(name, np.ones(1))
                gain[:, end] = gain[:, start] * np.interp(hours, range(len(ratio)), ratio)
        return gain


class Implicit:
    """The scheme of probjax, one sample at a time: SDIRK, Newton in p², and SuperLU.

    Flows are eliminated, the pattern and its ordering are made once, and a stage takes one
    Newton step from an extrapolated guess, which is all that the accuracy asks for.
    """

    def __init__(self, day: Day, cell_length: float, step: float, hours: int) -> None:
        self.mesh = mesh = Mesh(day, cell_length)
        self._steps, self._size = round(3600 / step), mesh.point.max() + 1
        times = (np.arange(hours * self._steps)[:, None] + [_GAMMA, 1]).ravel() / self._steps
        self._times, self._gains = times, mesh.gains(np.append(0, times))
        self._span = _GAMMA * 3600 / self._steps
        for _ in range(2):  # The second time, in SuperLU's own order.
            self._start, self._end = mesh.point[mesh.start], mesh.point[mesh.end]
            rows = np.r_[self._start, self._start, self._end, self._end, : self._size]
            columns = np.r_[self._start, self._end, self._start, self._end, : self._size]
            keys, self._entry = np.unique(columns * self._size + rows, return_inverse=True)
            places = keys % self._size, keys // self._size
            self._matrix = sp.csc_array((1.0 + 9 * (places[0] == places[1]), places))
            order = splu(self._matrix, permc_spec="MMD_AT_PLUS_A").perm_c
            mesh.point = order[mesh.point] if _ == 0 else mesh.point

    def stationary(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.full(self._size, self.mesh.day.fixed[1] ** 2), np.full(len(self._start), 50.0)
        for _ in range(30):
            x = self._newton(*x, 0.0, 0.0, 0.0, load, self._gains[0])[:2]
        return x

    def __call__(self, load: np.ndarray, start: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Pressures at the nodes at each full hour, from the loads then."""
        mesh, (squared, flow), earlier = self.mesh, start, start
        mass = np.bincount(mesh.point, mesh.capacity * self._gains[0]) * np.sqrt(squared)
        base, hour = (mass, flow), np.minimum(self._times.astype(int), len(load) - 2)
        loads = load[hour] + (self._times - hour)[:, None] * (load[hour + 1] - load[hour])
        rows = [(self._gains[0] * np.sqrt(squared)[mesh.point])[: mesh.nodes]]
        for stage, (now, gain) in enumerate(zip(loads, self._gains[1:], strict=True)):
            ahead = (1 / _GAMMA - 1) ** (1 if stage % 2 else -1)
            guess = squared + ahead * (squared - earlier[0]), flow + ahead * (flow - earlier[1])
            earlier = squared, flow
            squared, flow, mass = self._newton(*guess, 1 / self._span, *base, now, gain)
            lead = 0 if stage % 2 else 1 / _GAMMA - 2
            base = mass + lead * (mass - base[0]), flow + lead * (flow - base[1])
            if (stage + 1) % (2 * self._steps) == 0:
                rows.append((gain * np.sqrt(squared)[mesh.point])[: mesh.nodes])
        return np.array(rows)

    def _newton(self, squared: Any, flow: Any, rate: float, *given: Any) -> tuple[Any, Any, Any]:
        (base_mass, base_flow, load, gain), mesh, size = given, self.mesh, self._size
        start, end, root = self._start, self._end, mesh.point[mesh.root]
        pressure, capacity = np.sqrt(squared), np.bincount(mesh.point, mesh.capacity * gain)
        at_start, at_end = gain[mesh.start], gain[mesh.end]
        inlet, outlet = at_start * pressure[start], at_end * pressure[end]
        weight, friction = rate * mesh.inertia * (inlet + outlet), mesh.resistance * np.abs(flow)
        conductance = 1 / (2 * friction + weight + 1e-9)
        law = outlet**2 - inlet**2 + friction * flow + weight * (flow - base_flow)
        flow = flow - conductance * law
        a, b = conductance * at_start**2, conductance * at_end**2
        storage = rate * capacity / (2 * pressure)
        right = np.bincount(end, flow, size) - np.bincount(start, flow, size)
        right -= np.bincount(mesh.point[: mesh.nodes], load, size)
        right -= rate * (capacity * pressure - base_mass)
        storage[root], right[root] = 1e12, 0.0
        self._matrix.data = np.bincount(self._entry, np.concatenate([a, -b, -a, b, storage]))
        change = splu(self._matrix, permc_spec="NATURAL", diag_pivot_thresh=0).solve(right)
        mass = capacity * (pressure + change / (2 * pressure))
        return squared + change, flow + a * change[start] - b * change[end], mass


def explicit(
    day: Day, cell_length: float, first_load: np.ndarray, hours: int, reports: int = 1
) -> Callable[[np.ndarray], np.ndarray]:
    """From loads as (sample, hour, node) to pressures, so many `reports` an hour.

    It is the staggered leapfrog scheme with the longest stable step that divides the reports.
    """
    implicit = Implicit(day, cell_length, 3600, 1)
    mesh, (squared, flow) = implicit.mesh, implicit.stationary(first_load)
    each = math.ceil(3600 / reports / (0.9 * mesh.crossing))
    steps = each * reports
    gains = mesh.gains(np.arange(hours * steps + 1) / steps)
    capacity = np.array([np.bincount(mesh.point, mesh.capacity * gain) for gain in gains])
    step = 3600 / steps
    push, drag = step / mesh.inertia, step * mesh.resistance / mesh.inertia
    loaded = np.flatnonzero(first_load)
    fixed = mesh.point[mesh.root], day.fixed[1]
    constants = mesh.point, mesh.start, mesh.end, loaded, push, drag, gains, 1 / capacity, fixed

    def simulate(loads: np.ndarray) -> np.ndarray:
        out = np.empty((len(loads), hours * reports + 1, mesh.nodes))
        _leapfrog(loads, out, capacity[0] * np.sqrt(squared), flow, steps, each, *constants)
        return out

    return simulate


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _leapfrog(loads, out, mass0, flow0, steps, each, point, start, end, loaded, push, drag, gains, softness, fixed):  # fmt: skip  # noqa: ANN001, ANN202, E501
    step, last = 3600 / steps, len(gains) - 1
    for block in numba.prange(-(-len(loads) // _LANES)):
        lanes = np.minimum(block * _LANES + np.arange(_LANES), len(loads) - 1)
        mass, flow = np.outer(mass0, np.ones(_LANES)), np.outer(flow0, np.ones(_LANES))
        taken = np.empty((loads.shape[1], len(loaded), _LANES))
        for k in range(_LANES):
            taken[:, :, k] = step * loads[lanes[k]][:, loaded]
        for now in range(last + 1):
            gain, soft = gains[now], softness[now]
            mass[fixed[0]] = fixed[1] / soft[fixed[0]]
            if now % each == 0:
                for node in range(out.shape[2]):
                    for k in range(_LANES):
                        at = point[node]
                        out[lanes[k], now // each, node] = gain[node] * soft[at] * mass[at, k]
            if now == last:
                break
            for cell in range(len(start)):
                i, j = point[start[cell]], point[end[cell]]
                a, b = gain[start[cell]] * soft[i], gain[end[cell]] * soft[j]
                one, other, q, pushes, drags = mass[i], mass[j], flow[cell], push[cell], drag[cell]
                for k in range(_LANES):
                    inlet, outlet = a * one[k], b * other[k]
                    both = inlet + outlet
                    q[k] = (q[k] + pushes * (inlet - outlet)) * both / (both + drags * abs(q[k]))
            for cell in range(len(start)):
                one, other, q = mass[point[start[cell]]], mass[point[end[cell]]], flow[cell]
                for k in range(_LANES):
                    one[k] -= step * q[k]
                for k in range(_LANES):
                    other[k] += step * q[k]
            hour, share = now // steps, (now % steps + 0.5) / steps
            for n in range(len(loaded)):
                one, before, after = mass[point[loaded[n]]], taken[hour, n], taken[hour + 1, n]
                for k in range(_LANES):
                    one[k] -= before[k] + share * (after[k] - before[k])
