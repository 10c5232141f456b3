"""`minimize`: the cheapest decision that meets its constraints."""

import dataclasses
import warnings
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
from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.estimators.probability import chosen
from probjax.estimators.quantile import LEAST_IN_TAIL
from probjax.estimators.traced_event import TracedEvent
from probjax.estimators.verification import FRESH
from probjax.optimize import delivery, kkt, restarts, sensitivity
from probjax.optimize.constraints import ChanceConstraint, Constraint
from probjax.optimize.delivery import Terms
from probjax.optimize.flat_problem import FlatProblem, flat_bounds
from probjax.optimize.rows import Chance, Flat
from probjax.optimize.sampling import (
    LevelClass,
    check_resolution,
    default_estimator,
    known_level,
    level_class,
)
from probjax.optimize.search import Search
from probjax.optimize.solution import IMPRECISE, OPTIMAL, UNBOUNDED, Solution, Status

Constraints = ChanceConstraint | Constraint | Sequence[ChanceConstraint | Constraint]


# With more of its samples fitted than this share, an optimum's risk is far above their estimate.
_MOST_FITTED = 0.2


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
        estimator: Without one, the samples are chosen to suit the level, and the optimum is
            corrected on fresh ones. `"optimal"` then means that the true risk is 0.85 to 1.07 times
            the allowed one, or less where an atom or another constraint leaves a part unused.
            With an estimator, the level is met on its samples, and nothing more is checked.
        max_steps: The most evaluations of the constraints.
        mesh: Devices to share the samples among.
    """
    listed = checked_constraints(constraints)
    if not isinstance(max_steps, int) or max_steps < 1:
        raise InputError(f"max_steps is {max_steps!r}. Give a whole number, 1 or more.")
    x0 = as_decision(x0)
    levels = tuple(
        known_level(each.level) if isinstance(each, ChanceConstraint) else None for each in listed
    )
    if estimator is not None:
        for level in filter(None, levels):
            check_resolution(chosen(estimator), level)
        estimator = chosen(estimator)
    # Levels that call for the same samples share their compiled code.
    classes = tuple(level_class(each, x0) if estimator is None else None for each in levels)
    return _minimize(
        objective, x0, listed, flat_bounds(x0, bounds), estimator, classes, key, max_steps, mesh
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
    """Every number as a float array: the search is continuous."""
    leaves = jax.tree.leaves_with_path(x0)
    whole = [(path, leaf) for path, leaf in leaves if _is_whole(leaf)]
    if whole:
        name = f"x0{jax.tree_util.keystr(whole[0][0])}"
        has_floats = any(eqx.is_inexact_array_like(leaf) for _, leaf in leaves)
        if has_floats and any(eqx.is_array(leaf) for _, leaf in whole):
            name = next(
                f"x0{jax.tree_util.keystr(path)}" for path, leaf in whole if eqx.is_array(leaf)
            )
            raise InputError(
                f"{name} holds integers, but minimize varies every number continuously. Make it "
                "floats; or, to keep it as it is, take it out of the decision."
            )
        warnings.warn(
            f"{name} holds integers. They are varied continuously, and the answer need not be "
            "whole. Write them as floats to say so.",
            stacklevel=3,
        )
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


def _is_whole(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool
    return isinstance(leaf, int) and not isinstance(leaf, bool)


@compiled(quick_compile=True)
def _minimize(
    objective: Callable[[PyTree], Any],
    x0: PyTree,
    constraints: list[Any],
    bounds: tuple[Flat, Flat],
    estimator: Estimator | None,
    classes: tuple[LevelClass | None, ...],
    key: PRNGKeyArray | None,
    max_steps: int,
    mesh: Mesh | None,
) -> Solution:
    def chance_of(position: int, event: TracedEvent, key: PRNGKeyArray) -> Chance:
        level, own, is_rare = constraints[position].level, estimator, None
        if own is None:
            own, is_rare = default_estimator(event, level, classes[position], bounds[0].size)
        return Chance(own.draw(event, key, mesh), own, level, is_rare)

    problem, start = FlatProblem.of(objective, x0, constraints, bounds, chance_of, key)
    checks = estimator is None and key is not None and problem.chances
    # The samples differ from the estimator's, and from those of `verify` with the same key.
    fresh = jax.random.fold_in(key, FRESH + 1) if checks else None  # pyright: ignore[reportArgumentType]
    flat, multipliers, search, _ = _optimum(problem, start, max_steps, fresh)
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
def _optimum(
    problem: FlatProblem, start: Flat, max_steps: int, fresh: PRNGKeyArray | None
) -> tuple[Flat, Array, Search, list[Terms] | None]:
    if fresh is None:
        search, terms = _on_given_samples(problem, start, max_steps), None
    else:
        search, terms = delivery.solve(problem, start, max_steps, fresh)
    is_vague = (search.status == OPTIMAL) & ~_is_resolved(problem, search)
    search = search._replace(status=jnp.where(is_vague, IMPRECISE, search.status))
    return search.point.x, kkt.reported_multipliers(search.point, _weights(search)), search, terms


@_optimum.def_jvp
def _optimum_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    flat, multipliers, search, terms = result = _optimum(*primals)
    unmoved = jax.tree.map(lambda _: None, (search, terms))
    if not jax.tree.leaves(tangents[0]):
        return result, (None, None, *unmoved)

    def as_solved(problem: FlatProblem) -> FlatProblem:
        return problem if terms is None else delivery.on_terms(problem, terms)

    point, sizes = search.point._replace(x=flat), search.plan.scaling.variables
    moves = sensitivity.tangents(as_solved, primals[0], tangents[0], point, multipliers, sizes)
    any_change = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[0]))
    spoilt = jnp.where(search.status == OPTIMAL, 0, jnp.nan) * any_change
    return result, (moves[0] + spoilt, moves[1] + spoilt, *unmoved)


def _on_given_samples(problem: FlatProblem, start: Flat, max_steps: int) -> Search:
    x = problem.unflatten(start)
    problem = problem.with_chances(lambda chance: chance.prepared(x))
    if all(chance.scout is None for chance in problem.chances):
        return restarts.solve(problem, start, restarts.blank(problem, start, max_steps))

    def stage(start: Flat, scouting: Array) -> tuple[Flat, Search]:
        staged = dataclasses.replace(problem, scouting=scouting)
        search = restarts.solve(staged, start, restarts.blank(staged, start, max_steps))
        return jnp.where(search.status == UNBOUNDED, start, search.point.x), search

    _, searches = jax.lax.scan(stage, start, jnp.array([True, False]))
    return jax.tree.map(lambda stages: stages[-1], searches)


def _is_resolved(problem: FlatProblem, search: Search) -> Array:
    """Whether each estimator has enough samples beyond its level to say anything of it."""
    weights = problem.by_constraint(_weights(search))
    pulls = [
        own.any()
        for own, each in zip(weights, problem.constraints, strict=True)
        if isinstance(each, Chance)
    ]
    resolved = jnp.array(True)
    for chance, reading, binds in zip(problem.chances, search.point.readings, pulls, strict=True):
        if chance.estimator.has_kernel:
            risk = 1 - chance.level if chance.is_rare is None else 1
            resolved &= chance.estimator.samples * jnp.minimum(chance.level, risk) >= LEAST_IN_TAIL
        else:
            # Each variable can fit about one of the 1 / error² samples that carry the risk.
            resolved &= ~binds | (reading.error**2 * search.point.x.size <= _MOST_FITTED)
    return resolved


def _weights(search: Search) -> Array:
    return jnp.where(search.plan.restoring, 0, search.plan.weights(search.point))
