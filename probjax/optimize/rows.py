"""Constraints as rows c(x) <= 0 of a flat decision, with their Jacobians."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from probjax.estimators.draws import Draws
from probjax.estimators.estimator import Estimator, Reserve
from probjax.estimators.spread import Spread
from probjax.traced import Traced

Flat = Float[Array, " variables"]
Unflatten = Callable[[Flat], PyTree]


class Rows(NamedTuple):
    """Rows that do not apply have the value -1 and no slope.

    Attributes:
        value: c(x), in the form that is best to optimise on.
        jacobian: Its derivative.
        reported: c(x) in the form that is reported: level - P for a chance constraint.
        gain: d(reported)/d(value).
        strict: Rows that must hold without any tolerance.
    """

    value: Float[Array, " rows"]
    jacobian: Float[Array, "rows variables"]
    reported: Float[Array, " rows"]
    gain: Float[Array, " rows"]
    strict: Bool[Array, " rows"]

    @classmethod
    def idle(cls, rows: int, variables: int) -> "Rows":
        value = -jnp.ones(rows)
        return cls(value, jnp.zeros((rows, variables)), value, -value, jnp.zeros(rows, bool))


class Calibration(NamedTuple):
    """What a chance constraint holds still during a step, so that value and slope agree."""

    spread: Spread
    level: Float[Array, ""]


def calibration_drift(held: list[Calibration], fresh: list[Calibration]) -> Float[Array, ""]:
    """The largest relative change in an output's spread; infinite for a change in kind."""
    drift = jnp.zeros(())
    for old, new in zip(held, fresh, strict=True):
        other_kind = (old.spread.fixed != new.spread.fixed).any() | (old.level != new.level)
        change = jnp.abs(jnp.log(new.spread.std / old.spread.std)).max()
        drift = jnp.maximum(drift, jnp.where(other_kind, jnp.inf, change))
    return drift


class Ordinary(eqx.Module):
    """Upper limits first, then lower ones."""

    excess: Traced

    @property
    def size(self) -> int:
        return self.excess.shape[0]

    def values(self, x: PyTree) -> Array:
        excess = self.excess(x)
        return jnp.where(excess == -jnp.inf, -1, excess)

    def rows(self, flat: Flat, unflatten: Unflatten) -> Rows:
        jacobian, (value,) = _jacobian(
            lambda flat: (self.values(unflatten(flat)),), flat, self.size
        )
        return Rows(value, jacobian, value, jnp.ones_like(value), jnp.zeros(value.shape, bool))

    def multipliers(self, by_row: Array) -> Array:
        return jnp.subtract(*jnp.split(by_row, 2))


class Chance(eqx.Module):
    """One row for each probability, then one for each limit of each output.

    The latter apply to outputs that do not vary. Such an output makes the probability jump from 0
    at its limit, which no optimiser can follow, so it becomes an ordinary constraint.
    """

    draws: Draws
    estimator: Estimator
    level: Float[Array, ""]

    @property
    def results(self) -> int:
        model = self.draws.model
        return model.groups if model.over_time == "each" else 1

    @property
    def size(self) -> int:
        return self.results + 2 * self.draws.model.groups * self.draws.outputs_in_group

    def first_calibration(self, x: PyTree) -> Calibration:
        like = self.draws.limits(x).lower
        return Calibration(Spread(jnp.ones_like(like), jnp.zeros(like.shape, bool)), self.level)

    def rows(
        self, flat: Flat, unflatten: Unflatten, calibration: Calibration
    ) -> tuple[Rows, Calibration, Reserve]:
        """The rows, the calibration that this decision would give, and the estimator's report."""
        spread = calibration.spread
        strict = self.strict(spread)

        def shortfall(flat: Flat) -> tuple[Array, Reserve]:
            x = unflatten(flat)
            limits = self.draws.limits(x).without(strict)
            reserve = self.estimator.reserve(self.draws, x, limits, spread, calibration.level)
            return jnp.where(reserve.value == jnp.inf, -1, -reserve.value), reserve

        jacobian, (value, reserve) = _jacobian(shortfall, flat, self.results)
        fixed_jacobian, (excess,) = _jacobian(
            lambda flat: (self.excess(unflatten(flat), reserve.defined_sample, strict),),
            flat,
            2 * strict.size,
        )
        # Where too many samples are NaN to reach the level, aim for that share of the others first.
        defined = 1 - reserve.undefined
        level = jnp.where(defined > self.level, self.level, self.level * defined)
        level = jnp.where(
            calibration.level < self.level, jnp.maximum(level, calibration.level), level
        )
        rows = Rows(
            value=jnp.concatenate([value, excess]),
            jacobian=jnp.concatenate([jacobian, fixed_jacobian]),
            reported=jnp.concatenate([self.level - reserve.probability, excess]),
            gain=jnp.concatenate([reserve.gain, jnp.ones_like(excess)]),
            strict=jnp.arange(len(value) + len(excess)) >= len(value),
        )
        return rows, Calibration(reserve.spread, level), reserve

    def strict(self, spread: Spread) -> Bool[Array, "group output"]:
        """The outputs with rows of their own. A time average may fail at some times, so has none."""
        return spread.fixed & (self.draws.model.over_time != "average")

    def excess(self, x: PyTree, sample: Array, chosen: Bool[Array, "group output"]) -> Array:
        """How far the chosen outputs of one sample are past each limit."""
        limits = self.draws.limits(x).without(~chosen)
        outputs = self.draws.outputs(x, sample[None])
        margins = jnp.stack(limits.margins(outputs, jnp.ones_like(limits.lower))).ravel()
        return jnp.where(margins == jnp.inf, -1, -margins)

    def multipliers(self, by_row: Array) -> Array:
        return by_row[: self.results]


def _jacobian(function: Callable[[Flat], tuple], flat: Flat, rows: int) -> tuple[Array, tuple]:
    """The Jacobian of the first result, in whichever mode is cheaper, and all the results."""

    def with_results(flat: Flat) -> tuple[Array, tuple]:
        results = function(flat)
        return results[0], results

    if rows == 1:
        value, pull, results = jax.vjp(with_results, flat, has_aux=True)
        return pull(jnp.ones_like(value))[0][None], results
    mode = jax.jacfwd if flat.size <= 2 * rows else jax.jacrev
    return mode(with_results, has_aux=True)(flat)
