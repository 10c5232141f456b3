"""The main job: optimise, then verify on fresh samples."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.estimators.importance_sampling import ImportanceSampling
from probjax.estimators.kde import KDE
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.monte_carlo import MonteCarlo
from probjax.estimators.probability import probability
from probjax.estimators.spheric_radial import SphericRadial
from probjax.estimators.verification import Verification, backtest, verify
from probjax.optimize.constraints import ChanceConstraint
from probjax.optimize.minimize import check_resolution, minimize
from probjax.optimize.solution import Solution
from probjax.studies import assessment
from probjax.studies.ahead import compile_ahead, compilers
from probjax.studies.problem import Decision, Objective, Physics, Problem
from probjax.studies.records import Estimated, Optimization, Variable
from probjax.studies.settings import Settings
from probjax.studies.survey import Survey

Progress = Callable[[str], None]

_ESTIMATORS = {
    "margin_kde": MarginKDE,
    "kde": KDE,
    "monte_carlo": MonteCarlo,
    "spheric_radial": SphericRadial,
    "importance": ImportanceSampling,
}
_IN_TAIL, _MOST_BY_DEFAULT = 200, 2**22
# A ray, or a sample that is aimed at the failures, is worth several plain ones.
_AIMED_WORTH = 4


def estimator_for(problem: Problem, settings: Settings) -> Estimator:
    """By default, with enough samples beyond the level for a kernel estimate."""
    samples = settings.samples
    if samples is None and settings.estimator in ("spheric_radial", "importance"):
        samples = problem.samples // _AIMED_WORTH
    elif samples is None:
        tail = 0.5 if settings.level is None else min(settings.level, 1 - settings.level)
        samples = max(
            problem.samples, min(2 ** int(_IN_TAIL / tail).bit_length(), _MOST_BY_DEFAULT)
        )
    return _ESTIMATORS[settings.estimator or problem.estimator](samples, points=settings.points)


def run(
    physics: Physics, problem: Problem, settings: Settings, estimator: Estimator, progress: Progress
) -> dict[str, Any]:
    """The computed fields of a `Result`."""
    event, record, count = problem.event, problem.record, settings.verify or problem.verify
    is_weighted = isinstance(estimator, ImportanceSampling)
    # Each stage derives its own samples from this key.
    key = jax.random.key(settings.seed)
    x = np.array([variable.start for variable in physics.variables], jnp.result_type(float))

    def assess(event: Event, x: Decision, key: PRNGKeyArray) -> tuple[Verification, Array]:
        counts = verify(event, x, key=key, samples=count, importance=is_weighted)
        sides: list[Any] = [
            side(x) if callable(side) else side for side in (event.lower, event.upper)
        ]
        return counts, jnp.stack([jnp.broadcast_to(side, counts.below.shape) for side in sides])

    with compilers() as pool:
        progress("Compiling")
        optimize = None
        if settings.level is not None:  # It takes longest, so it starts first.
            optimize = _optimizer(physics.variables, problem, settings, estimator, key, pool)
        assessed = compile_ahead(pool, assess, event, x, key)
        survey = Survey(problem, x, key, min(count, problem.verify) // 8 + 1, pool)
        replayed = record and compile_ahead(pool, backtest, event, x, record.rows)
        if optimize is None:
            progress(f"Estimating the probability on {estimator.samples:,} samples")
            found = _evaluate(event, x, estimator, key)
        else:
            with warnings.catch_warnings(action="ignore"):
                physics.state(jax.device_put(x))  # only to compile it while there is time
            progress(f"Optimising on {estimator.samples:,} samples")
            x, found = optimize()
        progress(f"Verifying on {count:,} fresh samples")
        counts, limits = jax.device_get(assessed(event, x, key))
        found["verified"] = verified = assessment.verified_from(counts)
        if record and replayed:
            recorded = jax.device_get(replayed(event, x, record.rows))
            found["backtest"] = assessment.backtest_from(recorded, record, verified)
        progress("Finding what drives the risk")
        findings = survey.look(x, limits)
    for doubt in assessment.doubts(
        found["status"], settings.level, verified, found.get("backtest"), findings, is_weighted
    ):
        warnings.warn(doubt, stacklevel=3)
    return found | {
        "limits": assessment.limits_from(problem, limits, counts, findings),
        "hours": None if problem.hours is None else tuple(map(float, problem.hours)),
        "drivers": findings.drivers,
        "state": physics.state(jax.device_put(x)),
    }


def _evaluate(
    event: Event, x: np.ndarray, estimator: Estimator, key: PRNGKeyArray
) -> dict[str, Any]:
    estimate = jax.device_get(probability(event, x, estimator, key=key))
    value, stderr = np.ravel(estimate.value), np.ravel(estimate.stderr)
    worst = value.argmin()
    return {"status": "evaluated", "estimate": Estimated(float(value[worst]), float(stderr[worst]))}


def _optimizer(
    variables: Sequence[Variable],
    problem: Problem,
    settings: Settings,
    estimator: Estimator,
    key: PRNGKeyArray,
    pool: Executor,
) -> Callable[[], tuple[np.ndarray, dict[str, Any]]]:
    level = cast(float, settings.level)
    objective = problem.objective or _weighted_sum(variables)
    start, low, high = np.array([(each.start, each.min, each.max) for each in variables]).T
    given = ChanceConstraint(problem.event, level), start, (low, high), key
    check_resolution(estimator, level)

    def solve(constraint: ChanceConstraint, start: Array, bounds: Any, key: Array) -> Solution:
        return minimize(
            lambda x: (-1 if objective.maximize else 1) * objective.function(x),
            start,
            constraint,
            key=key,
            bounds=bounds,
            estimator=estimator,
            max_steps=settings.max_steps,
        )

    solved = compile_ahead(pool, solve, *given)
    return lambda: _optimum(solved(*given), variables, objective, level)


def _optimum(
    solution: Solution, variables: Sequence[Variable], objective: Objective, level: float
) -> tuple[np.ndarray, dict[str, Any]]:
    sign = -1 if objective.maximize else 1
    history = np.asarray(solution.history)[: int(solution.steps)] * [sign, 1]
    names = [variable.name for variable in variables]
    return np.asarray(solution.x), {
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


def _weighted_sum(variables: Sequence[Variable]) -> Objective:
    weights = np.array([variable.weight for variable in variables])
    units = {variable.unit for variable in variables}
    if (weights == 1).all():
        return Objective(jnp.sum, "sum of the variables", units.pop() if len(units) == 1 else "")
    return Objective(lambda x: jnp.sum(weights * x), "weighted sum of the variables")
