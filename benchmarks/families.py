"""Chance-constrained problems whose true risk is known at every decision.

Each has as many variables as standard normal inputs u. All families and levels of one size share
their compiled code.

- sum: greatest Σx with Σ x·(1 + u) <= 100. It has one way to fail.
- each: least Σx with u <= x in every entry. It has as many ways to fail as inputs.
- squares: greatest Σx with Σ x·u² <= 100. It fails on a shell all round the mean.
- jump: least Σx² with u₀ + 8·outage <= mean(x). The outage is ten times as likely as failure may
  be, but has a probability of at most 0.1, and no slope leads to it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import integrate, optimize
from scipy.stats import norm

import probjax as pj

FAMILIES = ("sum", "each", "squares", "jump")


def solve(family: str, size: int, level: float, key: jax.Array) -> pj.Solution:
    return _solver(size)(FAMILIES.index(family), level, key)


def risk(family: str, level: float, x: np.ndarray) -> float:
    if family == "sum":
        return norm.sf((100 - x.sum()) / np.linalg.norm(x))
    if family == "each":
        return -np.expm1(norm.logcdf(x).sum())
    if family == "squares":
        return _squares_exceed(x / 100)
    outage = min(10 * (1 - level), 0.1)
    return (1 - outage) * norm.sf(x.mean()) + outage * norm.sf(x.mean() - 8)


@functools.cache
def _solver(size: int) -> Callable[..., pj.Solution]:
    def padded(excess: jax.Array) -> jax.Array:
        return jnp.full(size, -1.0).at[0].set(excess)

    @jax.jit
    def solver(family: jax.Array, level: jax.Array, key: jax.Array) -> pj.Solution:
        trips = -ndtri(jnp.minimum(10 * (1 - level), 0.1))
        excesses = (
            lambda x, u: padded(jnp.sum(x * (1 + u)) - 100),
            lambda x, u: u - x,
            lambda x, u: padded(jnp.sum(x * u**2) - 100),
            lambda x, u: padded(u[0] + 8 * (u[1] > trips) - x.mean()),
        )
        event = pj.Event(
            lambda x, u: jax.lax.switch(family, excesses, x, u),
            pj.Gaussian(np.zeros(size), std=1),
            upper=0.0,
        )
        return pj.minimize(
            lambda x: jnp.stack([-x.sum(), x.sum(), -x.sum(), x @ x])[family],
            np.ones(size),
            pj.ChanceConstraint(event, level),
            key=key,
            bounds=(0, None),
        )

    return solver


def _squares_exceed(weights: np.ndarray) -> float:
    """P(Σ weight·u² > 1): by angle for two, else by inverting the moment generating function."""
    if len(weights) == 2:
        angles = (np.arange(4096) + 0.5) * np.pi / 4096
        return np.exp(-0.5 / (weights @ [np.cos(angles) ** 2, np.sin(angles) ** 2])).mean()

    def exponent(s: complex) -> complex:
        return -np.log(1 - 2 * weights * s).sum() / 2 - s - np.log(s)

    ends = np.array([1e-9, 1 - 1e-9]) / (2 * weights.max())
    saddle = optimize.minimize_scalar(exponent, bounds=ends).x
    peak = exponent(saddle)
    area = integrate.quad(
        lambda y: np.exp(exponent(saddle + 1j * y) - peak).real, 0, np.inf, epsrel=1e-4, limit=500
    )[0]
    return np.exp(peak) * area / np.pi
