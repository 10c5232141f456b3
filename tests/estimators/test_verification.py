import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import probjax as pj
from tests.cases import KEY, below, one_pipe


@pytest.mark.parametrize("inlet", [30.0, 45.0, 60.0, 200.0])
def test_the_interval_is_the_exact_binomial_one(inlet):
    check = pj.verify(one_pipe(), inlet, key=KEY, samples=200_000)
    exact = stats.binomtest(round(float(check.value) * 200_000), 200_000).proportion_ci()
    assert (check.lower, check.upper) == pytest.approx(exact, abs=1e-9)
    assert check.undefined / 200_000 == pytest.approx(stats.norm.sf(inlet / 10, 4, 0.5), abs=0.003)


def test_failures_are_counted_for_each_output_on_fresh_samples():
    x = jnp.array([0.0, 1.0])
    check = pj.verify(below(2), x, key=KEY, samples=50_000)
    np.testing.assert_allclose(check.above, stats.norm.sf(x), atol=0.007)
    np.testing.assert_array_equal(check.below, 0)
    assert check.value != pj.probability(below(2), x, pj.MonteCarlo(50_000), key=KEY).value


def test_backtest_names_the_rows_that_held():
    check = pj.backtest(one_pipe(), 60.0, [[4.0], [4.6], [7.0], [1.0]])
    np.testing.assert_array_equal(check.held, [True, False, False, True])
    assert (check.value, check.samples, check.undefined) == (0.5, 4, 1)
    with pytest.raises(pj.InputError, match="one sample a row"):
        pj.backtest(one_pipe(), 60.0, np.ones((4, 2)))
