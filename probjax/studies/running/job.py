"""The main job: optimise, verify on fresh samples, and audit."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from probjax.estimators.estimate import Estimate
from probjax.estimators.estimator import Estimator
from probjax.estimators.event import Event
from probjax.estimators.importance_sampling import ImportanceSampling
from probjax.estimators.kde import KDE
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.monte_carlo import MonteCarlo
from probjax.estimators.probability import probability
from probjax.estimators.spheric_radial import SphericRadial
from probjax.optimize.minimize import check_resolution
from probjax.studies.physics import Physics
from probjax.studies.question import Question
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.own_units import OwnUnits, Setting
from probjax.studies.results.records import Audited, Cost, Estimated
from probjax.studies.results.summary import leaves_room
from probjax.studies.running import assessment, size
from probjax.studies.running.ahead import compile_ahead, compilers
from probjax.studies.running.audit import enough_samples, prepare_audits
from probjax.studies.running.conflicts import conflicts_at
from probjax.studies.running.counting import Count, Counting
from probjax.studies.running.optimum import Search
from probjax.studies.running.sealed import Seals
from probjax.studies.running.sharing import mesh_for
from probjax.studies.running.survey import Survey
from probjax.waiting import listening, steps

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


def estimator_for(question: Question, settings: RunSettings) -> Estimator:
    """By default, with enough samples beyond the level for a kernel estimate."""
    samples = settings.samples
    if samples is None and settings.estimator in ("spheric_radial", "importance"):
        samples = question.samples // _AIMED_WORTH
    elif samples is None:
        tail = min(min(level, 1 - level) for level in (settings.level or 0.5, *settings.levels))
        samples = max(
            question.samples, min(2 ** int(_IN_TAIL / tail).bit_length(), _MOST_BY_DEFAULT)
        )
    return _ESTIMATORS[settings.estimator or question.estimator](samples, points=settings.points)


def run(
    physics: Physics,
    question: Question,
    settings: RunSettings,
    estimator: Estimator,
    progress: Progress,
    with_audit: bool,
) -> dict[str, Any]:
    """The computed fields of a `Result`."""
    record, samples = question.record, settings.verify or question.verify
    x = np.array([variable.start for variable in physics.variables], jnp.result_type(float))
    size.check_samples(question, settings, estimator)
    for level in settings.levels:
        check_resolution(estimator, level)
    with compilers() as pool:
        progress("Compiling")
        counting = _counting(pool, x, physics, question, settings, estimator)
        key, search = counting.key, counting.search
        # It takes longest to compile, so it starts first.
        answer = _prepare_answer(pool, x, question, estimator, counting, settings.mesh)
        verify = counting.prepare(question, samples)
        surveyed = min(samples, question.verify) // 8 + 1
        survey = None if question.at else Survey(question, x, key, surveyed, pool, counting.seal)
        replay = record and counting.prepare(replace(question, fresh=record.rows), 0)
        audits = physics.audits(settings) if with_audit else ()
        audit = prepare_audits(audits, counting, enough_samples(settings.level, samples))
        work = estimator.samples * (1 if search is None else size.usual_passes(question))
        expect = partial(size.expect, question, survey, x, settings.mesh)
        if search is not None:
            physics.prepare_state()
        stage = "Estimating the probability" if search is None else "Optimising"
        progress(f"{stage} on {estimator.samples:,} samples")
        expect(work)
        x, found = answer()
        progress("Verifying on fresh samples")
        expect(samples)
        question, counts, limits = verify(x)
        found["verified"] = verified = assessment.verified_from(counts)
        if record and replay:
            found["backtest"] = assessment.backtest_from(replay(x).counts, record, verified)
        progress("Finding what drives the risk")
        survey = survey or Survey(question, x, key, surveyed, pool, counting.seal)
        findings = survey.look(x, limits)
        if leaves_room(found["status"], found.get("optimization"), verified):
            findings = findings._replace(deciding=np.zeros_like(findings.deciding))
        for doubt in assessment.doubts(
            found["status"],
            settings.level,
            verified,
            found.get("backtest"),
            findings,
            counting.is_weighted,
        ):
            warnings.warn(doubt, stacklevel=3)
        if found["status"] == "infeasible" and settings.level is not None:
            outputs = survey.outputs(x)
            found["conflicts"] = conflicts_at(question.outputs, outputs, limits, settings.level)
        if with_audit:
            progress("Auditing")
            found["audit"] = audit(x, verified)
        if search is not None and settings.levels:
            progress("Optimising for the other levels")
            expect(work * len(settings.levels))
            found["costs"] = _costs(found, search, verify, settings)
    return found | {
        "limits": assessment.limits_from(question, limits, counts, findings),
        "hours": None if question.hours is None else tuple(map(float, question.hours)),
        "over_time": question.event.over_time or "always",
        "drivers": findings.drivers,
        "charts": tuple(physics.charts(jax.device_put(x), question, settings)),
        "state": physics.state(jax.device_put(x)),
    }


def audit_only(
    physics: Physics, question: Question, settings: RunSettings, x: np.ndarray
) -> tuple[Audited, ...]:
    """Verify a given decision, and audit it against that."""
    samples = settings.verify or question.verify
    with compilers() as pool:
        estimator = estimator_for(question, settings)
        counting = _counting(pool, x, physics, question, settings, estimator)
        verify = counting.prepare(question, samples)
        few = enough_samples(settings.level, samples)
        audit = prepare_audits(physics.audits(settings), counting, few)
        return audit(x, assessment.verified_from(verify(x).counts))


def _costs(
    found: dict[str, Any],
    search: Search,
    verify: Callable[[np.ndarray], Count],
    settings: RunSettings,
) -> tuple[Cost, ...]:
    """The optimum at each level, with the code that found the study's own."""
    by_level = {settings.level: found}
    for level in steps([each for each in settings.levels if each != settings.level]):
        with listening(None), warnings.catch_warnings(action="ignore", category=UserWarning):
            x, other = search.run(level)
            by_level[level] = other | {"verified": assessment.verified_from(verify(x).counts)}
    fields = ("status", "objective", "decision", "verified")
    costs = (
        Cost(level or 0.0, *(each[name] for name in fields)) for level, each in by_level.items()
    )
    return tuple(sorted(costs, key=lambda cost: cost.level))


def _counting(
    pool: Executor,
    start: np.ndarray,
    physics: Physics,
    question: Question,
    settings: RunSettings,
    estimator: Estimator,
) -> Counting:
    # Each stage derives its own samples from this key.
    key, search, seal = jax.random.key(settings.seed), None, Seals(start)
    if settings.level is not None:
        search = Search(physics.variables, question, settings, estimator, key, pool, seal)
    units = OwnUnits(
        Setting(physics.study.source.measures.own_units, physics.layout(physics.network))
    )
    return Counting(pool, start, key, estimator.is_weighted, search, units, settings.mesh, seal)


def _prepare_answer(
    pool: Executor,
    start: np.ndarray,
    question: Question,
    estimator: Estimator,
    counting: Counting,
    mesh: Mesh | None,
) -> Callable[[], tuple[np.ndarray, dict[str, Any]]]:
    """The search for the optimum or, without one, the estimate at the start."""
    if counting.search is not None:
        counting.search.start_compiling()
        return counting.search.run
    mesh = mesh_for(question, estimator.samples, mesh)
    given = counting.seal.event(question.event), start, estimator, counting.key, mesh
    estimate = compile_ahead(pool, _estimate, *given)
    return lambda: (start, _estimated(estimate(*given)))


def _estimate(
    event: Event, x: np.ndarray, estimator: Estimator, key: PRNGKeyArray, mesh: Mesh | None
) -> Estimate:
    return probability(event, x, estimator, key=key, mesh=mesh)


def _estimated(estimate: Estimate) -> dict[str, Any]:
    value, stderr = np.ravel(estimate.value), np.ravel(estimate.stderr)
    worst = value.argmin()
    return {"status": "evaluated", "estimate": Estimated(float(value[worst]), float(stderr[worst]))}
