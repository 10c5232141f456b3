"""The main job: optimise, then verify on fresh samples."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from probjax.estimators.estimator import Estimator
from probjax.estimators.kde import KDE
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.monte_carlo import MonteCarlo
from probjax.estimators.probability import probability
from probjax.estimators.spheric_radial import SphericRadial
from probjax.estimators.verification import backtest, verify
from probjax.optimize.constraints import ChanceConstraint
from probjax.optimize.minimize import minimize
from probjax.studies import assessment
from probjax.studies.problem import Decision, Objective, Physics, Problem
from probjax.studies.result import Estimated, Optimization, Variable
from probjax.studies.settings import Settings
from probjax.studies.survey import Survey

Progress = Callable[[str], None]

_ESTIMATORS = {
    "margin_kde": MarginKDE,
    "kde": KDE,
    "monte_carlo": MonteCarlo,
    "spheric_radial": SphericRadial,
}
_IN_TAIL, _MOST_BY_DEFAULT = 200, 2**22
# A ray costs some dozens of simulations, and is worth about as many samples.
_SAMPLES_PER_RAY = 32


def estimator_for(problem: Problem, settings: Settings) -> Estimator:
    """By default, with enough samples beyond the level for a kernel estimate."""
    samples = settings.samples
    if samples is None and settings.estimator == "spheric_radial":
        samples = max(problem.samples // _SAMPLES_PER_RAY, 256)
    elif samples is None:
        tail = 0.5 if settings.level is None else min(settings.level, 1 - settings.level)
        samples = max(
            problem.samples, min(2 ** int(_IN_TAIL / tail).bit_length(), _MOST_BY_DEFAULT)
        )
    return _ESTIMATORS[settings.estimator](samples, points=settings.points)


def run(
    physics: Physics, problem: Problem, settings: Settings, estimator: Estimator, progress: Progress
) -> dict[str, Any]:
    """The computed fields of a `Result`."""
    event, found = problem.event, {}
    solving, verifying, surveying = jax.random.split(jax.random.key(settings.seed), 3)
    if settings.level is None:
        progress(f"Estimating the probability on {estimator.samples:,} samples")
        x = jnp.zeros(0)
        estimate = probability(event, x, estimator, key=solving)
        value, stderr = np.ravel(estimate.value), np.ravel(estimate.stderr)
        found["status"] = "evaluated"
        found["estimate"] = Estimated(float(value.min()), float(stderr[value.argmin()]))
    else:
        progress(f"Optimising on {estimator.samples:,} samples")
        x, found = _optimize(
            physics.variables, problem, settings.level, settings.max_steps, estimator, solving
        )
    count = settings.verify or problem.verify
    progress(f"Verifying on {count:,} fresh samples")
    counts = verify(event, x, key=verifying, samples=count)
    found["verified"] = verified = assessment.verified_from(counts)
    if problem.record is not None:
        progress(f"Backtesting on {len(problem.record.labels):,} recorded rows")
        recorded = backtest(event, x, problem.record.rows)
        found["backtest"] = assessment.backtest_from(recorded, problem.record, verified)
    progress("Finding what drives the risk")
    sides = [side(x) if callable(side) else side for side in (event.lower, event.upper)]
    limits = np.array([np.broadcast_to(side, counts.below.shape) for side in sides])
    findings = Survey(problem).look(x, limits, surveying)
    for doubt in assessment.doubts(
        found["status"], settings.level, verified, found.get("backtest"), findings
    ):
        warnings.warn(doubt, stacklevel=3)
    return found | {
        "limits": assessment.limits_from(problem, limits, counts, findings, 1 - verified.value),
        "hours": None if problem.hours is None else tuple(map(float, problem.hours)),
        "drivers": findings.drivers,
        "state": physics.state(x),
    }


def _optimize(
    variables: Sequence[Variable],
    problem: Problem,
    level: float,
    max_steps: int,
    estimator: Estimator,
    key: PRNGKeyArray,
) -> tuple[Decision, dict[str, Any]]:
    objective = problem.objective or _weighted_sum(variables)
    sign = -1 if objective.maximize else 1
    start, low, high = np.array([(each.start, each.min, each.max) for each in variables]).T
    solution = minimize(
        lambda x: sign * objective.function(x),
        start,
        ChanceConstraint(problem.event, level),
        key=key,
        bounds=(low, high),
        estimator=estimator,
        max_steps=max_steps,
    )
    history = np.asarray(solution.history)[: int(solution.steps)] * [sign, 1]
    names = [variable.name for variable in variables]
    return solution.x, {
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
