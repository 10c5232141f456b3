"""The times of a run: how long it lasts, how finely it is cut, and when the limits apply."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from probjax.water import Network, Simulator, Source
from probjax.water.size import check_steps

# Hours in short steps before the limits apply. Water that is older has mostly passed a tank.
_LEAD = 24.0


@dataclass(frozen=True)
class Course:
    """All times are in hours from the start of the run.

    Attributes:
        end: Of the run.
        first: From when the limits apply.
        report_every: The hours between reports.
        step: In seconds.
        at_all_times: Whether the limits hold between the reports too.
        is_settled: Whether all before `first` is only the way to the daily cycle.
        may_hurry: Whether the early part of the run may take long steps.
    """

    end: float
    first: float
    report_every: float
    step: float
    at_all_times: bool
    is_settled: bool = False
    may_hurry: bool = True

    @property
    def reports(self) -> np.ndarray:
        count = math.floor(self.end / self.report_every + 1e-9) + 1
        hours = np.round(self.report_every * np.arange(count), 9)
        return hours[hours >= self.first] if self.is_settled else hours

    @property
    def watched(self) -> np.ndarray:
        """The hours of an event's rows. At all times, a row covers the time since the last."""
        hours = self.reports[self.reports >= self.first]
        if self.at_all_times:
            return np.unique(np.round([self.first, *hours, self.end], 9))
        return hours

    @property
    def warm_up(self) -> float:
        hurries = self.may_hurry and (self.at_all_times or self.is_settled)
        return max(self.first - _LEAD, 0) if hurries else 0.0

    def settled(self, first: float, hours: float) -> "Course":
        return replace(self, first=first, end=first + hours, is_settled=True)

    def check_size(self, nodes: int) -> None:
        check_steps(nodes, self.end, self.step, self.warm_up)

    def simulator(
        self,
        network: Network,
        nodes: Iterable[str],
        sources: Iterable[Source],
        padded: bool = False,
    ) -> Simulator:
        """It reports whenever the limits apply."""
        return Simulator(
            network,
            hours=self.watched,
            nodes=nodes,
            sources=sources,
            step_seconds=self.step,
            every_step=self.at_all_times,
            warm_up_hours=self.warm_up,
            padded=padded,
        )

    def windows(self, simulator: Simulator) -> np.ndarray:
        """For each watched hour, the simulator's rows that it covers. The last of them repeats."""
        last = np.searchsorted(simulator.hours, self.watched + 1e-9) - 1
        first = np.append(0, last[:-1] + 1)
        return np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
