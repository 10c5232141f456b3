"""Junctions and tanks: each unknown as a weighted mean of unknowns upstream or earlier."""

from collections.abc import Iterator

import numpy as np

from probjax.water.cells import Cells
from probjax.water.parcels import follow
from probjax.water.tanks import through_tanks
from probjax.water.terms import Terms, copies


def mix(cells: Cells) -> Terms:
    """The terms of the whole run. An unknown's weights add up to 1, less its share from outside."""
    terms = Terms.join([*_through_links(cells), *through_tanks(cells)])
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


def _through_links(cells: Cells) -> Iterator[Terms]:
    idle = ((cells.inflow == 0) & (cells.kinds == "junction")).T[:, cells.period]
    moved = cells.flow.T[:, cells.period] * cells.length
    for index, (link, ends) in enumerate(zip(cells.network.links, cells.ends, strict=True)):
        mixes, outlets = cells.kinds[ends] != "reservoir", cells.outlet[ends]
        for parcels in follow(link.volume, moved[index], cells.times, idle[ends].T):
            origin, port, volume, entered, left = parcels
            origin = (origin >> 1) * cells.slots + outlets[origin & 1]
            target = (port >> 1) * cells.slots + cells.inlet[ends][port & 1]
            terms = Terms(origin, target, volume, np.full(port.size, index), entered, left)
            yield terms if mixes.all() else terms.take(mixes[port & 1])
