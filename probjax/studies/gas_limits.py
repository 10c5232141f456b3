"""`[limits]` of a gas study: which pressures and flows count, and between which values."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from probjax.formats.names import Names
from probjax.gas import Network, State
from probjax.studies.gas_network import read_nodes
from probjax.studies.problem import Decision, Output
from probjax.studies.records import Variable
from probjax.studies.section import Section

NAMED = ("pressure_min", "pressure_max", "flow_min", "flow_max")
_GROUPS = ("min", "max", "exit_min", "exit_max", "entry_min", "entry_max")
KEYS = ("nodes", "sides", "flows", *_GROUPS, *NAMED)


@dataclass(frozen=True)
class Limits:
    """The watched pressures, then the watched flows.

    `decided` has, for each side and output, the variable that sets the limit, or -1.
    """

    outputs: tuple[Output, ...]
    nodes: np.ndarray
    arcs: np.ndarray
    values: np.ndarray
    decided: np.ndarray

    def observe(self, state: State) -> Float[Array, " outputs"]:
        everywhere = state.signed_pressure
        if len(self.nodes) == len(everywhere) and not len(self.arcs):
            return everywhere
        watched = everywhere[self.nodes]
        outputs = jnp.concatenate([watched, state.flow[self.arcs]])
        # A negative squared pressure is a failure even at a node that has no limit.
        is_hidden = (everywhere.min() < 0) & (watched.min(initial=0.0) >= 0)
        return jnp.where(is_hidden, jnp.nan, outputs)

    def lower(self, x: Decision) -> Float[Array, " outputs"]:
        return self._side(x, 0, -1.0)

    def upper(self, x: Decision) -> Float[Array, " outputs"]:
        return self._side(x, 1, 1.0)

    def _side(self, x: Decision, side: int, outwards: float) -> Float[Array, " outputs"]:
        # A pressure that is held at its limit must not fail by a rounding error.
        rounding = max(8 * float(jnp.finfo(x.dtype).eps), 1e-12)
        slack = rounding * np.maximum(np.abs(self.values[side]), 1)
        limit = jnp.asarray(self.values[side] + outwards * slack)
        decided = self.decided[side]
        return jnp.where(decided >= 0, x[decided], limit) if (decided >= 0).any() else limit


def named_limits(table: Section, network: Network) -> dict[str, dict[str, float]]:
    """The limits that are given by name, for each of `NAMED`."""
    nodes, arcs = Names("node", network.node_names), Names("arc", network.arc_names)
    return {
        key: table.numbers(key, nodes, least=0, infinite=True)
        if key.startswith("pressure")
        else table.numbers(key, arcs, infinite=True)
        for key in NAMED
    }


def read_limits(table: Section, network: Network, variables: Sequence[Variable]) -> Limits:
    sides = table.choice("sides", ("both", "lower", "upper"), "both")
    counts = np.array([sides != "upper", sides != "lower"])
    selected = _mask(network.node_names, read_nodes(table, "nodes", network, "all"))
    flowing = _mask(network.arc_names, _read_arcs(table, network))
    watched = np.concatenate([selected, flowing])
    count = len(network.nodes)
    given = np.hstack(
        [_pressure_limits(table, network, selected, counts), [network.flow_min, network.flow_max]]
    )
    unlimited = np.array([[-np.inf], [np.inf]])
    values = np.where(counts[:, None] & watched[None], given, unlimited)
    decided = np.full(values.shape, -1)

    def at(kind: str, name: str) -> tuple[int, int]:
        is_node = kind.startswith("pressure")
        column = network.node_index(name) if is_node else count + network.arc_index(name)
        watched[column] = True
        return int(kind.endswith("max")), column

    for kind, by_name in named_limits(table, network).items():
        for name, value in by_name.items():
            values[at(kind, name)] = value
    for index, variable in enumerate(variables):
        if variable.kind in NAMED:
            place = at(variable.kind, variable.target)
            # The widest value that it may take, for the check below.
            decided[place], values[place] = index, (variable.min, variable.max)[place[0]]
    values[0, :count] = np.maximum(values[0, :count], 0)
    outputs = [Output(name, "pressure", "bar") for name in network.node_names]
    outputs += [Output(name, "flow", "kg/s", "arc") for name in network.arc_names]
    columns = np.flatnonzero(watched & np.isfinite(values).any(axis=0))
    _check(table, [outputs[column] for column in columns], values[:, columns])
    return Limits(
        tuple(outputs[column] for column in columns),
        columns[columns < count],
        columns[columns >= count] - count,
        values[:, columns],
        decided[:, columns],
    )


def _mask(names: Sequence[str], chosen: Sequence[str]) -> np.ndarray:
    members = set(chosen)
    return np.array([name in members for name in names])


def _read_arcs(table: Section, network: Network) -> Sequence[str]:
    if not isinstance(table.raw("flows"), list):
        return network.arc_names if table.choice("flows", ("none", "all"), "none") == "all" else ()
    names = table.names("flows", Names("arc", network.arc_names))
    for name in names:
        arc = network.arcs[network.arc_index(name)]
        if np.isinf([arc.flow_min, arc.flow_max]).all():
            raise table.error(
                "flows", f"The network has no flow limit for {name!r}. Use [limits.flow_max]."
            )
    return names


def _pressure_limits(
    table: Section, network: Network, selected: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The network's own limits, tightened by the keys that apply to a group of nodes."""
    values = np.array([network.pressure_min, network.pressure_max])
    for key in filter(table.__contains__, _GROUPS):
        kind, _, end = key.rpartition("_")
        side = int(end == "max")
        members = selected & [kind in ("", node.kind) for node in network.nodes]
        if not members.any() or not counts[side]:
            raise table.error(
                key,
                "No limit of this kind counts. Remove it, or widen `nodes` or `sides`.",
            )
        tighter = (np.maximum, np.minimum)[side](values[side], table.number(key, least=0))
        values[side] = np.where(members, tighter, values[side])
    return values


def _check(table: Section, outputs: Sequence[Output], values: np.ndarray) -> None:
    if not outputs:
        raise table.error(
            None, "Nothing has a limit. Select some `nodes`, or give a limit by name."
        )
    for output, lower, upper in zip(outputs, *values, strict=True):
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise table.error(
                None,
                f"The limits at {output.name!r} are crossed: the lower, {lower:g} {output.unit}, "
                f"is above the upper, {upper:g}. Widen them; [limits.{output.quantity}_min] and "
                f"[limits.{output.quantity}_max] replace those of the network file.",
            )
