"""Constraints as rows c(x) <= 0 of a flat decision, with their Jacobians."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from probjax.estimators.draws import Draws
from probjax.estimators.estimator import Aim, Estimator, Reserve
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.spread import Spread
from probjax.optimize.landing import Landing
from probjax.traced import Traced
from probjax.uncertainty.distribution import is_wholly_discrete

Flat = Float[Array, " variables"]
Unflatten = Callable[[Flat], PyTree]

# An output that varies by less than this share of itself is a wall to the optimiser. It counts as
# fixed, and is kept _PADDING standard deviations from its limits.
_NEARLY_FIXED, _PADDING = 1e-7, 8.0
_FIRST_IN_TAIL, _FEWEST_FIRST = 200, 2048
_SCOUT_SAMPLES, _SCOUT_LEVEL = 4096, 0.99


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
    padding: Float[Array, "group output"]
    aim: Aim
    landing: Landing

    def with_aim(self, **changes: Array) -> "Calibration":
        return self._replace(aim=self.aim._replace(**changes))


class Reading(NamedTuple):
    """What a chance constraint shows at one decision, besides its rows.

    Attributes:
        calibration: This decision's own.
        defined_sample: The index of a sample that is not NaN.
        noise: The relative sampling error of the gradient.
        error: That of the risk, or 0 if the estimator does not say.
        used: The share of the allowed failures that the samples show, or 1 if they are not counted.
    """

    calibration: Calibration
    defined_sample: Int[Array, ""]
    noise: Float[Array, ""]
    error: Float[Array, ""]
    used: Float[Array, ""]


def calibration_drift(held: list[Calibration], fresh: list[Calibration]) -> Float[Array, ""]:
    """The largest relative change in an output's spread; infinite for a change in kind."""
    drift = jnp.zeros(())
    for old, new in zip(held, fresh, strict=True):
        other_kind = (old.spread.fixed != new.spread.fixed).any() | (old.aim.level != new.aim.level)
        other_kind |= old.spread.narrowing != new.spread.narrowing
        other_kind |= old.landing.shifts != new.landing.shifts
        change = jnp.abs(jnp.log(new.spread.std / old.spread.std)).max()
        if old.spread.focus is not None and new.spread.focus is not None:
            change = jnp.maximum(
                change, jnp.abs(new.spread.focus.distance - old.spread.focus.distance) / 3
            )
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

    A `scout` has the same rows, and stands in while the search is far from the limits.
    The samples may show `allowance` times the risk that the level allows. `is_rare` says whether
    they must be drawn round the failures, and is None where that is known not to be so.
    """

    draws: Draws
    estimator: Estimator
    level: Float[Array, ""]
    is_rare: Bool[Array, ""] | None = None
    allowance: Float[Array, ""] | None = None
    scout: "Chance | None" = None

    @property
    def sample_level(self) -> Float[Array, ""]:
        return self.level if self.allowance is None else 1 - self.allowance * (1 - self.level)

    @property
    def lands(self) -> bool:
        """Whether the smoothed quantile is held to the counted one."""
        needs_it = self.allowance is not None or is_wholly_discrete(self.draws.event.distribution)
        return needs_it and self.estimator.has_quantile

    def reported(self, probability: Array) -> Array:
        """level - P, for the P that the samples' `probability` stands for."""
        return (self.sample_level - probability) / self._allowance

    @property
    def _allowance(self) -> Array | float:
        return 1.0 if self.allowance is None else self.allowance

    def prepared(self, x: PyTree) -> "Chance":
        """Ready for a search from `x`."""
        draws = self.estimator.prepare(dataclasses.replace(self.draws, searching=True), x)
        if self.estimator.has_quantile:
            return dataclasses.replace(self, draws=draws)
        # Other estimators are flat far from the limits, so the margin's quantile leads the way.
        if draws.limits_only:
            leading = draws.first(_SCOUT_SAMPLES)
        else:
            leading = Draws.of(
                draws.event, draws.points.key, _SCOUT_SAMPLES, extremes=draws.extremes
            )
            leading = dataclasses.replace(leading, searching=True).for_many_decisions(x)
        level = jnp.clip(self.level, 1 - _SCOUT_LEVEL, _SCOUT_LEVEL)
        scout = Chance(leading, MarginKDE(leading.blocks.count), level)
        return dataclasses.replace(self, draws=draws, scout=scout)

    @property
    def results(self) -> int:
        event = self.draws.event
        return event.groups if event.over_time == "each" else 1

    @property
    def size(self) -> int:
        return self.results + 2 * self.draws.event.groups * self.draws.outputs_in_group

    def first_calibration(self) -> Calibration:
        spread = self.estimator.first_spread(self.draws)
        offset = jnp.zeros(self.results) if self.lands else None
        aim = Aim(self.sample_level, jnp.zeros(()), self._first_share(), offset)
        return Calibration(spread, jnp.zeros_like(spread.std), aim, Landing(jnp.array(0)))

    def _first_share(self) -> Float[Array, ""]:
        """Where each step is a simulation, the way to the optimum is found on the first samples."""
        if self.scout is not None or self.draws.limits_only:
            return jnp.ones(())
        tail = jnp.minimum(self.level, 1 - self.level)
        enough = jnp.maximum(_FIRST_IN_TAIL / tail, _FEWEST_FIRST) / self.draws.blocks.count
        # Weighted samples come in an order, and a part of them stands for nothing.
        is_ordered = (
            False if self.draws.weighted is None else (self.draws.weighted.weights != 1).any()
        )
        return jnp.where((enough > 1 / 4) | is_ordered, 1, jnp.maximum(enough, 1 / 32))

    def rows(self, flat: Flat, unflatten: Unflatten, held: Calibration) -> tuple[Rows, Reading]:
        strict = self.strict(held.spread.fixed)

        def shortfall(flat: Flat) -> tuple[Array, Reserve]:
            x = unflatten(flat)
            limits = self.draws.limits(x).without(strict)
            reserve = self.estimator.reserve(self.draws, x, limits, held.spread, held.aim)
            return jnp.where(reserve.value == jnp.inf, -1, -reserve.value), reserve

        jacobian, (value, reserve) = _jacobian(shortfall, flat, self.results, reverse=False)
        fixed_jacobian, (excess, outputs) = _jacobian(
            lambda flat: self.excess(unflatten(flat), reserve.defined_sample, strict),
            flat,
            2 * strict.size,
        )
        excess += jnp.tile(held.padding.ravel(), 2)
        rows = Rows(
            value=jnp.concatenate([value, excess]),
            jacobian=jnp.concatenate([jacobian, fixed_jacobian]),
            reported=jnp.concatenate([self.reported(reserve.probability), excess]),
            gain=jnp.concatenate([reserve.gain / self._allowance, jnp.ones_like(excess)]),
            strict=(jnp.arange(self.size) >= self.results) | self.lands,
        )
        error = jnp.zeros(()) if reserve.stderr is None else reserve.stderr.max() / (1 - self.level)
        used = jnp.ones(()) if reserve.counted is None else reserve.counted.used.max()
        calibration = self._calibration(reserve, outputs, held)
        return rows, Reading(calibration, reserve.defined_sample, reserve.noise, error, used)

    def _calibration(self, reserve: Reserve, outputs: Array, held: Calibration) -> Calibration:
        std, fixed, narrowing, focus, *_ = reserve.spread
        nearly = self.strict(std <= _NEARLY_FIXED * jnp.abs(outputs)) & ~fixed
        # The narrowing was judged in the held units, so it counts only where these are right.
        # It then only falls, or it might flicker between two of its steps.
        same_units = jnp.all(nearly | (jnp.abs(jnp.log(std / held.spread.std)) < 0.7))
        narrowing = jnp.where(same_units, jnp.minimum(narrowing, held.spread.narrowing), 1)
        spread = Spread(
            jnp.where(nearly, 1, std), fixed | nearly, narrowing, focus or held.spread.focus
        )
        # Where too many samples are NaN to reach the level, aim for that share of the others first.
        defined, wanted = 1 - reserve.undefined, self.sample_level
        level = jnp.where(defined > wanted, wanted, wanted * defined)
        level = jnp.where(held.aim.level < wanted, jnp.maximum(level, held.aim.level), level)
        aim, landing = held.aim._replace(level=level), held.landing
        if reserve.counted is not None and aim.offset is not None:
            narrows = narrowing < held.spread.narrowing  # The offset was the wider kernel's.
            is_final = same_units & (aim.share == 1) & (level == wanted) & ~narrows
            landing, shift = landing.after(jnp.where(is_final, reserve.counted.gap, 0))
            aim = aim._replace(offset=jnp.where(narrows, 0, aim.offset + shift))
        return Calibration(spread, jnp.where(nearly, _PADDING * std, 0), aim, landing)

    def strict(self, fixed: Bool[Array, "group output"]) -> Bool[Array, "group output"]:
        """The outputs with rows of their own. A time average may fail at times, so it has none."""
        return fixed & (self.draws.event.over_time != "average")

    def excess(
        self, x: PyTree, sample: Array, chosen: Bool[Array, "group output"]
    ) -> tuple[Array, Float[Array, "group output"]]:
        """How far the chosen outputs of one sample are past each limit, and all its outputs."""
        limits = self.draws.limits(x).without(~chosen)
        outputs = self.draws.one_sample(x, sample)
        margins = jnp.stack(limits.margins(outputs, jnp.ones_like(limits.lower))).ravel()
        return jnp.where(margins == jnp.inf, -1, -margins), outputs[..., 0]

    def multipliers(self, by_row: Array) -> Array:
        return by_row[: self.results]


def _jacobian(
    function: Callable[[Flat], tuple], flat: Flat, rows: int, reverse: bool = True
) -> tuple[Array, tuple]:
    """The Jacobian of the first result, in whichever mode is cheaper, and all the results.

    Without `reverse`, several rows are always differentiated forward.
    """

    def with_results(flat: Flat) -> tuple[Array, tuple]:
        results = function(flat)
        return results[0], results

    if rows == 1:
        value, pull, results = jax.vjp(with_results, flat, has_aux=True)
        return pull(jnp.ones_like(value))[0][None], results
    mode = jax.jacrev if reverse and flat.size > 2 * rows else jax.jacfwd
    return mode(with_results, has_aux=True)(flat)
