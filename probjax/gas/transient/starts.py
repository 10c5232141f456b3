"""Snapshots from what is known at the nodes and arcs, and to and from plain data."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.errors import InputError, listed
from probjax.gas.sparse.matrices import matrix, selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.transient.equations import Unknowns
from probjax.gas.transient.stepping import Stepper
from probjax.gas.transient.trajectory import Snapshot, Trajectory


class Starts:
    def __init__(self, stepper: Stepper, switches: tuple[str, ...]) -> None:
        self._stepper, self._switches = stepper, switches
        self._grid = grid = stepper.equations.grid
        network, nodes = grid.network, len(grid.network.nodes)
        node_at = {point: node for node, point in enumerate(grid.point_of[:nodes].tolist())}
        for edge in grid.edges:  # A place inside a station starts as the node on its side.
            behind = edge.loss and edge.end == network.node_index(edge.arc.end)
            for place in (edge.start, edge.end):
                side = edge.arc.end if behind else edge.arc.start
                if place >= nodes and (edge.loss or grid.point_of[place] not in node_at):
                    node_at[grid.point_of[place]] = network.node_index(side)
        terms = [(point, node, 1.0) for point, node in node_at.items()]
        for name, cells in grid.cells_of.items():
            points = grid.points_of(name)
            for number, point in enumerate(points[1:-1], 1):
                terms.append((point, node_at[points[0]], 1 - number / len(cells)))
                terms.append((point, node_at[points[-1]], number / len(cells)))
        rows, columns, weights = zip(*terms, strict=True)
        self._to_points = Operator([matrix(rows, columns, weights, (grid.points, nodes))])
        arcs = len(network.arcs)
        source = [network.arc_index(name) for name, cells in grid.cells_of.items() for _ in cells]
        source += [
            network.arc_index(each.edge.arc.name) if each.edge else arcs + each.setting
            for each in grid.fittings
        ]
        self._to_links = Operator([selection(source, arcs + len(grid.supplies))])

    def guess(self, pressure: Array, flow: Array, supply: Array) -> Unknowns:
        """p² runs straight along each pipe, and its flow is the same throughout."""
        squared = self._to_points @ (pressure * jnp.abs(pressure))
        return Unknowns(squared, self._to_links @ jnp.concatenate([flow, supply]))

    def completed(self, x: Unknowns, switch_modes: Array, settings: Array) -> Snapshot:
        """All are vectors."""
        stepper, equations = self._stepper, self._stepper.equations
        x, switch_modes, settings = jax.tree.map(lambda v: v[:, None], (x, switch_modes, settings))
        setting, flow_setting = stepper.link_settings(settings)
        mode = stepper.readings.switches.transposed @ switch_modes.astype(x.flow.dtype)
        at = equations.reading(SimpleNamespace(setting=setting, flow_setting=flow_setting), x, mode)
        snapshot = Snapshot(*x, equations.mass(x.squared), equations.devices.first_mode(at))
        return jax.tree.map(lambda each: each[:, 0], snapshot)

    def save(self, run: Trajectory) -> dict[str, Any]:
        grid, run = self._grid, jax.device_get(run)
        if np.ndim(run.status) != 1:
            raise InputError(
                "This is a batch of runs. Save one: jax.tree.map(lambda x: x[0], run)."
            )
        if run.status[-1]:
            raise InputError("The run has failed, so it has no last state to save.")
        network, pressure = grid.network, np.sqrt(run.final.squared)

        def last(names: Any, rows: Any) -> dict[str, Any]:
            return dict(zip(names, rows[-1].tolist(), strict=True))

        return {
            "pressure": last(network.node_names, run.pressure),
            "flow": last(network.arc_names, run.flow),
            "supply": last(grid.operation.pressure, run.supply),
            "mode": last(self._switches, run.mode),
            "pipes": {
                name: {
                    "pressure": pressure[grid.points_of(name)].tolist(),
                    "flow": run.final.flow[np.array(cells)].tolist(),
                }
                for name, cells in grid.cells_of.items()
            },
        }

    def restore(self, saved: Mapping[str, Any], settings: Array) -> Snapshot:
        grid, network = self._grid, self._grid.network
        pressure = _numbers(_entries(saved, "pressure", network.node_names), "pressure", above=0)
        flow = _numbers(_entries(saved, "flow", network.arc_names), "flow")
        supply = _numbers(_entries(saved, "supply", grid.operation.pressure, 0.0), "supply")
        mode = _numbers(_entries(saved, "mode", self._switches, 1), "mode")
        squared = self._to_points @ pressure**2
        flow = self._to_links @ np.concatenate([flow, supply])
        profiles = _entries(saved, "pipes", grid.cells_of)
        for (name, cells), pipe in zip(grid.cells_of.items(), profiles, strict=True):
            pipe = pipe if isinstance(pipe, Mapping) else {}
            along = _numbers(pipe.get("pressure"), f"pressure along {name!r}", above=0, least=2)
            flows = _numbers(pipe.get("flow"), f"flow along {name!r}", least=1)
            places = np.linspace(0, 1, len(cells) + 1)
            inner = np.interp(places[1:-1], np.linspace(0, 1, len(along)), along**2)
            squared[grid.points_of(name)[1:-1]] = inner
            middles = (np.arange(len(flows)) + 0.5) / len(flows)
            flow[cells] = np.interp((places[1:] + places[:-1]) / 2, middles, flows)
        x, mode = jax.tree.map(lambda v: jnp.asarray(v, float), (Unknowns(squared, flow), mode))
        return jax.jit(self.completed)(x, mode, settings)


def _entries(saved: Any, key: str, names: Any, default: Any = None) -> list[Any]:
    table = saved.get(key) if isinstance(saved, Mapping) else None
    if not isinstance(table, Mapping):
        raise InputError(f"The saved state has no {key!r}. Give one that an earlier run saved.")
    if default is None and (missing := [name for name in names if name not in table]):
        raise InputError(
            f"The saved state has no {key!r} for {listed(missing)}. "
            "Give one that was saved from the same network, with the same pipes open."
        )
    return [table.get(name, default) for name in names]


def _numbers(values: Any, what: str, above: float = -np.inf, least: int = 0) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != 1 or len(array) < least or not (np.isfinite(array) & (array > above)).all():
        raise InputError(f"The saved {what} is damaged. Save the state again.")
    return array
