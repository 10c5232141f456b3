"""The paper's advice on sample size: repeat the estimate, and look at the scatter."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from probjax.arrays import check_fraction, float_tree
from probjax.compiling import compiled
from probjax.errors import InputError
from probjax.estimators.estimate import Estimate
from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.estimators.probability import chosen, probability


class Runs(eqx.Module):
    """Independent estimates of one probability.

    Attributes:
        values: One for each run.
        mean: Their mean.
        variance: Their sample variance.
        lower: The lower end of Student's confidence interval for the mean.
        upper: The upper end.
        stderr: The standard error of a single run, pooled from those that the runs report.
        samples: The size of each run.
        confidence: That of the interval, and of `samples_for`.
    """

    values: Float[Array, "runs ..."]
    mean: Array
    variance: Array
    lower: Array
    upper: Array
    stderr: Array
    samples: int = eqx.field(static=True)
    confidence: float = eqx.field(static=True)

    def samples_for(self, accuracy: float) -> int:
        """How many samples put one run within ±`accuracy` of its expectation.

        The error is taken to fall as 1/√N. With Sobol points it falls faster, so an answer above
        the present size is on the safe side. A KDE's smoothing bias comes on top.
        """
        check_fraction(accuracy, "accuracy")
        reach = scipy.special.ndtri((1 + self.confidence) / 2) * float(jnp.max(self.stderr))
        if reach == 0 or jnp.all((self.values == 0) | (self.values == 1)):
            raise InputError(
                "All samples agreed, so the runs show no error to go by. Either the estimate is "
                "exact, or the event is too rare for this many samples: take more."
            )
        return math.ceil(self.samples * (reach / accuracy) ** 2)


def repeat(
    event: Event,
    x: PyTree,
    estimator: Estimator | None = None,
    *,
    key: PRNGKeyArray,
    runs: int = 8,
    confidence: float = 0.95,
) -> Runs:
    """Estimate a probability `runs` times with independent samples, as the paper's tables do."""
    check_fraction(confidence, "confidence")
    if not isinstance(runs, int) or runs < 2:
        raise InputError(f"runs is {runs!r}. A scatter needs 2 or more.")
    return _repeat(event, float_tree(x), chosen(estimator), key, runs, confidence)


@compiled(quick_compile=False)
def _repeat(
    event: Event, x: PyTree, estimator: Estimator, key: PRNGKeyArray, runs: int, confidence: float
) -> Runs:
    def run(key: PRNGKeyArray) -> Estimate:
        return probability(event, x, estimator, key=key)

    estimates = jax.lax.map(run, jax.random.split(key, runs))
    mean, variance = estimates.value.mean(axis=0), estimates.value.var(axis=0, ddof=1)
    reach = float(scipy.special.stdtrit(runs - 1, (1 + confidence) / 2)) * jnp.sqrt(variance / runs)
    stderr = jnp.sqrt(jnp.mean(estimates.stderr**2, axis=0))
    return Runs(
        estimates.value,
        mean,
        variance,
        mean - reach,
        mean + reach,
        stderr,
        estimator.samples,
        confidence,
    )
