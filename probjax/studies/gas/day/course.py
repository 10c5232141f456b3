"""One day as a function of a decision and of one sample, on a grid that lands on every kink."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.gas import State
from probjax.gas.transient import Snapshot, Trajectory, Transient
from probjax.studies.gas.day.demand import Demand
from probjax.studies.gas.day.schedule import Schedule
from probjax.studies.gas.quantities import Operating
from probjax.studies.gas.sampled import Sample
from probjax.studies.gas.settings import operating
from probjax.studies.question import Decision

_DIGITS = 6  # Kinks that agree in so many decimals of an hour are one.


def step_times(kinks: np.ndarray, end: float, step: float) -> np.ndarray:
    """Hours from 0 to `end` that include the kinks, and are at most `step` seconds apart."""
    kinks = np.unique(np.round(kinks, _DIGITS))
    kinks = np.array([0, *kinks[(kinks > 0) & (kinks < round(end, _DIGITS))], end])
    counts = np.ceil(np.diff(kinks) * 3600 / step - 1e-3).clip(min=1).astype(int)
    parts = map(np.linspace, kinks[:-1], kinks[1:], counts, [False] * len(counts))
    return np.concatenate([*parts, [end]])


def halved(hours: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(2 * len(hours) - 1) / 2, np.arange(len(hours)), hours)


class Course:
    """The `transient` reports after every step, so that limits can hold at all times."""

    def __init__(
        self,
        transient: Transient,
        schedule: Schedule,
        demand: Demand,
        roughness: Callable[[Any, Sample], Array | None],
        start: Snapshot | None,
    ) -> None:
        self.transient, self.hours = transient, transient.hours
        self._schedule, self._demand, self._roughness = schedule, demand, roughness
        self._start, simulator = start, transient.stationary
        self._place = {name: at for at, name in enumerate(simulator.load_nodes)}
        nodes = simulator.network.node_index(simulator.load_nodes)
        self._factors = demand.profile.at(self.hours)[:, nodes]
        self._forecast = demand.nominal[nodes] * self._factors

    def __call__(
        self, x: Decision | None, sample: Sample, start: Snapshot | None = None
    ) -> tuple[Trajectory, Array]:
        """The run and its loads, at a decision or, without one, as the study is written."""
        values = self._schedule.settings(x, self.hours)
        load = self._load(values, sample)
        run = self.transient(
            load,
            **operating(values),
            resistance=values["resistance"] or None,
            roughness=self._roughness(values["roughness"], sample),
            start=start or self._start,
        )
        return run, load

    def _load(self, values: Mapping[str, Mapping[str, Any]], sample: Sample) -> Array:
        """A set load takes the nominal one's place. An extra load has no profile."""
        load, demand = jnp.asarray(self._forecast, float), self._demand
        for name, series in values["load"].items():
            load = load.at[:, self._place[name]].set(series * self._factors[:, self._place[name]])
        for name, series in values["extra_load"].items():
            load = load.at[:, self._place[name]].add(series)
        if "load" not in sample:
            return load
        error = demand.scale * (sample["load"].reshape(demand.scale.shape) - demand.centre[None])
        # The uncertain nodes come first, and hour 0 has no error.
        error = jnp.pad(error, ((1, 0), (0, load.shape[1] - error.shape[1])))
        before = np.minimum(self.hours.astype(int), len(error) - 2)
        share = (self.hours - before)[:, None]
        return load + (1 - share) * error[before] + share * error[before + 1]


def in_rows(run: Trajectory, load: Array) -> Operating:
    """With time on the first axis of everything, to be mapped over."""
    names = (each.name for each in fields(State) if not each.name.startswith("_"))
    return Operating(State(**{name: getattr(run, name) for name in names}), load, run.running)
