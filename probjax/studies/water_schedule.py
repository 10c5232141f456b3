"""Doses by the hour: many variables, and hundreds of limits that rise and fall together.

At the optimum most of those limits are equally close to breaking, so the smallest margin has a kink
there, in which `probjax.minimize` makes slow progress. Here the minimum is made soft, and hardened
in stages. Each stage is a smooth problem, solved by SciPy's SLSQP from where the last one ended.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from probjax.estimators.estimator import Estimator, kernel_cdf
from probjax.estimators.event import Event
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.quantile import smoothed_quantile
from probjax.optimize.constraints import ChanceConstraint
from probjax.optimize.minimize import minimize as minimize_any
from probjax.optimize.solution import INFEASIBLE, KKT, MAX_STEPS, OPTIMAL, STALLED, Solution, Status
from probjax.uncertainty.points import Points

# Softness in standard deviations, and the share of the samples. A soft minimum errs on the safe
# side, by at most the softness times the logarithm of the number of limits.
_STAGES = ((0.3, 1 / 8), (0.1, 1 / 8), (0.03, 1 / 8), (0.01, 1 / 8), (0.01, 1), (0.003, 1))
_BLOCK = 128
_SHORTFALL_ALLOWED = 1e-3


class _Stage(NamedTuple):
    event: Event
    samples: PyTree
    level: Array
    scale: Array
    counted: Array
    softness: np.ndarray


def minimize(
    objective: Callable[[Array], Array],
    start: np.ndarray,
    constraint: ChanceConstraint,
    *,
    key: PRNGKeyArray,
    bounds: tuple[np.ndarray, np.ndarray],
    estimator: Estimator,
    max_steps: int,
) -> Solution:
    """Like `probjax.minimize`, for a linear objective. `max_steps` holds for each stage."""
    event, level = constraint.event, jnp.asarray(constraint.level)
    if not isinstance(estimator, MarginKDE) or event.over_time != "always":
        settings = {"bounds": bounds, "estimator": estimator, "max_steps": max_steps}
        return minimize_any(objective, start, constraint, key=key, **settings)
    costs = np.asarray(jax.jit(jax.grad(objective))(start), float)
    every_sample = jax.device_get(_draw(event, key, estimator.samples, estimator.points))
    pilot = _take(every_sample, slice(256))

    def stage_at(x: np.ndarray, softness: float, share: float) -> _Stage:
        samples = _take(every_sample, slice(max(int(share * estimator.samples), 1024)))
        return _Stage(event, samples, level, *_scales(event, pilot, x, *bounds), np.array(softness))

    x, history = np.asarray(start, float), []
    for settings in _STAGES[:-1]:
        x, _ = _solve(stage_at(x, *settings), x, costs, bounds, max_steps, history)
    last = stage_at(x, *_STAGES[-1])
    x, status = _solve(last, x, costs, bounds, max_steps, history)
    return _solution(last, x, costs, bounds, status, history)


def _solve(
    stage: _Stage,
    x: np.ndarray,
    costs: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    max_steps: int,
    history: list[tuple[float, float]],
) -> tuple[np.ndarray, int]:
    """First reach the level, then lower the cost. Each step is appended to `history`."""
    from scipy import optimize  # slow to import

    cached = lru_cache(1)(lambda x: _reserve(stage, np.frombuffer(x)))

    def reserve(x: np.ndarray) -> float:
        return float(cached(x.tobytes())[0])

    def slope(x: np.ndarray) -> np.ndarray:
        return np.array(_slope(stage, x, *cached(x.tobytes())), float)

    def shortfall(x: np.ndarray) -> tuple[float, np.ndarray]:
        return max(-reserve(x), 0), -slope(x) * (reserve(x) < 0)

    def record(x: np.ndarray) -> None:
        history.append((float(costs @ x), max(-reserve(x), 0)))

    shared = {"bounds": optimize.Bounds(*bounds), "callback": record}  # pyright: ignore[reportArgumentType]
    if reserve(x) < -_SHORTFALL_ALLOWED:
        options = {"maxiter": max_steps}
        found = optimize.minimize(
            shortfall, x, jac=True, method="L-BFGS-B", options=options, **shared
        )
        x = found.x
        if not reserve(x) >= -_SHORTFALL_ALLOWED:
            return x, MAX_STEPS if found.nit >= max_steps else INFEASIBLE
    gradient = costs / (np.abs(costs).max() or 1)
    found = optimize.minimize(
        lambda x: (gradient @ x, gradient),
        x,
        jac=True,
        constraints={"type": "ineq", "fun": reserve, "jac": slope},
        method="SLSQP",
        options={"maxiter": max_steps, "ftol": 1e-4},
        **shared,
    )
    status = OPTIMAL if found.success else MAX_STEPS if found.nit >= max_steps else STALLED
    return np.clip(found.x, *bounds), status


def _solution(
    stage: _Stage,
    x: np.ndarray,
    costs: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    status: int,
    history: list[tuple[float, float]],
) -> Solution:
    quantile, margins = _reserve(stage, x)
    slope, bandwidth = np.asarray(_slope(stage, x, quantile, margins)), _bandwidth(margins)
    free = np.minimum(x - bounds[0], bounds[1] - x) > 1e-6 * (bounds[1] - bounds[0])
    multiplier = max(np.linalg.lstsq(slope[free, None], costs[free])[0].item(), 0)
    missed = float(stage.level - kernel_cdf(margins / bandwidth).mean())
    distance = np.asarray(margins - quantile) / bandwidth
    density = np.exp(-(distance**2) / 2).mean() / (bandwidth * np.sqrt(2 * np.pi))
    residual = np.abs(costs - multiplier * slope)[free].max(initial=0)
    kkt = residual, max(missed, 0), abs(multiplier / density * missed)
    return Solution(
        x,
        jnp.asarray(costs @ x),
        Status(jnp.asarray(status)),
        jnp.asarray([multiplier / density]),
        KKT(*map(jnp.asarray, kkt)),
        jnp.asarray(len(history)),
        jnp.asarray(np.reshape(history, (-1, 2))),
    )


@eqx.filter_jit
def _draw(event: Event, key: PRNGKeyArray, count: int, kind: Any) -> PyTree:
    normals = Points(key, kind, count, event.distribution.dimension).take(jnp.arange(count))
    return jax.vmap(event.distribution.transform, in_axes=-1)(normals)


def _outputs(event: Event, x: Array, samples: PyTree) -> Array:
    return jax.vmap(lambda one: jnp.ravel(event.simulate(x, one)), out_axes=-1)(samples)


@eqx.filter_jit
def _scales(event: Event, samples: PyTree, *decisions: Any) -> tuple[Array, Array]:
    """Each output's deviation, and whether it counts: one that always holds the same does not."""
    outputs = jax.lax.map(lambda x: _outputs(event, x, samples), jnp.stack(decisions))
    least, most = jnp.nanmin(outputs, axis=(0, 2)), jnp.nanmax(outputs, axis=(0, 2))
    settled = (most - least <= 1e-6 * most) & (least >= event.lower) & (most <= event.upper)
    deviation = jnp.nanstd(outputs[0], axis=1)
    return jnp.maximum(deviation, jnp.maximum(deviation.mean() / 20, 1e-4 * most.max())), ~settled


def _margins(stage: _Stage, x: Array, samples: PyTree) -> Array:
    values, event = _outputs(stage.event, x, samples), stage.event
    margins = jnp.minimum(values - event.lower, event.upper - values) / stage.scale[:, None]
    margins = jnp.where(stage.counted[:, None], margins, 1e6)
    return -jax.nn.logsumexp(-margins / stage.softness, axis=0) * stage.softness


def _bandwidth(margins: Array) -> float:
    return margins.size ** (-1 / 3)


@eqx.filter_jit
def _reserve(stage: _Stage, x: Any) -> tuple[Array, Array]:
    """The margin that the level's share of the samples keeps, and each sample's own."""
    count = len(jax.tree.leaves(stage.samples)[0])
    rows = (np.arange(count + -count % _BLOCK) % count).reshape(-1, _BLOCK)
    margins = jax.lax.map(lambda some: _margins(stage, x, _take(stage.samples, some)), rows)
    margins = jnp.where(jnp.isnan(margins), -jnp.inf, margins).ravel()[:count]
    return smoothed_quantile(margins, stage.level * count, jnp.array(_bandwidth(margins))), margins


@eqx.filter_jit
def _slope(stage: _Stage, x: Any, quantile: Array, margins: Array) -> Array:
    """The quantile's gradient is the kernel-weighted mean of those of the samples near it."""
    distance = (margins - quantile) / _bandwidth(margins)
    count = min(margins.size, round(2 * margins.size ** (2 / 3)))
    near = jax.lax.top_k(-jnp.abs(distance), count)[1]
    weights = jax.nn.softmax(-(distance[near] ** 2) / 2)
    return jax.grad(lambda x: (weights * _margins(stage, x, _take(stage.samples, near))).sum())(x)


def _take(samples: PyTree, rows: Array | slice) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], samples)
