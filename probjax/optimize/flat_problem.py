"""A user's problem, checked and traced, over one flat vector of variables."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from probjax.arrays import concrete
from probjax.errors import InputError
from probjax.estimators.both_modes import differentiable
from probjax.estimators.traced_event import TracedEvent, as_outputs, broadcast_limit
from probjax.optimize.constraints import ChanceConstraint, Constraint
from probjax.optimize.rows import Calibration, Chance, Flat, Ordinary, Reading, Rows, Unflatten
from probjax.traced import Traced


class Point(NamedTuple):
    """All that the solver knows of one decision."""

    x: Flat
    objective: Float[Array, ""]
    gradient: Flat
    rows: Rows
    readings: list[Reading]

    @property
    def calibrations(self) -> list[Calibration]:
        return [each.calibration for each in self.readings]

    @property
    def defined_samples(self) -> list[Array]:
        return [each.defined_sample for each in self.readings]

    @property
    def noise(self) -> Float[Array, ""]:
        return jnp.array([0.0, *(each.noise for each in self.readings)]).max()

    @property
    def is_finite(self) -> Array:
        parts = (self.objective, self.gradient, self.rows.value, self.rows.jacobian)
        return jnp.stack([jnp.isfinite(part).all() for part in parts]).all()


class FlatProblem(eqx.Module):
    cost: Traced
    constraints: list[Chance | Ordinary]
    lower: Flat
    upper: Flat
    unflatten: Unflatten = eqx.field(static=True)
    scouting: Array | bool = False

    @classmethod
    def of(
        cls,
        objective: Callable[[PyTree], Any],
        x0: PyTree,
        constraints: Sequence[ChanceConstraint | Constraint],
        bounds: tuple[Flat, Flat],
        chance_of: Callable[[int, TracedEvent, PRNGKeyArray], Chance],
        key: PRNGKeyArray | None,
    ) -> tuple["FlatProblem", Flat]:
        """The problem, and the start moved inside the bounds.

        `chance_of` gives the samples to the chance constraint at a position in the list.
        """
        arrays, others = eqx.partition(x0, eqx.is_inexact_array)
        start, unravel = ravel_pytree(arrays)
        cost = differentiable(lambda x: as_outputs(objective(x)).ravel(), x0)
        if cost.shape != (1,):
            raise InputError(
                f"The objective returns {cost.shape[0]} numbers. Return their sum, or one."
            )

        def traced(position: int, constraint: ChanceConstraint | Constraint) -> Chance | Ordinary:
            if isinstance(constraint, Constraint):
                return Ordinary(differentiable(lambda x: _excess(constraint, x), x0))
            if key is None:
                raise InputError("A chance constraint needs samples. Pass key=jax.random.key(0).")
            return chance_of(position, TracedEvent(constraint.event, x0), key)

        def unflatten(flat: Flat) -> PyTree:
            return eqx.combine(unravel(flat.astype(start.dtype)), others)

        problem = cls(
            cost, [*itertools.starmap(traced, enumerate(constraints))], *bounds, unflatten
        )
        return problem, jnp.clip(start.astype(float), *bounds)

    @property
    def chances(self) -> list[Chance]:
        return [each for each in self.constraints if isinstance(each, Chance)]

    @property
    def has_kinks(self) -> bool:
        return any(each.estimator.has_kinks for each in self.chances)

    @property
    def is_rough(self) -> Array | bool:
        """Whether the gradient has tiny kinks, as that of a scout always has."""
        return self.has_kinks | self.scouting

    @property
    def sampled_rows(self) -> np.ndarray:
        """Which rows are probabilities."""
        parts = (np.arange(each.size) < getattr(each, "results", 0) for each in self.constraints)
        return np.concatenate([[False], *parts])

    @property
    def is_thorough(self) -> bool:
        """Whether to spend steps on gains that are small beside the objective's own slope.

        With a given estimator that is worth it only where other constraints may cancel that slope.
        """
        return any(
            isinstance(each, Ordinary) or each.allowance is not None for each in self.constraints
        )

    @property
    def can_soften(self) -> bool:
        return any(
            each.estimator.has_quantile and each.draws.outputs_in_group > 1 for each in self.chances
        )

    def first_calibrations(self) -> list[Calibration]:
        return [each.first_calibration().with_aim(level=self._level(each)) for each in self.chances]

    def _level(self, chance: Chance) -> Array:
        return jnp.where(self.scouting, (chance.scout or chance).sample_level, chance.sample_level)

    def is_relaxed(self, calibrations: list[Calibration]) -> Array:
        """Whether NaN samples still hold a level below the one that was asked for."""
        pairs = zip(calibrations, self.chances, strict=True)
        return jnp.array(
            [held.aim.level < self._level(chance) for held, chance in pairs], bool
        ).any()

    def blank_point(self, flat: Flat, calibrations: list[Calibration]) -> Point:
        rows = Rows.idle(1 + sum(each.size for each in self.constraints), flat.size)
        zero = jnp.zeros(())
        readings = [Reading(each, jnp.int32(0), zero, zero, zero) for each in calibrations]
        return Point(flat, zero, jnp.zeros_like(flat), rows, readings)

    def with_chances(self, change: Callable[[Chance], Chance]) -> "FlatProblem":
        changed = [change(each) if isinstance(each, Chance) else each for each in self.constraints]
        return dataclasses.replace(self, constraints=changed)

    def within_bounds(self, flat: Flat) -> Flat:
        return jnp.clip(flat, self.lower, self.upper)

    def objective(self, flat: Flat) -> Float[Array, ""]:
        return self.cost(self.unflatten(flat))[0]

    def evaluate(self, flat: Flat, calibrations: list[Calibration]) -> Point:
        value, gradient = jax.value_and_grad(self.objective)(flat)
        held, readings = iter(calibrations), []
        parts = [Rows.idle(1, flat.size)]  # so that there is a row even with no constraint
        for constraint in self.constraints:
            if isinstance(constraint, Ordinary):
                parts.append(constraint.rows(flat, self.unflatten))
                continue
            rows, reading = self._chance_rows(constraint, flat, next(held))
            parts.append(rows)
            readings.append(reading)
        rows = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)
        return Point(flat, value, gradient, rows, readings)

    def _chance_rows(self, chance: Chance, flat: Flat, held: Calibration) -> tuple[Rows, Reading]:
        def rows(chance: Chance) -> tuple[Rows, Reading]:
            return chance.rows(flat, self.unflatten, held)

        if (scout := chance.scout) is None:
            return rows(chance)
        return jax.lax.cond(self.scouting, lambda: rows(scout), lambda: rows(chance))

    def by_constraint(self, by_row: Array) -> list[Array]:
        sizes = [1] + [each.size for each in self.constraints]
        return jnp.split(by_row, list(itertools.accumulate(sizes))[:-1])[1:]

    def multipliers(self, by_row: Array) -> Array:
        """One for each constraint as the user stated it."""
        pairs = zip(self.constraints, self.by_constraint(by_row), strict=True)
        return jnp.concatenate([by_row[:0], *(each.multipliers(rows) for each, rows in pairs)])


def _excess(constraint: Constraint, x: PyTree) -> Array:
    value = as_outputs(constraint.function(x))
    lower, upper = (
        broadcast_limit(side, x, value.shape) for side in (constraint.lower, constraint.upper)
    )
    return jnp.concatenate([(value - upper).ravel(), (lower - value).ravel()])


def flat_bounds(x0: PyTree, bounds: Any) -> tuple[Flat, Flat]:
    """Each bound may be None, a number, or a pytree like the decision or a prefix of it."""
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(
            "Give the bounds as a pair, (lower, upper), each shaped like the decision."
        )
    arrays = eqx.filter(x0, eqx.is_inexact_array)
    if not any(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise InputError(
            "The start holds no numbers to optimise. Give a float or an array of floats."
        )

    def flatten(bound: Any, missing: float) -> Array:
        def spread_over(value: Any, subtree: PyTree) -> PyTree:
            value = missing if value is None else value
            return jax.tree.map(
                lambda leaf: jnp.broadcast_to(jnp.asarray(value, float), leaf.shape), subtree
            )

        try:
            if eqx.is_array(arrays):
                return spread_over(bound, arrays).ravel()
            tree = jax.tree.map(spread_over, bound, arrays, is_leaf=lambda node: node is None)
        except (ValueError, TypeError) as error:
            raise InputError(
                "A bound does not fit the decision. Give None, a number, or the same structure and "
                f"shapes as the start: {jax.tree.map(jnp.shape, arrays)}."
            ) from error
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])

    with jax.ensure_compile_time_eval():
        lower, upper = flatten(bounds[0], -np.inf), flatten(bounds[1], np.inf)
    known = concrete([lower, upper])
    if known is not None and (crossed := ~(known[0] <= known[1])).any():
        at = crossed.argmax()
        raise InputError(
            f"The bounds of variable {at} are crossed or NaN: from {known[0, at]:g} to "
            f"{known[1, at]:g}. Give (lower, upper), in that order."
        )
    return lower, upper
