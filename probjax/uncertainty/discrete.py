"""Outages and counts. Their samples are floats, and rise with their standard normal."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtr, ndtri, xlogy
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import tangent_only
from probjax.uncertainty.distribution import Distribution, Flow, check_entries, vectors

Vector = Float[Array, " size"]

# Counts further out than this many standard deviations (1e-33) are drawn as if they lay there.
_FURTHEST = 12.0
_MOST_STEPS = 64


class Bernoulli(Distribution):
    """1 with the given `probability`, and otherwise 0: one entry for each variable."""

    probability: Vector

    _is_discrete: ClassVar[bool] = True

    def __init__(self, probability: ArrayLike) -> None:
        (self.probability,) = vectors(probability=probability)
        check_entries(
            self.probability,
            "probability",
            lambda known: (known >= 0) & (known <= 1),
            "a number from 0 to 1; write 2 % as 0.02",
        )

    @property
    def dimension(self) -> int:
        return self.probability.size

    def transform(self, normal: Vector) -> Vector:
        return (normal > -ndtri(jax.lax.stop_gradient(self.probability))).astype(float)

    def _flow(self, normal: Vector) -> Flow:
        chance, change = jax.lax.stop_gradient(self.probability), tangent_only(self.probability)
        happens = self.transform(normal) > 0
        mass = jnp.where(happens, chance, 1 - chance)
        outward = ndtr(jnp.where(happens, -normal, normal))
        # At 0 or 1 one outcome is never drawn, and so nothing is known of the derivative.
        change *= jnp.where((chance > 0) & (chance < 1), 1, jnp.inf)
        change = tangent_only(change)
        return _along(normal, -change * outward / mass, jnp.where(happens, change, -change) / mass)


class Poisson(Distribution):
    """Counts with the given `mean`: one entry for each variable."""

    mean: Vector

    _is_discrete: ClassVar[bool] = True

    def __init__(self, mean: ArrayLike) -> None:
        (self.mean,) = vectors(mean=mean)
        check_entries(self.mean, "mean", lambda known: known >= 0, "0 or more")

    @property
    def dimension(self) -> int:
        return self.mean.size

    def transform(self, normal: Vector) -> Vector:
        return _count(*jax.lax.stop_gradient((self.mean, normal)))[0]

    def _flow(self, normal: Vector) -> Flow:
        mean, change = jax.lax.stop_gradient(self.mean), tangent_only(self.mean)
        count, room = _count(mean, normal)
        # The chance of at most k falls with the mean by the chance of exactly k.
        edges = _mass(count, mean) - room + room * count / mean
        return _along(normal, -change * edges, change * (count / mean - 1))


def _along(normal: Vector, drift: Vector, log_mass: Vector) -> Flow:
    """From how Φ(normal) moves within its atom, and how the logarithm of that atom's mass does."""
    velocity = drift / norm.pdf(normal)
    return Flow(velocity, jnp.sum(log_mass + normal * velocity))


def _mass(count: Vector, mean: Vector) -> Vector:
    return jnp.exp(xlogy(count, mean) - mean - gammaln(count + 1))


def _count(mean: Vector, normal: Vector) -> tuple[Vector, Vector]:
    """The least k with P(at most k) >= Φ(normal), and the difference between the two."""
    normal = jnp.clip(normal, -_FURTHEST, _FURTHEST)
    # Cornish and Fisher's expansion is seldom more than a step out.
    guess = jnp.maximum(jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6), 0)
    room = jnp.where(
        normal < 0,
        gammaincc(guess + 1, mean) - ndtr(normal),
        ndtr(-normal) - gammainc(guess + 1, mean),
    )

    def step(walk: tuple[Array, ...]) -> tuple[Array, ...]:
        count, room, _, steps = walk
        up = room < 0
        mass = _mass(count + up, mean)
        move = jnp.where(up, 1.0, jnp.where((room >= mass) & (count > 0), -1.0, 0.0))
        return count + move, room + move * mass, move.any(), steps + 1

    first = (guess, room, jnp.array(True), jnp.array(0))
    last = jax.lax.while_loop(lambda walk: walk[2] & (walk[3] < _MOST_STEPS), step, first)
    return last[0], last[1]
