"""Junctions and tanks: each unknown as a weighted mean of unknowns upstream or earlier."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from probjax.water.cells import Cells
from probjax.water.parcels import follow

# m³ that an empty tank is taken to hold, so that it keeps its last value.
DREGS = 1e-9


class Terms(NamedTuple):
    """Unknown `target` takes `weight` times unknown `origin`, less what decays on the way.

    The water spends the seconds from `entered` to `left` in `vessel`: a link, or after the links
    a tank.
    """

    origin: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    vessel: np.ndarray
    entered: np.ndarray
    left: np.ndarray

    @classmethod
    def join(cls, parts: Iterable["Terms"]) -> "Terms":
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, chosen: np.ndarray) -> "Terms":
        return Terms(*(column[chosen] for column in self))


def mix(cells: Cells) -> Terms:
    """The terms of the whole run. An unknown's weights add up to 1, less its share from outside."""
    terms = Terms.join([*_through_links(cells), *_through_tanks(cells)])
    nodes = len(cells.kinds)
    total = np.bincount(terms.target, terms.weight, cells.times.size * cells.slots)
    by_cell = total.reshape(-1, cells.slots)[:, :nodes]
    by_cell += np.maximum(-cells.demand, 0)[cells.period] * cells.length[:, None]
    terms = terms._replace(weight=terms.weight / total[terms.target])

    # A junction with no inflow and no pipe keeps its value.
    cell, node = np.nonzero((by_cell[1:] == 0) & (cells.kinds == "junction"))
    if not cell.size:
        return terms
    before = cell * cells.slots + node
    return Terms.join([terms, copies(before, before + cells.slots, np.ones(1))])


def copies(origin: np.ndarray, target: np.ndarray, weight: np.ndarray) -> Terms:
    """Terms that take no time."""
    return Terms(origin, target, weight, np.zeros(1, int), np.zeros(1), np.zeros(1))


def _through_links(cells: Cells) -> Iterator[Terms]:
    idle = ((cells.inflow == 0) & (cells.kinds == "junction")).T[:, cells.period]
    moved = cells.flow.T[:, cells.period] * cells.length
    for index, (link, ends) in enumerate(zip(cells.network.links, cells.ends, strict=True)):
        mixes, outlets = cells.kinds[ends] != "reservoir", cells.outlet[ends]
        for parcels in follow(link.volume, moved[index], cells.times, idle[ends].T):
            origin, port, volume, entered, left = parcels
            origin = (origin >> 1) * cells.slots + outlets[origin & 1]
            target = (port >> 1) * cells.slots + ends[port & 1]
            terms = Terms(origin, target, volume, np.full(port.size, index), entered, left)
            yield terms if mixes.all() else terms.take(mixes[port & 1])


def _through_tanks(cells: Cells) -> Iterator[Terms]:
    """In each cell a tank first mixes in all that arrives, so mass is conserved exactly."""
    rows = np.arange(1, cells.times.size) * cells.slots
    for index, tank in enumerate(cells.tanks):
        held = np.interp(cells.times[:-1], cells.events, cells.network.hydraulics.volume[:, index])
        vessel, now = np.array([len(cells.ends) + index]), rows + tank
        yield Terms(
            now - cells.slots, now, held + DREGS, vessel, cells.middle[:-1], cells.middle[1:]
        )
        yield copies(now, rows + cells.outlet[tank], np.ones(1))
