"""The terms of which each unknown is the sum."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from probjax.water.size import check_bytes

# Seconds. A reaction that is not linear is integrated in steps of about this length, and its error
# grows with their square; but a stay has a bounded number of them, or dead ends would fill memory.
_REACTION_STEP, _MOST_STEPS = 3600.0, 24
_BYTES_A_TERM = 250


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


def copies(origin: np.ndarray, target: np.ndarray, weight: np.ndarray) -> Terms:
    """Terms that take no time."""
    return Terms(origin, target, weight, np.zeros(1, int), np.zeros(1), np.zeros(1))


def in_short_stays(terms: Terms, share: np.ndarray, breaks: np.ndarray) -> tuple[Terms, np.ndarray]:
    """The same transport, in terms that each react a whole concentration for a short time.

    `share` is that of `solve_cycles`, and comes back with the unknowns that were added.
    `breaks` are further seconds at which to cut, because the rates jump there.
    """
    terms, share = _reacting_after_cycles(terms, share)
    cuts = np.union1d(breaks, np.arange(0, terms.left.max() + 1, _REACTION_STEP))
    first = np.searchsorted(cuts, terms.entered, side="right")
    spans = np.maximum(np.searchsorted(cuts, terms.left) - first, 0) + 1
    pieces = np.minimum(spans, _MOST_STEPS)
    check_bytes(
        pieces.sum() * _BYTES_A_TERM,
        "With reactions that are not of first order, this run",
        "Raise step_seconds, or shorten the run.",
    )
    whole = np.repeat(np.arange(pieces.size), pieces)
    rank = np.arange(whole.size) - (np.cumsum(pieces) - pieces)[whole]
    chain, is_last = terms.take(whole), rank == pieces[whole] - 1
    cut = first[whole] - 1 + (rank + 1) * spans[whole] // pieces[whole]
    left = np.where(is_last, chain.left, cuts[np.minimum(cut, cuts.size - 1)])
    target = np.where(is_last, chain.target, share.size - 1 + np.cumsum(~is_last))
    chained = Terms(
        np.where(rank == 0, chain.origin, np.roll(target, 1)),
        target,
        np.where(is_last, chain.weight, 1),
        chain.vessel,
        np.where(rank == 0, chain.entered, np.roll(left, 1)),
        left,
    )
    return chained, np.append(share, np.ones(np.count_nonzero(~is_last)))


def _reacting_after_cycles(terms: Terms, share: np.ndarray) -> tuple[Terms, np.ndarray]:
    """What feeds a cycle is only part of a concentration. So add the parts up, and then react."""
    is_part = share[terms.origin] < 1
    if not is_part.any():
        return terms, share
    parts = terms.take(is_part)
    targets, first, group = np.unique(parts.target, return_index=True, return_inverse=True)
    age = np.bincount(group, parts.weight * share[parts.origin] * (parts.left - parts.entered))
    sums, left = share.size + np.arange(targets.size), parts.left[first]
    joined = [
        terms.take(~is_part),
        copies(parts.origin, sums[group], parts.weight),
        Terms(sums, targets, np.ones(1), parts.vessel[first], left - age, left),
    ]
    return Terms.join(joined), np.append(share, np.ones(targets.size))
