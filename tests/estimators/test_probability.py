import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import probjax as pj
from probjax.estimators import blocks
from tests.cases import (
    KEY,
    below,
    central_difference,
    one_pipe,
    one_pipe_probability,
    sample_itself,
)


@pytest.mark.parametrize("points", ["random", "sobol", "antithetic"])
@pytest.mark.parametrize("kind", [pj.MonteCarlo, pj.SphericRadial])
def test_intervals_cover_the_exact_value_95_times_in_100(kind, points):
    event, estimator = below(4, 0.5, degree=1), kind(1024, points=points)
    estimates = jax.vmap(lambda key: pj.probability(event, jnp.zeros(4), estimator, key=key))(
        jax.random.split(KEY, 1000)
    )
    # P(all of m normals with correlation 1/2 are negative) = 1/(m + 1).
    covered = np.mean(abs(estimates.value - 1 / 5) <= 1.96 * estimates.stderr)
    assert 0.92 <= covered <= 0.975


@pytest.mark.parametrize("points", ["random", "sobol"])
def test_the_default_estimator_is_calibrated_too(points):
    event, estimator = below(3), pj.MarginKDE(4096, points=points)
    estimates = jax.vmap(lambda key: pj.probability(event, jnp.ones(3), estimator, key=key))(
        jax.random.split(KEY, 500)
    )
    covered = np.mean(abs(estimates.value - stats.norm.cdf(1) ** 3) <= 1.96 * estimates.stderr)
    assert 0.92 <= covered <= 0.975


@pytest.mark.parametrize(
    ("bandwidth", "factor"),
    [("multivariate", (4 / (4 * 3000)) ** (1 / 6)), ("univariate", 1.06 * 3000**-0.2), (0.3, None)],
)
def test_kde_is_the_papers_formula(bandwidth, factor):
    gaussian = pj.Gaussian([1.0, 2.0], [[1.0, 0.5], [0.5, 4.0]])
    event, estimator = pj.Event(sample_itself, gaussian, [0, -np.inf], 2.5), pj.KDE(3000, bandwidth)
    samples = np.asarray(gaussian.sample(KEY, 3000))
    kernels = stats.norm(samples, factor * samples.std(axis=0, ddof=1) if factor else bandwidth)
    scores = np.prod(kernels.cdf(2.5) - kernels.cdf([0, -np.inf]), axis=1)
    estimate = pj.probability(event, None, estimator, key=KEY)
    assert estimate.value == pytest.approx(scores.mean(), rel=1e-12)
    assert estimate.stderr == pytest.approx(stats.sem(scores), rel=1e-9)
    density = pj.density(event, None, [[0.5, 1.0]], estimator, key=KEY)
    assert density[0] == pytest.approx(kernels.pdf([0.5, 1.0]).prod(axis=1).mean(), rel=1e-12)


def test_margin_density_is_that_of_the_least_of_two_normals():
    at = np.array([-1.0, 0.0, 1.0])
    density = pj.density(below(2), jnp.zeros(2), at, pj.MarginKDE(2**16, points="sobol"), key=KEY)
    np.testing.assert_allclose(density, 2 * stats.norm.pdf(at) * stats.norm.sf(at), atol=0.02)


def test_margin_kde_keeps_its_accuracy_with_many_outputs():
    estimate = pj.probability(below(45), jnp.full(45, 2.5), key=KEY)
    assert estimate.value == pytest.approx(stats.norm.cdf(2.5) ** 45, abs=0.004)


@pytest.mark.parametrize("estimator", [pj.KDE(4096), pj.MarginKDE(4096), pj.SphericRadial(2)])
def test_gradients_agree_with_differences_though_many_samples_are_nan(estimator):
    @jax.jit
    def value_and_slope(parameters):
        def value(parameters):
            inlet, mean, lower = parameters
            estimate = pj.probability(one_pipe(lower, mean=mean), inlet, estimator, key=KEY)
            return estimate.value, estimate.undefined

        return jax.value_and_grad(value, has_aux=True)(parameters)

    parameters = np.array([45.0, 4.0, 20.0])
    (_, undefined), slope = value_and_slope(parameters)
    assert undefined == pytest.approx(stats.norm.sf(1), abs=0.04)
    differences = central_difference(lambda moved: value_and_slope(moved)[0][0], parameters)
    np.testing.assert_allclose(slope, differences, rtol=1e-5)
    (value, _), slope = value_and_slope(np.array([1.0, 4.0, 20.0]))
    assert value == 0
    np.testing.assert_array_equal(slope, 0)


def test_forward_mode_under_vmap_with_one_member_all_nan():
    def value(inlet):
        return pj.probability(one_pipe(), inlet, key=KEY).value

    values, slopes = jax.vmap(lambda inlet: jax.jvp(value, (inlet,), (1.0,)))(
        jnp.array([1.0, 60.0])
    )
    np.testing.assert_allclose(values, [0, one_pipe_probability(60)], atol=5e-4)
    np.testing.assert_allclose(slopes, [0, central_difference(one_pipe_probability, 60)], rtol=0.02)


@pytest.mark.parametrize(
    "estimator", [pj.KDE(4096, points="sobol"), pj.MarginKDE(4096, points="sobol")]
)
def test_fixed_outputs_are_tested_exactly_and_crossed_limits_give_zero(estimator):
    event = pj.Event(
        lambda x, sample: jnp.stack([sample[0], sample[0], 0.1]),
        pj.Gaussian(0, 1),
        lower=lambda x: x["lower"],
        upper=lambda x: x["upper"],
    )

    def value(lower, upper):
        x = {"lower": jnp.array(lower), "upper": jnp.array(upper)}
        return pj.probability(event, x, estimator, key=KEY).value

    assert value([0, -np.inf, 0.1], [np.inf, np.inf, 0.1]) == pytest.approx(0.5, abs=0.005)
    assert value([0, -np.inf, 0.1 + 1e-12], [np.inf, np.inf, 1.0]) == 0
    assert value([0.01, 0.01, 0], [0.0, 0.0, 1.0]) == 0
    assert np.isnan(value([np.nan, 0, 0], [1.0, 1.0, 1.0]))


def test_heavy_tails_and_outputs_clipped_to_their_limit_bring_no_bias():
    """Zero in two samples of three, and far above the upper limit in most others."""
    spill = pj.Event(
        lambda x, sample: 1e3 * jnp.maximum(sample - 0.4, 0),
        pj.Gaussian(0, 1),
        lower=0.0,
        upper=1.0,
    )
    estimate = pj.probability(spill, None, pj.MarginKDE(4096, points="sobol"), key=KEY)
    assert estimate.value == pytest.approx(stats.norm.cdf(0.401), abs=0.003)


def test_results_do_not_depend_on_the_block_size(monkeypatch):
    def estimate():
        event = pj.Event(lambda x, sample: sample, pj.Gaussian(np.zeros(3), std=1), upper=1.0)
        return pj.probability(event, None, pj.MarginKDE(5000, points="sobol"), key=KEY)

    large = estimate()
    monkeypatch.setattr(blocks, "_NUMBERS_IN_CACHE", 1)
    small = estimate()
    np.testing.assert_allclose([small.value, small.stderr], [large.value, large.stderr], rtol=1e-12)


@pytest.mark.parametrize(
    ("over_time", "exact"),
    [
        ("always", stats.norm.cdf(1) * stats.norm.cdf(0.5)),
        ("extremes", stats.norm.cdf(1) * stats.norm.cdf(0.5)),
        ("each", [1, stats.norm.cdf(1), stats.norm.cdf(0.5)]),
        ("average", (1 + stats.norm.cdf(1) + stats.norm.cdf(0.5)) / 3),
    ],
)
def test_constraints_in_time_with_a_constant_start(over_time, exact):
    event = pj.Event(
        lambda x, sample: jnp.array([[-3.0], [sample[0]], [2 * sample[1]]]),
        pj.Gaussian(np.zeros(2), std=1),
        upper=1.0,
        over_time=over_time,
        degree=1,
    )
    for estimator in (None, pj.SphericRadial(2048)):
        value = pj.probability(event, None, estimator, key=KEY).value
        np.testing.assert_allclose(value, exact, atol=1e-3)
    check = pj.verify(event, None, key=KEY, confidence=0.999)
    assert np.all((check.lower <= np.array(exact)) & (np.array(exact) <= check.upper))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: one_pipe(60, 40), "crossed"),
        (lambda: one_pipe(np.nan), "NaN"),
        (lambda: pj.Event(sample_itself, np.zeros((9, 2))), "Empirical"),
        (lambda: pj.probability(one_pipe([1, 2]), 60.0, key=KEY), "one limit for each output"),
        (lambda: pj.probability(below(2, over_time="each"), 0.0, key=KEY), "one row a time"),
        (lambda: pj.probability(one_pipe(), 60.0, pj.KDE, key=KEY), "not an estimator"),
        (lambda: pj.MonteCarlo(0), "number of samples"),
        (lambda: pj.MonteCarlo(64, points="sobel"), "Did you mean 'sobol'"),
        (lambda: pj.KDE(64, bandwidth=-1), "positive"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(pj.InputError, match=message):
        attempt()


def tank_level(inflow, demand):
    return jnp.maximum(inflow - demand, 0)


def test_samples_clipped_to_just_outside_a_limit_count_as_outside():
    for least in (1e-3, 3e-2):
        event = pj.Event(tank_level, pj.Gaussian(0, 1), lower=least)
        value = pj.probability(event, 1.0, key=KEY).value
        assert value == pytest.approx(stats.norm.cdf(1 - least), abs=1e-3)
    event = pj.Event(tank_level, pj.Gaussian(0, 1), lower=1e-3)
    rare = pj.probability(event, 4.0, pj.ImportanceSampling(4096, points="sobol"), key=KEY)
    assert 1 - rare.value == pytest.approx(stats.norm.sf(4 - 1e-3), rel=0.05)


def test_a_shortfall_clipped_at_its_limit_gets_no_false_gradient():
    event = pj.Event(lambda x, demand: jnp.maximum(demand - x, 0), pj.Gaussian(0, 1), upper=0.0)
    value, slope = jax.value_and_grad(lambda x: pj.probability(event, x, key=KEY).value)(1.0)
    assert value == pytest.approx(stats.norm.cdf(1), abs=1e-3)
    assert np.isnan(slope)


def test_samples_that_miss_the_failure_give_a_bound_and_no_small_error():
    rays = pj.Event(jnp.dot, pj.Gaussian(np.ones(30), std=1), upper=100.0, degree=1)
    for event, x, estimator, risk in (
        (below(1), 4.0, pj.MonteCarlo(1024), stats.norm.sf(4)),
        (rays, np.full(30, 1.7846), pj.SphericRadial(1024), 1e-6),
    ):
        estimate = pj.probability(event, x, estimator, key=KEY)
        assert abs(1 - estimate.value - risk) <= 1.96 * estimate.stderr
        assert 1.96 * estimate.stderr == pytest.approx(-np.log(0.025) / 1024, rel=0.01)
