import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import probjax as pj
from tests.cases import KEY, below, itself, one_pipe

X = np.array([4.8, 5.0, 4.9, 9.0, 5.2])
FAILURE = 1 - norm.cdf(X).prod()


def test_rare_failures_with_several_causes_have_an_honest_error():
    estimator = pj.ImportanceSampling(4096)
    keys = jax.random.split(KEY, 300)
    runs = jax.vmap(lambda key: pj.probability(below(5), X, estimator, key=key))(keys)
    assert np.median(runs.stderr) < 0.05 * FAILURE
    assert 0.91 <= np.mean(abs(1 - runs.value - FAILURE) <= 1.96 * runs.stderr) <= 0.98


@pytest.mark.slow
@pytest.mark.heavy
def test_weighted_verification_covers_the_truth_and_names_the_causes():
    keys = jax.random.split(KEY, 300)
    checks = jax.vmap(lambda key: pj.verify(below(5), X, key=key, samples=4096, importance=True))(
        keys
    )
    assert 0.92 <= np.mean((checks.lower <= 1 - FAILURE) & (checks.upper >= 1 - FAILURE)) <= 0.98
    np.testing.assert_allclose(checks.above.mean(axis=0), norm.sf(X), rtol=0.05)


def test_both_sides_of_a_symmetric_output_are_found():
    event = pj.Event(
        lambda x, sample: sample[0] ** 2, pj.Gaussian(np.zeros(3), std=1), upper=itself
    )

    def failure(x):
        return 1 - pj.probability(event, x, pj.ImportanceSampling(2**15), key=KEY).value

    value, slope = jax.value_and_grad(failure)(25.0)
    assert value == pytest.approx(2 * norm.sf(5), rel=0.05)
    assert slope == pytest.approx(-norm.pdf(5) / 5, rel=0.25)


@pytest.mark.slow
def test_it_optimises_to_one_in_a_million():
    constraint = pj.ChanceConstraint(one_pipe(), 1 - 1e-6)
    estimator = pj.ImportanceSampling(2**14, points="sobol")
    solution = pj.minimize(jnp.sum, 50.0, constraint, key=KEY, estimator=estimator)
    assert solution.success
    assert solution.x == pytest.approx(75.27447, abs=0.02)
