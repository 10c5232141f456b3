"""The derivative of an optimum, from the KKT conditions with constraints as level - P <= 0."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from probjax.estimators.spread import Spread
from probjax.optimize.kkt import held_by_bounds
from probjax.optimize.problem import Point, Problem
from probjax.optimize.projected_gradient import dot
from probjax.optimize.rows import Chance, Flat

# Differences reach this many standard deviations of the output that moves most.
_STRIDE = 0.25
# Outputs further than this from their limits, in standard deviations, do not set the stride.
_NEAR = 8.0


def reported_rows(
    problem: Problem, flat: Flat, spreads: list[Spread], samples: list[Array]
) -> tuple[Array, Array]:
    """All rows in reported form, as the sum of the probability rows and of the others."""
    x, given = problem.unflatten(flat), iter(zip(spreads, samples, strict=True))
    sampled, exact = [jnp.zeros(1)], [-jnp.ones(1)]
    for constraint in problem.constraints:
        if isinstance(constraint, Chance):
            spread, sample = next(given)
            strict, draws = constraint.strict(spread), constraint.draws
            estimate = constraint.estimator.estimate(
                draws, x, draws.limits(x).without(strict), spread
            )
            excess = constraint.excess(x, sample, strict)
            sampled += [constraint.level - jnp.atleast_1d(estimate.value), jnp.zeros_like(excess)]
            exact += [jnp.zeros(constraint.results), excess]
        else:
            sampled.append(jnp.zeros(constraint.size))
            exact.append(constraint.values(x))
    return jnp.concatenate(sampled), jnp.concatenate(exact)


def conditions(
    problem: Problem,
    flat: Flat,
    multipliers: Array,
    samples: list[Array],
    strides: Flat | None = None,
) -> tuple[Flat, Array]:
    """The Lagrangian's gradient and the rows. As in the paper, the gradient holds the bandwidth.

    With `strides`, central differences stand in for the gradient of the probabilities.
    """
    x = problem.unflatten(flat)
    spreads = [each.estimator.spread(each.draws, x) for each in problem.chances]

    def lagrangian(flat: Flat) -> tuple[Array, Array]:
        sampled, exact = reported_rows(problem, flat, spreads, samples)
        differentiated = exact + sampled if strides is None else exact
        return problem.objective(flat) + dot(multipliers, differentiated), exact + sampled

    gradient, rows = jax.grad(lagrangian, has_aux=True)(flat)
    if strides is None:
        return gradient, rows

    def weighted(move: Flat) -> Array:
        return dot(multipliers, reported_rows(problem, flat + move, spreads, samples)[0])

    ahead, behind = jnp.split(
        jax.lax.map(weighted, jnp.concatenate([jnp.diag(strides), -jnp.diag(strides)])), 2
    )
    return gradient + (ahead - behind) / (2 * strides), rows


def tangents(
    problem: Problem, change: Problem, point: Point, multipliers: Array, sizes: Flat
) -> tuple[Flat, Array]:
    """How the optimum and its multipliers move when the problem's leaves move by `change`."""
    variables = len(point.x)
    binding = jnp.argsort(-multipliers)[: min(len(multipliers), 2 * variables)]
    pulling = multipliers[binding] > 0
    slope = point.gradient + dot(multipliers * point.rows.gain, point.rows.jacobian)
    at_lower, at_upper = held_by_bounds(problem, point.x, slope)
    strides = _strides(problem, point, sizes) if problem.has_kinks else None

    def residual(problem: Problem, unknowns: Array) -> Array:
        flat, weights = jnp.split(unknowns, [variables])
        all_weights = jnp.zeros_like(multipliers).at[binding].set(jnp.where(pulling, weights, 0))
        gradient, rows = conditions(problem, flat, all_weights, point.defined_samples, strides)
        bound = jnp.where(at_lower, problem.lower, jnp.where(at_upper, problem.upper, 0))
        first = jnp.where(at_lower | at_upper, flat - bound, gradient)
        return jnp.concatenate([first, jnp.where(pulling, rows[binding], weights)])

    unknowns = jnp.concatenate([point.x, multipliers[binding]])
    matrix = jax.jacfwd(lambda unknowns: residual(problem, unknowns))(unknowns)
    _, push = eqx.filter_jvp(lambda problem: residual(problem, unknowns), (problem,), (change,))
    # Equilibrated, so that the pseudo-inverse drops only what is truly singular: repeated rows.
    columns = jnp.concatenate([sizes, jnp.where(pulling, multipliers[binding], 1)])
    rows = jnp.abs(matrix * columns[None]).max(axis=1)
    rows = jnp.where(rows > 0, rows, 1)
    inverse = jnp.linalg.pinv(matrix * columns[None] / rows[:, None])
    move, pull = jnp.split(-columns * dot(inverse, push / rows), [variables])
    return move, jnp.zeros_like(multipliers).at[binding].set(pull)


def _strides(problem: Problem, point: Point, sizes: Flat) -> Flat:
    rates = _STRIDE / sizes
    for chance, held, sample in zip(
        problem.chances, point.calibrations, point.defined_samples, strict=True
    ):
        std = jnp.stack([held.spread.std] * 2).ravel()

        def scaled(
            flat: Flat,
            chance: Chance = chance,
            fixed: Array = held.spread.fixed,
            sample: Array = sample,
            std: Array = std,
        ) -> Array:
            return chance.excess(problem.unflatten(flat), sample, ~fixed) / std

        near = scaled(point.x) > -_NEAR
        slopes = jnp.where(near[:, None], jnp.abs(jax.jacfwd(scaled)(point.x)), 0)
        rates = jnp.maximum(rates, slopes.max(axis=0))
    return _STRIDE / jnp.maximum(rates, _STRIDE / (0.2 * sizes))
