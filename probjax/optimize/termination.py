"""When a search has ended, and how."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from probjax.optimize import kkt
from probjax.optimize.flat_problem import FlatProblem, Point
from probjax.optimize.plan import Plan, feasibility_tolerance, precision
from probjax.optimize.solution import INFEASIBLE, OPTIMAL, RUNNING, STALLED

# More would prove infeasibility in a kink more surely, at a simulation each.
_MOST_FUTILE_STEPS = 12
# Each halving of the first tolerance costs a failed step or more.
_LEAST_STAKE = 0.01
# Times the start, or 1. An optimum further out is taken for none; beyond it, squares overflow.
_BEYOND_MEASURE = 1e15


class Patience(NamedTuple):
    """Counts of steps that led nowhere.

    Attributes:
        setbacks: Rejected steps close to an optimum.
        futile: Steps in a row that could hardly lower the violation.
    """

    setbacks: Int[Array, ""]
    futile: Int[Array, ""]

    @classmethod
    def full(cls) -> "Patience":
        return cls(jnp.array(0), jnp.array(0))


class Verdict(NamedTuple):
    status: Int[Array, ""]
    is_stationary: Bool[Array, ""]
    patience: Patience

    @property
    def has_ended(self) -> Bool[Array, ""]:
        return self.status != RUNNING

    @property
    def is_jammed(self) -> Bool[Array, ""]:
        """A verdict of infeasible that took a run of futile steps was reached in a kink."""
        return (self.status == STALLED) | ((self.status == INFEASIBLE) & (self.patience.futile > 1))


def verdict(
    problem: FlatProblem, point: Point, plan: Plan, patience: Patience, accepted: Array
) -> Verdict:
    tolerance = feasibility_tolerance()
    stationarity = kkt.relative_stationarity(problem, point, plan)
    stuck = jnp.abs(plan.step).max() < precision(0.85)

    # A sampled gradient is only so precise, and may have no exact zero. So each failed step near
    # the optimum doubles the tolerance, up to a few times the gradient's sampling error.
    rough = 0.1 * point.noise * problem.is_rough
    if problem.is_thorough:
        # What is at stake is the price of a standard deviation, which may be far below the slope.
        price = jnp.sum(jnp.where(problem.sampled_rows, plan.weights(point), 0))
        rough *= jnp.clip(price / plan.scaling.objective, _LEAST_STAKE, 1)
    tight = jnp.maximum(precision(0.5), rough)
    loose = jnp.clip(5 * point.noise, precision(0.25), 0.2)
    setbacks = patience.setbacks + (~accepted & ~plan.restoring & (stationarity <= loose))
    allowed = jnp.where(stuck, loose, jnp.minimum(tight * 2.0**setbacks, loose))
    stationary = ~plan.restoring & (stationarity <= allowed)

    # The least violation shows as a vanishing slope or, in a kink, as a run of futile steps.
    merit = plan.merit(point)
    futile = jnp.where(plan.restoring & (plan.predicted <= 1e-5 * merit), patience.futile + 1, 0)
    is_least = kkt.reachable_decrease(problem, point, plan) <= 1e-7 * merit
    hopeless = plan.restoring & (is_least | stuck | (futile >= _MOST_FUTILE_STEPS))
    status = jnp.select(
        [
            stationary & (kkt.distance(point, plan) <= tolerance),
            hopeless & (plan.scaling.violation(point) > 100 * tolerance),
            hopeless | stuck,
        ],
        [OPTIMAL, INFEASIBLE, STALLED],
        RUNNING,
    )
    return Verdict(status, stationary, Patience(setbacks, futile))


def runs_away(
    problem: FlatProblem, start: Array, point: Point, plan: Plan, trial: Point
) -> Bool[Array, ""]:
    """Whether a feasible search has outgrown all measure, or has met an objective of -inf."""
    is_free = jnp.isinf(problem.upper - problem.lower)
    is_far = jnp.any(is_free & (jnp.abs(point.x) > _BEYOND_MEASURE * jnp.abs(start).max().clip(1)))
    gains_outwards = jnp.sum(point.gradient * point.x) < 0
    nears_overflow = point.objective < -(float(jnp.finfo(point.x.dtype).max) ** 0.4)
    # Long steps along a curved constraint stay a little outside it.
    is_feasible = point.is_finite & ~plan.restoring & (plan.scaling.violation(point) <= 0.01)
    meets_infinity = (trial.objective == -jnp.inf) & (trial.rows.value <= 0).all()
    return (is_feasible & ((is_far & gains_outwards) | nears_overflow)) | meets_infinity


def gives_no_hint(point: Point, status: Array) -> Bool[Array, ""]:
    """Whether all is NaN at this point, or all that is violated is flat."""
    is_flat = jnp.all((point.rows.jacobian == 0) | (point.rows.value <= 0)[:, None])
    return ~point.is_finite | ((status == INFEASIBLE) & is_flat)
