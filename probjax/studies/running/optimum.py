"""The search for a study's best decision."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.optimize.constraints import ChanceConstraint
from probjax.optimize.minimize import check_resolution, minimize
from probjax.optimize.solution import Solution
from probjax.studies.question import Box, Objective, Question
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.records import Optimization, Variable
from probjax.studies.running.ahead import Compiled


def prepare_search(
    variables: Sequence[Variable],
    question: Question,
    settings: RunSettings,
    estimator: Estimator,
    key: PRNGKeyArray,
    pool: Executor,
) -> Callable[[], tuple[np.ndarray, dict[str, Any]]]:
    """A function that gives the decision, and the fields of a `Result` that describe it."""
    level = cast(float, settings.level)
    objective = question.objective or weighted_sum(variables)
    box = Box(*np.array([(each.start, each.min, each.max) for each in variables]).T)
    check_resolution(estimator, level)

    def optimum(constraint: ChanceConstraint, box: Box, key: PRNGKeyArray) -> Solution:
        return minimize(
            lambda x: (-1 if objective.maximize else 1) * objective.function(x),
            box.start,
            constraint,
            key=key,
            bounds=(box.lower, box.upper),
            estimator=estimator,
            max_steps=settings.max_steps,
        )

    compiled = Compiled(pool, optimum)
    if question.at is None or question.search is None:  # Otherwise the search has its own events.
        compiled.start(ChanceConstraint(question.event, level), box, key)

    def solve(event: Event, box: Box) -> Solution:
        return compiled(ChanceConstraint(event, level), box, key)

    def search() -> tuple[np.ndarray, dict[str, Any]]:
        solution = question.search(solve, box) if question.search else solve(question.event, box)
        return np.asarray(solution.x), _described(solution, variables, objective, level)

    return search


def weighted_sum(variables: Sequence[Variable]) -> Objective:
    weights = np.array([variable.weight for variable in variables])
    units = {variable.unit for variable in variables}
    if (weights == 1).all():
        return Objective(jnp.sum, "sum of the variables", units.pop() if len(units) == 1 else "")
    return Objective(lambda x: jnp.sum(weights * x), "weighted sum of the variables")


def _described(
    solution: Solution, variables: Sequence[Variable], objective: Objective, level: float
) -> dict[str, Any]:
    sign = -1 if objective.maximize else 1
    history = np.asarray(solution.history)[: int(solution.steps)] * [sign, 1]
    names = [variable.name for variable in variables]
    return {
        "status": str(solution.status),
        "decision": dict(zip(names, np.asarray(solution.x).tolist(), strict=True)),
        "objective": sign * float(solution.objective),
        "optimization": Optimization(
            level,
            objective.name,
            objective.unit,
            objective.maximize,
            tuple(variables),
            int(solution.steps),
            float(np.sum(np.asarray(solution.multipliers))),
            {name: float(value) for name, value in vars(solution.kkt).items()},
            tuple(map(tuple, history.tolist())),
        ),
    }
