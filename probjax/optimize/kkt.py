"""The Karush-Kuhn-Tucker conditions at an evaluated point."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from probjax.optimize.flat_problem import FlatProblem, Point
from probjax.optimize.plan import Plan
from probjax.optimize.projected_gradient import Step, dot
from probjax.optimize.solution import KKT


def held_by_bounds(problem: FlatProblem, x: Step, slope: Step) -> tuple[Array, Array]:
    return (x <= problem.lower) & (slope >= 0), (x >= problem.upper) & (slope <= 0)


def projected_slope(problem: FlatProblem, point: Point, weights: Array) -> Step:
    slope = point.gradient + dot(weights, point.rows.jacobian)
    return jnp.where(jnp.logical_or(*held_by_bounds(problem, point.x, slope)), 0, slope)


def relative_stationarity(problem: FlatProblem, point: Point, plan: Plan) -> Float[Array, ""]:
    """Each variable is judged by its own cost, so that cheap ones are not overlooked."""
    size, norm = plan.scaling.variables, plan.scaling.objective
    cost = jnp.abs(point.gradient) * size
    yardstick = jnp.where(cost > 0, jnp.maximum(cost, 0.02 * norm), norm)
    return jnp.max(jnp.abs(projected_slope(problem, point, plan.weights(point))) * size / yardstick)


def reachable_decrease(problem: FlatProblem, point: Point, plan: Plan) -> Float[Array, ""]:
    """To first order, how much a move of the variables' own size could lower the merit."""
    slope = plan.lagrangian_slope(point, plan.weights(point))
    room = jnp.where(slope > 0, point.x - problem.lower, problem.upper - point.x)
    return jnp.sum(jnp.abs(slope) * jnp.minimum(room, plan.scaling.variables))


def distance(point: Point, plan: Plan) -> Float[Array, ""]:
    """The scaled distance from the violated rows, and from those that have a multiplier."""
    values = plan.scaling.values(point)
    return jnp.max(jnp.maximum(values, -values * jnp.minimum(plan.multipliers * 1e3, 1)))


def step_onto_constraints(problem: FlatProblem, point: Point, plan: Plan) -> Step:
    """The shortest step that closes that distance, to first order."""
    values, scaling = plan.scaling.values(point), plan.scaling
    slope = point.gradient + dot(plan.weights(point), point.rows.jacobian)
    free = ~jnp.logical_or(*held_by_bounds(problem, point.x, slope))
    binding = (plan.multipliers > 0) | (values > 0)
    jacobian = point.rows.jacobian * scaling.variables[None] / scaling.rows[:, None]
    jacobian = jnp.where(binding[:, None] & free[None], jacobian, 0)
    normal = dot(jacobian.T, jacobian) + jnp.finfo(values.dtype).eps ** 0.6 * jnp.eye(len(free))
    return -jax.scipy.linalg.solve(normal, dot(values, jacobian), assume_a="pos")


def reported_multipliers(point: Point, weights: Array) -> Float[Array, " rows"]:
    return jnp.where(weights > 0, weights / point.rows.gain, 0)


def residuals(problem: FlatProblem, point: Point, weights: Array) -> KKT:
    reported = point.rows.reported
    return KKT(
        stationarity=jnp.abs(projected_slope(problem, point, weights)).max(),
        feasibility=jnp.maximum(reported.max(), 0),
        complementarity=jnp.abs(reported_multipliers(point, weights) * reported).max(),
    )
