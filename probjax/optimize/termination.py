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
    tight = jnp.maximum(precision(0.5), 0.1 * point.noise * problem.is_rough)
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


def gives_no_hint(point: Point, status: Array) -> Bool[Array, ""]:
    """Whether all is NaN at this point, or all that is violated is flat."""
    is_flat = jnp.all((point.rows.jacobian == 0) | (point.rows.value <= 0)[:, None])
    return ~point.is_finite | ((status == INFEASIBLE) & is_flat)
