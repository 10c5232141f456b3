"""Expected values are closed forms, or were computed independently with 2^19 Sobol points."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import norm

import probjax as pj
from probjax.cli import paper as command
from probjax.paper import tables
from tests.cases import KEY

pytestmark = pytest.mark.heavy


class Tables(dict):
    def __missing__(self, name):
        return self.setdefault(name, tables.table(name, KEY))


@pytest.fixture(scope="module")
def ours():
    return Tables()


def test_spheric_radial_decomposition_is_exact_on_the_trees(ours):
    def between(low, high):
        return norm.cdf(np.sqrt(high), 4, 0.5) - norm.cdf(np.sqrt(low), 4, 0.5)

    assert ours["example1"]["srd"] == pytest.approx(between(0, 20), abs=1e-9)
    assert ours["example2"]["srd"] == pytest.approx(between(0, 20) * between(11, 27), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "percent"),
    [
        ("example1", {"mc": 82.748, "kde": 82.59}),
        ("example2", {"mc": 74.952, "kde": 74.40, "kde_univariate": 74.66}),
        ("example3", {"mc": 74.35, "srd": 74.35, "kde": 74.07, "kde_univariate": 74.22}),
        pytest.param(
            "gaslib11",
            {"mc": 35.86, "srd": 35.86, "kde": 34.72, "kde_univariate": 35.48},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "water",
            {"mc": 24.7, "srd": 24.7, "kde": 21.6, "kde_univariate": 23.6},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_probabilities(ours, name, percent):
    for estimator, expected in percent.items():
        stderr = ours[name]["srd_stderr"] if estimator == "srd" else 0.5 / np.sqrt(8e5)
        # Three standard errors, and the 0.1 points to which the reference is good.
        assert ours[name][estimator] == pytest.approx(expected / 100, abs=3 * stderr + 1e-3)


@pytest.mark.parametrize(
    ("name", "deterministic", "digits", "optimum", "with_kde"),
    [
        (
            "gaslib11",
            [46.09796, 52.04401, 51.08403],
            5,
            [47.518, 53.332, 52.445],
            [47.569, 53.401, 52.516],
        ),
        ("water", [5.7824, 6.3905, 2.5137], 4, [5.932, 6.556, 2.639], [5.965, 6.588, 2.644]),
    ],
)
@pytest.mark.slow
def test_optima_by_both_routes(ours, name, deterministic, digits, optimum, with_kde):
    table = ours[name]
    assert table["converged"]
    assert table["derivative_error"] < 1e-10
    np.testing.assert_allclose(
        table["deterministic"], deterministic, atol=0.5 * 10**-digits, rtol=0
    )
    np.testing.assert_allclose(table["optimum"], optimum, atol=0.02, rtol=0)
    np.testing.assert_allclose(table["optimum_kde"], with_kde, atol=0.02, rtol=0)
    np.testing.assert_allclose(table["optimum_kkt"], table["optimum_kde"], atol=1e-6, rtol=0)


def test_autodiff_equals_the_hand_derivatives(ours):
    assert ours["example3"]["derivative_error"] < 1e-10
    assert ours["example2"]["inlet_derivative_error"] < 1e-10


@pytest.mark.slow
def test_the_command_prints_both_sets_of_figures(ours, monkeypatch, capsys):
    done = {name: ours[name] for name in tables.CASES}
    monkeypatch.setattr(tables, "table", lambda name, key: done[name])
    assert command.run(as_json=True) == 0
    assert json.loads(capsys.readouterr().out) == done
    assert command.run(as_json=False) == 0
    assert "37.78%" in capsys.readouterr().out


def test_least_inlet_pressure_by_both_routes():
    case, kde = pj.paper.inlet_pressure(), pj.KDE(20_000, "univariate")
    constraint = pj.ChanceConstraint(case.event, 0.75)
    solution = pj.minimize(jnp.sum, 20.0, constraint, key=KEY, estimator=kde)
    direct = pj.paper.solve_kkt(jnp.sum, np.sqrt(3200), constraint, kde, key=KEY, by="inlet")
    assert solution.success & direct.success
    assert direct.x == pytest.approx(float(solution.x), abs=1e-6)
    assert direct.multiplier == pytest.approx(float(solution.multipliers[0]), rel=1e-5)

    def probability(inlet):
        return norm.cdf(np.sqrt((inlet**2 - np.array([1600, 900])) / 100), 4, 0.5).prod()

    assert direct.x == pytest.approx(
        optimize.brentq(lambda p: probability(p) - 0.75, 50, 70), abs=0.15
    )


def test_the_check_refuses_a_decision_that_the_formulas_are_not_about():
    case = pj.paper.inlet_pressure()
    with pytest.raises(pj.InputError, match="upper bounds alone"):
        pj.paper.check_derivatives(case.event, 60.0, pj.KDE(100), key=KEY)
