"""From one evaluated point: the scaling, the multipliers, the next step and its merit function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from probjax.optimize import projected_gradient
from probjax.optimize.curvature import Curvature
from probjax.optimize.flat_problem import FlatProblem, Point
from probjax.optimize.projected_gradient import Step, Subproblem, dot
from probjax.optimize.trust_region import TrustRegion

_SWEEPS = 6


def precision(power: float) -> float:
    """A power of the rounding error, so that a tolerance suits both float32 and float64."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** power


def feasibility_tolerance() -> float:
    """As a distance from the constraint, relative to the size of the variables."""
    return 1e-9 if jnp.result_type(float) == jnp.float64 else 4e-6


def start_sizes(problem: FlatProblem, start: Step, gradient: Step) -> Step:
    """How large each variable is likely to be. A start at or near zero does not tell."""
    width = jnp.where(problem.upper > problem.lower, problem.upper - problem.lower, jnp.inf)
    sizes = jnp.where(start == 0, 1, jnp.abs(start))
    sizes = jnp.where(width <= 100 * jnp.maximum(sizes, 1), width, sizes)
    cost = jnp.abs(jnp.nan_to_num(gradient))
    # Large enough to matter to the objective, or else to the naked eye.
    telling = jnp.where(cost > 0, 0.1 * jnp.max(cost * sizes) / cost, 1)
    return jnp.minimum(jnp.maximum(sizes, jnp.minimum(telling, sizes.max())), width)


class Scaling(NamedTuple):
    """Units in which the variables, the objective's slope and every row's slope are about 1."""

    variables: Step
    objective: Float[Array, ""]
    rows: Float[Array, " rows"]
    clearance: Float[Array, " rows"]

    @classmethod
    def at(cls, point: Point, problem: FlatProblem, least_size: Step, bend: Array) -> "Scaling":
        """`bend` is the objective's curvature: the yardstick where its slope vanishes."""
        width = problem.upper - problem.lower
        variables = jnp.minimum(
            jnp.maximum(jnp.abs(point.x), least_size), jnp.where(width > 0, width, jnp.inf)
        )
        objective = jnp.maximum(jnp.linalg.norm(point.gradient * variables), 1e-3 * bend)
        slopes = jnp.linalg.norm(point.rows.jacobian * variables[None], axis=1)
        # A row that hardly moves must not look far away merely through rounding in its slope.
        rows = jnp.maximum(slopes, 1e-6 * jnp.abs(point.rows.value))
        # A row that is exactly met needs no room for rounding, and a bound may leave it none.
        needs_room = point.rows.strict & (slopes > 0) & (point.rows.value != 0)
        clearance = jnp.where(needs_room, 3 * feasibility_tolerance(), 0)
        return cls(
            variables,
            jnp.where(objective > 0, objective, 1),
            jnp.where(rows > 0, rows, 1),
            clearance,
        )

    def values(self, point: Point) -> Float[Array, " rows"]:
        return point.rows.value / self.rows + self.clearance

    def violation(self, point: Point) -> Float[Array, ""]:
        return jnp.maximum(self.values(point).max(), 0)


class Plan(NamedTuple):
    """A step, and the augmented Lagrangian that will judge it.

    Where no step within reach meets the linearised constraints, the plan is `restoring`: the
    objective drops out, as if the penalty were infinite.
    """

    scaling: Scaling
    step: Step
    multipliers: Float[Array, " rows"]
    penalty: Float[Array, ""]
    restoring: Bool[Array, ""]
    predicted: Float[Array, ""]

    @classmethod
    def blank(cls, point: Point) -> "Plan":
        rows, one = point.rows.value, jnp.ones(())
        scaling = Scaling(jnp.ones_like(point.x), one, jnp.ones_like(rows), rows)
        return cls(scaling, jnp.zeros_like(point.x), rows, one, jnp.array(False), 0 * one)

    def target(self, problem: FlatProblem, x: Step) -> Step:
        """Where the step leads; exactly onto a bound, if it reaches one.

        A long step that stops short only to leave a strict row its room tries the bound itself.
        """
        size, hair = self.scaling.variables, 4 * feasibility_tolerance()
        reach = self.step + jnp.where(
            jnp.abs(self.step) > 1e3 * hair, jnp.sign(self.step) * hair, 0
        )
        moved = jnp.where(reach <= (problem.lower - x) / size, problem.lower, x + size * self.step)
        return jnp.where(reach >= (problem.upper - x) / size, problem.upper, moved)

    def merit(self, point: Point) -> Float[Array, ""]:
        pull = jnp.maximum(self.multipliers + self.penalty * self.scaling.values(point), 0)
        cost = jnp.where(self.restoring, 0, point.objective / self.scaling.objective)
        return cost + jnp.sum(pull**2 - self.multipliers**2) / (2 * self.penalty)

    def weights(self, point: Point) -> Float[Array, " rows"]:
        """The multipliers in the user's units; when restoring, those of the violation alone."""
        violations = jnp.maximum(self.scaling.values(point), 0)
        scaled = jnp.where(self.restoring, violations, self.multipliers * self.scaling.objective)
        return scaled / self.scaling.rows

    def lagrangian_slope(self, point: Point, weights: Array) -> Step:
        return jnp.where(self.restoring, 0, point.gradient) + dot(weights, point.rows.jacobian)


def make_plan(
    point: Point,
    problem: FlatProblem,
    scaling: Scaling,
    known: Curvature,
    region: TrustRegion,
) -> Plan:
    size = scaling.variables
    curvature = known.lagrangian.matrix(size, scaling.objective, 1.0)
    typical = 1 + jnp.trace(curvature) / len(size)
    values = scaling.values(point)
    double = values.dtype == jnp.float64
    model = Subproblem(
        gradient=point.gradient * size / scaling.objective,
        curvature=curvature,
        values=values,
        jacobian=point.rows.jacobian * size[None] / scaling.rows[:, None],
        multipliers=jnp.zeros_like(values),
        penalty=typical * (1e3 if double else 1e2),
        lower=jnp.maximum((problem.lower - point.x) / size, -region.radius),
        upper=jnp.minimum((problem.upper - point.x) / size, region.radius),
    )
    violation, tolerance = scaling.violation(point), feasibility_tolerance()

    # The method of multipliers, on the model. A last sweep restores, if the others fall short.
    restoration = model._replace(
        gradient=jnp.zeros_like(size),
        curvature=known.violation.matrix(size, jnp.ones(()), 1e-3),
        penalty=jnp.ones(()),
    )

    def sweep(
        state: tuple[Subproblem, Step, Array, Array],
    ) -> tuple[Subproblem, Step, Array, Array]:
        current, step, _, count = state
        step = projected_gradient.solve(current, step)
        multipliers = jnp.maximum(current.pull(step), 0)
        gap = jnp.abs(multipliers - current.multipliers).max() / current.penalty
        done = (gap <= tolerance / 100) | (count == _SWEEPS)
        last = count == _SWEEPS - 1
        done |= last & ((gap <= 1e-3 * violation) | (violation <= tolerance))
        following = current._replace(
            multipliers=jnp.where(done | last, multipliers, _leap(current, step, multipliers)),
            penalty=current.penalty * (4 if double else 1.5),
        )
        following = jax.tree.map(lambda a, b: jnp.where(last & ~done, a, b), restoration, following)
        return following, jnp.where(last & ~done, 0, step), done, count + 1

    start = (model, jnp.zeros_like(size), jnp.array(False), jnp.array(0))
    solved, step, _, sweeps = jax.lax.while_loop(lambda state: ~state[2], sweep, start)
    restoring = sweeps > _SWEEPS
    judge = model._replace(multipliers=solved.multipliers, penalty=region.penalty * typical)
    judge = jax.tree.map(lambda a, b: jnp.where(restoring, a, b), restoration, judge)
    predicted = -judge.change(jnp.zeros_like(step), step)
    return Plan(scaling, step, judge.multipliers, judge.penalty, restoring, predicted)


def _leap(model: Subproblem, step: Step, multipliers: Array) -> Float[Array, " rows"]:
    """The updated multipliers, carried further if the update would not move the step.

    Where a row all but coincides with a bound or another row, the wrong one may hold the step, and
    each sweep hands over only a sliver of the load. So go on until that one is released.
    """
    rise = multipliers - model.multipliers
    push, slope = dot(rise, model.jacobian), model.slope(step)
    is_held = (step <= model.lower) | (step >= model.upper)
    until_released = jnp.concatenate([jnp.where(is_held, -slope / push, 0), -multipliers / rise])
    length = jnp.min(until_released, where=until_released > 0, initial=jnp.inf)
    size = jnp.abs(rise).max()
    creeps = (size < 1) & (jnp.abs(jnp.where(is_held, 0, push)).max() <= 1e-3 * size)
    return jnp.where(
        creeps & (length < jnp.inf), (multipliers + length * rise).clip(0), multipliers
    )
