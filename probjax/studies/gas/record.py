"""Models of the loads that are fitted to a record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from probjax.formats.history import History
from probjax.uncertainty.copula import LogNormal, TruncatedGaussian
from probjax.uncertainty.distribution import Distribution
from probjax.uncertainty.empirical import Empirical
from probjax.uncertainty.gaussian import Gaussian

FITS: dict[str, Callable[[np.ndarray], Distribution]] = {
    "gaussian": Gaussian.fit,
    "empirical": Empirical,
    "lognormal": LogNormal.fit,
    "truncated": TruncatedGaussian.fit,
}


@dataclass(frozen=True)
class Record:
    """A history, and the `model` of it: of any day like those or, `day_ahead`, of the next one.

    A day-ahead decision is tested by making it anew on `rolling_days` of the recorded days.
    """

    history: History
    model: str
    day_ahead: bool
    rolling_days: int

    def days(self, count: int | None = None) -> np.ndarray:
        """The equally likely days that the model is fitted to, given the first `count` rows."""
        rows = self.history.loads[:count]
        return next_days(rows) if self.day_ahead else rows

    def fitted(self, count: int | None = None) -> Distribution:
        return FITS[self.model](self.days(count))

    def refitted(self, count: int, like: Distribution) -> Distribution:
        """`fitted`, in the shapes of the whole record's model, so that nothing compiles anew."""
        if self.model == "empirical":
            days, wanted = self.days(count), len(self.history.loads) - self.day_ahead
            return Empirical(days[np.arange(wanted) * len(days) // wanted])
        return jax.tree.map(_widened, self.fitted(count), like)


def next_days(rows: np.ndarray) -> np.ndarray:
    """The forecast for the day after the last, plus each error that such a forecast has made.

    A forecast keeps a share of the day before's distance from the mean. That share is one number
    for all nodes, by least squares, so a day that balances has a forecast that balances.
    """
    offsets = rows - rows.mean(axis=0)
    before, after = offsets[:-1], offsets[1:]
    persistence = np.clip(np.sum(before * after) / (np.sum(before**2) or 1.0), 0, 1)
    return rows.mean(axis=0) + persistence * offsets[-1] + (after - persistence * before)


def _widened(leaf: Any, like: Any) -> Any:
    """Fewer rows may span fewer directions. The normals of the others then go unused."""
    if np.ndim(leaf) != 2 or leaf.shape[1] >= like.shape[1]:
        return leaf
    return np.pad(leaf, ((0, 0), (0, like.shape[1] - leaf.shape[1])))
