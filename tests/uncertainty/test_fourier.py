import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import probjax as pj
from tests.cases import KEY

TIMES = np.linspace(0, 10, 20_001)


def kinked(t):
    return abs(t - 3) / 4 + 2


def series(terms):
    """By adaptive quadrature, from the paper's definitions."""

    def basis(t, m):
        return np.sqrt(2 / 10) * np.sin((np.pi / 2 + m * np.pi) * t / 10)

    def coefficient(m):
        return quad(lambda t: (kinked(t) - kinked(0)) * basis(t, m), 0, 10, points=[3], limit=200)[
            0
        ]

    return np.array([coefficient(m) * basis(TIMES, m) for m in range(terms)])


def test_the_signal_is_the_shifted_series():
    multipliers = np.random.default_rng(0).normal(1, 0.3, 30)
    signal = pj.FourierSignal(kinked, 10, 30)
    np.testing.assert_allclose(
        signal(TIMES, multipliers), 2.75 + multipliers @ series(30), atol=1e-9
    )


@pytest.mark.parametrize(("norm", "tolerance"), [("l2", 1e-6), ("max", 0.01)])
def test_a_tolerance_gives_the_fewest_terms(norm, tolerance):
    errors = kinked(TIMES) - 2.75 - np.cumsum(series(40), axis=0)
    if norm == "l2":
        relative = np.trapezoid(errors**2, TIMES) / np.trapezoid(kinked(TIMES) ** 2, TIMES)
    else:
        relative = abs(errors).max(axis=1) / np.ptp(kinked(TIMES))
    signal = pj.FourierSignal(kinked, 10, tolerance=tolerance, norm=norm)
    assert signal.terms == np.flatnonzero(relative <= tolerance)[0] + 1


def test_the_largest_std_just_keeps_the_worst_signal_at_zero_where_the_papers_does_not():
    signal, terms = pj.FourierSignal(kinked, 10, 30), series(30)

    def worst(std):
        return (2.75 + terms.sum(axis=0) - 3 * float(std) * abs(terms).sum(axis=0)).min()

    assert worst(signal.largest_std()) == pytest.approx(0, abs=1e-5)
    least = terms.sum(axis=0).argmin()
    papers = (2.75 + terms[:, least].sum()) / (3 * abs(terms[:, least]).sum())
    assert signal.largest_std(at_minimum_only=True) == pytest.approx(papers, rel=1e-3)
    assert worst(papers) < -1e-3


def test_multipliers_are_correlated_between_signals_only_and_may_be_truncated():
    samples = np.asarray(pj.FourierMultipliers(2, [0.1, 0.2], 0.5).sample(KEY, 100_000))
    expected = np.kron([[0.01, 0.01], [0.01, 0.04]], np.eye(2))
    np.testing.assert_allclose(np.cov(samples.reshape(-1, 4).T), expected, atol=5e-4)
    np.testing.assert_allclose(samples.mean(axis=0), 1, atol=3e-3)
    truncated = pj.FourierMultipliers(5, 0.1, reach=3).sample(KEY, 20_000)
    assert 0.29 < abs(truncated - 1).max() <= 0.3


def test_a_signal_is_differentiable_in_its_function():
    slope = jax.grad(lambda a: pj.FourierSignal(lambda t: a * jnp.sin(jnp.pi * t / 2), 1, 3)(0.5))
    assert jax.jit(slope)(2.0) == pytest.approx(np.sin(np.pi / 4))


def test_a_jump_cannot_meet_the_maximum_norm():
    with pytest.raises(pj.InputError, match="jump"):
        pj.FourierSignal(lambda t: t > 1, 3, tolerance=0.01, norm="max")
