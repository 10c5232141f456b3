import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from probjax.uncertainty import bits, chi
from probjax.uncertainty.points import SCRAMBLINGS, Points
from tests.cases import KEY


def test_threefry_is_that_of_jax():
    key, counters = np.array([7, 2**32 - 5], np.uint32), np.arange(64, dtype=np.uint32) * 77777
    ours = jax.jit(bits.threefry)(key, counters[:32], counters[32:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_normals_are_the_quantiles_of_their_bits_in_both_tails():
    high = np.unique(np.r_[0, np.geomspace(1, 2**31 - 1, 5000)].astype(np.uint32))
    low = np.ones_like(high)
    exact = special.ndtri((high + 2.0**-32) * 2.0**-32)
    convert = jax.jit(bits.normal_from_bits)
    np.testing.assert_allclose(convert(high, low), exact, atol=1e-11, rtol=0)
    np.testing.assert_allclose(convert(~high, ~low), -exact, atol=1e-11, rtol=0)


@pytest.mark.parametrize("kind", ["random", "sobol", "antithetic"])
def test_points_are_standard_normal_and_depend_on_their_index_alone(kind):
    take = eqx.filter_jit(Points(KEY, kind, 8192, 6).take)
    points = np.asarray(take(jnp.arange(8192)))
    assert stats.kstest(points[:, ::2].ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(points), np.eye(6), atol=0.07)
    np.testing.assert_array_equal(take(jnp.arange(8192)[::-1]), points[:, ::-1])


def test_each_sobol_scrambling_is_a_net():
    points = eqx.filter_jit(Points(KEY, "sobol", 256 * SCRAMBLINGS, 5).take)(
        jnp.arange(256 * SCRAMBLINGS)
    )
    uniform = special.ndtr(np.asarray(points)[:, 3::SCRAMBLINGS])
    for axis in uniform:
        assert len(set((axis * 256).astype(int))) == 256
    assert len({(int(a * 16), int(b * 16)) for a, b in uniform[:2].T}) == 256


@pytest.mark.parametrize("dimension", [1, 2, 3, 30, 63, 90, 1506])
def test_chi_series_and_its_slope(dimension):
    radius = np.r_[np.linspace(0, np.sqrt(dimension) + 8, 50), np.inf]
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda r: chi.survival(r, dimension))))(
        radius
    )
    np.testing.assert_allclose(value, stats.chi.sf(radius, dimension), rtol=1e-10)
    np.testing.assert_allclose(slope[:-1], -stats.chi.pdf(radius[:-1], dimension), rtol=1e-10)
    assert slope[-1] == 0
