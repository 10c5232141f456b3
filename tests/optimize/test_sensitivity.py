import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import probjax as pj
from tests.cases import KEY, below, central_difference, least_inlet, one_pipe


@pytest.mark.slow
def test_the_optimum_moves_with_the_level_and_the_model():
    def inlet(level, mean):
        return pj.minimize(
            jnp.sum, 50.0, pj.ChanceConstraint(one_pipe(mean=mean), level), key=KEY
        ).x

    by_level, by_mean = jax.grad(inlet, (0, 1))(0.9, 4.0)
    assert by_level == pytest.approx(central_difference(least_inlet, 0.9), rel=0.02)
    assert by_mean == pytest.approx(
        100 * (4 + 0.5 * stats.norm.ppf(0.9)) / least_inlet(0.9), rel=1e-3
    )


def cheapest(estimator, cost):
    constraint = pj.ChanceConstraint(below(2, degree=1), 0.9)
    return pj.minimize(
        lambda x: x[0] + cost * x[1], jnp.zeros(2), constraint, key=KEY, estimator=estimator
    )


@pytest.mark.slow
def test_kde_sensitivities_are_those_of_its_own_optimum():
    def solved(cost):
        solution = cheapest(pj.KDE(4096), cost)
        return jnp.append(solution.x, solution.multipliers)

    both = jax.jit(lambda cost: jax.jvp(solved, (cost,), (1.0,)))
    differences = (both(2.001)[0] - both(1.999)[0]) / 0.002
    np.testing.assert_allclose(both(2.0)[1], differences, rtol=1e-4)


@pytest.mark.slow
def test_the_curvature_in_kinks_is_not_missed():
    def exact(cost):
        def equations(x):
            hazard = stats.norm.pdf(x) / stats.norm.cdf(x)
            return [stats.norm.cdf(x).prod() - 0.9, cost * hazard[0] - hazard[1]]

        return optimize.fsolve(equations, [1.5, 1.5], xtol=1e-12)

    slope = jax.jacfwd(lambda cost: cheapest(None, cost).x)(2.0)
    np.testing.assert_allclose(slope, (exact(2.001) - exact(1.999)) / 0.002, rtol=0.05)


def test_bounds_move_the_optimum_and_failure_gives_nan():
    def x(parameters):
        least, most = parameters
        constraint = pj.Constraint(jnp.prod, lower=least)
        return pj.minimize(jnp.sum, jnp.ones(2), constraint, bounds=(0, jnp.array([most, 9]))).x

    jacobian = jax.jit(jax.jacrev(x))
    np.testing.assert_allclose(jacobian(jnp.array([6.0, 2.0])), [[0, 1], [0.5, -1.5]], atol=1e-7)
    assert np.isnan(jacobian(jnp.array([60.0, 2.0]))).all()
