"""`[limits]` of a gas study: which quantities count, and between which values."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from probjax.formats.names import Names
from probjax.gas import Network, Simulator
from probjax.gas.velocity import velocity, velocity_pipes
from probjax.studies.gas.equipment import bound_directions, direction_limits, equipment_limits
from probjax.studies.gas.network import read_nodes, units_for
from probjax.studies.gas.quantities import UNLIMITED, Operating, Quantity, pairs
from probjax.studies.gas.settings import LOADS, NAMED_LIMITS, Operated, named_limits
from probjax.studies.question import Decision, Output
from probjax.studies.reading.section import Section
from probjax.studies.results.own_units import amount
from probjax.studies.results.records import Variable

_GROUPS = ("min", "max", "exit_min", "exit_max", "entry_min", "entry_max")
KEYS = ("nodes", "sides", "flows", "equipment", "direction", *_GROUPS, *NAMED_LIMITS)

# As a share of a limit: far enough inside that no kernel takes the sample for a near miss.
_WELL_INSIDE = 0.25


class _Column(NamedTuple):
    """One output. `decided` has, for each side, the variable that sets the limit, or -1.

    If `switch` is not -1, the limits hold only while that variable's station runs: above 1 for a
    `sense` of 1, and below 1 for -1.
    """

    output: Output
    values: np.ndarray
    decided: np.ndarray
    switch: int = -1
    sense: int = 1


@dataclass(frozen=True)
class Limits:
    """The outputs of a gas study's event, and their limits."""

    columns: tuple[_Column, ...]
    measures: tuple[Callable[[Operating], Array], ...]
    watches_every_node: bool

    @property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(column.output for column in self.columns)

    @property
    def count(self) -> int:
        return sum(int(np.isfinite(column.values).sum()) for column in self.columns)

    @property
    def switches(self) -> dict[int, int]:
        """The sense of each variable that switches some limits."""
        return {column.switch: column.sense for column in self.columns if column.switch >= 0}

    def observe(self, now: Operating) -> Float[Array, " outputs"]:
        parts = [measure(now) for measure in self.measures]
        outputs = jnp.concatenate(parts) if parts[1:] else parts[0]
        if self.watches_every_node:
            return outputs
        # A negative squared pressure is a failure even at a node that has no limit.
        is_hidden = now.state.signed_pressure.min() < 0
        if self.columns[0].output.quantity == "pressure":
            is_hidden &= parts[0].min() >= 0
        return jnp.where(is_hidden, jnp.nan, outputs)

    def lower(self, x: Decision) -> Float[Array, " outputs"]:
        return self._side(x, 0, -1.0)

    def upper(self, x: Decision) -> Float[Array, " outputs"]:
        return self._side(x, 1, 1.0)

    def _side(self, x: Decision, side: int, outwards: float) -> Float[Array, " outputs"]:
        values, decided, switch, sense = np.array(
            [
                (each.values[side], each.decided[side], each.switch, each.sense)
                for each in self.columns
            ]
        ).T
        # A quantity that is held at its limit must not fail by a rounding error.
        rounding = max(8 * float(jnp.finfo(x.dtype).eps), 1e-12)
        limit = jnp.asarray(values + outwards * rounding * np.maximum(np.abs(values), 1))
        if (decided >= 0).any():
            limit = jnp.where(decided >= 0, x[decided.astype(int)], limit)
        if (switch >= 0).any():
            is_idle = (switch >= 0) & (sense * (x[switch.astype(int)] - 1) <= 0)
            limit = jnp.where(is_idle, outwards * np.inf, limit)
        return limit


def read_limits(
    table: Section,
    simulator: Simulator,
    operated: Operated,
    further: Iterable[Quantity] = (),
    stopping: Collection[str] = (),
) -> Limits:
    """`further` quantities count whatever `equipment` says. `stopping` stations may be out."""
    network, variables = simulator.network, operated.variables
    with_equipment = table.flag("equipment", True)
    sides = table.choice("sides", ("both", "lower", "upper"), "both")
    counts = np.array([[sides != "upper"], [sides != "lower"]])
    named = named_limits(table, network)

    def columns_of(quantity: Quantity) -> dict[int, _Column]:
        return _columns(table, quantity, named, simulator, operated)

    pressure = _pressures(table, network, counts)
    at_nodes = columns_of(pressure)
    settled = np.tile(UNLIMITED, len(network.nodes))
    for at, column in at_nodes.items():
        settled[:, at] = column.values
    decided_loads = list(dict.fromkeys(each.target for each in variables if each.kind in LOADS))
    quantities = [_flows(table, simulator, operated.closed, counts, with_equipment)]
    quantities.append(_velocities(table, simulator, with_equipment))
    for each in equipment_limits(
        simulator, operated.closed, decided_loads, settled, operated.with_losses
    ):
        unlimited = np.tile(UNLIMITED, len(each.targets))
        quantities.append(each if with_equipment else each._replace(limits=unlimited))
    if table.flag("direction", True):
        quantities += [_unless_settled(each, operated) for each in direction_limits(simulator)]
    found = [(pressure, at_nodes), *((each, columns_of(each)) for each in (*quantities, *further))]
    columns = tuple(column for _, watched in found for column in watched.values())
    _check(table, columns, network)
    stopping = {*stopping, *simulator.switches}
    rows = {name: at for at, name in enumerate(simulator.stations) if name in stopping}
    measures = tuple(_measure(each, watched, rows) for each, watched in found if watched)
    return Limits(columns, measures, len(at_nodes) == len(network.nodes))


def _measure(
    quantity: Quantity, columns: Mapping[int, _Column], stopping: Mapping[str, int]
) -> Callable[[Operating], Array]:
    """In a sample in which its station does not run, a quantity is moved inside its limits."""
    at = np.array(list(columns))
    stations = (quantity.stations.get(quantity.targets[each], "") for each in columns)
    rows = np.array([stopping.get(station, -1) for station in stations])
    if (rows < 0).all():
        return lambda now: quantity.measure(now, at)
    lower, upper = np.transpose([column.values for column in columns.values()])
    size = np.where(np.isfinite(lower), np.abs(lower), np.abs(upper))
    room = np.minimum(_WELL_INSIDE * np.maximum(size, 1), (upper - lower) / 2)

    def measure(now: Operating) -> Array:
        values = quantity.measure(now, at)
        counts = (rows < 0) | now.running[rows]
        return jnp.where(counts, values, jnp.clip(values, lower + room, upper - room))

    return measure


def _columns(
    table: Section,
    quantity: Quantity,
    named: Mapping[str, Mapping[str, float]],
    simulator: Simulator,
    operated: Operated,
) -> dict[int, _Column]:
    """The targets that have a limit, by position: the quantity's own, or one given by name."""
    values, decided = quantity.limits.copy(), np.full(quantity.limits.shape, -1)
    positions = {name: at for at, name in enumerate(quantity.targets)}
    for side, key in enumerate((f"{quantity.name}_min", f"{quantity.name}_max")):
        # A decided limit gets the widest value that it may take.
        given = [(name, value, -1) for name, value in named.get(key, {}).items()]
        given += [
            (variable.target, (variable.min, variable.max)[side], index)
            for index, variable in enumerate(operated.variables)
            if variable.kind == key
        ]
        for name, value, index in given:
            if name not in positions:
                raise table.error(key, f"{name!r} {NAMED_LIMITS[key].lacking}. Remove it here.")
            values[side, positions[name]], decided[side, positions[name]] = value, index
    is_watched = np.isfinite(values).any(axis=0)
    if quantity.name == "pressure":
        is_watched |= np.isin(quantity.targets, [*named["pressure_min"], *named["pressure_max"]])
        values[0] = np.maximum(values[0], 0)
    ratios, compressors = _ratio_variables(operated.variables), set(simulator.compressors)
    columns = {}
    for at in np.flatnonzero(is_watched).tolist():
        name = quantity.targets[at]
        station = quantity.stations.get(name, "")
        sense = 1 if station in compressors else -1
        ratio = operated.settings["ratio"].get(station)
        if station in ratios or ratio is None or sense * (ratio - 1) > 0:
            output = Output(name, quantity.name, quantity.unit, quantity.element)
            switch = ratios.get(station, -1)
            columns[at] = _Column(output, values[:, at], decided[:, at], switch, sense)
    return columns


def _ratio_variables(variables: Sequence[Variable]) -> dict[str, int]:
    return {each.target: index for index, each in enumerate(variables) if each.kind == "ratio"}


def _unless_settled(quantity: Quantity, operated: Operated) -> Quantity:
    """A ratio that is set or decided needs no watching, if it cannot break its limit."""
    if quantity.name != "ratio":
        return quantity
    ranges = {name: (ratio, ratio) for name, ratio in operated.settings["ratio"].items()}
    ranges |= {
        each.target: (each.min, each.max) for each in operated.variables if each.kind == "ratio"
    }
    low, high = np.reshape([ranges.get(name, (0, np.inf)) for name in quantity.targets], (-1, 2)).T
    can_break = np.stack([low < quantity.limits[0], high > quantity.limits[1]])
    return quantity._replace(limits=np.where(can_break, quantity.limits, UNLIMITED))


def _pressures(table: Section, network: Network, counts: np.ndarray) -> Quantity:
    """The network's own limits, tightened by the keys that apply to a group of nodes."""
    chosen = set(read_nodes(table, "nodes", network, "all"))
    selected = np.array([name in chosen for name in network.node_names])
    values = np.array([network.pressure_min, network.pressure_max])
    for key in filter(table.__contains__, _GROUPS):
        kind, _, end = key.rpartition("_")
        side = int(end == "max")
        members = selected & [kind in ("", node.kind) for node in network.nodes]
        if not members.any() or not counts[side]:
            raise table.error(
                key, "No limit of this kind counts. Remove it, or widen `nodes` or `sides`."
            )
        given = table.pressures(key, np.array([node.height for node in network.nodes]))
        tighter = (np.maximum, np.minimum)[side](values[side], given)
        values[side] = np.where(members, tighter, values[side])
    values = np.where(counts & selected[None], values, UNLIMITED)
    values[0] = np.where(selected, np.maximum(values[0], 0), -np.inf)

    def measure(now: Operating, at: np.ndarray) -> Array:
        everywhere = now.state.signed_pressure
        return everywhere if len(at) == len(everywhere) else everywhere[at]

    return Quantity("pressure", "bar", "node", network.node_names, values, measure)


def _flows(
    table: Section,
    simulator: Simulator,
    closed: Sequence[str],
    counts: np.ndarray,
    by_default: bool,
) -> Quantity:
    network = simulator.network
    given = np.array([network.flow_min, network.flow_max])
    if isinstance(table.raw("flows"), list):
        chosen = set(table.names("flows", Names("arc", network.arc_names)))
        for arc in (network.arcs[at] for at in network.arc_index(sorted(chosen))):
            if np.isinf([arc.flow_min, arc.flow_max]).all():
                raise table.error(
                    "flows",
                    f"The network has no flow limit for {arc.name!r}. Use [limits.flow_max].",
                )
    elif "flows" in table:
        chosen = set(network.arc_names if table.choice("flows", ("none", "all")) == "all" else ())
    else:
        chosen, counts = set(network.arc_names) - set(closed), np.full((2, 1), by_default)
        is_bound = bound_directions(network, simulator.pressure_nodes) == np.array([[1], [-1]])
        kinds = np.array([arc.kind for arc in network.arcs])
        is_bound[0] |= np.isin(network.arc_names, simulator.switches) & (kinds != "compressor")
        given = np.where(is_bound & (given == 0), UNLIMITED, given)
    selected = np.array([name in chosen for name in network.arc_names])
    values = np.where(counts & selected[None], given, UNLIMITED)
    return Quantity(
        "flow", "kg/s", "arc", network.arc_names, values, lambda now, at: now.state.flow[at]
    )


def _velocities(table: Section, simulator: Simulator, with_equipment: bool) -> Quantity:
    """The speed, whichever way the gas flows."""
    pipes, most = velocity_pipes(simulator), np.inf
    if "velocity_max" in table and not isinstance(table.raw("velocity_max"), dict):
        most = table.number("velocity_max", above=0, unit="m/s")
        if not pipes:
            raise table.error("velocity_max", "No pipe has a diameter. Remove this key.")
    arcs = (simulator.network.arcs[at] for at in simulator.network.arc_index(pipes))
    own = (arc.velocity_max if with_equipment else np.inf for arc in arcs)
    return Quantity(
        "velocity",
        "m/s",
        "arc",
        pipes,
        pairs([(-np.inf, min(most, each)) for each in own]),
        lambda now, at: jnp.abs(velocity(simulator, now.state))[at],
    )


def _check(table: Section, columns: Sequence[_Column], network: Network) -> None:
    if not columns:
        raise table.error(
            None, "Nothing has a limit. Select some `nodes`, or give a limit by name."
        )
    for output, (lower, upper), *_ in columns:
        if lower > upper or lower == np.inf or upper == -np.inf:
            units = units_for(network, table.source.measures)
            low, high = (
                amount(*units.of(each, output.unit, output.quantity, output.name))
                for each in (lower, upper)
            )
            raise table.error(
                None,
                f"The limits at {output.name!r} are crossed: the lower, {low}, "
                f"is above the upper, {high}. Widen them; [limits.{output.quantity}_min] and "
                f"[limits.{output.quantity}_max] replace those of the network file.",
            )
