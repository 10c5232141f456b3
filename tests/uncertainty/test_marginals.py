import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import probjax as pj
from tests.cases import KEY, central_difference, sample_itself

NORMALS = np.linspace(-6.5, 6.5, 53) + 0.013
SHAPES = np.array([0.1, 1.0, 2.5, 400.0])
OTHERS = np.array([0.3, 70.0, 2.0, 900.0])


def quantiles(frozen):
    z = NORMALS[:, None]
    return np.where(z < 0, frozen.ppf(stats.norm.cdf(z)), frozen.isf(stats.norm.sf(z)))


def transformed(distribution):
    return jax.vmap(lambda z: distribution.transform(jnp.full(4, z)))(NORMALS)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda a: pj.Uniform(a, 1e3), lambda a: stats.uniform(a, 1e3 - a)),
        (lambda a: pj.Gumbel(3.0, a), lambda a: stats.gumbel_r(3.0, a)),
        (pj.Exponential, lambda a: stats.expon(0, a)),
        (lambda a: pj.Weibull(a, 2.0), lambda a: stats.weibull_min(a, 0, 2.0)),
        (lambda a: pj.Gamma(a, 2.0), lambda a: stats.gamma(a, 0, 2.0)),
        (lambda a: pj.Beta(a, OTHERS, 0, 3), lambda a: stats.beta(a, OTHERS, 0, 3)),
        (
            lambda a: pj.FromQuantile(lambda p: a * p ** (1 / 3), size=4),
            lambda a: stats.powerlaw(3, 0, a),
        ),
    ],
    ids=["uniform", "gumbel", "exponential", "weibull", "gamma", "beta", "from quantile"],
)
def test_quantiles_and_their_derivatives_are_scipys_far_into_both_tails(ours, theirs):
    value, slope = jax.jit(lambda a: jax.jvp(lambda a: transformed(ours(a)), (a,), (a,)))(SHAPES)
    exact = quantiles(theirs(SHAPES))
    np.testing.assert_allclose(value, exact, rtol=1e-6)
    differences = (
        quantiles(theirs(SHAPES * (1 + 1e-5))) - quantiles(theirs(SHAPES * (1 - 1e-5)))
    ) / 2e-5
    np.testing.assert_allclose(slope / exact, differences / exact, rtol=1e-4, atol=1e-5)


def test_counts_and_outages_are_scipys():
    means, chances = np.array([1e-3, 0.7, 30.0, 5e3]), np.array([1e-7, 0.02, 0.5, 0.999])
    counts = jax.jit(transformed)(pj.Poisson(means))
    np.testing.assert_array_equal(counts, quantiles(stats.poisson(means)))
    outages = jax.jit(transformed)(pj.Bernoulli(chances))
    np.testing.assert_array_equal(outages, quantiles(stats.bernoulli(chances)))
    sure = jax.jit(transformed)(pj.Bernoulli([0, 0, 1, 1]))
    assert (sure == np.array([[0, 0, 1, 1]])).all()


def test_a_copula_keeps_the_marginals_and_gives_the_rank_correlation():
    parts = {"wind": pj.Weibull(2.0, 8.0), "load": pj.Gumbel(5.0, 1.0)}
    sample = pj.Copula(parts, 0.6).sample(KEY, 20_000)
    wind, load = sample["wind"][:, 0], sample["load"][:, 0]
    assert stats.kstest(wind, stats.weibull_min(2.0, 0, 8.0).cdf).pvalue > 0.01
    assert stats.kstest(load, stats.gumbel_r(5.0, 1.0).cdf).pvalue > 0.01
    assert stats.spearmanr(wind, load)[0] == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.015)


@pytest.mark.slow
def test_a_probability_is_differentiable_in_the_parameters_of_discrete_inputs():
    def ours(parameters):
        chance, mean, correlation = parameters
        inputs = pj.Copula((pj.Bernoulli(chance), pj.Poisson(mean)), correlation)
        event = pj.Event(lambda x, sample: jnp.concatenate(sample), inputs, upper=[0.5, 4.5])
        return pj.probability(event, None, pj.MonteCarlo(2**14, points="sobol"), key=KEY).value

    def exact(parameters):
        chance, mean, correlation = parameters
        first, second = stats.norm.ppf([1 - chance, stats.poisson.cdf(4, mean)])
        given = stats.norm(0, np.sqrt(1 - correlation**2))
        return stats.norm.expect(lambda z: given.cdf(second - correlation * z), ub=first)

    parameters = np.array([0.1, 3.0, 0.5])
    value, slope = jax.jit(jax.value_and_grad(ours))(parameters)
    assert value == pytest.approx(exact(parameters), abs=2e-3)
    np.testing.assert_allclose(slope, central_difference(exact, parameters, 1e-4), rtol=0.05)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pj.Uniform(2, 1), "lower end first"),
        (lambda: pj.Gamma([1, 0]), "Entry 1 of the parameter shape is 0"),
        (lambda: pj.Weibull([1, 2], [1, 2, 3]), "length 3"),
        (lambda: pj.Bernoulli(2), "from 0 to 1"),
        (lambda: pj.Poisson(-1), "0 or more"),
        (lambda: pj.FromQuantile(stats.norm.ppf), "jax.numpy"),
        (lambda: pj.FromQuantile(jnp.sum, 2), "one value for each"),
        (lambda: pj.Copula(pj.LogNormal([1, 2], 1, 0.3), 0.5), "of its own"),
        (
            lambda: pj.probability(
                pj.Event(sample_itself, pj.Poisson(1)), None, pj.SphericRadial(64), key=KEY
            ),
            "continuous",
        ),
    ],
)
def test_bad_parameters_are_refused(attempt, message):
    with pytest.raises(pj.InputError, match=message):
        attempt()
