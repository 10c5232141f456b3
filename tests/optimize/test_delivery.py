"""The level promised is the level delivered."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import probjax as pj
from benchmarks import families
from probjax.estimators.strata import stratified
from probjax.estimators.subsets import MOST_CHAINS, Chains, pilot_spread
from probjax.estimators.traced_event import TracedEvent
from tests.cases import KEY, below, itself, sample_itself


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("family", "level"),
    [("sum", 1 - 1e-6), ("each", 0.99), ("each", 0.999), ("squares", 0.5)],
)
def test_thirty_variables_get_the_risk_that_a_traced_level_allows(family, level):
    solution = families.solve(family, 30, level, KEY)
    x = np.asarray(solution.x)
    assert solution.status == "optimal"
    assert 0.85 <= families.risk(family, level, x) / (1 - level) <= 1.07
    if family == "sum":
        assert x.mean() == pytest.approx(1.7846, rel=3e-3)
        np.testing.assert_allclose(x, 1.7846, rtol=0.05)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_rare_outage_decides_the_optimum():
    solution = families.solve("jump", 30, 1 - 1e-6, KEY)
    assert solution.status == "optimal"
    assert 0.85e-6 <= families.risk("jump", 1 - 1e-6, np.asarray(solution.x)) <= 1.07e-6


@pytest.mark.slow
@pytest.mark.heavy
def test_the_searchs_samples_hold_an_outage_that_the_direct_chains_meet_by_luck():
    trips, x = stats.norm.isf(1e-5), 9.87
    inputs = pj.Gaussian(np.zeros(30), std=1)
    event = TracedEvent(pj.Event(lambda x, u: u[0] + 8 * (u[1] > trips) - x, inputs, upper=0.0), x)

    @jax.jit
    def samples(key):
        chains = Chains(event, x, pilot_spread(event, x, key), MOST_CHAINS, thinning=3)
        return stratified(chains, jnp.array(1e-6), key)

    for seed in range(6):
        normals, weights = map(np.asarray, samples(jax.random.key(seed)))
        beyond = (normals[:, 1] > trips) & (normals[:, 0] > stats.norm.isf(0.1))
        assert 0.5e-6 < np.mean(weights * beyond) < 2e-6
        assert len(np.unique(normals[beyond & (weights > 0), 0])) > 100


@pytest.mark.slow
@pytest.mark.heavy
def test_levels_under_vmap():
    levels = np.array([0.9, 1 - 1e-7])
    solutions = jax.vmap(
        lambda level: pj.minimize(jnp.sum, 0.0, pj.ChanceConstraint(below(1), level), key=KEY)
    )(levels)
    assert solutions.success.all()
    delivered = stats.norm.sf(solutions.x) / (1 - levels)
    assert np.all((delivered >= 0.85) & (delivered <= 1.07))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_portfolio_of_a_hundred_weights():
    rank = np.linspace(1, 0, 100)
    mean, std = 1.05 + 0.3 * rank, (0.05 + 0.6 * rank) / 3
    event = pj.Event(lambda x, gain: x[0] @ gain - x[1], pj.Gaussian(mean, std=std), lower=0.0)
    solution = pj.minimize(
        lambda x: -x[1],
        (np.full(100, 0.01), 1.0),
        [pj.ChanceConstraint(event, 0.95), pj.Constraint(lambda x: x[0].sum(), 1, 1)],
        key=KEY,
        bounds=((0, None), None),
    )
    weights, least = solution.x
    assert solution.success
    assert least == pytest.approx(1.2521, rel=1e-3)
    assert (
        0.85 <= stats.norm.cdf(least, weights @ mean, np.linalg.norm(weights * std)) / 0.05 <= 1.07
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    "estimator", [pytest.param(None, marks=pytest.mark.slow), pj.MarginKDE(16384, points="sobol")]
)
def test_the_answer_lands_on_the_safe_side_of_an_atom(estimator):
    rows = np.r_[np.linspace(0, 50, 981), np.full(19, 100.0)]
    counts = stats.poisson(3).ppf((np.arange(1000) + 0.5) / 1000)
    for record, level, least in ((rows, 0.99, 100), (counts, 0.95, 6), (counts, 0.5, 3)):
        event = pj.Event(sample_itself, pj.Empirical(record), upper=itself)
        constraint = pj.ChanceConstraint(event, level)
        solution = pj.minimize(jnp.sum, 0.3, constraint, key=KEY, estimator=estimator)
        assert solution.success
        assert least <= solution.x <= least + 1e-5


@pytest.mark.heavy
def test_a_bound_close_to_the_last_atom_leaves_it_within_reach():
    event = pj.Event(sample_itself, pj.Empirical(np.repeat(np.arange(1.0, 11), 10)), upper=itself)
    constraint, estimator = pj.ChanceConstraint(event, 0.99), pj.MarginKDE(16384, points="sobol")
    solution = pj.minimize(
        jnp.sum, 0.3, constraint, key=KEY, bounds=(0, 10.001), estimator=estimator
    )
    assert solution.success
    assert 10 <= solution.x <= 10 + 1e-5


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("shapes", "risk"), [((1.0, 1.0), 1e-6), ((2.0, 3.0), 1e-5)])
def test_a_rare_failure_at_the_edge_of_a_bounded_input(shapes, risk):
    event = pj.Event(sample_itself, pj.Beta(*shapes), upper=itself)
    constraint = pj.ChanceConstraint(event, 1 - risk)
    for key in map(jax.random.key, range(6)):
        solution = pj.minimize(jnp.sum, 0.2, constraint, key=key, bounds=(0, 1))
        assert solution.success
        assert 0.85 <= stats.beta.sf(solution.x, *shapes) / risk <= 1.07


@pytest.mark.slow
@pytest.mark.heavy
def test_loads_on_weibull_strengths_share_the_risk_by_their_worth():
    """All hold with probability exp(−|x|²), so the best x is parallel to the worths."""
    worth, two = np.linspace(1, 3, 10), np.full(10, 2.0)
    event = pj.Event(sample_itself, pj.Weibull(shape=two, scale=1.0), lower=itself)
    constraint = pj.ChanceConstraint(event, 1 - 1e-4)
    solution = pj.minimize(lambda x: -worth @ x, two, constraint, key=KEY, bounds=(0, None))
    length = np.linalg.norm(solution.x)
    assert solution.success
    assert 0.85e-4 <= -np.expm1(-(length**2)) <= 1.07e-4
    assert -solution.objective > 0.98 * length * np.linalg.norm(worth)


@pytest.mark.slow
@pytest.mark.heavy
def test_two_plants_that_cover_each_others_outages():
    """Either may be out, but not both, within the level. So each must meet the demand alone."""
    event = pj.Event(lambda x, out: x @ (1 - out), pj.Bernoulli([0.1, 0.08]), lower=10.0)
    solution = pj.minimize(
        lambda x: x[0] + 2 * x[1],
        np.array([3.0, 4.0]),
        pj.ChanceConstraint(event, 0.95),
        key=KEY,
        bounds=(0, None),
    )
    assert solution.success
    assert np.all(solution.x >= 10)
    np.testing.assert_allclose(solution.x, 10, rtol=0.01)


def test_too_few_samples_for_a_traced_level_are_never_optimal():
    @jax.jit
    def status(level):
        constraint = pj.ChanceConstraint(below(1), level)
        return pj.minimize(jnp.sum, 0.0, constraint, key=KEY, estimator=pj.MarginKDE(1024)).status

    assert status(0.9) == "optimal"
    assert status(1 - 1e-7) == "imprecise"


@pytest.mark.slow
@pytest.mark.heavy
def test_rays_that_an_optimum_has_fitted_are_never_optimal():
    event = pj.Event(jnp.dot, pj.Gaussian(np.ones(30), std=1), upper=100.0, degree=1)
    solution = pj.minimize(
        lambda x: -x.sum(),
        np.ones(30),
        pj.ChanceConstraint(event, 1 - 1e-6),
        key=KEY,
        bounds=(0, None),
        estimator=pj.SphericRadial(4096),
    )
    assert solution.status == "imprecise"
