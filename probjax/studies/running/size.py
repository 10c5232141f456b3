"""How much memory and time a run will take, before it takes them."""

import numpy as np
from jax.sharding import Mesh

from probjax import waiting
from probjax.estimators.estimator import Estimator
from probjax.memory import check_fits
from probjax.studies.question import Question
from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.pieces import width_of
from probjax.studies.running.sharing import mesh_for
from probjax.studies.running.survey import Survey

_FEWER_SAMPLES = "Give fewer `samples`, in [sampling] or with --samples."
# What a search costs, in simulations of each sample.
USUAL_PASSES, _PASSES_IN_ROUNDS = 10, 3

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


def usual_passes(question: Question) -> int:
    return USUAL_PASSES if question.searches_event else _PASSES_IN_ROUNDS


def expect(
    question: Question, survey: Survey | None, x: np.ndarray, mesh: Mesh | None, samples: int
) -> None:
    """Tell whoever waits how long so many simulations take.

    The pace is timed anew for each stage, since code that still compiles slows the first.
    """
    if survey and samples * width_of(question) >= _WORTH_TIMING and waiting.is_heard():
        shared = mesh_for(question, samples, mesh)
        waiting.expect(samples * survey.pace(x) / (1 if shared is None else shared.size))
