"""How much memory and time a run will take, before it takes them."""

import numpy as np

from probjax import waiting
from probjax.estimators.estimator import Estimator
from probjax.memory import check_fits
from probjax.studies.question import Question
from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.pieces import width_of
from probjax.studies.running.survey import Survey

_FEWER_SAMPLES = "Give fewer `samples`, in [sampling] or with --samples."
# What a search costs, in simulations of each sample.
USUAL_PASSES = 10

# The optimiser keeps a few numbers for each sample, to find a quantile among them.
_BYTES_A_SAMPLE = 48
# Simulated numbers. Less work ends before a bar would help.
_WORTH_TIMING = 2**24


def check_samples(question: Question, settings: RunSettings, estimator: Estimator) -> None:
    """The plain case, at once. Any other is refused when its code has compiled."""
    if settings.level is not None and estimator.has_quantile:
        is_joint = question.event.over_time not in ("each", "average")
        times = 1 if is_joint or question.hours is None else len(question.hours)
        needed = _BYTES_A_SAMPLE * estimator.samples * times
        check_fits(needed, f"Optimising on {estimator.samples:,} samples", _FEWER_SAMPLES)


def pace(question: Question, samples: int, survey: Survey | None, x: np.ndarray) -> float | None:
    """Seconds a sample, if anyone waits for that many."""
    is_long = samples * width_of(question) >= _WORTH_TIMING
    return survey.pace(x) if survey and is_long and waiting.is_heard() else None


def expect_passes(passes: int, samples: int, pace: float | None) -> None:
    if pace is not None:
        waiting.expect(passes * samples * pace)
