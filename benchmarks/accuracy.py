"""The bias, error and cost of each estimator, and float32 against float64."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import probjax as pj
from benchmarks.harness import Options, Row, race

KEY = jax.random.key(0)


def rows(options: Options) -> Iterator[Row]:
    for outputs in (3,) if options.quick else (3, 45):
        yield from _estimators(outputs, 8 if options.quick else 32)
    yield from _single_precision()


def _estimators(outputs: int, runs: int) -> Iterator[Row]:
    """Independent normals, each below the limit at which all hold with probability 0.9."""
    event = pj.Event(
        lambda _, z: z, pj.Gaussian(np.zeros(outputs), std=1), upper=norm.ppf(0.9 ** (1 / outputs))
    )
    estimators = {
        "MonteCarlo(65536)": pj.MonteCarlo(65536),
        "KDE(65536)": pj.KDE(65536),
        'KDE(65536, "univariate")': pj.KDE(65536, "univariate"),
        "MarginKDE(65536)": pj.MarginKDE(65536),
        'MarginKDE(65536, points="sobol")': pj.MarginKDE(65536, points="sobol"),
        "SphericRadial(4096)": pj.SphericRadial(4096),
    }
    for name, estimator in estimators.items():
        (timing,) = race(partial(pj.repeat, event, None, estimator, key=KEY, runs=runs), rounds=1)
        found = timing.answer
        details = {"stderr": float(found.variance) ** 0.5, "ms": timing.warm / runs * 1e3}
        details["bias_interval"] = float(found.upper - found.mean)
        yield Row(
            f"bias with {outputs} outputs", name, float(found.mean) - 0.9, unit="", details=details
        )


def _single_precision() -> Iterator[Row]:
    """A key gives the same samples in both precisions, so the gaps are those of rounding."""

    def figures(double: bool) -> list[np.ndarray]:
        with jax.enable_x64(double):
            case, x = pj.paper.gaslib11(), jnp.array([47.5, 53.3, 52.4])
            value, slope = jax.value_and_grad(
                lambda x: pj.probability(case.event, x, key=KEY).value
            )(x)
            solution = pj.minimize(jnp.sum, case.x, pj.ChanceConstraint(case.event, 0.75), key=KEY)
            if not solution.success:
                raise AssertionError(f"The optimisation ended as {solution.status}.")
            return [
                np.asarray(each, float) for each in (value, slope, solution.objective, solution.x)
            ]

    names = ("probability", "gradient", "optimal objective", "optimal decision")
    for name, single, double in zip(names, figures(False), figures(True), strict=True):
        gap = float(np.abs(single / double - 1).max())
        yield Row(f"float32, the paper's GasLib-11: {name}", "float64", gap, unit="relative")
