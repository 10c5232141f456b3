"""`[uncertainty.outage]`: stations and entries that are out with a given probability.

A station that is out is bypassed, and an entry that is out feeds nothing in. Where that changes the
topology, a sample takes its state from a simulator of its own.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.errors import InputError, listed
from probjax.formats.names import Names
from probjax.gas import Network, Simulator, State, Status
from probjax.studies.gas.settings import OPERATED, Settings
from probjax.studies.reading.section import Section

# Each doubles the simulators that every sample runs.
_MOST_RESHAPING = 3
_RESHAPING = ("pressure", "outlet_pressure", "flow")
# The fields of a state that have a row for each name in one of the simulator's lists.
_ROWS = {
    "supply": "pressure_nodes",
    "ratio": "stations",
    "backwards": "stations",
    "running": "stations",
    "power": "compressors",
    "mode": "switches",
}


def read_outages(table: Section, network: Network, settings: Settings) -> dict[str, float]:
    """The probability that each is out."""
    stations = [arc.name for arc in network.arcs if arc.kind == "compressor"]
    entries = dict.fromkeys([*network.entries, *settings["pressure"]])
    chances = table.numbers("outage", Names("compressor or entry", [*stations, *entries]), above=0)
    for name, chance in chances.items():
        if chance >= 1:
            raise table.error("outage", f"{name!r} has {chance:g}. Give a probability below 1.")
        if name in stations and name in entries:
            raise table.error(
                "outage", f"A compressor and an entry are named {name!r}. Rename one."
            )
        if name in stations and not any(name in settings[kind] for kind in OPERATED):
            raise table.error("outage", f"{name!r} has no setting, so it is bypassed anyway.")
    if len(reshaping := _reshaping(chances, settings)) > _MOST_RESHAPING:
        raise table.error(
            "outage",
            f"{listed(reshaping)} hold a pressure or a flow, and at most {_MOST_RESHAPING} such "
            "can be out. Give the other stations a ratio, and the other entries a load.",
        )
    return chances


def _reshaping(names: Collection[str], settings: Settings) -> list[str]:
    return [name for name in names if any(name in settings[kind] for kind in _RESHAPING)]


class Outages:
    """Simulates a sample in which some of `names` are out."""

    def __init__(
        self,
        names: Sequence[str],
        simulator: Simulator,
        settings: Settings,
        build: Callable[[Settings], Simulator],
    ) -> None:
        self.names, self._simulator = tuple(names), simulator
        self._reshaping = reshaping = _reshaping(names, settings)
        self._variants: dict[tuple[str, ...], Simulator | None] = {}
        for size in range(1, len(reshaping) + 1):
            for gone in combinations(reshaping, size):
                try:
                    self._variants[gone] = build(_without(settings, gone))
                except InputError:  # Nothing holds the pressure in some part of the network.
                    self._variants[gone] = None

    def flags(self, names: Sequence[str], out: Array) -> Array:
        """Whether each of `names` is out, from a flag for each of `self.names`."""
        rows = [self.names.index(name) if name in self.names else -1 for name in names]
        return jnp.append(out, False)[np.array(rows, dtype=int)]

    def simulate(
        self, out: Array, load: Array, settings: Settings, call: Callable[..., State]
    ) -> tuple[State, Array]:
        """The state and the loads. `call(simulator, load, settings)` runs one simulator."""
        entries = self._simulator.network.entries + self._simulator.pressure_nodes
        nodes = [name if name in entries else "" for name in self._simulator.load_nodes]
        load = jnp.where(self.flags(nodes, out), 0.0, load)
        ratio: dict[str, Any] = {
            name: jnp.where(self.flags([name], out)[0], 1.0, value) if name in self.names else value
            for name, value in settings["ratio"].items()
        }
        settings = settings | {"ratio": ratio}
        state = whole = call(self._simulator, load, settings)
        for gone, simulator in self._variants.items():
            if simulator is None:
                other = _lost(whole)
            else:
                other = self._like(
                    whole, call(simulator, load, _without(settings, gone)), simulator
                )
            applies = self.flags(self._reshaping, out) == np.isin(self._reshaping, gone)
            state = jax.tree.map(lambda *pair, at=applies: jnp.where(at.all(), *pair), other, state)
        return state, load

    def _like(self, whole: State, state: State, simulator: Simulator) -> State:
        """With a row for what is out, too."""
        changes = {}
        for field, order in _ROWS.items():
            own, rows = getattr(simulator, order), getattr(state, field)
            at = [
                own.index(name) if name in own else -1 for name in getattr(self._simulator, order)
            ]
            absent = jnp.full(1, field == "ratio", rows.dtype)
            changes[field] = jnp.concatenate([rows, absent])[np.array(at, dtype=int)]
        return jax.tree.unflatten(
            jax.tree.structure(whole), jax.tree.leaves(replace(state, **changes))
        )


def _without(settings: Mapping[str, Any], gone: Collection[str]) -> Settings:
    return {
        kind: {k: v for k, v in values.items() if kind not in _RESHAPING or k not in gone}
        for kind, values in settings.items()
    }


def _lost(like: State) -> State:
    def blank(leaf: Array) -> Array:
        return jnp.full_like(leaf, np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0)

    return replace(jax.tree.map(blank, like), status=jnp.full_like(like.status, Status.BLOCKED))
