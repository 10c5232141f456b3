"""The derivative of an optimum, from the KKT conditions with constraints as level - P <= 0."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from probjax.optimize.flat_problem import FlatProblem, Point
from probjax.optimize.kkt import held_by_bounds
from probjax.optimize.projected_gradient import dot
from probjax.optimize.rows import Calibration, Chance, Flat

# Differences reach this many standard deviations of the output that moves most.
_STRIDE = 0.25
# Outputs further than this from their limits, in standard deviations, do not set the stride.
_NEAR = 8.0


def reported_rows(
    problem: FlatProblem, flat: Flat, calibrations: list[Calibration], samples: list[Array]
) -> tuple[Array, Array]:
    """All rows in reported form, as the sum of the probability rows and of the others."""
    x, given = problem.unflatten(flat), iter(zip(calibrations, samples, strict=True))
    sampled, exact = [jnp.zeros(1)], [-jnp.ones(1)]
    for constraint in problem.constraints:
        if isinstance(constraint, Chance):
            (spread, _, aim, _), sample = next(given)
            strict, draws = constraint.strict(spread.fixed), constraint.draws
            estimate = constraint.estimator.aimed_estimate(
                draws, x, draws.limits(x).without(strict), spread, aim
            )
            excess = constraint.excess(x, sample, strict)[0]
            sampled += [constraint.reported(jnp.atleast_1d(estimate.value)), jnp.zeros_like(excess)]
            exact += [jnp.zeros(constraint.results), excess]
        else:
            sampled.append(jnp.zeros(constraint.size))
            exact.append(constraint.values(x))
    return jnp.concatenate(sampled), jnp.concatenate(exact)


def conditions(
    problem: FlatProblem,
    flat: Flat,
    multipliers: Array,
    point: Point,
    strides: Flat | None = None,
) -> tuple[Flat, Array]:
    """The Lagrangian's gradient and the rows. As in the paper, the gradient holds the bandwidth.

    With `strides`, central differences stand in for the gradient of the probabilities.
    """
    x = problem.unflatten(flat)
    calibrations = [
        held._replace(spread=held.spread._replace(std=chance.estimator.spread(chance.draws, x).std))
        for chance, held in zip(problem.chances, point.calibrations, strict=True)
    ]
    samples = point.defined_samples

    def lagrangian(flat: Flat) -> tuple[Array, Array]:
        sampled, exact = reported_rows(problem, flat, calibrations, samples)
        differentiated = exact + sampled if strides is None else exact
        return problem.objective(flat) + dot(multipliers, differentiated), exact + sampled

    gradient, rows = jax.grad(lagrangian, has_aux=True)(flat)
    if strides is None:
        return gradient, rows

    def weighted(move: Flat) -> Array:
        return dot(multipliers, reported_rows(problem, flat + move, calibrations, samples)[0])

    ahead, behind = jnp.split(
        jax.lax.map(weighted, jnp.concatenate([jnp.diag(strides), -jnp.diag(strides)])), 2
    )
    return gradient + (ahead - behind) / (2 * strides), rows


def tangents(
    as_solved: Callable[[FlatProblem], FlatProblem],
    given: FlatProblem,
    change: FlatProblem,
    point: Point,
    multipliers: Array,
    sizes: Flat,
) -> tuple[Flat, Array]:
    """How the optimum and its multipliers move when the `given` problem's leaves move by `change`.

    `as_solved` gives it the samples that the search ended on.
    """
    problem, variables = as_solved(given), len(point.x)
    binding = jnp.argsort(-multipliers)[: min(len(multipliers), 2 * variables)]
    pulling = multipliers[binding] > 0
    slope = point.gradient + dot(multipliers * point.rows.gain, point.rows.jacobian)
    at_lower, at_upper = held_by_bounds(problem, point.x, slope)
    strides = _strides(problem, point, sizes) if problem.has_kinks else None

    def residual(problem: FlatProblem, unknowns: Array) -> Array:
        flat, weights = jnp.split(unknowns, [variables])
        all_weights = jnp.zeros_like(multipliers).at[binding].set(jnp.where(pulling, weights, 0))
        gradient, rows = conditions(problem, flat, all_weights, point, strides)
        bound = jnp.where(at_lower, problem.lower, jnp.where(at_upper, problem.upper, 0))
        first = jnp.where(at_lower | at_upper, flat - bound, gradient)
        return jnp.concatenate([first, jnp.where(pulling, rows[binding], weights)])

    unknowns = jnp.concatenate([point.x, multipliers[binding]])
    matrix = jax.jacfwd(lambda unknowns: residual(problem, unknowns))(unknowns)
    _, push = eqx.filter_jvp(
        lambda given: residual(as_solved(given), unknowns), (given,), (change,)
    )
    # Equilibrated, so that the pseudo-inverse drops only what is truly singular: repeated rows.
    columns = jnp.concatenate([sizes, jnp.where(pulling, multipliers[binding], 1)])
    rows = jnp.abs(matrix * columns[None]).max(axis=1)
    rows = jnp.where(rows > 0, rows, 1)
    inverse = jnp.linalg.pinv(matrix * columns[None] / rows[:, None])
    move, pull = jnp.split(-columns * dot(inverse, push / rows), [variables])
    return move, jnp.zeros_like(multipliers).at[binding].set(pull)


def _strides(problem: FlatProblem, point: Point, sizes: Flat) -> Flat:
    def fastest(chance: Chance, held: Calibration, sample: Array) -> Flat:
        def in_deviations(flat: Flat) -> Array:
            excess, _ = chance.excess(problem.unflatten(flat), sample, ~held.spread.fixed)
            return excess / jnp.tile(held.spread.std.ravel(), 2)

        near = in_deviations(point.x) > -_NEAR
        return jnp.where(near[:, None], jnp.abs(jax.jacfwd(in_deviations)(point.x)), 0).max(axis=0)

    rates = map(fastest, problem.chances, point.calibrations, point.defined_samples)
    return jnp.minimum(_STRIDE / jnp.stack(list(rates)).max(axis=0), 0.2 * sizes)
