"""The cycle that a network settles into, once its initial state is forgotten."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from probjax.errors import listed
from probjax.formats.epanet import EpanetFile
from probjax.water import Kinetics, Network, Simulator

WEEK = 7
# Days to try. The first is enough for most networks, and takes a third of the time.
_TRIALS = (20, 64)
# Two days are alike if their hourly flows differ by less than this share of all flow.
_ALIKE = 0.003
# The initial state is forgotten once it adds less than this share of itself.
_FORGOTTEN = 0.003


class LongRun(NamedTuple):
    """When the cycle is reached.

    Attributes:
        day: From this day on, the flows repeat and the water has forgotten what came before.
        period: The days after which the flows repeat; None if they never do.
        lingering: Nodes that never lose their initial water.
        last_timer: The hour at which the file's timed controls run out, if it has several.
    """

    day: int
    period: int | None
    lingering: tuple[str, ...]
    last_timer: float | None

    @property
    def hours(self) -> tuple[float, float]:
        """The first hour to watch, and how many."""
        return 24.0 * self.day, 24.0 * (self.period or WEEK)

    def doubts(self) -> Iterator[str]:
        if self.period is None:
            yield (
                f"The flows never settle: within {_TRIALS[-1]} days they repeat no cycle of up to "
                f"a week. The limits are kept for the week from day {self.day}, and other weeks "
                "will differ."
            )
        if self.lingering:
            yield (
                f"After {_TRIALS[-1]} days, {listed(self.lingering)} still hold initial water "
                "that has not decayed, so their values depend on `initial`."
            )
        if self.last_timer is not None:
            yield (
                f"The file's controls AT TIME end at hour {self.last_timer:g}, and the settled "
                "cycle runs without them. If they are meant to repeat, write them AT CLOCKTIME."
            )


def long_run(file: EpanetFile, nodes: Sequence[str]) -> LongRun:
    """For the file's own demands, and the water at `nodes`."""
    timed = math.ceil(max(file.timers, default=0) / 24)
    found = None
    for trial in _TRIALS:
        network, _ = file.network_and_notes(24 * max(trial, timed + 2 * WEEK))
        repeats_from, period = _cycle(network)
        if period is None and trial != _TRIALS[-1]:
            continue
        days, lingering = _memory(network, nodes)
        day = max(repeats_from, timed) + days
        found = LongRun(day, period, lingering, last_timer(file))
        if not lingering:
            break
    assert found is not None
    return found


def last_timer(file: EpanetFile) -> float | None:
    return file.timers[-1] if np.count_nonzero(file.timers) > 1 else None


def _cycle(network: Network) -> tuple[int, int | None]:
    """The first day of the shortest cycle that lasts to the end and for a week, and its days."""
    flows = network.hydraulics
    passed = np.cumsum(flows.flow * np.diff(flows.hours)[:, None], axis=0)
    hours = np.arange(round(flows.hours[-1]) + 1)
    hourly = [np.diff(np.interp(hours, flows.hours, np.append(0, link))) for link in passed.T]
    days = np.transpose(hourly).reshape(len(hours) // 24, -1)
    for period in range(1, WEEK + 1):
        change = np.abs(days[period:] - days[:-period]).sum(axis=1)
        unlike = np.flatnonzero(change > _ALIKE * np.abs(days[period:]).sum(axis=1))
        first = int(unlike.max(initial=-1)) + 1
        if len(change) - first >= WEEK:
            return first, period
    return 0, None


def _memory(network: Network, nodes: Sequence[str]) -> tuple[int, tuple[str, ...]]:
    """The days that the nodes take to forget, and those of them that do not."""
    simulator = Simulator(
        replace(network, kinetics=Kinetics()),
        hours=[0, network.hydraulics.hours[-1]],
        nodes=nodes,
        sources=(),
        step_seconds=3600,
        every_step=True,
    )
    # Decay of another order, or growth, is not counted on to help.
    helps = network.kinetics.is_linear
    names = ("bulk_decay", "wall_decay", "tank_decay")
    decay = {name: helps * np.maximum(getattr(simulator, name), 0) for name in names}
    initial = np.array([node.kind != "reservoir" for node in network.nodes], float)
    remembers = np.asarray(simulator(initial=initial, **decay)) > _FORGOTTEN
    hours = np.array(simulator.hours)
    lingers = remembers[hours > hours[-1] - 24].any(axis=0)
    last = hours[remembers[:, ~lingers].any(axis=1)].max(initial=0)
    return math.floor(last / 24) + 1, tuple(np.array(nodes)[lingers].tolist())
