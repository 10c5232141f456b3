"""A gas network as a function of a decision and of one sample."""

from collections.abc import Collection
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.gas import Network, Simulator, State
from probjax.studies.gas.outages import Outages, read_outages
from probjax.studies.gas.quantities import Operating
from probjax.studies.gas.settings import LOADS, Operated, Settings, build_simulator, operating
from probjax.studies.gas.uncertainty import read_loads, read_roughness
from probjax.studies.question import Decision, RecordedRows
from probjax.studies.reading.section import Section
from probjax.uncertainty.discrete import Bernoulli
from probjax.uncertainty.distribution import Distribution

# "load" in kg/s at the uncertain nodes, "roughness" as factors, and "outage" as 1 for out.
# What is absent is at its mean, and in service.
Sample = dict[str, Array]


class SampledNetwork:
    """Reads `[uncertainty]`, and builds the simulator.

    Attributes:
        loads: The uncertain ones.
        outages: The probability of each.
        pipes_with_geometry: Those whose resistance follows from a friction law.
        parts: The distribution of each part of a sample.
    """

    def __init__(
        self,
        table: Section,
        uncertain: Section,
        network: Network,
        operated: Operated,
        encoding: str | None,
    ) -> None:
        self._operated, start, once = operated, operated.at_start, table.source.once
        self.loads = once(
            uncertain.fingerprint(),
            partial(read_loads, uncertain, network, start["pressure"], encoding),
        )
        self.outages = read_outages(uncertain, network, start)
        failing = (name for name in network.entries if name in self.outages)
        named = [*self.loads.nodes, *start["load"], *start["extra_load"], *failing]
        build = partial(build_simulator, table, network, operated, list(dict.fromkeys(named)))
        self.simulator = once(table.fingerprint(), partial(build, start))
        self._outages = Outages(list(self.outages), self.simulator, start, build)
        self.pipes_with_geometry = _with_geometry(self.simulator, start["resistance"])
        parts = {
            "load": self.loads.distribution,
            "outage": Bernoulli(np.array([*self.outages.values()])) if self.outages else None,
            "roughness": read_roughness(uncertain, self.pipes_with_geometry),
        }
        self.parts: dict[str, Distribution] = {k: v for k, v in parts.items() if v is not None}

    @property
    def inputs(self) -> list[str]:
        """What each number of a sample is called."""
        names = {
            "load": self.loads.nodes,
            "outage": self.outages,
            "roughness": self.pipes_with_geometry,
        }
        return [f"{part}.{name}" for part in sorted(self.parts) for name in names[part]]

    @property
    def recorded(self) -> RecordedRows | None:
        """The record as samples, with nominal roughness and no outage."""
        if self.loads.record is None:
            return None
        history = self.loads.record.history
        rows = {
            "load": history.loads,
            "outage": np.zeros((len(history.loads), len(self.outages))),
            "roughness": np.ones((len(history.loads), len(self.pipes_with_geometry))),
        }
        return RecordedRows({part: rows[part] for part in self.parts}, history.labels)

    def __call__(self, x: Decision | None, sample: Sample) -> Operating:
        """At a decision or, without one, as the study is written."""
        values = self._operated.settings if x is None else self._operated.at(x)
        load = self._load(values, sample, at_mean=x is not None)
        call = partial(self._simulate, sample=sample)
        if "outage" not in sample:
            state = call(self.simulator, load, values)
            return Operating(state, load, state.running)
        out = sample["outage"] > 0.5
        state, load = self._outages.simulate(out, load, values, call)
        is_out = self._outages.flags(self.simulator.stations, out)
        return Operating(state, load, state.running & ~is_out)

    def _simulate(
        self, simulator: Simulator, load: Array, values: Settings, sample: Sample
    ) -> State:
        return simulator(
            load,
            **operating(values),
            resistance=values["resistance"] or None,
            roughness=self.pipe_roughness(values["roughness"], sample),
        )

    def _load(self, values: Settings, sample: Sample, at_mean: bool) -> Array:
        """A set load moves the mean, and an extra load comes on top. The deviations stay."""
        nodes, count = self.simulator.load_nodes, len(self.loads.nodes)
        network = self.simulator.network
        mean = network.load[network.node_index(nodes)]
        if at_mean:
            mean[:count] = self.loads.mean
        load = jnp.concatenate([sample.get("load", mean[:count]), mean[count:]])
        positions = {name: index for index, name in enumerate(nodes)}
        for kind in filter(values.get, LOADS):
            at = np.array([positions[name] for name in values[kind]])
            change = jnp.array(list(values[kind].values())) - (mean[at] if kind == "load" else 0)
            load += jnp.zeros(len(nodes)).at[at].set(change)
        return load

    def pipe_roughness(self, given: dict[str, float], sample: Sample) -> Array | None:
        if not given and "roughness" not in sample:
            return None
        positions = {name: index for index, name in enumerate(self.simulator.pipes)}
        roughness = self.simulator.roughness
        if given:
            at = np.array([positions[name] for name in given])
            roughness = roughness.at[at].set(jnp.array(list(given.values())))
        if "roughness" in sample:
            source = np.zeros(len(positions), dtype=int)
            source[[positions[name] for name in self.pipes_with_geometry]] = 1 + np.arange(
                len(self.pipes_with_geometry)
            )
            roughness *= jnp.concatenate([jnp.ones(1), sample["roughness"]])[source]
        return roughness


def _with_geometry(simulator: Simulator, overridden: Collection[str]) -> list[str]:
    arcs = (simulator.network.arcs[at] for at in simulator.network.arc_index(simulator.pipes))
    return [arc.name for arc in arcs if arc.resistance is None and arc.name not in overridden]
