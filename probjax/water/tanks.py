"""EPANET's four ways in which water passes through a tank."""

from collections.abc import Iterator

import numpy as np

from probjax.water.cells import Cells
from probjax.water.parcels import START, Parcels, follow, follow_through
from probjax.water.terms import Terms, copies

# m³ that an empty tank is taken to hold, so that it keeps its last value.
DREGS = 1e-9
# The same for plug flow, where it must outlast the rounding of cumulative volumes.
_PLUG_DREGS = 1e-5


def through_tanks(cells: Cells) -> Iterator[Terms]:
    """The terms within all tanks, weighted by volume. What arrives is in `Cells.inlet` already."""
    for index, node in enumerate(cells.tanks):
        tank = _Tank(cells, index)
        yield from getattr(tank, cells.network.nodes[node].mixing)()
        yield copies(tank.shown, tank.rows + cells.outlet[node], np.ones(1))


class _Tank:
    """One tank's volumes in each cell, and a method for each model of mixing.

    Attributes:
        shown: For each cell after the first, the unknown of the water at the outlet.
        inner: Likewise, the unknown in `Cells.inner`.
    """

    def __init__(self, cells: Cells, index: int) -> None:
        self.cells, self.node = cells, int(cells.tanks[index])
        self.vessel = np.array([len(cells.ends) + index])
        self.rows = np.arange(1, cells.times.size) * cells.slots
        self.inner_slot = cells.inner.get(self.node, self.node)
        self.shown, self.inner = self.rows + self.node, self.rows + self.inner_slot
        self.held = np.interp(cells.times, cells.events, cells.network.hydraulics.volume[:, index])
        self.arrived = cells.inflow[cells.period, self.node] * cells.length
        self.drawn = cells.outflow[cells.period, self.node] * cells.length

    def mixed(self) -> Iterator[Terms]:
        """In each cell a tank first mixes in all that arrives, so mass is conserved exactly."""
        yield self._kept(self.shown, self.shown, self.held[:-1] + DREGS)

    def two_compartment(self) -> Iterator[Terms]:
        """The compartment at the inlet fills first and empties last."""
        room = self.cells.network.nodes[self.node].mixing_volume
        near, far = np.minimum(self.held[:-1], room), np.maximum(self.held[:-1] - room, 0)
        gained = (self.arrived - self.drawn)[1:]
        yield self._kept(self.shown, self.shown, near + DREGS)
        yield self._kept(self.inner, self.shown, np.clip(-gained, 0, far))
        yield self._kept(self.inner, self.inner, far + DREGS)
        spilt = near + gained - room
        yield copies(self.shown[spilt > 0], self.inner[spilt > 0], spilt[spilt > 0])

    def fifo(self) -> Iterator[Terms]:
        """What the tank does not hold has left it, by its outlet or its overflow."""
        gone = np.maximum.accumulate(np.cumsum(self.arrived) + self.held[0] - self.held)
        gone = np.diff(gone, prepend=0)
        gone[gone < _PLUG_DREGS / self.held.size] = 0
        volume = self.held[0] + _PLUG_DREGS
        for parcels in follow_through(volume, self.arrived, gone, self.cells.times):
            yield self._released(parcels)

    def lifo(self) -> Iterator[Terms]:
        """A pipe whose far end is out of reach. Only the net flow enters it; the rest passes by."""
        gained = self.arrived - self.drawn
        looked_at = np.zeros((gained.size, 2), bool)
        looked_at[1:, START] = ((self.arrived == 0) & (self.drawn == 0))[1:]
        depth = np.ptp(np.cumsum(gained)) + 1
        for parcels in follow(depth, gained, self.cells.times, looked_at):
            yield self._released(Parcels(*(each[parcels.port % 2 == START] for each in parcels)))
        fills = self.arrived[1:] > 0
        yield copies(self.inner[fills], self.shown[fills], self.arrived[1:][fills])

    def _kept(self, origin: np.ndarray, target: np.ndarray, volume: np.ndarray) -> Terms:
        """From the cell before."""
        middle, before = self.cells.middle, origin - self.cells.slots
        vessel = np.broadcast_to(self.vessel, volume.shape)
        return Terms(before, target, volume, vessel, middle[:-1], middle[1:]).take(volume > 0)

    def _released(self, parcels: Parcels) -> Terms:
        origin, port, volume, entered, left = parcels
        origin = (origin >> 1) * self.cells.slots + self.inner_slot
        target = (port >> 1) * self.cells.slots + self.node
        return Terms(origin, target, volume, self.vessel, entered, left)
