"""Coverage and cost of `verify(importance=True)`, beside OpenTURNS' subset sampling.

The problems are otbenchmark's, and three that fool a local search. Both sides call the same
OpenTURNS function of standard normals, so cost is counted in its evaluations.
"""

import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import probjax as pj
from benchmarks.harness import Options, Row
from probjax.errors import require

# In each set, for both sides.
_SAMPLES = 16_384
_HARD = {
    "jump": (2, f"(u1 > {norm.isf(1e-5)} ? 8 : 16) - 10 - u0", 9.7735e-6),
    "four corners": (2, "12.5 - abs(u0 * u1)", 8.035e-7),
    "curved": (6, "3 - u0 + 1.5 * (u1^2 + u2^2 + u3^2 + u4^2 + u5^2)", 2.705e-6),
}
# OpenTURNS no longer parses otbenchmark's statements of these two.
_RESTATED = {
    "RP77": "x2 <= 5 ? x0 - x1 - x2 : x2 - x1",
    "RP110": "min(x0 <= 3.5 ? 0.85 - 0.1 * x0 : 4 - x0, x1 <= 2 ? 2.3 - x1 : 0.5 - 0.1 * x1)",
}


class Case(NamedTuple):
    """`margin` is an OpenTURNS function of standard normals, and negative for a failure."""

    name: str
    margin: Any
    truth: float


def rows(options: Options, runs: int = 20) -> Iterator[Row]:
    ot: Any = require("openturns", "benchmarks")
    cases = list(_cases(ot))[: 3 if options.quick else None]
    covered: dict[str, list[float]] = {"ours": [], "theirs": []}
    for case in cases:
        details = {"truth": case.truth}
        for side, method in (("ours", _ours), ("theirs", functools.partial(_subset_sampling, ot))):
            before = case.margin.getEvaluationCallsNumber()
            value, low, high = np.array([method(case, seed) for seed in range(runs)]).T
            covered[side].append(np.mean((low <= case.truth) & (case.truth <= high)))
            details |= {
                f"{side}_coverage": covered[side][-1],
                f"{side}_mean": value.mean() / case.truth,
                f"{side}_error": np.sqrt(np.mean((value / case.truth - 1) ** 2)),
                f"{side}_calls": (case.margin.getEvaluationCallsNumber() - before) / runs,
            }
        yield Row(
            f"coverage, {case.name}", "the truth", covered["ours"][-1], unit="", details=details
        )
    details = {"theirs": float(np.mean(covered["theirs"]))}
    yield Row(
        "coverage, all problems",
        "the truth",
        float(np.mean(covered["ours"])),
        0.9,
        unit="",
        details=details,
    )


def _cases(ot: Any) -> Iterator[Case]:
    for name, (size, formula, truth) in _HARD.items():
        yield Case(name, ot.SymbolicFunction([f"u{i}" for i in range(size)], [formula]), truth)
    if not hasattr(ot, "ComposedDistribution"):  # otbenchmark 0.2 uses the old name
        ot.ComposedDistribution = ot.JointDistribution
    for problem in importlib.import_module("otbenchmark").ReliabilityBenchmarkProblemList():
        event = problem.getEvent()
        inputs = event.getAntecedent().getDistribution().getInverseIsoProbabilisticTransformation()
        sign = 1 if event.getOperator()(0, 1) else -1
        gap = ot.SymbolicFunction(["y"], [f"{sign} * (y - ({event.getThreshold()}))"])
        function = event.getFunction()
        if problem.getName() in _RESTATED:
            names = [f"x{i}" for i in range(function.getInputDimension())]
            function = ot.SymbolicFunction(names, [_RESTATED[problem.getName()]])
        margin = ot.ComposedFunction(gap, ot.ComposedFunction(function, inputs))
        yield Case(problem.getName(), margin, problem.getProbability())


_CURRENT: list[Case] = []


@functools.cache
def _verifier(size: int) -> Callable[[jax.Array], pj.Verification]:
    """Problems of one size share their compiled code, and call out to the current one."""

    def margins(normals: jax.Array) -> np.ndarray:
        return np.asarray(_CURRENT[0].margin(np.asarray(normals).reshape(-1, size))).reshape(
            normals.shape[:-1]
        )

    def simulate(_: None, normals: jax.Array) -> jax.Array:
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        return jax.pure_callback(margins, number, normals, vmap_method="expand_dims")

    event = pj.Event(simulate, pj.Gaussian(np.zeros(size), std=1), lower=0.0)
    return lambda key: pj.verify(event, None, key=key, samples=_SAMPLES, importance=True)


def _ours(case: Case, seed: int) -> tuple[float, ...]:
    _CURRENT[:] = [case]
    found = _verifier(case.margin.getInputDimension())(jax.random.key(seed))
    return tuple(1 - float(each) for each in (found.value, found.upper, found.lower))


def _subset_sampling(ot: Any, case: Case, seed: int) -> tuple[float, ...]:
    ot.RandomGenerator.SetSeed(seed)
    normals = ot.RandomVector(ot.Normal(case.margin.getInputDimension()))
    method = ot.SubsetSampling(
        ot.ThresholdEvent(ot.CompositeRandomVector(case.margin, normals), ot.Less(), 0.0)
    )
    method.setBlockSize(1024)
    method.setMaximumOuterSampling(_SAMPLES // 1024)
    method.run()
    result = method.getResult()
    value, reach = result.getProbabilityEstimate(), 1.96 * result.getStandardDeviation()
    return value, value - reach, value + reach
