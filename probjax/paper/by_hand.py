"""The paper's formulas applied to an event: a check of autodiff, and its KKT route."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from probjax.arrays import floats
from probjax.errors import InputError, unknown
from probjax.estimators.event import Event
from probjax.estimators.kde import KDE
from probjax.estimators.probability import probability
from probjax.estimators.traced_event import Limits, TracedEvent
from probjax.optimize.constraints import ChanceConstraint
from probjax.paper import formulas

Decision = Literal["upper", "inlet"]


class DerivativeCheck(NamedTuple):
    """dP/dx both ways, and their largest difference relative to the largest entry."""

    autodiff: np.ndarray
    by_hand: np.ndarray
    relative_error: float


class KKTPoint(NamedTuple):
    """A solution of the KKT system, if `success`. `residual` is its largest relative error."""

    x: np.ndarray
    multiplier: float
    residual: float
    success: bool


def check_derivatives(
    event: Event, x: ArrayLike, estimator: KDE, *, key: PRNGKeyArray, by: Decision = "upper"
) -> DerivativeCheck:
    """Compare autodiff with the paper's hand-derived derivative, both at a fixed bandwidth.

    Args:
        event: With `over_time="extremes"`, the contamination formulas apply.
        x: Where to differentiate.
        estimator: A `KDE` with random points.
        key: A JAX random key.
        by: `"upper"`: `x` is the vector of upper bounds. `"inlet"`: `x` is the inlet pressure of a
            flat gas tree without compressors, and the outputs are pressures.
    """
    by_hand = _ByHand(event, x, estimator, key, by)
    _, slope, bandwidth = by_hand(np.asarray(x, float))
    autodiff = np.asarray(_slope(event, floats(x), KDE(estimator.samples, bandwidth), key))
    error = np.abs(autodiff - slope).max() / max(np.abs(slope).max(), np.finfo(float).tiny)
    return DerivativeCheck(autodiff, slope, float(error))


def solve_kkt(
    objective: Callable[[Array], Any],
    x0: ArrayLike,
    constraint: ChanceConstraint,
    estimator: KDE,
    *,
    key: PRNGKeyArray,
    by: Decision = "upper",
) -> KKTPoint:
    """The paper's second route: solve ∇f + μ·∇g = 0 and g = α - P = 0 for x and μ > 0.

    It uses the hand-derived gradient and SciPy's root finder, and so shares only its samples with
    `minimize`. As in the paper, start near the limits: at the deterministic optimum, say.
    The other arguments are those of `check_derivatives`.
    """
    from scipy import optimize, special  # slow to import

    by_hand, shape = _ByHand(constraint.event, x0, estimator, key, by), np.shape(x0)
    cost_slope = jax.jit(jax.grad(objective))
    tiny = np.finfo(float).eps

    def equations(unknowns: np.ndarray) -> np.ndarray:
        x = unknowns[:-1].reshape(shape)
        value, slope, _ = by_hand(x)
        cost = np.ravel(cost_slope(x))
        balance = (cost - np.exp(unknowns[-1]) * slope.ravel()) / np.linalg.norm(cost)
        shortfall = special.ndtri(float(constraint.level)) - special.ndtri(
            np.clip(value, tiny, 1 - tiny)
        )
        return np.append(balance, shortfall)

    start = np.asarray(x0, float)
    steepness = np.linalg.norm(by_hand(start)[1])
    if not steepness > 0:
        raise InputError(
            "The probability is flat at the start. Start at the deterministic optimum."
        )
    unknowns = np.append(start, np.log(np.linalg.norm(cost_slope(start)) / steepness))
    found = optimize.least_squares(
        equations, unknowns, x_scale="jac", xtol=1e-10, ftol=1e-14, gtol=1e-11, max_nfev=100
    )
    residual = float(np.abs(found.fun).max())
    return KKTPoint(
        found.x[:-1].reshape(shape), float(np.exp(found.x[-1])), residual, residual < 1e-8
    )


class _ByHand:
    """x -> (P, dP/dx, bandwidths), on the samples that the estimator draws from the key."""

    def __init__(
        self, event: Event, x: ArrayLike, estimator: KDE, key: PRNGKeyArray, by: Decision
    ) -> None:
        if by not in ("upper", "inlet"):
            raise unknown("decision", by, ("upper", "inlet"))
        if not getattr(estimator, "has_product_kernel", False) or estimator.points != "random":
            raise InputError("The paper's formulas are those of KDE with random points. Give one.")
        self.traced, self.estimator, self.by = TracedEvent(event, floats(x)), estimator, by
        self.event, self.extremes = event, event.over_time == "extremes"
        if self.traced.groups > 1 or (self.extremes and by == "inlet"):
            raise InputError("The paper has no formula for this event. Use jax.grad.")
        upper = np.asarray(self.traced.limits(floats(x), self.extremes).upper).ravel()
        is_upper = np.array_equal(upper, np.tile(np.ravel(x), 1 + self.extremes))
        if by == "upper" and (self.traced.simulate.uses_decision or not is_upper):
            raise InputError("The decision must be the upper bounds alone. Give upper=lambda x: x.")
        if by == "inlet" and (np.size(x) != 1 or self.traced.bounds.uses_decision):
            raise InputError("The decision must be the inlet pressure alone, with fixed limits.")
        self.samples = event.distribution.sample(key, estimator.samples)
        self.stored = self._simulate(np.asarray(x, float)) if by == "upper" else None

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        outputs, bandwidth, (lower, upper) = self.stored or self._simulate(x)
        count = self.estimator.samples
        if self.by == "inlet":
            slope = formulas.by_inlet_pressure(x.item(), outputs, lower, upper, bandwidth, count)
        elif self.extremes:
            upper, bounds = np.tile(x.ravel(), 2), (lower[: x.size], x.ravel())
            minima, maxima = np.hsplit(outputs, 2)
            slope = formulas.by_upper_contamination(
                minima, maxima, *bounds, bandwidth.reshape(2, -1), count
            )
        else:
            upper = x.ravel()
            slope = formulas.by_upper_pressures(outputs, lower, upper, bandwidth, count)
        value = formulas.probability(outputs, lower, upper, bandwidth, count)
        return value, np.reshape(slope, x.shape), bandwidth

    def _simulate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        outputs, limits = jax.device_get(
            _outputs(self.event, floats(x), self.samples, self.extremes)
        )
        outputs = outputs[0].T[~np.isnan(outputs[0]).any(axis=0)]
        if not np.ptp(outputs, axis=0).all():
            raise InputError(
                "The paper's formulas need every output to vary. Leave out fixed ones."
            )
        given, count, size = self.estimator.bandwidth, self.estimator.samples, outputs.shape[1]
        if given is None:
            multivariate = (4 / ((size + 2) * count)) ** (1 / (size + 4))
            factor = 1.06 * count**-0.2 if self.estimator.is_univariate else multivariate
            bandwidth = factor * outputs.std(axis=0, ddof=1)
        else:
            bandwidth = np.resize(given, size)
        return outputs, bandwidth, [np.ravel(side) for side in limits]


@eqx.filter_jit
def _outputs(event: Event, x: Array, samples: Any, extremes: bool) -> tuple[Array, Limits]:
    traced = TracedEvent(event, x)
    columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), samples)
    return traced.outputs(x, columns, extremes), traced.limits(x, extremes)


@eqx.filter_jit
def _slope(event: Event, x: Array, estimator: KDE, key: PRNGKeyArray) -> Array:
    return jax.grad(lambda x: probability(event, x, estimator, key=key).value)(x)
