"""The search for a study's best decision."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.optimize.constraints import ChanceConstraint
from probjax.optimize.minimize import check_resolution, minimize
from probjax.optimize.solution import Solution
from probjax.studies.question import Box, Objective, Question
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.own_units import OwnUnits, amount
from probjax.studies.results.records import Optimization, Variable
from probjax.studies.running.ahead import Compiled
from probjax.studies.running.sealed import Seals
from probjax.studies.running.sharing import mesh_for
from probjax.studies.running.size import USUAL_PASSES


class Search:
    """A study's optimiser, compiled once for any level, start and bounds."""

    def __init__(
        self,
        variables: Sequence[Variable],
        question: Question,
        settings: RunSettings,
        estimator: Estimator,
        key: PRNGKeyArray,
        pool: Executor,
        seal: Seals,
    ) -> None:
        self._variables, self._question, self._key = variables, question, key
        self._estimator, self._level = estimator, cast(float, settings.level)
        self._objective = objective = question.objective or weighted_sum(variables)
        self._sign, self._seal = -1 if objective.maximize else 1, seal
        self.box = Box(*np.array([(each.start, each.min, each.max) for each in variables]).T)
        simulated = USUAL_PASSES * estimator.samples * question.searches_event
        self._mesh = mesh_for(question, simulated, settings.mesh)
        self._max_steps, self._compiled = settings.max_steps, Compiled(pool, optimum)

    def start_compiling(self) -> None:
        check_resolution(self._estimator, self._level)
        question = self._question
        if question.searches_event and (question.at is None or question.search is None):
            self._compiled.start(*self._arguments(question.event, self.box, self._level))

    def solve(self, event: Event, box: Box, level: float | None = None) -> Solution:
        return self._compiled(*self._arguments(event, box, level or self._level))

    def _arguments(self, event: Event, box: Box, level: float) -> tuple:
        seal = self._seal
        others = map(seal.constraint, self._question.constraints)
        constraints = [ChanceConstraint(seal.event(event), level), *others]
        options = {"key": self._key, "estimator": self._estimator, "max_steps": self._max_steps}
        cost = seal(self._objective.function)
        return cost, self._sign, constraints, box, options | {"mesh": self._mesh}

    def objective_of(self, solution: Solution) -> float:
        return self._sign * float(solution.objective)

    def in_words(self, objective: float, units: OwnUnits) -> str:
        _, name, unit, _ = self._objective
        return amount(*units.cost(objective, name, unit, self._variables), 5)

    def run(self, level: float | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """The decision, and the fields of a `Result` that describe it."""
        level = level or self._level
        check_resolution(self._estimator, level)
        search = self._question.search or (lambda solve, box: solve(self._question.event, box))

        def solve(event: Event, box: Box, allowance: float = 1.0) -> Solution:
            return self.solve(event, box, level + (1 - allowance) * (1 - level))

        solution = search(solve, self.box)
        described = _described(solution, self._variables, self._objective, level, self._question)
        return np.asarray(solution.x), described


def optimum(
    cost: Callable[[Array], Array], sign: int, constraints: list, box: Box, options: dict[str, Any]
) -> Solution:
    bounds = box.lower, box.upper
    return minimize(lambda x: sign * cost(x), box.start, constraints, bounds=bounds, **options)


def weighted_sum(variables: Sequence[Variable]) -> Objective:
    weights = np.array([variable.weight for variable in variables])
    units = {variable.unit for variable in variables}
    if (weights == 1).all():
        return Objective(jnp.sum, "sum of the variables", units.pop() if len(units) == 1 else "")
    return Objective(lambda x: jnp.sum(weights * x), "weighted sum of the variables")


def _described(
    solution: Solution,
    variables: Sequence[Variable],
    objective: Objective,
    level: float,
    question: Question,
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
            float(np.sum(np.asarray(solution.multipliers)[: 1 if question.constraints else None])),
            {name: float(value) for name, value in vars(solution.kkt).items()},
            tuple(map(tuple, history.tolist())),
        ),
    }
