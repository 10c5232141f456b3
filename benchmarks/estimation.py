"""Time to a given accuracy on the paper's networks."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import probjax as pj
from benchmarks.gas_cases import paper_gaslib_11
from benchmarks.gas_numpy import NumpyModel
from benchmarks.harness import Options, Row, check_agreement, race
from probjax.errors import require

KEY = jax.random.key(0)
_OPTIMUM = np.array([47.518, 53.332, 52.445])
_MEAN, _STD = np.array([20.0, 15.0, 18.0]), math.sqrt(2)
_ACCURACY = 1e-4


def rows(options: Options) -> Iterator[Row]:
    yield from _to_a_standard_error(options)
    yield _water(options)


def _to_a_standard_error(options: Options) -> Iterator[Row]:
    """We run to the accuracy. The peers' errors fall as 1/√N, so a shorter run gives their time."""
    event = pj.paper.gaslib11().event

    def estimate(directions: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Along a ray these pressures are monotone or nearly so, and two cells bracket them.
        found = pj.probability(event, _OPTIMUM, pj.SphericRadial(directions, cells=2), key=key)
        return found.value, found.stderr

    directions = 2048
    while (ours := partial(estimate, directions))(KEY)[1] > _ACCURACY:
        directions *= 2
    cost = options.cost(ours, KEY, quick_compile=False)
    shrink = 10 if options.quick else 1
    peers = {
        "OpenTURNS directional sampling": (_directional_sampling(5_000 // shrink), 1_000),
        "NumPy Monte Carlo": (_numpy_monte_carlo(2_000_000 // shrink), 100),
    }
    for name, (peer, target) in peers.items():
        mine, theirs = race(partial(ours, KEY), peer)
        (value, stderr), (their_value, their_stderr) = mine.answer, theirs.answer
        check_agreement(value, their_value, 4 * math.hypot(stderr, their_stderr), name)
        needed = theirs.warm * (their_stderr / _ACCURACY) ** 2
        details = {"ours_s": mine.warm, "theirs_s": needed, "directions": directions}
        details |= {"stderr": float(stderr), **cost}
        yield Row(
            "time to a standard error of 1e-4, GasLib-11",
            name,
            needed / mine.warm,
            target,
            details=details,
        )


def _numpy_monte_carlo(samples: int) -> Callable[[], tuple[float, float]]:
    model, block = NumpyModel(paper_gaslib_11()), 20_000

    def run() -> tuple[float, float]:
        random, inside = np.random.default_rng(0), 0
        for _ in range(samples // block):
            pressure = model(_MEAN + _STD * random.standard_normal((block, 3)))[:, [6, 9, 10]]
            inside += ((pressure >= 40) & (pressure <= _OPTIMUM)).all(axis=1).sum()
        share = inside / samples
        return share, math.sqrt(share * (1 - share) / samples)

    return run


def _directional_sampling(rounds: int) -> Callable[[], tuple[float, float]]:
    """At its best: the network solved by hand as a compiled formula, and one root a ray.

    Its orthogonal directions are of no use here: they give 0.7433 ± 0.0007 for a true 0.7500.
    """
    ot: Any = require("openturns", "benchmarks")
    upper = _OPTIMUM**2
    formula = f"""
        var total := a + b + c;
        var q := (2 * total^2 - 236 - a^2) / (4 * total - 2 * a);
        var pa := 3364 - q^2 - a^2;
        var top := 1.2 * (3364 - q^2 - (q - a)^2);
        var pb := top - b^2;
        var pc := top - c^2;
        margin := min(pa - 1600, pb - 1600, pc - 1600,
                      {upper[0]} - pa, {upper[1]} - pb, {upper[2]} - pc);
    """
    margin = ot.SymbolicFunction(["a", "b", "c"], ["margin"], formula)
    loads = ot.RandomVector(ot.Normal(_MEAN.tolist(), [_STD] * 3))
    failure = ot.ThresholdEvent(ot.CompositeRandomVector(margin, loads), ot.Less(), 0.0)

    def run() -> tuple[float, float]:
        ot.RandomGenerator.SetSeed(0)
        method = ot.DirectionalSampling(failure, ot.RiskyAndFast(), ot.RandomDirection(3))
        method.setMaximumOuterSampling(rounds)
        method.setMaximumCoefficientOfVariation(0.0)
        method.run()
        result = method.getResult()
        return 1 - result.getProbabilityEstimate(), result.getStandardDeviation()

    return run


def _water(options: Options) -> Row:
    """Both sides draw the samples, apply the same response matrix and count."""
    event, samples = pj.paper.water().event, 10_000 if options.quick else 100_000
    mesh = pj.all_devices()
    upper, lower = np.array([5.932, 6.556, 2.639]), np.asarray(event.lower)

    def outputs(normal: jax.Array) -> jax.Array:
        return event.simulate(None, event.distribution.transform(normal)).ravel()

    offset, matrix = jax.device_get(
        jax.jit(lambda z: (outputs(z), jax.jacfwd(outputs)(z)))(np.zeros(90))
    )
    least, most = (np.tile(limit, 101) - offset for limit in (lower, upper))

    def theirs() -> float:
        random, inside = np.random.default_rng(0), 0
        for _ in range(samples // 500):
            change = random.standard_normal((500, 90), matrix.dtype) @ matrix.T
            inside += ((change >= least) & (change <= most)).all(axis=1).sum()
        return inside / samples

    def ours(key: jax.Array) -> jax.Array:
        return pj.probability(event, upper, pj.MonteCarlo(samples), key=key, mesh=mesh).value

    mine, peer = race(partial(ours, KEY), theirs)
    check_agreement(mine.answer, peer.answer, 4 * math.sqrt(2 * 0.25 / samples), "water network")
    details = {
        "ours_s": mine.warm,
        "theirs_s": peer.warm,
        **options.cost(ours, KEY, quick_compile=False),
    }
    return Row(
        "the paper's water network, 1e5 samples",
        "vectorised NumPy",
        peer.warm / mine.warm,
        3,
        details=details,
    )
