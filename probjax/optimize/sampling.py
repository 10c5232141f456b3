"""Which estimator a search takes by default, and what any estimator can resolve."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, PyTree

from probjax.arrays import concrete
from probjax.errors import InputError
from probjax.estimators.estimator import Estimator
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.probability import DEFAULT_SAMPLES
from probjax.estimators.quantile import LEAST_IN_TAIL
from probjax.estimators.strata import SAMPLES_FOR_EACH_CHAIN
from probjax.estimators.subsets import affordable_chains
from probjax.estimators.traced_event import TracedEvent

# This many samples in a tail give it to 7 %, and better with Sobol points.
_ADVISED_IN_TAIL, _MOST_BY_DEFAULT = 200, 2**22
# A few outputs that are simulated once cost so little that the default takes more of them.
_CHEAP_WIDTH, _SAMPLES_IF_CHEAP = 16, 2**18
# Failures are rare if plain samples hold fewer than this many, in all or for each variable.
# Above the last risk, subset simulation would hardly gather more.
_PLENTY, _PLENTY_FOR_EACH, _NEVER_RARE = 500, 50, 0.02
# Many variables can fit the bumps that a narrow kernel leaves. So it widens with their number, to
# this many standard deviations at a level of 0.95, and less where the tail falls off faster.
_FEW_VARIABLES, _WIDTH_FOR_EACH, _WIDEST = 10, 0.0125, 0.25


class LevelClass(NamedTuple):
    """A level at which failures are known not to be rare, by the plain samples that it needs."""

    samples: int


def level_class(level: float | None, x0: PyTree) -> LevelClass | None:
    variables = sum(leaf.size for leaf in jax.tree.leaves(x0) if eqx.is_inexact_array(leaf))
    if level is None or 1 - level < _rare_below(variables):
        return None
    advised = 2 ** math.ceil(math.log2(_ADVISED_IN_TAIL / level))
    return LevelClass(min(max(advised, DEFAULT_SAMPLES), _MOST_BY_DEFAULT))


def default_estimator(
    event: TracedEvent, level: Array, common: LevelClass | None, variables: int
) -> tuple[Estimator, Bool[Array, ""] | None]:
    """Also whether failures are rare, unless they are known to be `common`."""
    if common is None:
        samples = affordable_chains(event) * SAMPLES_FOR_EACH_CHAIN
        is_rare = 1 - level < _rare_below(variables)
    else:
        samples, is_rare = max(common.samples, _SAMPLES_IF_CHEAP * _is_cheap(event)), None
    depth = jnp.maximum(jnp.abs(ndtri(jax.lax.stop_gradient(level))) / 1.645, 1)
    wide = min(_WIDTH_FOR_EACH * (variables - _FEW_VARIABLES), _WIDEST) / depth
    return MarginKDE(samples, jnp.maximum(samples ** (-1 / 3), wide), points="sobol"), is_rare


def known_level(level: Array) -> float | None:
    known = concrete(level)
    return None if known is None else float(known)


def check_resolution(estimator: Estimator, level: float) -> None:
    tail = min(level, 1 - level)
    if estimator.has_kernel and estimator.samples * tail < LEAST_IN_TAIL:
        raise InputError(
            f"{estimator.samples} samples cannot resolve a tail of {tail:.3g}. Take about "
            f"{_ADVISED_IN_TAIL / tail:.0f}, or ImportanceSampling, or SphericRadial for a few "
            "random inputs. Without an estimator, minimize reaches any level by itself."
        )


def _rare_below(variables: int) -> float:
    return min(max(_PLENTY, _PLENTY_FOR_EACH * variables) / DEFAULT_SAMPLES, _NEVER_RARE)


def _is_cheap(event: TracedEvent) -> bool:
    few = event.width <= _CHEAP_WIDTH or (
        event.over_time == "extremes" and event.simulate.shape[1] <= _CHEAP_WIDTH // 2
    )
    return few and not event.simulate.uses_decision
