"""The characteristics of one pipe whose flow changes, stops and reverses."""

from typing import NamedTuple

import numpy as np

START, END = 0, 1


class Parcels(NamedTuple):
    """Water that entered a pipe in one time cell and shows at an end in another.

    A port is `2 * cell + side`. Cell 0 is the instant 0, and cell i ends at `times[i]`.
    """

    origin: np.ndarray
    port: np.ndarray
    volume: np.ndarray
    entered: np.ndarray
    left: np.ndarray


class _Queue(NamedTuple):
    """A pipe's contents from its outlet on: bounds in m³, and when each end of a slug entered."""

    bounds: np.ndarray
    origin: np.ndarray
    front: np.ndarray
    back: np.ndarray

    def entered(self, slug: np.ndarray, place: np.ndarray) -> np.ndarray:
        low = self.bounds[slug]
        part = (place - low) / np.maximum(self.bounds[slug + 1] - low, 1e-300)
        return self.front[slug] + np.clip(part, 0, 1) * (self.back[slug] - self.front[slug])

    def slug_at(self, place: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds[1:-1], place, side="right")

    def turned(self, gone: float) -> "_Queue":
        """What is left once the volume `gone` is out, seen from the other end."""
        slug = self.slug_at(np.array([gone]))
        first = int(slug[0])
        bounds = self.bounds[-1] - np.append(gone, self.bounds[first + 1 :])
        front = np.append(self.entered(slug, np.array([gone])), self.front[first + 1 :])
        return _Queue(bounds[::-1], self.origin[first:][::-1], self.back[first:][::-1], front[::-1])


def follow(volume: float, moved: np.ndarray, times: np.ndarray, idle: np.ndarray) -> list[Parcels]:
    """Everything that leaves a pipe. A parcel's entry follows from the cumulative volume.

    Args:
        volume: What the pipe holds.
        moved: The signed volume that passes in each cell; 0 in cell 0.
        times: The end of each cell.
        idle: (cells, 2), where to look at the water standing at an end, as a parcel of volume 1.
    """
    moving = np.flatnonzero(moved)
    if not volume:
        outlet, middle = (moved[moving] > 0).astype(int), (times[moving - 1] + times[moving]) / 2
        ports = 2 * moving + 1 - outlet, 2 * moving + outlet
        return [Parcels(*ports, np.abs(moved[moving]), middle, middle)]

    forward = moved[moving] > 0
    turns = np.flatnonzero(forward[1:] != forward[:-1]) + 1
    spans = [1, *moving[turns], len(moved)]
    outlet = END if not moving.size or forward[0] else START
    queue = _Queue(np.array([0, volume]), np.array([END]), np.zeros(1), np.zeros(1))
    looked_at, found = np.flatnonzero(idle), []
    for cells, first, last in zip(np.split(moving, turns), spans, spans[1:], strict=False):
        passed = np.append(0, np.cumsum(np.abs(moved[cells])))
        held = len(queue.origin)
        queue = _Queue(
            np.concatenate([queue.bounds, queue.bounds[-1] + passed[1:]]),
            np.concatenate([queue.origin, 2 * cells + 1 - outlet]),
            np.concatenate([queue.front, times[cells - 1]]),
            np.concatenate([queue.back, times[cells]]),
        )
        found.append(_leaving(queue, passed, cells, times, outlet))

        ports = looked_at[slice(*np.searchsorted(looked_at, [2 * first, 2 * last]))]
        if ports.size:
            cell = ports // 2
            before = np.searchsorted(cells, cell)
            newest, at_outlet = held + before - 1, ports % 2 == outlet
            slug = np.where(at_outlet, np.minimum(queue.slug_at(passed[before]), newest), newest)
            # The newest slug may be an earlier look, fed back by a trickle: keep its mean time.
            mean = (queue.front[slug] + queue.back[slug]) / 2
            entered = np.where(at_outlet, queue.entered(slug, passed[before]), mean)
            middle = (times[cell - 1] + times[cell]) / 2
            found.append(Parcels(queue.origin[slug], ports, np.ones(ports.size), entered, middle))
        queue, outlet = queue.turned(passed[-1]), 1 - outlet
    return found


def follow_through(
    volume: float, arrived: np.ndarray, gone: np.ndarray, times: np.ndarray
) -> list[Parcels]:
    """The same for a vessel that fills at its start and empties at its end, each at its own rate.

    In a cell in which nothing leaves, the water at the end is looked at.
    """
    filling, emptying = np.flatnonzero(arrived), np.flatnonzero(gone)
    queue = _Queue(
        np.cumsum([0, volume, *arrived[filling]]),
        np.append(END, 2 * filling + START),
        np.append(0, times[filling - 1]),
        np.append(0, times[filling]),
    )
    idle = np.flatnonzero(gone[1:] == 0) + 1
    place = np.cumsum(gone)[idle]
    slug = np.minimum(queue.slug_at(place), np.searchsorted(filling, idle))
    middle = (times[idle - 1] + times[idle]) / 2
    return [
        _leaving(queue, np.append(0, np.cumsum(gone[emptying])), emptying, times, END),
        Parcels(
            queue.origin[slug],
            2 * idle + END,
            np.ones(idle.size),
            queue.entered(slug, place),
            middle,
        ),
    ]


def _leaving(
    queue: _Queue, passed: np.ndarray, cells: np.ndarray, times: np.ndarray, outlet: int
) -> Parcels:
    """Cut the outflow wherever a slug or a cell ends."""
    inner = queue.bounds[1 : np.searchsorted(queue.bounds, passed[-1])]
    cuts = np.concatenate([passed, inner])
    order = np.argsort(cuts, kind="stable")
    cuts = cuts[order]
    slug = np.cumsum(order[:-1] >= passed.size)
    step = np.minimum(np.arange(slug.size) - slug, cells.size - 1)
    slug = np.minimum(slug, queue.origin.size - 1)
    volume, whole = np.diff(cuts), np.diff(passed)[step]
    # Slivers are rounding errors, from cuts that should coincide.
    keep = np.flatnonzero(volume > 1e-11 * whole)
    volume, slug, step = volume[keep], slug[keep], step[keep]
    middle, cell = cuts[keep] + volume / 2, cells[step]
    begin = times[cell - 1]
    left = begin + (middle - passed[step]) / whole[keep] * (times[cell] - begin)
    return Parcels(queue.origin[slug], 2 * cell + outlet, volume, queue.entered(slug, middle), left)
