"""The outer loop: evaluate a trial, judge it by the augmented Lagrangian, plan the next.

The loop has one call to the simulator, so the simulator is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from probjax.optimize import kkt
from probjax.optimize.curvature import Memory
from probjax.optimize.plan import Plan, Scaling, feasibility_tolerance, make_plan, start_sizes
from probjax.optimize.problem import Point, Problem
from probjax.optimize.rows import Calibration, Flat, calibration_drift
from probjax.optimize.softening import Softening
from probjax.optimize.solution import INFEASIBLE, MAX_STEPS, OPTIMAL, RUNNING, STALLED

# Where a start gives no hint (all NaN, or flat), these moves from it are tried, in its own size.
_PROBES = (0.5, -0.5, 2.0, -0.9, 10.0, -10.0, 100.0, -100.0)
_FIRST_RADIUS = 0.5
_LEAST_PENALTY = 3.0
_PATIENCE = 12


class State(NamedTuple):
    """`trial` is evaluated next.

    With `restart` it replaces `point` without being judged. With `polishing` it only aims to meet
    the constraints exactly. `radius` is that of the trust region, in scaled variables.
    `unsettling` is the latest step if it changed the outputs' spread much, and otherwise zero.
    """

    point: Point
    calibrations: list[Calibration]
    plan: Plan
    trial: Flat
    restart: Array
    polishing: Array
    memories: tuple[Memory, Memory]
    softening: Softening
    unsettling: Flat
    bend: Array
    radius: Array
    penalty: Array
    setbacks: Array
    futile: Array
    probes: Array
    steps: Array
    status: Array
    history: Array


def solve(problem: Problem, start: Flat, max_steps: int) -> State:
    state = init(problem, start, max_steps)
    return jax.lax.while_loop(
        lambda s: s.status == RUNNING, lambda s: step(problem, start, s), state
    )


def init(problem: Problem, start: Flat, max_steps: int) -> State:
    calibrations = problem.first_calibrations()
    point = problem.blank_point(start, calibrations)
    rows, zero = point.rows.value, jnp.zeros(())
    scaling = Scaling(jnp.ones_like(start), zero + 1, jnp.ones_like(rows), rows)
    memory = Memory.empty(start.size)
    return State(
        point=point,
        calibrations=calibrations,
        plan=Plan(scaling, jnp.zeros_like(start), rows, zero + 1, jnp.array(False), zero),
        trial=start,
        restart=jnp.array(True),
        polishing=jnp.array(False),
        memories=(memory, memory),
        softening=Softening.hard(),
        unsettling=jnp.zeros_like(start),
        bend=zero,
        radius=zero + _FIRST_RADIUS,
        penalty=zero + _LEAST_PENALTY,
        setbacks=jnp.array(0),
        futile=jnp.array(0),
        probes=jnp.array(0),
        steps=jnp.array(0),
        status=jnp.array(RUNNING, jnp.int32),
        history=jnp.full((max_steps, 2), jnp.nan),
    )


def step(problem: Problem, start: Flat, state: State) -> State:
    state, accepted = _judge(state, problem.evaluate(state.trial, state.calibrations))
    point = state.point
    sizes = start_sizes(problem, start, point.gradient)
    scaling = Scaling.at(point, problem, sizes / 10, state.bend)
    # While restoring, rows do not gain weight, or conflicting ones would take turns for ever.
    keep = state.plan.restoring & ~state.restart & (scaling.rows < state.plan.scaling.rows)
    scaling = scaling._replace(rows=jnp.where(keep, state.plan.scaling.rows, scaling.rows))
    plan = make_plan(point, problem, scaling, state.memories, state.radius, state.penalty)

    state, status, stationary = _verdict(problem, state, plan, accepted)
    polish = stationary & (accepted | ~state.polishing) & ~_turns_back(state, plan)
    plan = plan._replace(
        step=jnp.where(polish, kkt.step_onto_constraints(problem, point, plan), plan.step)
    )

    drift = calibration_drift(state.calibrations, point.calibrations)
    ending = (status != RUNNING) | stationary | ~point.is_finite
    recalibrate = drift > jnp.where(
        ending,
        jnp.where(problem.has_kinks | problem.scouting, 0.02, _precision(0.45)),
        jnp.log(2.0),
    )
    softening, next_stage = state.softening.advance(
        start.size,
        possible=problem.can_soften & point.is_finite,
        restoring=plan.restoring,
        stationary=stationary,
        # A verdict of infeasible that took a run of futile steps was reached in a kink.
        jammed=(status == STALLED) | ((status == INFEASIBLE) & (state.futile > 1)),
        ended=status != RUNNING,
    )
    recalibrate |= next_stage
    is_flat = jnp.all((point.rows.jacobian == 0) | (point.rows.value <= 0)[:, None])
    no_hint = ~point.is_finite | ((status == INFEASIBLE) & is_flat)
    probe = no_hint & ~recalibrate & (state.probes < len(_PROBES))
    status = jnp.where(no_hint, INFEASIBLE, status)
    status = jnp.where(
        (status == OPTIMAL) & problem.is_relaxed(state.calibrations), STALLED, status
    )
    # A verdict on a share of the samples only starts the search on all of them.
    is_partial = (jnp.array([each.spread.share for each in state.calibrations]) < 1).any()
    widen = is_partial & (status != RUNNING) & ~(recalibrate | probe)
    recalibrate |= widen
    status = jnp.where(recalibrate | probe, RUNNING, status)
    out_of_steps = (status == RUNNING) & (state.steps + 1 >= len(state.history))

    elsewhere = start + jnp.array(_PROBES)[jnp.minimum(state.probes, len(_PROBES) - 1)] * sizes
    trial = jnp.where(
        recalibrate, point.x, jnp.where(probe, elsewhere, plan.target(problem, point.x))
    )
    calibrations = _select(recalibrate, point.calibrations, state.calibrations)
    calibrations = [
        each._replace(
            spread=each.spread._replace(
                softness=softening.softness, share=jnp.where(widen, 1, each.spread.share)
            )
        )
        for each in _select(probe, problem.first_calibrations(), calibrations)
    ]
    least_radius = jnp.select(
        [probe, next_stage | widen, recalibrate], [_FIRST_RADIUS, 0.02, 1e-3], 0
    )
    progress = jnp.stack([point.objective, point.rows.reported.max().clip(0)])
    # Steps across a kink have taught a curvature without bound, which the soft problem lacks.
    forget = next_stage & (state.softening.stage == 0)
    return state._replace(
        memories=_select(forget, (Memory.empty(start.size),) * 2, state.memories),
        penalty=jnp.where(forget, _LEAST_PENALTY, state.penalty),
        calibrations=calibrations,
        softening=softening,
        futile=jnp.where(next_stage | widen, 0, state.futile),
        setbacks=jnp.where(widen, 0, state.setbacks),
        plan=plan,
        unsettling=jnp.where((drift > jnp.log(2.0)) | state.restart, state.unsettling, 0),
        trial=jnp.clip(trial, problem.lower, problem.upper),
        restart=recalibrate | probe,
        polishing=polish,
        radius=jnp.maximum(state.radius, least_radius),
        probes=state.probes + probe,
        steps=state.steps + 1,
        status=jnp.where(out_of_steps, MAX_STEPS, status).astype(jnp.int32),
        history=state.history.at[state.steps].set(progress),
    )


def _judge(state: State, trial: Point) -> tuple[State, Array]:
    """Take the trial or not, and learn from it either way."""
    old, plan = state.point, state.plan
    scaling, informative = plan.scaling, trial.is_finite & ~state.restart
    before, after = scaling.violation(old), scaling.violation(trial)
    size = jnp.where(plan.restoring, before, 1 + jnp.abs(old.objective) / scaling.objective)
    rounding = _precision(0.85) * size
    agreement = (plan.merit(old) - plan.merit(trial) + rounding) / (plan.predicted + rounding)
    closer = kkt.distance(trial, plan) < kkt.distance(old, plan)
    accepted = state.restart | (informative & jnp.where(state.polishing, closer, agreement > 0.01))

    length = jnp.abs(plan.step).max()
    grown = jnp.where(agreement > 0.5, jnp.maximum(state.radius, 2.5 * length), state.radius)
    radius = jnp.where(accepted, jnp.minimum(grown, 1e3), 0.35 * length)
    radius = jnp.where(_turns_back(state, plan), jnp.minimum(radius, 0.5 * length), radius)
    judged = ~(state.restart | state.polishing)
    no_closer = (after > 0.9 * before) & (before > feasibility_tolerance())
    penalty = jnp.clip(state.penalty * jnp.where(no_closer, 2, 0.7), _LEAST_PENALTY, 1e6)

    move, weights = trial.x - old.x, plan.weights(old)
    change = plan.lagrangian_slope(trial, weights) - plan.lagrangian_slope(old, weights)
    # A step that ran into a wall says nothing of the curvature before the wall.
    learns = informative & judged & (length > 0) & (agreement > -1e3)
    bend = jnp.linalg.norm((trial.gradient - old.gradient) * scaling.variables) / jnp.linalg.norm(
        plan.step
    )
    return state._replace(
        point=_select(accepted, trial, old),
        memories=(
            state.memories[0].add(move, change, learns & ~plan.restoring),
            state.memories[1].add(move, change, learns & plan.restoring),
        ),
        unsettling=jnp.where(accepted & ~state.restart, plan.step, state.unsettling),
        bend=jnp.where(learns & accepted, bend, state.bend),
        radius=jnp.where(judged, radius, state.radius),
        penalty=jnp.where(judged & accepted & ~plan.restoring, penalty, state.penalty),
    ), accepted


def _turns_back(state: State, plan: Plan) -> Array:
    """Two points may each look the better one in the other's units, and take turns for ever."""
    return jnp.sum(plan.step * state.unsettling) < 0


def _verdict(
    problem: Problem, state: State, plan: Plan, accepted: Array
) -> tuple[State, Array, Array]:
    """The state with its counters moved on, the status, and whether the point is stationary."""
    point, tolerance = state.point, feasibility_tolerance()
    stationarity = kkt.relative_stationarity(problem, point, plan)
    stuck = jnp.abs(plan.step).max() < _precision(0.85)

    # A sampled gradient is only so precise, and may have no exact zero. So each failed step near
    # the optimum doubles the tolerance, up to a few times the gradient's sampling error.
    tight = jnp.maximum(_precision(0.5), 0.1 * point.noise * (problem.has_kinks | problem.scouting))
    loose = jnp.clip(5 * point.noise, _precision(0.25), 0.2)
    setbacks = state.setbacks + (~accepted & ~plan.restoring & (stationarity <= loose))
    allowed = jnp.where(stuck, loose, jnp.minimum(tight * 2.0**setbacks, loose))
    stationary = ~plan.restoring & (stationarity <= allowed)

    # The least violation shows as a vanishing slope or, in a kink, as a run of futile steps.
    merit = plan.merit(point)
    futile = jnp.where(plan.restoring & (plan.predicted <= 1e-5 * merit), state.futile + 1, 0)
    is_least = kkt.reachable_decrease(problem, point, plan) <= 1e-7 * merit
    hopeless = plan.restoring & (is_least | stuck | (futile >= _PATIENCE))
    status = jnp.select(
        [
            stationary & (kkt.distance(point, plan) <= tolerance),
            hopeless & (plan.scaling.violation(point) > 100 * tolerance),
            hopeless | stuck,
        ],
        [OPTIMAL, INFEASIBLE, STALLED],
        RUNNING,
    )
    return state._replace(setbacks=setbacks, futile=futile), status, stationary


def _precision(power: float) -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** power


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
