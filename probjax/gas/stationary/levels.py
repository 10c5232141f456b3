"""Pressure levels: what each point's p² would be without friction, and how loops fail to close.

Ratios and heights multiply p² along the forest by a `gain`. Divided by it, p² only falls by
drops, from the `base` at its source. So a loop closes unless it joins two sources, or its
gains do not multiply to 1; such a loop is *driven*.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from probjax.gas.sparse.matrices import matrix, selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.stationary.topology import Forest

_ROUNDING = 1e-12


class Levels:
    """`exponent` gives each edge's gain from its rise, as exp(−exponent)."""

    def __init__(self, forest: Forest, exponent: np.ndarray, ratios: int, outlets: int) -> None:
        self.forest, self._exponent, self._ratios = forest, exponent, ratios
        self._sources = len(forest.fixed) + outlets
        self._log_gain = np.zeros(forest.size)
        # Points of one class lie behind the same ratios, each with a power of 2 or -2.
        self._class = np.zeros(forest.size, int)
        powers: list[dict[int, int]] = [{}]
        for point in forest.order[len(forest.fixed) :]:
            via, parent, direction = (
                forest.via[point],
                forest.parent[point],
                forest.direction[point],
            )
            edge = forest.edges[via]
            if edge.outlet >= 0:
                continue
            self._log_gain[point] = self._log_gain[parent] - direction * exponent[via]
            self._class[point] = self._class[parent] if edge.ratio < 0 else len(powers)
            if edge.ratio >= 0:
                powers.append(powers[self._class[parent]] | {edge.ratio: 2 * direction})
        entries = [(row, *each) for row, power in enumerate(powers) for each in power.items()]
        rows, columns, values = np.reshape(entries, (-1, 3)).T
        self._powers = matrix(rows, columns, values, (len(powers), ratios))

    def has_gain(self, chord: int) -> bool:
        edge = self.forest.edges[chord]
        mismatch = self._log_gain[edge.start] - self._exponent[chord] - self._log_gain[edge.end]
        return bool(self._class[edge.start] != self._class[edge.end] or abs(mismatch) > _ROUNDING)

    def is_driven(self, chord: int) -> bool:
        edge, source = self.forest.edges[chord], self.forest.source
        return self.has_gain(chord) or source[edge.start] != source[edge.end]

    def at(self, points: Any) -> "Level":
        points = np.asarray(points, dtype=int)
        return Level(
            self._log_gain[points],
            self._powers[self._class[points]],
            selection(self.forest.source[points], self._sources),
        )

    def across(self, chords: Sequence[int]) -> tuple["Level", "Level"]:
        """The level at each chord's end: by way of the chord, and by way of the forest."""
        edges, fixed = [self.forest.edges[chord] for chord in chords], len(self.forest.fixed)
        start, end = self.at([k.start for k in edges]), self.at([k.end for k in edges])
        outlet = np.array([k.outlet for k in edges], dtype=int)
        passes = selection(np.where(outlet < 0, np.arange(len(edges)), -1), len(edges))
        onward = Level(
            passes @ start.log_gain - self._exponent[list(chords)],
            passes @ start.powers + selection([k.ratio for k in edges], self._ratios, 2.0),
            passes @ start.source
            + selection(np.where(outlet < 0, -1, fixed + outlet), self._sources),
        )
        return onward, end


class Level:
    """The gain and the base at some points, as functions of one sample's settings."""

    def __init__(self, log_gain: np.ndarray, powers: Any, source: Any) -> None:
        self.log_gain, self.powers, self.source = log_gain, powers, source
        self._powers, self._source = Operator([powers]), Operator([source])

    def gain(self, ratio: Any, xp: Any) -> Any:
        constant = xp.asarray(np.exp(self.log_gain), ratio.dtype)
        return constant * xp.exp(self._powers @ xp.log(ratio)) if self.powers.nnz else constant

    def base(self, pressures: Any) -> Any:
        """`pressures` are the fixed pressures, followed by the outlet pressures."""
        return self._source @ pressures**2
