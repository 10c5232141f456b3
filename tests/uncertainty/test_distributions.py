import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import probjax as pj
from tests.cases import KEY

FACTOR = np.array([[1.0, 0.0], [2.0, 3.0], [3.0, 3.0], [0.0, 0.0]])


def covariance_of(distribution):
    factor = jax.jacfwd(distribution.transform)(jnp.zeros(distribution.dimension))
    return factor @ factor.T


@pytest.mark.parametrize("matrix", [FACTOR @ FACTOR.T, FACTOR @ FACTOR.T + np.eye(4)])
def test_gaussian_has_its_covariance_whether_singular_or_traced(matrix):
    def through(matrix):
        return covariance_of(pj.Gaussian(np.zeros(4), matrix))

    np.testing.assert_allclose(through(matrix), matrix, atol=1e-12)
    np.testing.assert_allclose(jax.jit(through)(matrix), matrix, atol=1e-12)
    assert pj.Gaussian(np.zeros(4), matrix).dimension == np.linalg.matrix_rank(matrix)


def test_a_traced_matrix_that_is_no_covariance_gives_nan():
    through = jax.jit(lambda matrix: covariance_of(pj.Gaussian(np.zeros(2), matrix)))
    assert np.isnan(through(np.array([[1.0, 2.0], [2.0, 1.0]]))).all()


@pytest.mark.parametrize("correlation", [0.3, 1.0, -0.5])
def test_one_correlation_for_every_pair(correlation):
    std = np.array([1.0, 2.0, 3.0])
    expected = np.outer(std, std) * (correlation + (1 - correlation) * np.eye(3))
    gaussian = pj.Gaussian(np.zeros(3), std=std, correlation=correlation)
    np.testing.assert_allclose(covariance_of(gaussian), expected, atol=1e-12)


def test_fit_of_a_singular_record():
    rows = np.random.default_rng(0).normal(size=(50, 2)) @ FACTOR.T + 0.1
    fitted = pj.Gaussian.fit(rows)
    assert fitted.dimension == 2
    np.testing.assert_allclose(fitted.mean, rows.mean(axis=0))
    np.testing.assert_allclose(covariance_of(fitted), np.cov(rows.T), atol=1e-12)


def test_marginals_are_those_of_scipy():
    normal = np.linspace(-5, 5, 21)
    truncated = pj.TruncatedGaussian([1.0], 2.0, 0.0, 4.0)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(truncated.transform))(normal[:, None])[:, 0],
        stats.truncnorm.ppf(stats.norm.cdf(normal), -0.5, 1.5, 1, 2),
        atol=1e-9,
    )
    values = jax.jit(jax.vmap(pj.LogNormal([2.0], 0.6).transform))(normal[:, None])[:, 0]
    shape = np.sqrt(np.log(1.09))
    exact = stats.lognorm(shape, scale=2 / np.sqrt(1.09))
    assert (exact.mean(), exact.std()) == pytest.approx((2, 0.6))
    np.testing.assert_allclose(values, exact.ppf(stats.norm.cdf(normal)), rtol=1e-9)


@pytest.mark.parametrize("model", [pj.LogNormal, pj.TruncatedGaussian])
def test_copula_fits_keep_sign_moments_and_rank_correlation(model):
    normal = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 4000)
    exits = np.exp(0.5 * normal)
    rows = np.column_stack([exits[:, 0], -exits[:, 1], np.zeros(4000), np.full(4000, 0.3)])
    samples = np.asarray(model.fit(rows).sample(KEY, 100_000))
    assert (np.sign(samples) == np.sign(rows[0])).all()
    np.testing.assert_allclose(samples.mean(axis=0), rows.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(samples.std(axis=0), rows.std(axis=0), rtol=0.02, atol=1e-9)
    ours, theirs = (stats.spearmanr(table[:, :2]).statistic for table in (samples, rows))
    assert ours == pytest.approx(theirs, abs=0.02)


def test_empirical_rows_are_equally_likely_and_independent_of_other_parts():
    both = pj.Independent(
        {"day": pj.Empirical([[1, 5], [2, 6], [3, 7]]), "noise": pj.Gaussian(0, 1)}
    )
    samples = both.sample(KEY, 30_000)
    rows, counts = np.unique(samples["day"], axis=0, return_counts=True)
    np.testing.assert_array_equal(rows, [[1, 5], [2, 6], [3, 7]])
    assert stats.chisquare(counts).pvalue > 0.01
    assert abs(np.corrcoef(samples["day"][:, 0], samples["noise"][:, 0])[0, 1]) < 0.02


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pj.Gaussian([0, 0], [[1, 2], [2, 1]]), "not positive semi-definite"),
        (lambda: pj.Gaussian([0, 0], [[1e12, 2], [2, 1e-12]]), "not positive semi-definite"),
        (lambda: pj.Gaussian([0, 0], [[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: pj.Gaussian([0, 0], [[1, 0], [0, -1]]), "negative variance"),
        (lambda: pj.Gaussian([0, 0], [1, 1]), "give std="),
        (lambda: pj.Gaussian([0, np.nan], std=1), "Entry 1 of the mean"),
        (lambda: pj.Gaussian([0, 0]), "either a covariance"),
        (lambda: pj.Gaussian([0, 0, 0], std=1, correlation=-0.6), "from -0.5 to 1"),
        (lambda: pj.Gaussian([0, 0], std=[1, -1]), "negative"),
        (lambda: pj.Empirical([[1, np.nan]]), "Row 0, column 1"),
        (lambda: pj.LogNormal.fit([[1.0], [-1.0]]), "both signs"),
        (lambda: pj.TruncatedGaussian(-10, 1), "next to no probability"),
    ],
)
def test_bad_distributions_are_refused(build, message):
    with pytest.raises(pj.InputError, match=message):
        build()


def test_a_subclass_with_its_own_transform_gets_one_sample_at_a_time():
    class Shares(pj.Gaussian):
        def transform(self, normal):
            return super().transform(normal) / super().transform(normal).sum()

    samples = Shares([5.0, 9.0], std=1.0).sample(KEY, 16)
    np.testing.assert_allclose(samples.sum(axis=1), 1)
