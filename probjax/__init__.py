"""Probabilistic constrained optimisation on flow networks."""

from probjax import launch  # noqa: F401

# isort: split
from probjax import formats, gas, paper, plot, studies, water
from probjax.errors import InputError
from probjax.estimators.estimate import Estimate
from probjax.estimators.event import Event
from probjax.estimators.importance_sampling import ImportanceSampling
from probjax.estimators.kde import KDE
from probjax.estimators.margin_kde import MarginKDE
from probjax.estimators.monte_carlo import MonteCarlo
from probjax.estimators.probability import density, probability
from probjax.estimators.repeats import Runs, repeat
from probjax.estimators.spheric_radial import SphericRadial
from probjax.estimators.statistics import cvar, expectation, quantile
from probjax.estimators.verification import Verification, backtest, verify
from probjax.hardware import all_devices
from probjax.optimize.constraints import ChanceConstraint, Constraint
from probjax.optimize.minimize import minimize
from probjax.optimize.solution import Solution
from probjax.uncertainty.autoregressive import Autoregressive
from probjax.uncertainty.copula import Copula, LogNormal, TruncatedGaussian
from probjax.uncertainty.discrete import Bernoulli, Poisson
from probjax.uncertainty.distribution import Distribution, Independent
from probjax.uncertainty.empirical import Empirical
from probjax.uncertainty.fourier import FourierMultipliers, FourierSignal
from probjax.uncertainty.gaussian import Gaussian
from probjax.uncertainty.marginals import (
    Beta,
    Exponential,
    FromQuantile,
    Gamma,
    Gumbel,
    Uniform,
    Weibull,
)

__all__ = [
    "KDE",
    "Autoregressive",
    "Bernoulli",
    "Beta",
    "ChanceConstraint",
    "Constraint",
    "Copula",
    "Distribution",
    "Empirical",
    "Estimate",
    "Event",
    "Exponential",
    "FourierMultipliers",
    "FourierSignal",
    "FromQuantile",
    "Gamma",
    "Gaussian",
    "Gumbel",
    "ImportanceSampling",
    "Independent",
    "InputError",
    "LogNormal",
    "MarginKDE",
    "MonteCarlo",
    "Poisson",
    "Runs",
    "Solution",
    "SphericRadial",
    "TruncatedGaussian",
    "Uniform",
    "Verification",
    "Weibull",
    "all_devices",
    "backtest",
    "cvar",
    "density",
    "expectation",
    "formats",
    "gas",
    "minimize",
    "paper",
    "plot",
    "probability",
    "quantile",
    "repeat",
    "studies",
    "verify",
    "water",
]
