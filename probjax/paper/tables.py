"""Working out the paper's tables. Its own figures stand here for comparison only."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from probjax.estimators.kde import KDE
from probjax.estimators.monte_carlo import MonteCarlo
from probjax.estimators.probability import probability
from probjax.estimators.repeats import repeat
from probjax.estimators.spheric_radial import SphericRadial
from probjax.estimators.verification import verify
from probjax.optimize.constraints import ChanceConstraint
from probjax.optimize.minimize import minimize
from probjax.optimize.solution import Solution
from probjax.paper import gas_cases, water_cases
from probjax.paper.by_hand import Decision, check_derivatives, solve_kkt
from probjax.paper.cases import Case

Table = dict[str, Any]

LEVEL = 0.75
_DIRECTIONS = 2**15

CASES: dict[str, Callable[[], Case]] = {
    "example1": gas_cases.example1,
    "example2": gas_cases.example2,
    "example3": water_cases.example3,
    "gaslib11": gas_cases.gaslib11,
    "water": water_cases.water,
}

# The means of the paper's eight runs.
PUBLISHED: dict[str, Table] = {
    "example1": {"mc": 0.8287, "kde": 0.8270, "srd": 0.8275},
    "example2": {"mc": 0.7510, "kde": 0.7479, "srd": 0.7495},
    "example3": {"mc": 0.7434, "kde": 0.7434},
    "gaslib11": {
        "mc": 0.3577,
        "kde": 0.3540,
        "deterministic": [46.10, 52.04, 51.08],
        "optimum": [47.52, 53.34, 52.45],
    },
    "water": {
        "mc": 0.3778,
        "kde": 0.3763,
        "deterministic": [5.78, 6.39, 2.51],
        "optimum": [5.936, 6.560, 2.576],
    },
}


def table(name: str, key: PRNGKeyArray) -> Table:
    """Our figures for one case, with the paper's under "paper"."""
    started = time.perf_counter()
    case = CASES[name]()
    ours: Table = {"converged": True}
    x = case.x
    if "optimum" in PUBLISHED[name]:
        x, ours = _optima(case, key)
    ours |= _probabilities(case, x, key)
    if name in ("example3", "gaslib11", "water"):
        ours["derivative_error"] = _derivative_error(case, x, key, "upper")
    if name == "example2":
        inlet = gas_cases.inlet_pressure()
        ours["inlet_derivative_error"] = _derivative_error(inlet, inlet.x, key, "inlet")
    return ours | {"paper": PUBLISHED[name], "seconds": time.perf_counter() - started}


def _probabilities(case: Case, x: Array, key: PRNGKeyArray) -> Table:
    estimators = {"mc": MonteCarlo(case.samples), "kde": KDE(case.samples)}
    if case.x.size > 1 or case.event.over_time:  # in one dimension the two rules all but agree
        estimators["kde_univariate"] = KDE(case.samples, "univariate")
    ours: Table = {"runs": {}}
    for name, estimator in estimators.items():
        runs = jax.device_get(repeat(case.event, x, estimator, key=key))
        ours[name] = float(runs.mean)
        ours["runs"][name] = {
            "values": runs.values.tolist(),
            "variance": float(runs.variance),
            "interval": [float(runs.lower), float(runs.upper)],
        }
    rays = probability(case.polynomial or case.event, x, SphericRadial(_DIRECTIONS), key=key)
    return ours | {"srd": float(rays.value), "srd_stderr": float(rays.stderr)}


def _optima(case: Case, key: PRNGKeyArray) -> tuple[Array, Table]:
    constraint, kde = ChanceConstraint(case.event, LEVEL), KDE(case.samples)
    bounds = (case.event.lower, None)

    def cheapest(constraint: Any, estimator: KDE | None = None) -> Solution:
        return minimize(jnp.sum, case.x, constraint, key=key, bounds=bounds, estimator=estimator)

    certain = cheapest(case.deterministic)
    optimum = cheapest(constraint)
    smoothed = cheapest(constraint, kde)
    direct = solve_kkt(jnp.sum, certain.x, constraint, kde, key=key)
    return certain.x, {
        "deterministic": certain.x.tolist(),
        "optimum": optimum.x.tolist(),
        "optimum_verified": float(verify(case.event, optimum.x, key=key).value),
        "optimum_kde": smoothed.x.tolist(),
        "optimum_kkt": direct.x.tolist(),
        "route_gap": float(np.abs(direct.x - np.asarray(smoothed.x)).max()),
        "converged": all(bool(each.success) for each in (certain, optimum, smoothed, direct)),
    }


def _derivative_error(case: Case, x: Array, key: PRNGKeyArray, by: Decision) -> float:
    return check_derivatives(case.event, x, KDE(case.samples), key=key, by=by).relative_error
