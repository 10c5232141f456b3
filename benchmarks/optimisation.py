"""Gradients and whole optimisations on GasLib-40."""

import functools
import tempfile
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from scipy import optimize, special, stats

import probjax as pj
from benchmarks.compressors import LEVEL, Compressors, compressors
from benchmarks.gas_numpy import NumpyModel
from benchmarks.harness import Options, Row, check_agreement, race, timed
from probjax.studies.question import Box
from probjax.studies.running.ahead import Compiled, compilers
from probjax.studies.running.optimum import optimum
from probjax.studies.running.sealed import Seals

KEY = jax.random.key(0)
_START = np.full(3, 1.25)


def rows(options: Options) -> Iterator[Row]:
    problem, samples = compressors(options.data), 2**13 if options.quick else 2**16
    yield from _whole_optimisation(problem, samples, options)
    yield _gradient(problem, samples, options)


def _whole_optimisation(problem: Compressors, samples: int, options: Options) -> Iterator[Row]:
    constraint = pj.ChanceConstraint(problem.event, LEVEL)
    estimator = pj.MarginKDE(samples, points="sobol")

    def ours(key: jax.Array) -> pj.Solution:
        return pj.minimize(
            jnp.sum,
            _START,
            constraint,
            key=key,
            bounds=(1, 1.5),
            estimator=estimator,
        )

    mine, theirs = race(partial(ours, KEY), partial(_slsqp, problem, samples), rounds=5)
    if not (mine.answer.success and theirs.answer.success):
        raise AssertionError("An optimisation of GasLib-40 did not converge.")
    check_agreement(mine.answer.x, theirs.answer.x, 2e-3, "the optimum of GasLib-40")
    work, peer = "a whole optimisation, GasLib-40", "SciPy SLSQP on NumPy"
    details = {"ours_s": mine.warm, "theirs_s": theirs.warm, "steps": int(mine.answer.steps)}
    details["their_steps"] = theirs.answer.nfev
    yield Row(
        f"{work}, warm",
        peer,
        theirs.warm / mine.warm,
        20,
        details=details | options.cost(ours, KEY, quick_compile=True),
    )
    details = {"ours_s": mine.cold, "theirs_s": theirs.cold}
    yield Row(f"{work}, cold", peer, theirs.cold / mine.cold, 0.6, details=details)
    seconds = _from_kept_code(problem, estimator)
    details = {"ours_s": seconds, "theirs_s": theirs.cold}
    yield Row(f"{work}, with its code kept", peer, theirs.cold / seconds, 1, details=details)


def _from_kept_code(problem: Compressors, estimator: pj.MarginKDE) -> float:
    """The seconds that the same search takes in a study's second run, with JAX's memory wiped."""

    def search() -> pj.Solution:
        seal, box = Seals(_START), Box(_START, np.ones(3), np.full(3, 1.5))
        constraint = pj.ChanceConstraint(seal.event(problem.event), LEVEL)
        options = {"key": KEY, "estimator": estimator}
        with compilers() as pool:
            return Compiled(pool, optimum)(seal(jnp.sum), 1, [constraint], box, options)

    with tempfile.TemporaryDirectory() as folder:
        compilation_cache.set_cache_dir(folder)
        search()
        jax.clear_caches()
        seconds, _ = timed(search)
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
    return seconds


def _slsqp(problem: Compressors, samples: int) -> optimize.OptimizeResult:
    """The same smoothed quantile on as many Sobol points, with its exact gradient.

    That takes the adjoint of each sample near the quantile, and no other.
    """
    model, bandwidth = NumpyModel(problem.case), samples ** (-1 / 3)
    normals = special.ndtri(stats.qmc.Sobol(len(problem.mean), seed=0).random(samples).clip(1e-10))
    loads = problem.mean + normals @ problem.factor.T
    std = model(loads[:1024], _START).std(axis=0).clip(1e-3)

    @functools.lru_cache(maxsize=1)
    def solved(*ratio: float) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        pressure = model(loads, np.array(ratio))
        margin = (np.minimum(pressure - problem.lower, problem.upper - pressure) / std).min(axis=1)
        guess = np.quantile(margin, 1 - LEVEL)
        is_near = abs(margin - guess) < 9 * bandwidth
        near, wanted = margin[is_near], LEVEL * samples - (margin >= guess + 9 * bandwidth).sum()
        quantile = optimize.brentq(
            lambda q: special.ndtr((near - q) / bandwidth).sum() - wanted,
            guess - 3 * bandwidth,
            guess + 3 * bandwidth,
        )
        return (
            quantile,
            stats.norm.pdf(near, quantile, bandwidth),
            loads[is_near],
            pressure[is_near],
        )

    def gradient(ratio: np.ndarray) -> np.ndarray:
        _, weights, near, pressure = solved(*ratio)
        margins = np.hstack([(pressure - problem.lower) / std, (problem.upper - pressure) / std])
        side, node = np.divmod(margins.argmin(axis=1), len(std))
        return (
            weights * (1 - 2 * side) / std[node] @ model.slopes(near, ratio, node) / weights.sum()
        )

    return optimize.minimize(
        lambda x: (x.sum(), np.ones(3)),
        _START,
        jac=True,
        method="SLSQP",
        bounds=[(1, 1.5)] * 3,
        constraints={"type": "ineq", "fun": lambda ratio: solved(*ratio)[0], "jac": gradient},
    )


def _gradient(problem: Compressors, samples: int, options: Options) -> Row:
    """100 decisions: 3 ratios, 39 roughnesses, 29 shares of load and 29 lower limits."""
    simulator, network = problem.case.simulator(), problem.case.network
    exits = network.node_index(network.exits)

    def simulate(x: dict[str, jax.Array], load: jax.Array) -> jax.Array:
        return simulator(
            x["share"] * load, ratio=x["ratio"], roughness=x["roughness"]
        ).signed_pressure

    def lower(x: dict[str, jax.Array]) -> jax.Array:
        return jnp.asarray(problem.lower).at[exits].set(x["limit"])

    event = pj.Event(simulate, problem.event.distribution, lower, problem.upper)
    x = {"ratio": simulator.ratio, "roughness": simulator.roughness}
    x |= {"share": jnp.ones(len(exits)), "limit": jnp.asarray(problem.lower[exits])}

    def value(x: dict[str, jax.Array]) -> jax.Array:
        return pj.probability(event, x, pj.MarginKDE(samples, points="sobol"), key=KEY).value

    both, alone = race(partial(jax.jit(jax.value_and_grad(value)), x), partial(jax.jit(value), x))
    check_agreement(both.answer[0], alone.answer, 1e-6, "value with gradient")
    details = {"both_s": both.warm, "value_s": alone.warm, **options.cost(jax.grad(value), x)}
    work = f"value with gradient, {sum(leaf.size for leaf in x.values())} decisions"
    return Row(work, "the value alone", both.warm / alone.warm, 3, at_most=True, details=details)
