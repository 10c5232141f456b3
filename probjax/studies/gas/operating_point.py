"""A search for settings at which a network keeps all its limits, for a first study.

It is a least-squares fit of the amounts by which limits are broken, at the nominal loads and on a
busy and a quiet day. It is local, and leaves valves open unless they bypass a station.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares

from probjax.errors import InputError
from probjax.gas import Arc, Network, Simulator, State
from probjax.studies.gas.limits import read_limits
from probjax.studies.gas.quantities import Operating
from probjax.studies.gas.settings import UNITS, Operated, Settings
from probjax.studies.reading.section import Section, Source
from probjax.studies.results.records import Conflict, Variable
from probjax.studies.running.conflicts import conflicts_in

# Factors on the exits' loads, and how much each day weighs in the fit.
_DAYS, _WEIGHTS = np.array([1.0, 1.06, 0.94]), np.array([1.0, 0.3, 0.3])
# Breaches are measured in shares of their limit. The fit aims this far inside.
_AIM = 1e-4
# Keeps a station at rest unless a limit needs it.
_COST_OF_WORK = 1e-4
_MOST_STEPS = 60
_RATIOS = {"compressor": (1.0001, 2.0), "control_valve": (0.01, 0.9999)}
_AT_REST = 2e-3
_LOWEST, _USUAL, _HIGHEST = 1.1, 70.0, 100.0  # bar, where a file gives no limits.


class OperatingPoint(NamedTuple):
    """`settings` and `closed` are what the search chose, beside those of the network's file.

    Attributes:
        state: On the nominal, the busy and the quiet day.
        conflicts: The limits that are still broken at the nominal loads.
        has_reserve: Whether the limits hold on all three days.
        breach: How far they are from that, to compare two points by.
    """

    settings: Settings
    closed: tuple[str, ...]
    state: State
    conflicts: tuple[Conflict, ...]
    has_reserve: bool
    breach: float


def find_operating_point(
    network: Network, laws: Mapping[str, Any], limits: Mapping[str, Any]
) -> OperatingPoint:
    """`laws` are the `compressibility` and `friction`, and `limits` is the table `[limits]`."""
    table = Section(dict(limits), None, Source(Path("the first study")))
    pressures = [_pressure(network, name) for name in _balancing_nodes(network)]
    best = bypassed = _fit(network, laws, table, pressures, ())
    if best.has_reserve:
        return best
    flow, usual = np.asarray(bypassed.state.flow[0]), network.operation
    taken = {*usual.ratio, *usual.outlet_pressure, *usual.closed}
    stations = [
        arc
        for arc, forwards in zip(network.arcs, ~(flow < -1e-9), strict=True)
        if arc.kind in _RATIOS and forwards and arc.name not in taken
    ]
    for _ in range(2):  # The second time, without the stations that the first had no use for.
        bypasses = _bypasses(network, stations)
        stations = [arc for arc in stations if arc.name in bypasses]
        if not stations:
            break
        closed = tuple(dict.fromkeys(name for each in bypasses.values() for name in each))
        fixed = [*usual.pressure, *(each.target for each in pressures)]
        settings = _station_variables(network, stations, closed, fixed)
        try:
            found = _fit(network, laws, table, [*pressures, *settings], closed)
        except InputError:  # These stations tie pressures together in a way that has no state.
            break
        best = found if found.breach <= best.breach * 1.001 + 1e-12 else best
        useful = [arc for arc in stations if _works(found, arc)]
        if useful == stations:
            break
        stations = useful
    return best


def _balancing_nodes(network: Network) -> list[str]:
    """For each part without a fixed pressure, its largest entry."""
    nodes = []
    for part in nx.connected_components(_graph(network, ())):
        if part.isdisjoint(network.operation.pressure):
            members = (network.nodes[index] for index in sorted(network.node_index(part)))
            nodes.append(min(members, key=lambda node: (node.kind != "entry", node.load)).name)
    return nodes


def _graph(network: Network, closed: tuple[str, ...]) -> nx.MultiGraph:
    graph, shut = nx.MultiGraph(), {*network.operation.closed, *closed}
    graph.add_nodes_from(network.node_names)
    graph.add_edges_from((a.start, a.end, a.name) for a in network.arcs if a.name not in shut)
    return graph


def _pressure(network: Network, name: str) -> Variable:
    node = network.nodes[network.node_index(name)]
    is_limited = 0 < node.pressure_max < math.inf
    high = node.pressure_max if is_limited else max(_HIGHEST, node.pressure_min)
    low = min(max(node.pressure_min, _LOWEST), high)
    return Variable(f"pressure.{name}", low, high, high if is_limited else max(_USUAL, low))


def _bypasses(network: Network, stations: list[Arc]) -> dict[str, list[str]]:
    """The valves to close so that each station can work. One that no valves free is left out."""
    ties, found = nx.MultiGraph(), {}
    for arc in network.arcs:
        has_friction = arc.kind == "pipe" or (arc.loss is not None and arc.loss.drag)
        if not has_friction and arc.name not in network.operation.closed:
            ties.add_edge(arc.start, arc.end, arc.name, is_valve=arc.kind == "valve")
    for station in stations:
        rest = nx.MultiGraph(ties.subgraph(nx.node_connected_component(ties, station.start)))
        rest.remove_edge(station.start, station.end, station.name)
        # A way round that has no valve on it cannot be cut.
        capacities = nx.Graph()
        capacities.add_nodes_from(rest)
        for start, end, is_valve in rest.edges(data="is_valve"):
            before = capacities.get_edge_data(start, end, {}).get("capacity", 0)
            capacities.add_edge(start, end, capacity=before + (1 if is_valve else math.inf))
        try:
            _, (side, _) = nx.minimum_cut(capacities, station.start, station.end)
        except nx.NetworkXUnbounded:
            continue
        cut = [edge for edge in rest.edges(keys=True) if (edge[0] in side) != (edge[1] in side)]
        ties.remove_edges_from(cut)
        found[station.name] = [name for *_, name in cut]
    return found


def _station_variables(
    network: Network, stations: list[Arc], closed: tuple[str, ...], fixed: list[str]
) -> list[Variable]:
    """A regulator that alone feeds a grid holds its pressure. Any other station has a ratio."""
    graph, variables = _graph(network, closed), []
    for arc in stations:
        graph.remove_edge(arc.start, arc.end, arc.name)
        behind = nx.node_connected_component(graph, arc.end)
        graph.add_edge(arc.start, arc.end, arc.name)
        if arc.kind == "control_valve" and behind.isdisjoint([arc.start, *fixed]):
            allowed = _pressure(network, arc.end)
            low, high = allowed.min, max(min(allowed.max, arc.outlet_pressure_max), allowed.min)
            variables.append(Variable(f"outlet_pressure.{arc.name}", low, high, (low + high) / 2))
        else:
            low, high = _RATIOS[arc.kind]
            variables.append(Variable(f"ratio.{arc.name}", low, high, min(max(1.0, low), high)))
    return variables


def _works(point: OperatingPoint, arc: Arc) -> bool:
    """Whether a station changes the pressure as it should, on gas that flows forwards."""
    if any(
        each.name == arc.name and each.quantity in ("forward_flow", "ratio")
        for each in point.conflicts
    ):
        return False
    return abs(point.settings["ratio"].get(arc.name, 0.0) - 1) > _AT_REST


def _fit(
    network: Network,
    laws: Mapping[str, Any],
    table: Section,
    variables: list[Variable],
    closed: tuple[str, ...],
) -> OperatingPoint:
    usual = network.operation
    given = {kind: dict(getattr(usual, kind, {})) for kind in UNITS}
    operated = Operated(given, variables, (*usual.closed, *closed), with_losses=True, **laws)
    kinds = ("pressure", "ratio", "outlet_pressure")
    first = {kind: operated.at_start[kind] for kind in kinds}
    simulator = Simulator(network, **first, closed=operated.closed, **laws)
    limits = read_limits(table, simulator, operated)
    start, low, high = np.reshape([(v.start, v.min, v.max) for v in variables], (-1, 3)).T
    lower, upper = (np.asarray(side(jnp.asarray(start))) for side in (limits.lower, limits.upper))
    is_exit = np.array([node.kind == "exit" for node in network.nodes])
    loads = network.load * np.where(is_exit, _DAYS[:, None], 1.0)

    def day(x: Array, load: Array) -> tuple[Array, State]:
        values = operated.at(x)
        state = simulator(load, **{kind: values[kind] for kind in kinds})
        now = Operating(state, load, jnp.ones_like(state.backwards))
        return jnp.concatenate([measure(now) for measure in limits.measures]), state

    batch = jax.jit(jax.vmap(day))
    # The slopes are differences, so that only one program has to compile.
    moves = np.vstack([np.zeros(len(start)), 1e-6 * np.diag(high)])
    last: dict[bytes, Any] = {}

    def around(x: np.ndarray) -> tuple[np.ndarray, State]:
        if x.tobytes() not in last:
            last.clear()
            trials = np.repeat(x + moves, len(_DAYS), axis=0), np.tile(loads, (len(moves), 1))
            outputs, state = jax.device_get(batch(*trials))
            last[x.tobytes()] = outputs.reshape(len(moves), len(_DAYS), -1), state
        return last[x.tobytes()]

    typical = [np.abs(network.load).sum() / 2 if o.unit == "kg/s" else 1.0 for o in limits.outputs]

    def breaches(outputs: np.ndarray, aim: float) -> np.ndarray:
        shares = [
            outwards
            * (outputs - limit)
            / np.maximum(np.nan_to_num(np.abs(limit), posinf=1.0), typical)
            for outwards, limit in ((-1, lower), (1, upper))
        ]
        return np.nan_to_num(np.maximum(np.maximum(*shares) + aim, 0), nan=10.0)

    is_ratio = np.array([each.kind == "ratio" for each in variables], dtype=float)

    def residuals(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        broken = (weights[:, None] * breaches(around(x)[0], _AIM)).reshape(len(moves), -1)
        return np.hstack([broken, _COST_OF_WORK * is_ratio * (x + moves - 1)])

    def slopes(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        rows = residuals(x, weights)
        return (rows[1:] - rows[0]).T / np.diag(moves[1:])

    x = start
    for weights in (_WEIGHTS, np.eye(len(_DAYS))[0]):
        if len(x) and (weights[:, None] * breaches(around(x)[0][0], 0.0)).any():
            x = least_squares(
                lambda x, weights: residuals(x, weights)[0],
                x,
                slopes,  # pyright: ignore[reportArgumentType]
                (low, np.maximum(high, low + 1e-9)),
                x_scale=high,  # pyright: ignore[reportArgumentType]
                tr_solver="lsmr",
                max_nfev=_MOST_STEPS,
                args=(weights,),
            ).x
            x = np.clip(x.round(5), low, high)
    outputs, states = around(x)
    broken = breaches(outputs[0], 0.0)
    chosen: Settings = {kind: {} for kind in kinds}
    for variable, value in zip(variables, x.tolist(), strict=True):
        chosen[variable.kind][variable.target] = value
    return OperatingPoint(
        chosen,
        closed,
        jax.tree.map(lambda each: each[: len(_DAYS)], states),
        conflicts_in(limits.outputs, outputs[0, :1], np.stack([lower, upper])),
        not broken.any(),
        float(np.sum((_WEIGHTS[:, None] ** 4 * broken) ** 2)),
    )
