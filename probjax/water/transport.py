"""Advection with decay under constant flows."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import concrete, floats
from probjax.errors import InputError, unknown
from probjax.water.paths import Upstream

Profile = Callable[[Array], ArrayLike] | ArrayLike
Profiles = Mapping[Any, Profile]


class Transport(eqx.Module):
    """Solves r_t + speed·r_x = −decay·r on every edge of an acyclic network, by characteristics.

    Edges point along the flow, and x runs from 0 at an edge's inlet to its length. Any consistent
    units will do. A node's value is its source plus what arrives. Without `flow`, arrivals add up
    and each outgoing edge takes its `share`, as amounts do. With `flow`, arrivals mix in
    proportion to it and each outgoing edge takes the full value, as concentrations do.

    Each of the five edge quantities is one number, an array in the order of `graph.edges`, or,
    if left out, the edge attribute of the same name. They may be traced.

    Args:
        graph: A `DiGraph` or `MultiDiGraph`.
        length: Positive.
        speed: Positive.
        decay: The first-order rate; 0 by default.
        share: By default equal parts; 1 where there is a `flow`.
        flow: Positive; only the ratios at each node matter.
        max_paths: Results are exact while no node has this many more upstream paths than the
            network has edges. A node that has more is interpolated in time.
        points: The number of times from which such a node is interpolated.

    Attributes:
        nodes: The graph's nodes.
        edges: The graph's edges.
    """

    length: Float[Array, " edges"]
    speed: Float[Array, " edges"]
    decay: Float[Array, " edges"]
    share: Float[Array, " edges"]
    flow: Float[Array, " edges"] | None
    nodes: tuple[Hashable, ...] = eqx.field(static=True)
    edges: tuple[tuple[Hashable, ...], ...] = eqx.field(static=True)
    _upstream: Upstream = eqx.field(static=True)
    _points: int = eqx.field(static=True)

    def __init__(
        self,
        graph: nx.DiGraph,
        *,
        length: ArrayLike | None = None,
        speed: ArrayLike | None = None,
        decay: ArrayLike | None = None,
        share: ArrayLike | None = None,
        flow: ArrayLike | None = None,
        max_paths: int = 128,
        points: int = 8192,
    ) -> None:
        if not graph.number_of_edges() or not nx.is_directed_acyclic_graph(graph):
            raise InputError(
                "Transport needs a directed graph with at least one edge and no cycle. "
                "For flows that circulate or change, use probjax.water.Simulator."
            )
        if points < 2 or max_paths < 0:
            raise InputError("Give at least 2 points, and a max_paths that is not negative.")
        self.nodes, self.edges = tuple(graph.nodes), tuple(graph.edges)
        mixes = flow is not None or bool(nx.get_edge_attributes(graph, "flow"))
        equal = [1 if mixes else 1 / graph.out_degree[edge[0]] for edge in self.edges]
        self.length = _by_edge(graph, "length", length)
        self.speed = _by_edge(graph, "speed", speed)
        self.decay = _by_edge(graph, "decay", decay, [0.0] * len(self.edges))
        self.share = _by_edge(graph, "share", share, equal)
        self.flow = _by_edge(graph, "flow", flow) if mixes else None
        ends = _positions("node", [node for edge in self.edges for node in edge[:2]], self.nodes)
        order = _positions("node", nx.topological_sort(graph), self.nodes)
        pairs = list(zip(ends[::2], ends[1::2], strict=True))
        self._upstream = Upstream.of(pairs, order, max_paths)
        self._points = points

    @property
    def exact(self) -> bool:
        """Whether results are exact to rounding. They always are on chains and trees."""
        return not self._upstream.tabulated

    def __call__(
        self,
        times: ArrayLike,
        sources: Profiles,
        initial: Profiles | Profile = 0.0,
        *,
        nodes: Iterable[Hashable] | None = None,
    ) -> Float[Array, "*times nodes"]:
        """The values at nodes. They are NaN before time 0.

        Args:
            times: One time or an array of them.
            sources: For some nodes, a number or a JAX function of one time.
            initial: The state at time 0: a number or a JAX function of one x, for all edges or
                in a dictionary by edge. An edge that is left out starts at 0.
            nodes: Where to look; by default everywhere.
        """
        times = floats(times, "times")
        targets = _positions("node", self.nodes if nodes is None else nodes, self.nodes)
        field = _Field(self, sources, initial, times)
        values = field.at_nodes(targets, times.ravel()).T.reshape(*times.shape, len(targets))
        return jnp.where(times[..., None] >= 0, values, jnp.nan)

    def along(
        self,
        edge: tuple[Hashable, ...],
        times: ArrayLike,
        x: ArrayLike,
        sources: Profiles,
        initial: Profiles | Profile = 0.0,
    ) -> Array:
        """The values inside an edge; `times` and `x` broadcast. They are NaN outside the edge."""
        (index,) = _positions("edge", [edge], self.edges)
        times, x = floats(times, "times"), floats(x, "position")
        shape = jnp.broadcast_shapes(times.shape, x.shape)
        times, x = jnp.broadcast_to(times, shape).ravel(), jnp.broadcast_to(x, shape).ravel()
        field = _Field(self, sources, initial, times)
        age = x / self.speed[index]
        entered = times >= age
        start = _positions("node", edge[:1], self.nodes)
        fed = self.share[index] * field.at_nodes(start, jnp.where(entered, times - age, 0))[0]
        origin = jnp.where(entered, 0, x - self.speed[index] * times)
        value = jnp.where(entered, fed, _evaluate(field.initial.get(index, 0.0), origin))
        value = value * jnp.exp(-self.decay[index] * jnp.where(entered, age, times))
        inside = (times >= 0) & (x >= 0) & (x <= self.length[index])
        return jnp.where(inside, value, jnp.nan).reshape(shape)


class _Field:
    """The solution for one set of sources and initial data, up to the last of `times`."""

    def __init__(
        self, model: Transport, sources: Profiles, initial: Profiles | Profile, times: Array
    ) -> None:
        self.model = model
        self.sources = _by_position("node", sources, model.nodes)
        if not isinstance(initial, Mapping):
            initial = dict.fromkeys(model.edges, initial)
        self.initial = _by_position("edge", initial, model.edges)
        self.mixed = jnp.ones_like(model.length)
        if model.flow is not None:
            ends = np.array(_positions("node", [edge[1] for edge in model.edges], model.nodes))
            self.mixed = model.flow / jnp.zeros(len(model.nodes)).at[ends].add(model.flow)[ends]
        last = jax.lax.stop_gradient(jnp.max(times, initial=0))
        self.spacing = jnp.where(last > 0, last, 1) / (model._points - 1)
        self.tables: dict[int, Array] = {}
        for node in model._upstream.tabulated:
            self.tables[node] = self.at_nodes([node], self.spacing * jnp.arange(model._points))[0]

    def at_nodes(self, targets: Sequence[int], times: Array) -> Float[Array, "targets times"]:
        model, paths = self.model, self.model._upstream.paths(targets)
        transit = model.length / model.speed
        passes = model.share * self.mixed * jnp.exp(-model.decay * transit)
        gain = paths.total(passes, product=True)[:, None]
        departure = times[None, :] - paths.total(transit)[:, None]
        started = departure >= 0
        departure = jnp.where(started, departure, 0)
        total = jnp.zeros((len(targets), times.size))

        from_table = np.isin(paths.node, list(self.tables)) & (paths.edge >= 0)
        histories = [
            (profile, (paths.node == node) & ~from_table) for node, profile in self.sources.items()
        ]
        histories += [(self._reader(n), (paths.node == n) & from_table) for n in self.tables]
        for profile, chosen in histories:
            if (rows := np.flatnonzero(chosen)).size:
                value = gain[rows] * _evaluate(profile, departure[rows])
                total = total.at[paths.target[rows]].add(jnp.where(started[rows], value, 0))

        # A characteristic that reaches time 0 inside a path's first edge carries initial data.
        for profile, edges in _grouped(self.initial):
            if (rows := np.flatnonzero(np.isin(paths.edge, edges))).size:
                edge, rest = paths.edge[rows, None], paths.rest[rows]
                inside = started[rest] & ~started[rows]
                age = jnp.where(inside, departure[rest], 0)
                value = _evaluate(profile, model.length[edge] - model.speed[edge] * age)
                value = value * gain[rest] * self.mixed[edge] * jnp.exp(-model.decay[edge] * age)
                total = total.at[paths.target[rows]].add(jnp.where(inside, value, 0))
        return total

    def _reader(self, node: int) -> Callable[[Array], Array]:
        """Linear interpolation, which keeps the model linear and its values non-negative."""
        table = self.tables[node]

        def read(time: Array) -> Array:
            place = time / self.spacing
            left = jnp.clip(jnp.floor(place).astype(int), 0, table.size - 2)
            return table[left] + (place - left) * (table[left + 1] - table[left])

        return read


def _evaluate(profile: Profile, points: Array) -> Array:
    def one(point: Array) -> Array:
        value = floats(profile(point) if callable(profile) else profile, "source or initial value")
        if value.shape:
            raise InputError(
                f"A source or initial value has shape {value.shape}. Give one number at a time."
            )
        return value

    return jax.vmap(one)(points.ravel()).reshape(points.shape)


def _grouped(profiles: Mapping[int, Profile]) -> list[tuple[Profile, list[int]]]:
    """Edges that have the same profile object share one trace of it."""
    groups: dict[int, tuple[Profile, list[int]]] = {}
    for edge, profile in profiles.items():
        if not (isinstance(profile, int | float) and profile == 0):
            groups.setdefault(id(profile), (profile, []))[1].append(edge)
    return list(groups.values())


def _positions(kind: str, names: Iterable[Any], known: Sequence[Any]) -> list[int]:
    positions = {name: index for index, name in enumerate(known)}
    try:
        return [positions[name] for name in names]
    except KeyError as error:
        raise unknown(kind, error.args[0], known) from None


def _by_position(kind: str, profiles: Profiles, known: Sequence[Any]) -> dict[int, Profile]:
    return dict(zip(_positions(kind, profiles, known), profiles.values(), strict=True))


def _by_edge(
    graph: nx.DiGraph, name: str, given: Any, defaults: Sequence[float] | None = None
) -> Array:
    edges = list(graph.edges)
    if given is None:
        found = nx.get_edge_attributes(graph, name)
        if defaults is None and (bare := [edge for edge in edges if edge not in found]):
            raise InputError(f"Edge {bare[0]} has no {name}. Set the attribute, or pass {name}=.")
        given = [found.get(edge, defaults[i] if defaults else 0) for i, edge in enumerate(edges)]
    values = floats(given, name)
    if values.shape not in ((), (len(edges),)):
        raise InputError(f"Give one {name}, or one for each of the {len(edges)} edges.")
    if (known := concrete(values)) is not None:
        known = np.broadcast_to(known, len(edges))
        valid = np.isfinite(known) & ((known > 0) | (defaults is not None))
        if not valid.all():
            bad = int(np.argmin(valid))
            wanted = "finite number" if defaults else "positive number; edges point along the flow"
            raise InputError(f"Edge {edges[bad]} has {name} = {known[bad]:g}. Give a {wanted}.")
    return jnp.broadcast_to(values, (len(edges),))
