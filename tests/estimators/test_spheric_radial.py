import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi, norm

import probjax as pj
from tests.cases import KEY, below, itself, sample_itself

SRD = pj.SphericRadial(4096)


def value_and_slope(event, estimator=SRD):
    return jax.jit(jax.value_and_grad(lambda x: pj.probability(event, x, estimator, key=KEY).value))


@pytest.mark.parametrize("degree", [None, 1, 2])
def test_mean_inside_outside_and_on_the_boundary(degree):
    estimate = value_and_slope(below(2, degree=degree))
    for x in ([1.0, 0.5], [-1.0, 0.5], [0.0, 1.0], [0.0, 0.0]):
        value, slope = estimate(jnp.array(x))
        # On the boundary a ray's share jumps with its direction, so the rule is less exact.
        assert value == pytest.approx(norm.cdf(x).prod(), abs=2e-3 if 0 in x else 1e-5)
        np.testing.assert_allclose(slope, norm.pdf(x) * norm.cdf(x[::-1]), rtol=0.02)


@pytest.mark.parametrize("degree", [None, 1, 2])
def test_one_dimension_is_exact_and_so_is_a_covariance_of_rank_one(degree):
    singular = pj.Gaussian([0.0, 0.0], [[1.0, 2.0], [2.0, 4.0]])
    estimate = value_and_slope(pj.Event(sample_itself, singular, -4.0, itself, degree=degree))
    for x in (1.0, 0.0, -1.0):
        value, slope = estimate(jnp.array([x, 9.0]))
        assert value == pytest.approx(norm.cdf(x) - norm.cdf(-2), abs=1e-12)
        np.testing.assert_allclose(slope, [norm.pdf(x), 0], atol=1e-12)


@pytest.mark.parametrize("degree", [None, 2])
def test_rays_that_enter_twice(degree):
    def outside_a_band(x, sample):
        return (sample[0] - 1.5) ** 2

    event = pj.Event(outside_a_band, pj.Gaussian(np.zeros(2), std=1), itself, degree=degree)
    value, slope = value_and_slope(event)(0.25)
    assert value == pytest.approx(norm.cdf(1) + norm.sf(2), abs=1e-6)
    assert slope == pytest.approx(-norm.pdf(1) - norm.pdf(2), rel=1e-4)


def test_many_rings_and_bands_narrower_than_a_cell():
    def rings(x, sample):
        return jnp.sin(3 * jnp.sqrt(jnp.sum(sample**2) + 1e-300))

    event = pj.Event(rings, pj.Gaussian(np.zeros(5), std=1), lower=0.3, upper=itself)
    value, _ = value_and_slope(event, pj.SphericRadial(64))(0.31)
    rise = np.arcsin([0.3, 0.31])[None] + 2 * np.pi * np.arange(6)[:, None]
    fall = np.pi - np.arcsin([0.31, 0.3])[None] + 2 * np.pi * np.arange(6)[:, None]
    assert value == pytest.approx(np.diff(chi.cdf(np.r_[rise, fall] / 3, 5)).sum(), rel=1e-8)


def test_each_time_by_search_with_a_lognormal():
    event = pj.Event(
        lambda x, sample: sample[:, None],
        pj.LogNormal([1.0, 2.0], 0.5),
        upper=1.5,
        over_time="each",
    )
    shape = np.sqrt(np.log1p(np.array([0.5, 0.25]) ** 2))
    exact = norm.cdf(np.log(1.5 / np.array([1, 2])) / shape + shape / 2)
    np.testing.assert_allclose(pj.probability(event, None, SRD, key=KEY).value, exact, atol=1e-6)


def test_a_false_degree_and_recorded_rows_are_refused():
    event = pj.Event(lambda x, b: b * jnp.abs(b), pj.Gaussian([3, 3], std=1), upper=9.0, degree=2)
    with pytest.raises(pj.InputError, match="not a polynomial of degree 2"):
        pj.probability(event, None, SRD, key=KEY)
    with pytest.raises(pj.InputError, match="continuous"):
        pj.probability(pj.Event(sample_itself, pj.Empirical([1, 2])), None, SRD, key=KEY)
