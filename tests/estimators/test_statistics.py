import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import probjax as pj
from tests.cases import KEY, sample_itself

NORMAL = pj.Gaussian(0, 1)
Z = stats.norm.ppf(0.95)
TAIL_MEAN = stats.norm.pdf(Z) / 0.05


def test_values_and_slopes_of_a_normal_variable():
    def figures(parameters):
        mean, std, level = parameters
        given = (lambda x, u: x + u, pj.Gaussian(0.0, std=std), mean)
        tails = (each(*given, level, key=KEY) for each in (pj.quantile, pj.cvar))
        return jnp.stack([pj.expectation(*given, key=KEY), *tails])

    @jax.jit
    def both(parameters):
        values, pull = jax.vjp(figures, parameters)
        return values, jax.vmap(pull)(jnp.eye(3))[0]

    values, slopes = both(np.array([3.0, 2.0, 0.95]))
    np.testing.assert_allclose(values, 3 + 2 * np.array([0, Z, TAIL_MEAN]), atol=0.01)
    np.testing.assert_allclose(slopes[:, :2], [[1, 0], [1, Z], [1, TAIL_MEAN]], atol=0.005)
    by_level = [0, 2 / stats.norm.pdf(Z), 2 * (TAIL_MEAN - Z) / 0.05]
    np.testing.assert_allclose(slopes[:, 2], by_level, rtol=0.05)


def test_a_quantile_stays_on_its_atom_and_nan_is_not_hidden():
    record = pj.Empirical(np.r_[np.linspace(0, 50, 981), np.full(19, 100.0)])

    def outputs(x, row):
        return jnp.stack([row[0], 7.0, jnp.sqrt(row[0] - 1)])

    np.testing.assert_array_equal(
        pj.quantile(outputs, record, None, 0.99, key=KEY), [100, 7, np.nan]
    )
    with pytest.raises(pj.InputError, match="cannot resolve"):
        pj.cvar(sample_itself, NORMAL, None, 1 - 1e-6, key=KEY)


@pytest.mark.slow
def test_they_serve_as_objectives_and_constraints():
    std = np.array([1.0, 2.0])
    loss = (
        lambda share, losses: jnp.append(share, 1 - share) @ losses,
        pj.Gaussian([0.0, -1.0], std=std),
    )

    def exact(share, factor):
        return share - 1 + factor * np.hypot(share, 2 * (1 - share))

    least_cvar = pj.minimize(lambda share: pj.cvar(*loss, share, 0.95, key=KEY), 0.1)
    best = optimize.minimize_scalar(exact, args=(TAIL_MEAN,))
    assert least_cvar.success
    assert (least_cvar.x, least_cvar.objective) == pytest.approx((best.x, best.fun), abs=0.01)

    limit = pj.Constraint(lambda share: pj.quantile(*loss, share, 0.95, key=KEY), upper=1.5)
    least_mean = pj.minimize(lambda share: pj.expectation(*loss, share, key=KEY), 0.9, limit)
    assert least_mean.success
    share = optimize.brentq(lambda share: exact(share, Z) - 1.5, 0, 0.7)
    assert least_mean.x == pytest.approx(share, abs=0.015)
