"""Time to a relative error of 5 % on a failure probability near 1e-6, on GasLib-40."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import probjax as pj
from benchmarks.compressors import Compressors, compressors
from benchmarks.gas_numpy import NumpyModel
from benchmarks.harness import Options, Row, check_agreement, race
from probjax.errors import require

KEY = jax.random.key(0)
_ERROR, _INLET, _LEAST = 0.05, 79.0, 33.0


def rows(options: Options) -> Iterator[Row]:
    problem = compressors(options.data)
    problem = replace(problem, case=replace(problem.case, pressure={"source_1": _INLET}))
    simulator = problem.case.simulator()
    event = pj.Event(
        lambda _, load: simulator(load).signed_pressure, problem.event.distribution, _LEAST
    )

    def estimate(samples: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = pj.probability(event, None, pj.ImportanceSampling(samples, points="sobol"), key=key)
        return 1 - found.value, found.stderr

    for samples in (512, 1024, 2048, 4096):
        ours = jax.jit(partial(estimate, samples))
        # Judged by the scatter over keys, so that no lucky key decides.
        runs = np.array([ours(key) for key in jax.random.split(KEY, 64)])
        failure, stderr = runs[:, 0].mean(), runs[:, 0].std(ddof=1)
        if stderr <= _ERROR * failure:
            break
    else:
        raise AssertionError("Importance sampling did not reach 5 %; is the precision float64?")
    peers = _openturns_methods(problem)
    mine, *theirs = race(partial(ours, KEY), *peers.values(), rounds=1 if options.quick else 5)
    seconds = {}
    for name, timing in zip(peers, theirs, strict=True):
        value, error = timing.answer
        check_agreement(failure, value, 4 * math.hypot(stderr, error), name)
        seconds[name] = timing.warm * max(1, (error / value / _ERROR) ** 2)
    best = min(seconds, key=seconds.__getitem__)
    details = {"failure": float(failure), "samples": samples, "ours_s": mine.warm, **seconds}
    details |= {"relative_error": float(stderr / failure)} | options.cost(ours, KEY)
    work = "time to 5 % on a failure near 1e-6, GasLib-40"
    yield Row(work, f"OpenTURNS, {best}", seconds[best] / mine.warm, 20, details=details)


def _openturns_methods(
    problem: Compressors,
) -> dict[str, Callable[[], tuple[float, float]]]:
    """All get the vectorised NumPy model, in standard normal space, in large blocks."""
    ot: Any = require("openturns", "benchmarks")
    model, factor, size = NumpyModel(problem.case), problem.factor, len(problem.mean)

    def margins(normals: Any) -> np.ndarray:
        return (
            model(problem.mean + np.asarray(normals) @ factor.T).min(axis=1, keepdims=True) - _LEAST
        )

    margin = ot.PythonFunction(size, 1, func_sample=margins)
    normals = ot.RandomVector(ot.Normal(size))
    failure = ot.ThresholdEvent(ot.CompositeRandomVector(margin, normals), ot.Less(), 0.0)

    def finish(method: Any) -> tuple[float, float]:
        ot.RandomGenerator.SetSeed(0)
        method.run()
        result = method.getResult()
        return result.getProbabilityEstimate(), result.getStandardDeviation()

    def form_and_importance() -> tuple[float, float]:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint([0.0] * size)
        form = ot.FORM(solver, failure)
        form.run()
        shifted = ot.Normal(form.getResult().getStandardSpaceDesignPoint(), [1.0] * size)
        method = ot.ProbabilitySimulationAlgorithm(
            failure, ot.ImportanceSamplingExperiment(shifted)
        )
        method.setBlockSize(256)
        method.setMaximumOuterSampling(1000)
        method.setMaximumCoefficientOfVariation(_ERROR)
        return finish(method)

    def subset() -> tuple[float, float]:
        method = ot.SubsetSampling(failure)
        method.setBlockSize(1000)
        method.setMaximumOuterSampling(10)
        return finish(method)

    return {
        "subset sampling": subset,
        "FORM with importance sampling": form_and_importance,
    }
