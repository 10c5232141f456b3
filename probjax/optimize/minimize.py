"""`minimize`: the cheapest decision that meets its constraints."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from probjax.arrays import concrete, float_tree, floats
from probjax.compiling import compiled
from probjax.errors import InputError
from probjax.estimators.draws import Draws
from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.probability import DEFAULT_SAMPLES, chosen
from probjax.estimators.traced_event import TracedEvent
from probjax.optimize import kkt, restarts, sensitivity
from probjax.optimize.constraints import ChanceConstraint, Constraint
from probjax.optimize.flat_problem import FlatProblem, flat_bounds
from probjax.optimize.rows import Chance, Flat
from probjax.optimize.search import Search
from probjax.optimize.solution import OPTIMAL, Solution, Status

Constraints = ChanceConstraint | Constraint | Sequence[ChanceConstraint | Constraint]

# A kernel estimate of a tail needs at least this many samples in it; the default aims for more.
_LEAST_IN_TAIL, _DEFAULT_IN_TAIL, _MOST_BY_DEFAULT = 5, 200, 2**22
# A few outputs that are simulated once cost so little that the default takes more of them.
_CHEAP_WIDTH, _SAMPLES_IF_CHEAP = 16, 2**18
_SCOUT_SAMPLES, _SCOUT_LEVEL = 4096, 0.99


def minimize(
    objective: Callable[[PyTree], Any],
    x0: PyTree,
    constraints: Constraints = (),
    *,
    key: PRNGKeyArray | None = None,
    bounds: tuple[Any, Any] | None = None,
    estimator: Estimator | None = None,
    max_steps: int = 1000,
    mesh: Mesh | None = None,
) -> Solution:
    """Minimise `objective(x)` under chance constraints, ordinary constraints and bounds.

    The search is local, scales itself, and needs no feasible start. It runs under `jit` and `vmap`.
    The solution's `x`, `objective` and `multipliers` are differentiable in the level, the bounds
    and all that the functions close over; without success their derivatives are NaN.

    Args:
        objective: A smooth JAX function of the decision.
        x0: The start: any pytree. Its numbers are the variables.
        constraints: A `ChanceConstraint`, a `Constraint`, or a list of them.
        key: A JAX random key, for the samples of the chance constraints.
        bounds: `(lower, upper)`. Each is None, a number, or shaped like `x0`.
        estimator: The default is `MarginKDE` on 65,536 Sobol points, and more at a high level,
            or where the decision only moves a few limits.
        max_steps: The most evaluations of the constraints.
        mesh: Devices to share the samples among.
    """
    listed = checked_constraints(constraints)
    if not isinstance(max_steps, int) or max_steps < 1:
        raise InputError(f"max_steps is {max_steps!r}. Give a whole number, 1 or more.")
    x0 = as_decision(x0)
    by_default, estimator = estimator is None, _estimator_for(listed, estimator)
    return _minimize(
        objective, x0, listed, flat_bounds(x0, bounds), estimator, by_default, key, max_steps, mesh
    )


def checked_constraints(constraints: Constraints) -> list[ChanceConstraint | Constraint]:
    listed = list(constraints) if isinstance(constraints, Sequence) else [constraints]
    for each in listed:
        if not isinstance(each, ChanceConstraint | Constraint):
            remedy = (
                "ChanceConstraint(event, level)"
                if isinstance(each, Event)
                else "Constraint(function, upper=0)"
            )
            raise InputError(f"A {type(each).__name__} is not a constraint. Wrap it: {remedy}.")
    return listed


def as_decision(x0: PyTree) -> PyTree:
    """A start with integer arrays is meant as floats too."""
    x0 = jax.tree.map(lambda leaf: floats(leaf) if eqx.is_array(leaf) else leaf, float_tree(x0))
    known = concrete(
        jnp.concatenate(
            [jnp.zeros(0), *(leaf.ravel() for leaf in jax.tree.leaves(x0) if eqx.is_array(leaf))]
        )
    )
    if known is not None and not (abs(known) < float("inf")).all():
        raise InputError(
            "The start holds NaN or infinity. Give finite numbers; it need not be feasible."
        )
    return x0


def _estimator_for(
    constraints: list[ChanceConstraint | Constraint], estimator: Estimator | None
) -> Estimator:
    levels = [concrete(each.level) for each in constraints if isinstance(each, ChanceConstraint)]
    tail = min((float(min(level, 1 - level)) for level in levels if level is not None), default=0.5)
    enough = 2 ** int(_DEFAULT_IN_TAIL / tail).bit_length()
    estimator = chosen(estimator, min(max(DEFAULT_SAMPLES, enough), _MOST_BY_DEFAULT))
    check_resolution(estimator, tail)
    return estimator


def check_resolution(estimator: Estimator, level: float) -> None:
    tail = min(level, 1 - level)
    if estimator.has_kernel and estimator.samples * tail < _LEAST_IN_TAIL:
        raise InputError(
            f"{estimator.samples} samples cannot resolve a tail of {tail:.3g}. Take about "
            f"{_DEFAULT_IN_TAIL / tail:.0f}, or use estimator=SphericRadial(4096)."
        )


@compiled(quick_compile=True)
def _minimize(
    objective: Callable[[PyTree], Any],
    x0: PyTree,
    constraints: list[ChanceConstraint | Constraint],
    bounds: tuple[Flat, Flat],
    estimator: Estimator,
    by_default: bool,
    key: PRNGKeyArray | None,
    max_steps: int,
    mesh: Mesh | None,
) -> Solution:
    def estimator_for(event: TracedEvent) -> Estimator:
        few = event.width <= _CHEAP_WIDTH or (
            event.over_time == "extremes" and event.simulate.shape[1] <= _CHEAP_WIDTH // 2
        )
        cheap = by_default and few and not event.simulate.uses_decision
        return chosen(None, max(estimator.samples, _SAMPLES_IF_CHEAP)) if cheap else estimator

    problem, start = FlatProblem.of(objective, x0, constraints, bounds, estimator_for, key, mesh)
    flat, multipliers, search = _optimum(problem, start, max_steps)
    return Solution(
        x=problem.unflatten(flat),
        objective=problem.objective(flat),
        status=Status(search.status),
        multipliers=problem.multipliers(multipliers),
        kkt=kkt.residuals(problem, search.point, _weights(search)),
        steps=search.log.steps,
        history=search.log.history,
    )


@eqx.filter_custom_jvp
def _optimum(problem: FlatProblem, start: Flat, max_steps: int) -> tuple[Flat, Array, Search]:
    search = _solve(problem, start, max_steps)
    return search.point.x, kkt.reported_multipliers(search.point, _weights(search)), search


@_optimum.def_jvp
def _optimum_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem = primals[0]
    flat, multipliers, search = result = _optimum(*primals)
    unmoved = jax.tree.map(lambda _: None, search)
    if not jax.tree.leaves(tangents[0]):
        return result, (None, None, unmoved)
    point = search.point._replace(x=flat)
    moves = sensitivity.tangents(
        problem, tangents[0], point, multipliers, search.plan.scaling.variables
    )
    any_change = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[0]))
    spoilt = jnp.where(search.status == OPTIMAL, 0, jnp.nan) * any_change
    return result, (moves[0] + spoilt, moves[1] + spoilt, unmoved)


def _solve(problem: FlatProblem, start: Flat, max_steps: int) -> Search:
    x = problem.unflatten(start)
    problem = problem.with_chances(lambda chance: _prepared(chance, x))
    if all(chance.scout is None for chance in problem.chances):
        return restarts.solve(problem, start, max_steps)

    def stage(start: Flat, scouting: Array) -> tuple[Flat, Search]:
        staged = dataclasses.replace(problem, scouting=scouting)
        search = restarts.solve(staged, start, max_steps)
        return search.point.x, search

    _, searches = jax.lax.scan(stage, start, jnp.array([True, False]))
    return jax.tree.map(lambda stages: stages[-1], searches)


def _prepared(chance: Chance, x: PyTree) -> Chance:
    draws = chance.estimator.prepare(dataclasses.replace(chance.draws, searching=True), x)
    if chance.estimator.has_quantile:
        return Chance(draws, chance.estimator, chance.level)
    # Other estimators are flat far from the limits, so the margin's quantile leads the way.
    if draws.limits_only:
        leading = draws.first(_SCOUT_SAMPLES)
    else:
        leading = Draws.of(draws.event, draws.points.key, _SCOUT_SAMPLES, extremes=draws.extremes)
        leading = dataclasses.replace(leading, searching=True).for_many_decisions(x)
    level = jnp.clip(chance.level, 1 - _SCOUT_LEVEL, _SCOUT_LEVEL)
    scout = Chance(leading, MarginKDE(leading.blocks.count), level)
    return Chance(draws, chance.estimator, chance.level, scout)


def _weights(search: Search) -> Array:
    return jnp.where(search.plan.restoring, 0, search.plan.weights(search.point))
