"""Counting a verified decision again, under one stricter assumption at a time."""

import abc
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from probjax.errors import InputError
from probjax.studies.question import Question
from probjax.studies.results.own_units import OwnUnits, amount
from probjax.studies.results.records import Audited, Verified
from probjax.studies.results.summary import rounded
from probjax.studies.running.assessment import verified_from
from probjax.studies.running.counting import Count, Counting

# A risk matters if it is this many times the verified one.
_LARGER_RISK = 1.2
# So many failures give the risk to 7 %, which tells a fifth more from none.
_FAILURES_TO_TELL = 800
# Without a level the risk is not known beforehand, and this one is planned for.
_USUAL_RISK = 0.05
_FEWEST_SAMPLES, _LARGEST_SHARE = 1024, 0.25


class Outcome(NamedTuple):
    """A count, and sentences on what lies behind it."""

    counted: Verified
    detail: str = ""


@dataclass(frozen=True)
class Audit(abc.ABC):
    """One stricter assumption.

    Attributes:
        name: In results.
        assumption: Completes "The decision holds with probability 0.4 ...": "with Colebrook's
            friction".
        remedy: A sentence that names the key which makes the assumption part of the study.
    """

    name: str
    assumption: str
    remedy: str

    @abc.abstractmethod
    def prepare(self, counting: Counting, samples: int) -> Callable[[np.ndarray], Outcome]:
        """Do all that needs no decision yet. `samples` would be enough to tell."""


@dataclass(frozen=True)
class Recount(Audit):
    """An audit that counts the decision on a stricter `question`, on at `most` so many samples."""

    question: Callable[[], Question]
    most: int | None = None

    def prepare(self, counting: Counting, samples: int) -> Callable[[np.ndarray], Outcome]:
        count = counting.prepare(self.question(), min(samples, self.most or samples), roughly=True)
        return lambda x: _outcome(count(x), counting.units)


def enough_samples(level: float | None, verify: int) -> int:
    risk = _USUAL_RISK if level is None else 1 - level
    telling = math.ceil(_FAILURES_TO_TELL * (1 - risk) / risk)
    return min(max(min(telling, int(_LARGEST_SHARE * verify)), _FEWEST_SAMPLES), verify)


def prepare_audits(
    audits: Iterable[Audit], counting: Counting, samples: int
) -> Callable[[np.ndarray, Verified], tuple[Audited, ...]]:
    """A function that audits a decision, and warns of what it finds."""
    prepared = [(audit, _attempt(audit, audit.prepare, counting, samples)) for audit in audits]

    def run(x: np.ndarray, verified: Verified) -> tuple[Audited, ...]:
        outcomes = [(audit, count and _attempt(audit, count, x)) for audit, count in prepared]
        return tuple(_judged(audit, outcome, verified) for audit, outcome in outcomes if outcome)

    return run


def matters(counted: Verified, verified: Verified) -> bool:
    is_lower = counted.upper < verified.lower
    return is_lower and 1 - counted.value >= _LARGER_RISK * (1 - verified.value)


def _attempt(audit: Audit, step: Callable, *arguments: object):  # noqa: ANN202
    """An audit never ends a run. It would also repeat the study's own warnings."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return step(*arguments)
    except InputError as error:
        message = f"The audit {audit.name} could not be made, so that is unchecked: {error}"
        warnings.warn(message, stacklevel=2)
        return None


def _judged(audit: Audit, outcome: Outcome, verified: Verified) -> Audited:
    counted, warns = outcome.counted, matters(outcome.counted, verified)
    if warns:
        value, lower, upper = rounded(counted)
        finding = (
            f"Audit {audit.name}: {audit.assumption}, the limits hold with probability {value} "
            f"(95 % interval {lower} to {upper}), not {rounded(verified)[0]}."
        )
        warnings.warn(" ".join(filter(None, (finding, outcome.detail, audit.remedy))), stacklevel=2)
    interval = counted.value, counted.lower, counted.upper
    return Audited(audit.name, *interval, counted.samples, audit.assumption, warns, outcome.detail)


def _outcome(count: Count, units: OwnUnits) -> Outcome:
    counted = verified_from(count.counts)
    risks = np.stack([count.counts.below, count.counts.above])
    if counted.undefined > risks.max() * counted.samples:
        return Outcome(counted, f"{counted.undefined:,} of {counted.samples:,} have no state.")
    if not risks.any():
        return Outcome(counted)
    worst = np.unravel_index(risks.argmax(), risks.shape)
    output = count.question.outputs[int(worst[-1])]
    value = round(float(count.limits[worst]), 8)
    limit = amount(*units.of(value, output.unit, output.quantity, output.name))
    return Outcome(
        counted,
        f"Most often, the {output.quantity.replace('_', ' ')} at {output.name} is "
        f"{('below', 'above')[worst[0]]} {limit}.",
    )
