"""A record may drift, so that the days to come are not like those that were fitted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from scipy.special import betaincinv

from probjax.studies.gas.record import Record
from probjax.studies.gas.switches import same_sides
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.records import Verified
from probjax.studies.running.audit import Audit, Outcome
from probjax.studies.running.counting import Counting
from probjax.waiting import steps

if TYPE_CHECKING:
    from probjax.studies.gas.physics import GasPhysics

_PARTS = 5
_FEWEST_ROWS = 3 * _PARTS


class Stretch(NamedTuple):
    """Some rows of the record, whether the limits held on each, and the objective that day."""

    rows: np.ndarray
    held: np.ndarray
    objective: np.ndarray


@dataclass(frozen=True)
class LaterDays(Audit):
    physics: "GasPhysics"
    settings: RunSettings
    record: Record

    def prepare(self, counting: Counting, samples: int) -> Callable[[np.ndarray], Outcome]:
        stretches = self._stretches(counting)
        return lambda x: self._outcome(stretches(x), counting)

    def _stretches(self, counting: Counting) -> Callable[[np.ndarray], list[Stretch]]:
        """Each later fifth, decided on the rows before it; day ahead, before each of its days."""
        record, search = self.record, counting.search
        question = self.physics.question(self.settings)
        recorded = self.physics.sampled.recorded
        assert recorded is not None
        replay = counting.prepare(replace(question, fresh=recorded.rows), 0)
        whole = question.event.distribution.parts["load"]  # pyright: ignore[reportAttributeAccessIssue]
        cuts = np.linspace(0, len(record.history.loads), _PARTS + 1).round().astype(int)

        def decided(x: np.ndarray, rows: np.ndarray) -> Stretch:
            objective = np.nan
            if search is not None:
                fitted = record.refitted(rows[0], whole)
                event = eqx.tree_at(lambda e: e.distribution.parts["load"], question.event, fitted)
                solution = search.solve(event, same_sides(self.physics.switches, search.box, x))
                x, objective = np.asarray(solution.x), search.objective_of(solution)
            held = np.asarray(replay(x).counts.held)[rows]
            return Stretch(rows, held, np.full(len(rows), objective))

        def stretch(x: np.ndarray, rows: np.ndarray) -> Stretch:
            if not record.day_ahead or search is None:
                return decided(x, rows)
            count = min(math.ceil(record.rolling_days / (_PARTS - 1)), len(rows))
            days = rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]
            daily = [decided(x, day) for day in steps(list(days[:, None]))]
            return Stretch(*map(np.concatenate, zip(*daily, strict=True)))

        return lambda x: [stretch(x, np.arange(*ends)) for ends in steps([*pairwise(cuts[1:])])]

    def _outcome(self, stretches: list[Stretch], counting: Counting) -> Outcome:
        worst = min(stretches, key=lambda each: each.held.mean())
        held, days = int(worst.held.sum()), len(worst.held)
        # The worst of several is low by chance alone, so they share the interval's 5 %.
        tail = 0.025 / len(stretches)
        lower = betaincinv(held, days - held + 1, tail) if held else 0.0
        upper = betaincinv(held + 1, days - held, 1 - tail) if held < days else 1.0
        first, last = (self.record.history.labels[row] for row in worst.rows[[0, -1]])
        shares = ", ".join(f"{each.held.mean():.1%}" for each in stretches)
        together = Stretch(*map(np.concatenate, zip(*stretches, strict=True)))
        detail = (
            f"The later fifths held on {shares} of their days, {together.held.mean():.1%} of "
            f"{len(together.held):,} in all; the worst is {first} to {last}."
        )
        if counting.search is not None and np.isfinite(together.objective).all():
            cost = counting.search.in_words(together.objective.mean(), counting.units)
            detail += f" The objective was {cost} on average."
        return Outcome(Verified(held / days, float(lower), float(upper), days, 0), detail)


def audit(physics: "GasPhysics", settings: RunSettings) -> Audit | None:
    record = physics.sampled.loads.record
    if record is None or len(record.history.loads) < _FEWEST_ROWS:
        return None
    if record.day_ahead and settings.level is None:
        return None  # The probability is about one day to come, which no earlier stretch can test.
    remedy = (
        "The errors of the forecast drift too. Raise the level, or keep only recent days."
        if record.day_ahead
        else "The record drifts. To decide each day on the latest ones, set day_ahead = true in "
        "[uncertainty]."
    )
    assumption = "on the worst later fifth of the record"
    return LaterDays("later_days", assumption, remedy, physics, settings, record)
