"""One local search: evaluate a trial, judge it by the augmented Lagrangian, plan the next.

The loop has one call to the simulator, so the simulator is compiled once.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from probjax.optimize import kkt, termination
from probjax.optimize.curvature import Curvature
from probjax.optimize.flat_problem import FlatProblem, Point
from probjax.optimize.plan import (
    Plan,
    Scaling,
    feasibility_tolerance,
    make_plan,
    precision,
    start_sizes,
)
from probjax.optimize.rows import Flat, calibration_drift
from probjax.optimize.search import Log, Search, Trial, select
from probjax.optimize.softening import Softening
from probjax.optimize.solution import INFEASIBLE, MAX_STEPS, OPTIMAL, RUNNING, STALLED, UNBOUNDED
from probjax.optimize.termination import Patience, Verdict
from probjax.optimize.trust_region import LEAST_PENALTY, TrustRegion

# A trial is taken if it gains this share of the predicted decrease. One that loses the second
# times as much ran into a wall, and says nothing of the curvature before the wall.
_LEAST_AGREEMENT, _WALL = 0.01, 1e3
# Each recalibration costs an evaluation. So on the way the outputs' spread may drift by a factor
# of 2, and at the end by as much as is lost in a rough gradient anyway.
_DRIFT_ON_THE_WAY, _DRIFT_IF_ROUGH = math.log(2), 0.02
# The radius may have shrunk to nothing on the old problem, and must leave room on a changed one.
_RADIUS_IF_RECALIBRATED, _RADIUS_IN_NEW_STAGE = 1e-3, 0.02


def init(problem: FlatProblem, x: Flat, log: Log) -> Search:
    calibrations = problem.first_calibrations()
    point = problem.blank_point(x, calibrations)
    return Search(
        point=point,
        plan=Plan.blank(point),
        trial=Trial(x, calibrations, restarts=jnp.array(True), polishes=jnp.array(False)),
        region=TrustRegion.first(x.size),
        curvature=Curvature.unknown(x.size),
        softening=Softening.hard(),
        patience=Patience.full(),
        log=log,
        status=jnp.array(RUNNING, jnp.int32),
    )


def step(problem: FlatProblem, start: Flat, search: Search) -> Search:
    """`start` is the user's, which tells how large the variables are."""
    evaluated = problem.evaluate(search.trial.x, search.trial.calibrations)
    search, accepted = _judge(search, evaluated)
    point, plan = search.point, _plan(problem, start, search)
    verdict = termination.verdict(problem, point, plan, search.patience, accepted)

    polishes = verdict.is_stationary & (accepted | ~search.trial.polishes)
    polishes &= ~search.region.turns_back(plan.step)
    plan = plan._replace(
        step=jnp.where(polishes, kkt.step_onto_constraints(problem, point, plan), plan.step)
    )
    search = _follow(problem, search._replace(plan=plan), verdict, polishes)

    log = search.log.add(point)
    runs_away = termination.runs_away(problem, start, search.point, plan, evaluated)
    status = jnp.where((search.status == RUNNING) & log.is_full, MAX_STEPS, search.status)
    status = jnp.where(runs_away, UNBOUNDED, status)
    return search._replace(log=log, status=status.astype(jnp.int32))


def _judge(search: Search, new: Point) -> tuple[Search, Array]:
    """Take the evaluated trial or not, and learn from it either way."""
    old, plan, trial, region = search.point, search.plan, search.trial, search.region
    before, after = plan.scaling.violation(old), plan.scaling.violation(new)
    size = jnp.where(plan.restoring, before, 1 + jnp.abs(old.objective) / plan.scaling.objective)
    rounding = precision(0.85) * size
    agreement = (plan.merit(old) - plan.merit(new) + rounding) / (plan.predicted + rounding)
    is_closer = kkt.distance(new, plan) < kkt.distance(old, plan)
    is_better = jnp.where(trial.polishes, is_closer, agreement > _LEAST_AGREEMENT)
    accepted = trial.restarts | (new.is_finite & is_better)

    tests_the_plan = ~(trial.restarts | trial.polishes)
    still_violated = (after > 0.9 * before) & (before > feasibility_tolerance())
    region = TrustRegion(
        jnp.where(
            tests_the_plan, region.radius_after(plan.step, accepted, agreement), region.radius
        ),
        jnp.where(
            tests_the_plan & accepted & ~plan.restoring,
            region.penalty_after(still_violated),
            region.penalty,
        ),
        jnp.where(accepted & ~trial.restarts, plan.step, region.rescaling_step),
    )

    learns = tests_the_plan & new.is_finite & (plan.step != 0).any() & (agreement > -_WALL)
    weights = plan.weights(old)
    change = plan.lagrangian_slope(new, weights) - plan.lagrangian_slope(old, weights)
    bend = jnp.linalg.norm((new.gradient - old.gradient) * plan.scaling.variables)
    known = search.curvature
    curvature = Curvature(
        known.lagrangian.add(new.x - old.x, change, learns & ~plan.restoring),
        known.violation.add(new.x - old.x, change, learns & plan.restoring),
        jnp.where(learns & accepted, bend / jnp.linalg.norm(plan.step), known.objective),
    )
    point = select(accepted, new, old)
    return search._replace(point=point, region=region, curvature=curvature), accepted


def _plan(problem: FlatProblem, start: Flat, search: Search) -> Plan:
    point, earlier = search.point, search.plan.scaling
    least_sizes = start_sizes(problem, start, point.gradient) / 10
    scaling = Scaling.at(point, problem, least_sizes, search.curvature.objective)
    # While restoring, rows do not gain weight, or conflicting ones would take turns for ever.
    keep = search.plan.restoring & ~search.trial.restarts & (scaling.rows < earlier.rows)
    scaling = scaling._replace(rows=jnp.where(keep, earlier.rows, scaling.rows))
    return make_plan(point, problem, scaling, search.curvature, search.region)


def _follow(problem: FlatProblem, search: Search, verdict: Verdict, polishes: Array) -> Search:
    """Set the next trial: the plan's step, or the same point again if the problem has changed.

    It changes when the calibration is out of date, when the softness moves on a stage, and when a
    search on a share of the samples has ended. A verdict on the old problem is then void.
    """
    point, plan, held = search.point, search.plan, search.trial.calibrations
    drift = calibration_drift(held, point.calibrations)
    is_ending = verdict.has_ended | verdict.is_stationary | ~point.is_finite
    last_drift = jnp.where(problem.is_rough, _DRIFT_IF_ROUGH, precision(0.45))
    is_stale = drift > jnp.where(is_ending, last_drift, _DRIFT_ON_THE_WAY)
    softening, softens = search.softening.advance(
        point.x.size, problem.can_soften & point.is_finite, plan.restoring, verdict
    )
    no_hint = termination.gives_no_hint(point, verdict.status)
    is_partial = (jnp.array([each.aim.share for each in held]) < 1).any()
    takes_all = is_partial & verdict.has_ended & ~(is_stale | softens | no_hint)
    restarts = is_stale | softens | takes_all

    calibrations = [
        each.with_aim(softness=softening.softness, share=jnp.where(takes_all, 1, each.aim.share))
        for each in select(restarts, point.calibrations, held)
    ]
    x = problem.within_bounds(jnp.where(restarts, point.x, plan.target(problem, point.x)))
    status = jnp.select(
        [restarts, no_hint, (verdict.status == OPTIMAL) & problem.is_relaxed(held)],
        [RUNNING, INFEASIBLE, STALLED],
        verdict.status,
    )

    # Steps across a kink have taught a curvature without bound, which the soft problem lacks.
    forgets = softens & (search.softening.stage == 0)
    least_radius = jnp.select(
        [softens | takes_all, restarts], [_RADIUS_IN_NEW_STAGE, _RADIUS_IF_RECALIBRATED], 0
    )
    was_rescaled = (drift > _DRIFT_ON_THE_WAY) | search.trial.restarts
    return search._replace(
        trial=Trial(x, calibrations, restarts, polishes),
        region=TrustRegion(
            jnp.maximum(search.region.radius, least_radius),
            jnp.where(forgets, LEAST_PENALTY, search.region.penalty),
            jnp.where(was_rescaled, search.region.rescaling_step, 0),
        ),
        curvature=select(forgets, search.curvature.forgotten(), search.curvature),
        softening=softening,
        patience=Patience(
            jnp.where(takes_all, 0, verdict.patience.setbacks),
            jnp.where(softens | takes_all, 0, verdict.patience.futile),
        ),
        status=status,
    )
