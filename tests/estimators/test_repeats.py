import numpy as np
import pytest
from scipy import stats

import probjax as pj
from tests.cases import KEY, one_pipe, one_pipe_probability


def test_runs_give_students_interval_and_the_binomial_sample_size():
    runs = pj.repeat(one_pipe(), 60.0, pj.MonteCarlo(20_000), key=KEY)
    assert 0.02 < stats.chi2.cdf(7 * runs.variance / runs.stderr**2, 7) < 0.98
    interval = stats.ttest_1samp(runs.values, 0).confidence_interval()
    np.testing.assert_allclose([runs.lower, runs.upper], interval)
    exact = one_pipe_probability(60)
    assert runs.samples_for(1e-3) == pytest.approx(1.96**2 * exact * (1 - exact) / 1e-6, rel=0.02)
    with pytest.raises(pj.InputError, match="too rare"):
        pj.repeat(one_pipe(), 200.0, pj.MonteCarlo(20_000), key=KEY).samples_for(1e-3)
