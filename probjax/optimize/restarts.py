"""Searching again, where one search settles nothing.

A start may give no hint at all, and then others are probed. And a point where all slopes vanish
may be a saddle or a maximum, of the objective or of the violation. So the search is nudged off it,
one way and then the other, and the point stands only if neither leads anywhere better.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from probjax.optimize import augmented_lagrangian, kkt
from probjax.optimize.flat_problem import FlatProblem
from probjax.optimize.plan import feasibility_tolerance, precision, start_sizes
from probjax.optimize.rows import Flat
from probjax.optimize.search import Log, Search, select
from probjax.optimize.solution import INFEASIBLE, OPTIMAL, RUNNING, STALLED, UNBOUNDED
from probjax.optimize.termination import gives_no_hint

# Where a start gives no hint, these moves from it are tried, in its own size.
_PROBES = (0.0, 0.5, -0.5, 2.0, -0.9, 10.0, -10.0, 100.0, -100.0)
# In the variables' sizes. A longer nudge leaves flatter saddles, and takes longer to return from.
# A search that has come back to within the second has found nothing new.
_NUDGE, _RETURNED = 0.03, 0.001
# A later round starts close to its optimum.
_WARM_RADIUS = 0.05


class _Attempts(NamedTuple):
    best: Search
    probes: Int[Array, ""]
    nudges: Int[Array, ""]


def blank(problem: FlatProblem, start: Flat, max_steps: int) -> Search:
    return augmented_lagrangian.init(problem, start, Log.empty(max_steps))


def solve(problem: FlatProblem, start: Flat, earlier: Search) -> Search:
    """Go on from an `earlier` search, which may be `blank`. `start` is the user's."""
    # Unlike in every entry, so that it lies on no plane of symmetry.
    direction = np.random.default_rng(0).uniform(0.3, 1, start.size) * (-1) ** np.arange(start.size)
    origin = jnp.where(earlier.status == UNBOUNDED, start, earlier.point.x)

    def needs_probe(attempts: _Attempts) -> Bool[Array, ""]:
        best = attempts.best
        is_lost = gives_no_hint(best.point, best.status) & (attempts.probes < len(_PROBES))
        return (best.status == RUNNING) | is_lost

    def goes_on(attempts: _Attempts) -> Bool[Array, ""]:
        needs_nudge = (attempts.nudges < 2) & _may_be_a_saddle(problem, attempts.best)
        return (needs_probe(attempts) | needs_nudge) & ~attempts.best.log.is_full

    def attempt(attempts: _Attempts) -> _Attempts:
        best, probes, nudges = attempts
        is_probe, size = needs_probe(attempts), best.plan.scaling.variables
        sizes = start_sizes(problem, start, best.point.gradient)
        probe = origin + jnp.array(_PROBES)[jnp.minimum(probes, len(_PROBES) - 1)] * sizes
        nudge = jnp.where(nudges == 0, _NUDGE, -_NUDGE) * direction * jnp.maximum(size, sizes)
        x = problem.within_bounds(jnp.where(is_probe, probe, best.point.x + nudge))
        search = augmented_lagrangian.init(problem, x, best.log)
        search = select((probes == 0) & (earlier.status == OPTIMAL), _warm(search, earlier), search)
        radius = jnp.where(is_probe, search.region.radius, _NUDGE)

        def is_running(state: tuple[Search, Array]) -> Bool[Array, ""]:
            is_back = jnp.all(jnp.abs(state[0].point.x - best.point.x) <= _RETURNED * size)
            return (state[0].status == RUNNING) & (is_probe | ~is_back | (state[1] == 0))

        def step(state: tuple[Search, Array]) -> tuple[Search, Array]:
            search = augmented_lagrangian.step(problem, start, state[0])
            return search, jnp.where(state[1] == 0, search.plan.scaling.objective, state[1])

        search = search._replace(region=search.region._replace(radius=radius))
        found, first_slope = jax.lax.while_loop(is_running, step, (search, jnp.zeros(())))
        is_flat = _is_flat_minimum(problem, best, first_slope)
        best = best._replace(status=jnp.where(is_flat, OPTIMAL, best.status))
        is_new = is_probe | _is_better(found, best)
        return _Attempts(
            select(is_new, found, best._replace(log=best.log.held_until(found.log.steps))),
            probes + is_probe,
            jnp.where(is_new, 0, nudges + 1),
        )

    first = _Attempts(earlier._replace(status=jnp.int32(RUNNING)), jnp.array(0), jnp.array(0))
    return jax.lax.while_loop(goes_on, attempt, first).best


def _warm(search: Search, earlier: Search) -> Search:
    """With what an earlier search learnt of a problem that has hardly changed."""
    calibrations = [
        old.calibration._replace(
            aim=old.calibration.aim._replace(level=new.aim.level), landing=new.landing
        )
        for old, new in zip(earlier.point.readings, search.trial.calibrations, strict=True)
    ]
    return search._replace(
        trial=search.trial._replace(calibrations=calibrations),
        region=search.region._replace(radius=jnp.zeros(()) + _WARM_RADIUS),
        curvature=earlier.curvature,
        softening=earlier.softening,
    )


def _may_be_a_saddle(problem: FlatProblem, search: Search) -> Bool[Array, ""]:
    """Where samples hold the point, their noise is nudge enough, and each step is dear."""
    point, plan = search.point, search.plan
    weights = plan.weights(point)
    slope = plan.lagrangian_slope(point, weights)
    is_cornered = jnp.logical_or(*kkt.held_by_bounds(problem, point.x, slope)) & (slope != 0)
    has_settled = (search.status == OPTIMAL) | (search.status == INFEASIBLE)
    has_settled |= search.status == STALLED
    is_exact = ~jnp.any(problem.sampled_rows & (weights > 0))
    return has_settled & is_exact & ~is_cornered.all() & ~gives_no_hint(point, search.status)


def _is_better(new: Search, old: Search) -> Bool[Array, ""]:
    """An optimum beats any other ending. Between like endings, only a clear gain counts."""
    scaling, cost = old.plan.scaling, old.point.objective
    moved = jnp.abs((new.point.x - old.point.x) / scaling.variables).max() > _RETURNED
    noise = precision(0.4) * scaling.objective + precision(0.75) * jnp.abs(cost)
    is_cheaper = moved & (new.point.objective < cost - noise)
    is_feasible = (new.status != INFEASIBLE) & (new.status != RUNNING) & new.point.is_finite
    is_feasible &= new.plan.scaling.violation(new.point) <= precision(0.4)
    return (new.status == UNBOUNDED) | jnp.where(
        old.status == OPTIMAL,
        is_feasible & is_cheaper,
        (new.status == OPTIMAL) | (is_feasible & (old.status == INFEASIBLE)),
    )


def _is_flat_minimum(problem: FlatProblem, search: Search, slope_nearby: Array) -> Bool[Array, ""]:
    """At the bottom of x⁴ neither slope nor curvature is left to judge stationarity by."""
    point, plan = search.point, search.plan
    slope = kkt.projected_slope(problem, point, plan.weights(point)) * plan.scaling.variables
    is_feasible = ~plan.restoring & (plan.scaling.violation(point) <= feasibility_tolerance())
    is_feasible &= point.is_finite & ~problem.is_relaxed(point.calibrations)
    has_vanished = jnp.linalg.norm(slope) <= precision(0.4) * slope_nearby
    return (search.status == STALLED) & is_feasible & has_vanished
