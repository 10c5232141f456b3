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
# How much longer the steps of a warm-up are. Fronts are smeared by as much, but no mass is lost.
WARM_UP_STRIDE = 15


def roomy(count: int) -> int:
    """Rounded up by at most a quarter, so that similar runs share their compiled code."""
    unit = 2 ** max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell 0 is the instant 0, and cell i ends at `times[i]` seconds. No event falls inside one.

    Each cell has a slot for each node, one more for the water that leaves each tank, and an inner
    one for each tank that is not completely mixed. The unknown `cell * slots + slot` is the mean
    concentration there.

    Attributes:
        reports: The cells that are reported.
        is_padded: Whether the tables that are made from these cells get `roomy` sizes.
    """

    network: Network
    times: np.ndarray
    reports: np.ndarray
    is_padded: bool = False

    @classmethod
    def of(
        cls,
        network: Network,
        hours: np.ndarray,
        step: float,
        every_step: bool = False,
        warm_up: float = 0.0,
        is_padded: bool = False,
    ) -> "Cells":
        reports = np.round(hours * HOUR, 6)
        glimpses = (reports.min(keepdims=True) if every_step else reports) - GLIMPSE
        events = np.append(network.hydraulics.hours, warm_up) * HOUR
        fixed = np.concatenate([events, reports, glimpses])
        fixed = np.unique(np.round(fixed, 6).clip(0, max(reports.max(), GLIMPSE)))
        steps = step * np.where(fixed[1:] <= warm_up * HOUR + 1e-6, WARM_UP_STRIDE, 1)
        parts = np.ceil(np.diff(fixed) / steps * (1 - 1e-12)).astype(int)
        ends = np.append(0, np.cumsum(parts))
        times = np.interp(np.arange(ends[-1] + 1), ends, fixed)
        reported = ends[np.searchsorted(fixed, reports)]
        if every_step:
            reported = np.arange(reported.min(), reported.max() + 1)
        return cls(network, times, reported, is_padded)

    def room(self, count: int) -> int:
        return roomy(count) if self.is_padded else count

    def padded(self, table: np.ndarray, value: float = 0) -> np.ndarray:
        """With further rows of `value`, where sizes are rounded up."""
        more = np.full((self.room(len(table)) - len(table), *table.shape[1:]), value, table.dtype)
        return np.concatenate([table, more]) if len(more) else table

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

    @cached_property
    def inner(self) -> dict[int, int]:
        """For some tanks, the slot of the stagnant compartment or of the water that arrives."""
        unmixed = [tank for tank in self.tanks if self.network.nodes[tank].mixing != "mixed"]
        return {tank: slot for slot, tank in enumerate(unmixed, len(self.kinds) + len(self.tanks))}

    @cached_property
    def node(self) -> np.ndarray:
        """The node of each slot."""
        return np.array([*range(len(self.kinds)), *self.tanks, *self.inner], int)

    @property
    def slots(self) -> int:
        return len(self.node)

    @cached_property
    def inlet(self) -> np.ndarray:
        """The slot in which the water that arrives at each node mixes."""
        inlet = np.arange(len(self.kinds))
        for tank, slot in self.inner.items():
            if self.network.nodes[tank].mixing != "two_compartment":
                inlet[tank] = slot
        return inlet

    @cached_property
    def outlet(self) -> np.ndarray:
        """The slot of the water that leaves each node."""
        outlet = np.arange(len(self.kinds))
        outlet[self.tanks] = len(self.kinds) + np.arange(len(self.tanks))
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
