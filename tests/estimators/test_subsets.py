"""`verify` on failures that fool a local search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import probjax as pj
from probjax.estimators.risk import Risk, Tally
from tests.cases import KEY

# What must stay below 0, and the probability that it does not.
FAILURES = {
    "jump": (lambda u: 10 + u[0] - jnp.where(u[1] > norm.isf(1e-5), 8, 16), 9.77e-6),
    "four corners": (lambda u: jnp.abs(u[0] * u[1]) - 12.5, 8.035e-7),
    "curved": (lambda u: u[0] - 1.5 * jnp.sum(u[1:] ** 2) - 3, 2.705e-6),
    "yes or no": (lambda u: jnp.where(u.sum() > 4.5 * 6**0.5, 1.0, -1.0), norm.sf(4.5)),
    "nan": (lambda u: -jnp.sqrt(4.5 - u[2]) - 1, norm.sf(4.5)),
    "common": (lambda u: u[0] - 1, norm.sf(1)),
    "never": (lambda u: jnp.tanh(u[0]) - 2, 0),
}


def excess(which, u):
    return jax.lax.switch(which, [function for function, _ in FAILURES.values()], u)


EVENT = pj.Event(excess, pj.Gaussian(np.zeros(6), std=1), upper=0.0)


def verify(name, key, **options):
    return pj.verify(EVENT, jnp.array(list(FAILURES).index(name)), key=key, **options)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", list(FAILURES)[:-1])
def test_intervals_cover_the_truth(name):
    truth = FAILURES[name][1]
    checks = [
        verify(name, key, samples=16384, importance=True) for key in jax.random.split(KEY, 60)
    ]
    risks, least, most = 1 - np.array([(each.value, each.upper, each.lower) for each in checks]).T
    assert np.mean((least <= truth) & (truth <= most)) >= 0.9
    assert risks.mean() == pytest.approx(truth, rel=0.15)
    assert np.median(most / least) < 3


def test_choosing_the_greater_of_two_ways_costs_no_coverage():
    """Each way counts 400 failures on average, as a Poisson number."""
    counts = np.random.default_rng(0).poisson(400, (20_000, 3, 1)) * np.array([[1], [1], [0]])
    tallies = Tally(Risk(counts * 1e-6, counts * 1e-12), None, np.ones((len(counts), 3), int))
    lower, upper = jax.vmap(lambda tally: tally.interval(0.95, 10**6))(tallies)
    assert np.mean(lower > 400e-6) == pytest.approx(0.025, abs=0.005)
    assert np.mean(upper < 400e-6) < 0.025


@pytest.mark.slow
@pytest.mark.heavy
def test_no_failure_gives_the_bound_of_a_plain_count():
    check = verify("never", KEY, samples=16384, importance=True)
    assert (check.value, check.upper) == (1, 1)
    assert 1 - check.lower == pytest.approx(-np.log(0.025) / 8192)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_precision_in_place_of_a_number_of_samples():
    rough, fine = (verify("jump", KEY, precision=precision) for precision in (0.3, 0.08))
    assert fine.upper - fine.lower <= 2 * 0.08 * (1 - fine.value)
    assert 1 - fine.value == pytest.approx(9.77e-6, rel=0.12)
    assert rough.samples < fine.samples < 2**20
    with pytest.warns(UserWarning, match="not reached"):
        verify("never", KEY, precision=0.1)
