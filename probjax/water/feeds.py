"""What initial data, reservoirs and sources put into the unknowns."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from probjax.errors import InputError
from probjax.water.cells import HOUR, Cells
from probjax.water.elements import Source
from probjax.water.sweep import Column, Unknowns

# m³/s, or 0.005 gallons a minute. As in EPANET, a source with less outflow is off.
STAGNANT = 3.154e-7
LITRES_A_MINUTE = 60_000.0


class Feeds(eqx.Module):
    """The right-hand sides of a routing. Cells run along the first axis of every table.

    Attributes:
        rows: The first unknown of each cell. Padding lies past the last, and so is dropped.
        node: The node of each slot.
        outlet: The slot of the water that leaves each node.
        keeps: Whether a node is a reservoir that supplies its own quality.
        slot: Where each source acts.
        effect: mg/L for one unit of each source's strength.
        dosed: The kg that one unit of each source's strength adds over the run.
        dilution: mg/L for 1 mg/min, in each period at each node.
        setpoints: The positions of the sources that are setpoints.
    """

    rows: Int[Array, " cells"]
    times: Float[Array, " cells"]
    period: Int[Array, " cells"]
    node: Int[Array, " slots"]
    outlet: Int[Array, " nodes"]
    reservoirs: Bool[Array, " nodes"]
    keeps: Bool[Array, " nodes"]
    slot: Int[Array, " sources"]
    effect: Float[Array, "cells sources"]
    dosed: Float[Array, " sources"]
    dilution: Float[Array, "periods nodes"]
    setpoints: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, cells: Cells, sources: Sequence[Source], size: int, cyclic: np.ndarray) -> "Feeds":
        nodes = cells.network.node_index(source.node for source in sources)
        flowing = cells.outflow > STAGNANT
        dilution = flowing / (LITRES_A_MINUTE * np.maximum(cells.outflow, STAGNANT))
        keeps, effect = cells.kinds == "reservoir", np.zeros((cells.times.size, len(sources)))
        for index, (source, node) in enumerate(zip(sources, nodes, strict=True)):
            factor = flowing[:, node] | (cells.kinds[node] == "reservoir")
            if source.kind == "mass":
                factor = dilution[:, node]
            elif source.kind == "concentration" and cells.kinds[node] == "junction":
                outside = np.maximum(-cells.demand[:, node], 0)
                factor = factor * outside / np.maximum(cells.inflow[:, node], STAGNANT)
            effect[1:, index] = factor[cells.period[1:]] * _pattern_by_cell(source, cells)
            if source.kind != "setpoint":
                keeps[node] = False
            elif cyclic[effect[:, index] > 0, cells.outlet[node]].any():
                raise InputError(
                    f"The setpoint source at {source.node!r} lies on a cycle that water goes round "
                    "in less than one time step, which is not modelled. Lower step_seconds, or "
                    "move the source off the cycle."
                )
        setpoints = tuple(i for i, source in enumerate(sources) if source.kind == "setpoint")
        dosed = cells.length @ (effect * cells.outflow[:, nodes][cells.period]) / 1000
        dosed[list(setpoints)] = np.nan
        tables: dict[str, Any] = {
            "rows": cells.padded(np.arange(cells.times.size) * cells.slots, size),
            "times": cells.padded(cells.times, cells.times[-1]) / HOUR,
            "period": cells.padded(cells.period),
            "node": cells.node,
            "outlet": cells.outlet,
            "reservoirs": cells.kinds == "reservoir",
            "keeps": keeps,
            "slot": cells.outlet[nodes],
            "effect": cells.padded(effect),
            "dosed": dosed,
            "dilution": cells.padded(dilution),
        }
        return cls(**tables, setpoints=setpoints, size=size)

    def initial(self, quality: Float[Array, " nodes"], keeps: Array) -> Unknowns:
        """The state at hour 0, and what the reservoirs in `keeps` supply from then on."""
        holds = (self.rows == 0)[:, None] | keeps[self.node][None]
        holds &= (self.rows < self.size)[:, None]
        by_cell = jnp.where(holds, quality[self.node][None], 0).ravel()[: self.size]
        return jnp.pad(by_cell, (0, self.size - by_cell.size))[:, None]

    def add(self, fed: Unknowns, strength: Float[Array, "sources columns"]) -> Unknowns:
        """With all sources but the setpoints."""
        if self.setpoints:
            strength = strength.at[np.array(self.setpoints)].set(0)
        places = self.rows[:, None] + self.slot[None]
        return fed.at[places].add(self.effect[..., None] * strength[None])

    def floor(self, strength: Float[Array, " sources"]) -> Column | None:
        if not self.setpoints:
            return None
        chosen = np.array(self.setpoints, int)
        effect = self.effect[:, chosen]
        level = jnp.where(effect > 0, effect * strength[chosen][None], -jnp.inf)
        places = self.rows[:, None] + self.slot[chosen][None]
        return jnp.full(self.size, -jnp.inf).at[places].max(level)

    def injected(self, node: Array, start: Array, duration: Array, rate: Array) -> Unknowns:
        """One column for each injection."""
        elapsed = jnp.clip(self.times[:, None] - start[None], 0, duration[None])
        share = jnp.diff(elapsed, axis=0) / jnp.maximum(jnp.diff(self.times), 1e-12)[:, None]
        added = share * rate[None] * self.dilution[self.period[1:, None], node[None]]
        places = self.rows[1:, None] + self.outlet[node][None], jnp.arange(node.size)[None]
        return jnp.zeros((self.size, node.size)).at[places].add(added)


def _pattern_by_cell(source: Source, cells: Cells) -> np.ndarray:
    if not source.at_events:
        return _mean_pattern(source, cells.times)
    began = cells.events[cells.period[1:]] / HOUR
    steps = np.floor(np.round((began + source.pattern_start) / source.pattern_step, 9))
    return np.array(source.pattern)[steps.astype(int) % len(source.pattern)]


def _mean_pattern(source: Source, seconds: np.ndarray) -> np.ndarray:
    """The mean factor between successive times."""
    pattern = np.array(source.pattern)
    steps = np.round((seconds / HOUR + source.pattern_start) / source.pattern_step, 11)
    whole = np.floor(steps).astype(int)
    rounds, place = np.divmod(whole, pattern.size)
    passed = rounds * pattern.sum() + (np.cumsum(pattern) - pattern)[place]
    integral = np.diff(passed) + np.diff((steps - whole) * pattern[place])
    within = steps[1:] <= whole[:-1] + 1
    return np.where(within, pattern[place[:-1]], integral.clip(0) / np.diff(steps).clip(1e-300))
