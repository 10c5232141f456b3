"""The time cells of a run, and the flows in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from probjax.water.network import Network

HOUR = 3600.0
# A report shows the mean over this many seconds before its time.
GLIMPSE = 1.0
# m³/s. Less is the rounding error of a hydraulic solver, and would reverse at every event.
NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell 0 is the instant 0, and cell i ends at `times[i]` seconds. No event falls inside one.

    Each cell has a slot for each node, and one more for the water that leaves each tank. The
    unknown `cell * slots + slot` is the mean concentration there.
    """

    network: Network
    times: np.ndarray
    reports: np.ndarray

    @classmethod
    def of(cls, network: Network, hours: np.ndarray, step: float) -> "Cells":
        reports = np.round(hours * HOUR, 6)
        fixed = np.concatenate([network.hydraulics.hours * HOUR, reports, reports - GLIMPSE])
        fixed = np.unique(np.round(fixed, 6).clip(0, max(reports.max(), GLIMPSE)))
        parts = np.ceil(np.diff(fixed) / step * (1 - 1e-12)).astype(int)
        ends = np.append(0, np.cumsum(parts))
        times = np.interp(np.arange(ends[-1] + 1), ends, fixed)
        return cls(network, times, ends[np.searchsorted(fixed, reports)])

    @cached_property
    def length(self) -> np.ndarray:
        return np.diff(self.times, prepend=0)

    @cached_property
    def middle(self) -> np.ndarray:
        return self.times - self.length / 2

    @cached_property
    def events(self) -> np.ndarray:
        return self.network.hydraulics.hours * HOUR

    def period_at(self, seconds: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.events[1:-1], seconds, side="right")

    @cached_property
    def period(self) -> np.ndarray:
        return self.period_at(self.middle)

    @cached_property
    def kinds(self) -> np.ndarray:
        return np.array([node.kind for node in self.network.nodes])

    @cached_property
    def tanks(self) -> np.ndarray:
        return np.flatnonzero(self.kinds == "tank")

    @property
    def slots(self) -> int:
        return len(self.kinds) + len(self.tanks)

    @cached_property
    def outlet(self) -> np.ndarray:
        """The slot of the water that leaves each node."""
        outlet = np.arange(len(self.kinds))
        outlet[self.tanks] = np.arange(len(self.kinds), self.slots)
        return outlet

    @cached_property
    def ends(self) -> np.ndarray:
        """(links, 2), the nodes at each link's start and end."""
        names = (name for link in self.network.links for name in (link.start, link.end))
        return self.network.node_index(names).reshape(-1, 2)

    @cached_property
    def flow(self) -> np.ndarray:
        """(periods, links)."""
        flow = self.network.hydraulics.flow
        return np.where(np.abs(flow) > NOISE, flow, 0)

    @cached_property
    def demand(self) -> np.ndarray:
        """(periods, nodes)."""
        return np.where(self.kinds == "junction", self.network.hydraulics.demand, 0)

    @cached_property
    def inflow(self) -> np.ndarray:
        """(periods, nodes), with what enters from outside."""
        return self._into(self.flow) + np.maximum(-self.demand, 0)

    @cached_property
    def outflow(self) -> np.ndarray:
        """(periods, nodes), with what is drawn."""
        return self._into(-self.flow) + np.maximum(self.demand, 0)

    def _into(self, flow: np.ndarray) -> np.ndarray:
        node = np.where(flow > 0, self.ends[:, 1], self.ends[:, 0])
        place = np.arange(len(flow))[:, None] * len(self.kinds) + node
        total = np.bincount(place.ravel(), np.abs(flow).ravel(), len(flow) * len(self.kinds))
        return total.reshape(len(flow), -1)
