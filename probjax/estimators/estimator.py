"""What an estimator provides to `probability` and to `minimize`."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jax.scipy.stats import norm
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from probjax.errors import InputError
from probjax.estimators.draws import Draws
from probjax.estimators.estimate import Estimate
from probjax.estimators.spread import PILOT_SAMPLES, Spread, measure_spread
from probjax.estimators.traced_event import Limits, Outputs, TracedEvent, is_defined
from probjax.traced import frozen
from probjax.uncertainty.distribution import has_atoms
from probjax.uncertainty.points import PointKind, checked_count


class Aim(NamedTuple):
    """What a search asks of an estimator during one step.

    Attributes:
        level: The probability to be met.
        softness: Over how many standard deviations the smallest margin passes from one output to
            the next.
        share: The leading part of the samples that is in use.
        offset: Is taken off every margin. If it is None, the reserve also leaves out its `Count`.
    """

    level: Float[Array, ""]
    softness: Float[Array, ""]
    share: Float[Array, ""]
    offset: Float[Array, " result"] | None = None


class Count(NamedTuple):
    """What the samples say without a kernel.

    Attributes:
        used: The share of the allowed failures that occur.
        gap: How far the reserve lies above the counted quantile, if the reserve is about 0 and
            the count disagrees with it. Otherwise 0.
    """

    used: Float[Array, " result"]
    gap: Float[Array, " result"]


class Reserve(NamedTuple):
    """How safely a level is met, in about standard deviations: at least 0 where P >= level.

    Attributes:
        value: The reserve. It alone carries a derivative.
        probability: P.
        gain: dP/d(value).
        noise: The relative sampling error of the gradient.
        undefined: The share of NaN samples.
        defined_sample: The index of a sample that is not NaN, if one was seen.
        spread: That of the outputs at this decision.
        stderr: That of P, where it comes at no cost.
        counted: For an `Aim` with an offset.
    """

    value: Float[Array, " result"]
    probability: Float[Array, " result"]
    gain: Float[Array, " result"]
    noise: Float[Array, ""]
    undefined: Float[Array, ""]
    defined_sample: Int[Array, ""]
    spread: Spread
    stderr: Float[Array, " result"] | None = None
    counted: Count | None = None


class Estimator(eqx.Module):
    """A way to turn samples into a probability."""

    samples: int = eqx.field(static=True)
    points: PointKind = eqx.field(static=True)

    # Whether a sample's score has a kink where the nearest limit changes. Autodiff misses the
    # curvature that sits in kinks, so sensitivities then use differences.
    has_kinks: ClassVar[bool] = True
    # Whether limits in time may be smoothed on each output's least and greatest value.
    smooths_extremes: ClassVar[bool] = False
    # Whether it draws where failures are, and weights the samples back.
    is_weighted: ClassVar[bool] = False
    # Whether it smooths plain samples. It then has a density, and sees no further than they reach.
    has_kernel: ClassVar[bool] = False
    # Whether that kernel has a factor for each output, as in the paper.
    has_product_kernel: ClassVar[bool] = False
    # Whether it relies on `Event.degree`, and gives NaN if that is untrue.
    uses_degree: ClassVar[bool] = False
    # Whether its reserve is a quantile, which has a slope everywhere and follows all of an `Aim`.
    has_quantile: ClassVar[bool] = False

    def __init__(self, samples: int, *, points: PointKind = "random") -> None:
        self.samples, self.points = checked_count(samples, points), points

    def draw(self, event: TracedEvent, key: PRNGKeyArray, mesh: Mesh | None = None) -> Draws:
        return Draws.of(event, key, self.samples, self.points, mesh, self.smooths_extremes)

    def prepare(self, draws: Draws, x: PyTree) -> Draws:
        """Get ready for many estimates."""
        return draws.for_many_decisions(x)

    def prepare_once(self, draws: Draws, x: PyTree) -> Draws:
        """Get ready for one estimate, at this decision."""
        return draws

    def require_continuous(self, model: TracedEvent) -> None:
        if has_atoms(model.distribution):
            raise InputError(
                f"{type(self).__name__} needs a continuous distribution, and Empirical, "
                "Bernoulli and Poisson are not. Use MarginKDE, or fit one with Gaussian.fit."
            )

    def first_spread(self, draws: Draws) -> Spread:
        """A stand-in, until the first decision has been simulated."""
        ones = jnp.ones((draws.event.groups, draws.outputs_in_group))
        return Spread(ones, ones == 0, jnp.ones(()))

    def spread(self, draws: Draws, x: PyTree) -> Spread:
        return measure_spread(draws.first(PILOT_SAMPLES), x)

    @abc.abstractmethod
    def estimate(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread) -> Estimate: ...

    def kernels(
        self, outputs: Outputs, limits: Limits, spread: Spread, at: Float[Array, "at size"]
    ) -> Float[Array, "at block"]:
        """With `has_kernel`: each sample's share of the density."""
        raise NotImplementedError

    def aimed_estimate(
        self, draws: Draws, x: PyTree, limits: Limits, spread: Spread, aim: Aim
    ) -> Estimate:
        """The probability that `reserve` stands for."""
        return self.estimate(draws, x, limits, spread)

    def reserve(self, draws: Draws, x: PyTree, limits: Limits, spread: Spread, aim: Aim) -> Reserve:
        """The probability on a normal-quantile scale, where it is close to linear."""
        estimate = self.estimate(draws, x, limits, spread)
        probability = jnp.atleast_1d(estimate.value)
        epsilon = jnp.finfo(probability.dtype).eps
        quantile = ndtri(jnp.clip(probability, epsilon, 1 - epsilon))
        still, still_x = frozen((draws, x))
        leading = jnp.arange(draws.blocks.size, dtype=jnp.int32).clip(max=draws.blocks.count - 1)
        return Reserve(
            value=quantile - ndtri(aim.level),
            probability=jax.lax.stop_gradient(probability),
            gain=jax.lax.stop_gradient(norm.pdf(quantile)),
            noise=jnp.asarray(0.2 * self.samples**-0.5),
            undefined=estimate.undefined,
            defined_sample=leading[jnp.argmax(is_defined(still.outputs(still_x, leading)))],
            spread=self.spread(still, still_x),
            stderr=jnp.atleast_1d(estimate.stderr),
        )


def kernel_cdf(distance: Array) -> Array:
    """The normal distribution function. On a CPU, `erfc` is the cheapest way to it."""
    return erfc(distance * -(0.5**0.5)) / 2
