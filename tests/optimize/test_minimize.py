import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import probjax as pj
from tests.cases import KEY, below, central_difference, itself, least_inlet, one_pipe


@pytest.mark.heavy
@pytest.mark.parametrize("start", [5.0, 41.0, 61.0, 1e4])
def test_one_pipe_from_starts_where_all_samples_are_nan_fail_or_hold(start):
    solution = pj.minimize(jnp.sum, start, pj.ChanceConstraint(one_pipe(), 0.9), key=KEY)
    assert solution.success
    assert solution.x == pytest.approx(61.26728, abs=0.01)
    assert solution.multipliers[0] == pytest.approx(central_difference(least_inlet, 0.9), rel=0.03)
    assert max(jax.tree.leaves(solution.kkt)) < 1e-5


@pytest.mark.heavy
@pytest.mark.parametrize("start", [-10.0, 0.0, 30.0, np.linspace(-50, 1000, 10)])
def test_ten_independent_normals(start):
    constraint = pj.ChanceConstraint(below(10), 0.9)
    solution = pj.minimize(jnp.sum, np.full(10, start), constraint, key=KEY)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(10 * stats.norm.ppf(0.9**0.1), rel=1e-3)
    np.testing.assert_allclose(solution.x, stats.norm.ppf(0.9**0.1), rtol=0.02)


def squared_norms(x, sample):
    return sample.reshape(10, 10) ** 2 @ x**2


def negative_sum(x):
    return -x.sum()


@pytest.mark.heavy
@pytest.mark.parametrize("start", [0.0, 30.0])
@pytest.mark.slow
def test_norm_problem(start):
    event = pj.Event(squared_norms, pj.Gaussian(np.zeros(100), std=1), upper=100.0)
    constraint = pj.ChanceConstraint(event, 0.9)
    solution = pj.minimize(negative_sum, np.full(10, start), constraint, key=KEY, bounds=(0, None))
    assert solution.success
    assert -solution.objective == pytest.approx(20.81848, rel=5e-3)


def test_a_search_that_starts_on_few_samples_ends_on_all():
    estimator = pj.MarginKDE(32_768)
    constraint = pj.ChanceConstraint(one_pipe(), 0.9)
    solution = pj.minimize(jnp.sum, 45.0, constraint, key=KEY, estimator=estimator)
    loads = np.sort(one_pipe().distribution.sample(KEY, estimator.samples)[:, 0])
    assert solution.success
    # The first 2,048 samples alone would be out by about 0.15.
    assert solution.x == pytest.approx(
        np.sqrt(1600 + 100 * np.quantile(loads, 0.9) ** 2), abs=0.015
    )


def test_spheric_radial_reaches_one_in_a_million():
    constraint = pj.ChanceConstraint(one_pipe(), 1 - 1e-6)
    solution = pj.minimize(jnp.sum, 41.0, constraint, key=KEY, estimator=pj.SphericRadial(64))
    assert solution.success
    assert solution.x == pytest.approx(75.27447, abs=1e-5)


@jax.jit
def two_supplies(noise, most):
    """The cheap supply is capped at 70 by a limit that hardly varies."""
    event = pj.Event(
        lambda x, sample: jnp.stack([x[0] + x[1] + 2 * sample[0], x[0] + noise * sample[1]]),
        pj.Gaussian(np.zeros(2), std=1),
        lower=[100, -np.inf],
        upper=[np.inf, 70],
    )
    solution = pj.minimize(
        lambda x: x[0] + 3 * x[1],
        jnp.array([50.0, 10.0]),
        pj.ChanceConstraint(event, 0.9),
        key=KEY,
        bounds=(0, jnp.array([100, most])),
        estimator=pj.MarginKDE(8192, points="sobol"),
    )
    return solution, pj.verify(event, solution.x, key=KEY)


@pytest.mark.parametrize("noise", [0.0, 1e-8, 1e-6, 1e-4, 1e-3])
def test_outputs_that_hardly_vary_neither_stall_it_nor_end_up_outside(noise):
    solution, check = two_supplies(noise, 100.0)
    assert solution.success
    np.testing.assert_allclose(solution.x, [70, 30 + 2 * stats.norm.ppf(0.9)], atol=0.02)
    assert check.value == pytest.approx(0.9, abs=0.003)


@pytest.mark.parametrize("noise", [0.0, 1e-3, 1.0])
def test_infeasible(noise):
    solution, _ = two_supplies(noise, 20.0)
    assert str(solution.status) == "infeasible"
    assert not solution.success


@pytest.mark.heavy
def test_an_optimum_in_the_kink_between_outputs_that_move_together():
    """Two outputs share one noise, so this is a linear program with its optimum at a corner."""
    rows = np.array([[1.0, 0.2, 0.5], [0.1, 1.0, 0.4]])
    event = pj.Event(lambda x, sample: rows @ x + 0.1 * sample[0], pj.Gaussian(0, 1), lower=1.0)
    exact = optimize.linprog(np.ones(3), -rows, np.full(2, -1 - 0.1 * stats.norm.ppf(0.9)))
    for seed in range(16):
        solution = pj.minimize(
            jnp.sum,
            np.full(3, 3.0),
            pj.ChanceConstraint(event, 0.9),
            key=jax.random.key(seed),
            bounds=(0, None),
            estimator=pj.MarginKDE(8192, points="sobol"),
        )
        assert solution.success
        np.testing.assert_allclose(solution.x, exact.x, atol=3e-3)


def test_pytrees_bad_scales_and_several_constraints_under_vmap():
    normal = pj.Gaussian(0, 1)
    pascal = pj.Event(lambda x, sample: 6e6 + 1e5 * sample, normal, upper=lambda x: x["p"])
    tiny = pj.Event(lambda x, sample: x["q"][0] + x["q"][1] + 1e-4 * sample, normal, lower=1e-3)

    def solve(level):
        return pj.minimize(
            lambda x: 1e-6 * x["p"] + 1e6 * jnp.sum(x["q"] ** 2),
            {"p": 1e6, "q": np.array([1e-3, 5e-3])},
            [
                pj.ChanceConstraint(pascal, level),
                pj.Constraint(lambda x: x["q"][0] - 3 * x["q"][1], lower=0, upper=0),
                pj.ChanceConstraint(tiny, 0.8),
            ],
            key=KEY,
            bounds=({"p": 0, "q": None}, None),
            estimator=pj.MarginKDE(16384, points="sobol"),
        )

    levels = np.array([0.6, 0.95])
    solution = jax.vmap(solve)(levels)
    assert solution.success.all()
    assert solution.multipliers.shape == (2, 3)
    np.testing.assert_allclose(solution.x["p"], 6e6 + 1e5 * stats.norm.ppf(levels), rtol=1e-4)
    total = 1e-3 + 1e-4 * stats.norm.ppf(0.8)
    np.testing.assert_allclose(solution.x["q"], [[0.75 * total, 0.25 * total]] * 2, rtol=1e-3)


@pytest.mark.parametrize("over_time", ["each", "average"])
@pytest.mark.slow
def test_constraints_in_time(over_time):
    means = np.array([0.0, 1.0, 0.5])
    event = pj.Event(
        lambda x, sample: jnp.append(sample, -1.0)[:, None],
        pj.Gaussian(means, std=1),
        upper=itself,
        over_time=over_time,
    )
    solution = pj.minimize(jnp.sum, -5.0, pj.ChanceConstraint(event, 0.9), key=KEY)
    average = optimize.brentq(lambda x: (1 + stats.norm.cdf(x - means).sum()) / 4 - 0.9, 0, 9)
    assert solution.success
    exact = average if over_time == "average" else 1 + stats.norm.ppf(0.9)
    assert solution.x == pytest.approx(exact, abs=3e-3)
    assert np.flatnonzero(solution.multipliers).tolist() == [0 if over_time == "average" else 1]


def hock_schittkowski_71(start, max_steps=200):
    constraints = [
        pj.Constraint(jnp.prod, lower=25),
        pj.Constraint(lambda x: x @ x, lower=40, upper=40),
    ]
    return pj.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        start,
        constraints,
        bounds=(1, 5),
        max_steps=max_steps,
    )


def test_a_published_smooth_problem_and_running_out_of_steps():
    solution = hock_schittkowski_71(np.array([1.0, 5, 5, 1]))
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6)
    np.testing.assert_allclose(solution.multipliers, [-0.55229366, 0.16146857], atol=1e-6)
    assert hock_schittkowski_71(np.array([1.0, 5, 5, 1]), max_steps=2).status == "max_steps"


def test_random_convex_problems_agree_with_scipy():
    @jax.jit
    def ours(root, cost, normals, start):
        constraints = [
            pj.Constraint(lambda x: normals @ x, upper=1),
            pj.Constraint(lambda x: x @ x, upper=4),
        ]
        return pj.minimize(
            lambda x: jnp.sum((root @ x) ** 2) + cost @ x, start, constraints, bounds=(-1, 9)
        )

    random = np.random.default_rng(0)
    for _ in range(30):
        root = random.normal(size=(3, 6)) * 10 ** random.uniform(-2, 1)
        cost, normals = random.normal(size=6), random.normal(size=(4, 6))
        solution = ours(root, cost, normals, random.normal(size=6) * 5)
        theirs = optimize.minimize(
            lambda x, root=root, cost=cost: np.sum((root @ x) ** 2) + cost @ x,
            np.zeros(6),
            bounds=[(-1, 9)] * 6,
            constraints={"type": "ineq", "fun": lambda x, a=normals: np.r_[1 - a @ x, 4 - x @ x]},
            tol=1e-12,
        )
        assert solution.success
        assert solution.objective == pytest.approx(theirs.fun, abs=1e-6)


def test_the_simulator_is_traced_once_and_runs_once_if_only_limits_move():
    traces, runs = [], []

    def simulate(x, sample):
        traces.append(1)
        jax.debug.callback(lambda _: runs.append(1), sample)
        return sample

    event = pj.Event(simulate, pj.Gaussian(0, 1), upper=itself)
    for start in (0.0, 7.0):
        constraint = pj.ChanceConstraint(event, 0.9)
        solution = pj.minimize(jnp.sum, start, constraint, key=KEY, estimator=pj.MarginKDE(256))
        assert solution.success
    jax.effects_barrier()
    assert (len(traces), len(runs)) == (1, 2 * 256)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 90}, "between 0 and 1"),
        ({"level": 1.0}, "between 0 and 1"),
        ({"level": 1 - 1e-9, "estimator": pj.MarginKDE(4096)}, "cannot resolve"),
        ({"bounds": (2, 1)}, "crossed"),
        ({"bounds": (np.zeros(3), None)}, "does not fit"),
        ({"estimator": pj.MonteCarlo(64)}, "no slope"),
        ({"key": None}, "key="),
        ({"x0": np.array([0, np.nan])}, "NaN"),
        ({"objective": itself}, "returns 2 numbers"),
    ],
)
def test_bad_input_is_refused(options, message):
    options = {"objective": jnp.sum, "x0": np.zeros(2), "key": KEY, "level": 0.9} | options
    with pytest.raises(pj.InputError, match=message):
        pj.minimize(constraints=pj.ChanceConstraint(below(2), options.pop("level")), **options)


@pytest.mark.heavy
def test_an_output_clipped_just_outside_its_limit_gives_no_false_optimum():
    event = pj.Event(lambda x, demand: jnp.maximum(x - demand, 0), pj.Gaussian(0, 1), lower=1e-3)
    solution = pj.minimize(jnp.sum, 3.0, pj.ChanceConstraint(event, 0.9), key=KEY)
    assert solution.success
    assert solution.x == pytest.approx(stats.norm.ppf(0.9) + 1e-3, abs=2e-3)


@jax.jit
def entry_with_its_own_limit(limit, most):
    event = pj.Event(
        lambda x, load: jnp.append(x, x - 5 - load), pj.Gaussian(0, 1), jnp.stack([limit, 30.0])
    )
    constraint, estimator = pj.ChanceConstraint(event, 0.95), pj.MarginKDE(1024)
    return pj.minimize(jnp.sum, 60.0, constraint, key=KEY, bounds=(40, most), estimator=estimator)


@pytest.mark.parametrize("gap", [0, -1e-7, 1e-13, 1e-7, 1e-5, 1e-3])
def test_a_bound_that_is_also_the_limit_of_a_fixed_output(gap):
    solution = entry_with_its_own_limit(40.0 + gap, 70.0)
    assert solution.status == "optimal"
    assert 0 <= solution.x - max(40, 40 + gap) <= (0 if gap == 0 else 2e-7)
    assert solution.steps < 12


def test_a_variable_held_on_its_limit_by_both_bounds():
    assert entry_with_its_own_limit(40.0, 40.0).status == "optimal"


def test_constraints_that_all_but_coincide():
    @jax.jit
    def solve(gap):
        constraint = pj.Constraint(lambda x: jnp.stack([x.sum(), x.sum() - gap]), lower=2)
        return pj.minimize(lambda x: x @ x, jnp.array([3.0, 7.0]), constraint)

    for gap in (0.0, 1e-8, 1e-7, 1e-6, 1e-4):
        solution = solve(gap)
        assert solution.status == "optimal"
        np.testing.assert_allclose(solution.x, 1 + gap / 2, atol=1e-7)
