"""A status says what is so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probjax as pj
from benchmarks import hock_schittkowski
from tests.cases import KEY


@pytest.mark.slow
@pytest.mark.parametrize("number", hock_schittkowski.EXAMPLES)
def test_hock_and_schittkowski(number):
    solution = hock_schittkowski.solve(number)
    if number == 13:  # Its optimum is a cusp, where the KKT conditions cannot hold.
        assert solution.status in ("max_steps", "stalled")
    else:
        assert solution.status == "optimal"
        assert hock_schittkowski.is_solved(
            hock_schittkowski.EXAMPLES[number], np.asarray(solution.x)
        )


# The objective, a function that must be at least 0, the start, and the least objective.
LANDSCAPES = {
    "maximum": (lambda a, b: jnp.cos(a) + jnp.cos(b), lambda a, b: 1.0, (0, 0), -2),
    "saddle": (lambda a, b: a**2 + (b**2 - 1) ** 2, lambda a, b: 1.0, (1, 0), 0),
    "inflection": (lambda a, b: a**3 + b**2, lambda a, b: a + 1, (0, 0), -1),
    "top of a circle": (
        lambda a, b: a**2 + (b + 0.5) ** 2,
        lambda a, b: a**2 + b**2 - 1,
        (0, 1),
        0.25,
    ),
    "centre of a hole": (lambda a, b: a**2 + 2 * b**2, lambda a, b: a**2 + b**2 - 1, (0, 0), 1),
    "flat bottom": (lambda a, b: (a - 1) ** 4 + (a - b) ** 2, lambda a, b: 1.0, (3, 0), 0),
    "far optimum": (lambda a, b: -a + b**2, lambda a, b: 1e12 - a, (1, 0), -1e12),
    "slope": (lambda a, b: a + b, lambda a, b: 1.0, (1, 1), -np.inf),
    "ramp": (lambda a, b: -a - b, lambda a, b: a - 2 * b, (0, 0), -np.inf),
    "dome": (lambda a, b: -(a**2) - b**2, lambda a, b: 1.0, (0, 0), -np.inf),
    "parabola": (lambda a, b: -a - b, lambda a, b: b - a**2, (0, 0), -np.inf),
    "logarithm": (lambda a, b: -jnp.log(a), lambda a, b: a - 1, (2, 0), -np.inf),
    "cliff": (lambda a, b: -jnp.exp(a) + b**2, lambda a, b: 1.0, (0, 1), -np.inf),
}


@jax.jit
def descend(which, start):
    def part(position):
        branches = [
            lambda x, f=each[position]: jnp.asarray(f(*x), float) for each in LANDSCAPES.values()
        ]
        return lambda x: jax.lax.switch(which, branches, x)

    return pj.minimize(part(0), start, pj.Constraint(part(1), lower=0))


@pytest.mark.parametrize("name", LANDSCAPES)
def test_it_leaves_saddles_and_maxima_and_knows_a_bottomless_problem(name):
    *_, start, least = LANDSCAPES[name]
    solution = descend(list(LANDSCAPES).index(name), np.array(start, float))
    assert str(solution.status) == ("optimal" if least > -np.inf else "unbounded")
    if solution.success:
        assert solution.objective == pytest.approx(least, rel=1e-7, abs=1e-7)


def test_integers_in_the_start_are_never_changed_in_silence():
    with pytest.raises(pj.InputError, match=r"x0\['pumps'\] holds integers"):
        pj.minimize(lambda x: x["size"] ** 2, {"pumps": jnp.array(3), "size": 1.0})
    with pytest.warns(UserWarning, match="varied continuously"), pytest.raises(pj.InputError):
        pj.minimize(jnp.sum, np.array([1, 2]), bounds=(2, 1))


def root_by_loop(value):
    def improve(root):
        return (root + value / root) / 2

    return jax.lax.while_loop(lambda root: abs(root**2 - value) > 1e-13 * value, improve, value + 9)


@jax.custom_vjp
def root_in_reverse(value):
    return jnp.sqrt(value)


root_in_reverse.defvjp(lambda value: (jnp.sqrt(value),) * 2, lambda root, bar: (bar / (2 * root),))


def root_by_diffrax(value):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda time, y, rate: rate * y)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.01, 1.0, jnp.log(value) / 2).ys[0]


def root_by_optimistix(value):
    optimistix = pytest.importorskip("optimistix")
    newton = optimistix.Newton(1e-10, 1e-10)
    return optimistix.root_find(lambda root, value: root**2 - value, newton, 3.0, value).value


@pytest.mark.slow
@pytest.mark.parametrize(
    "root", [root_by_loop, root_in_reverse, root_by_diffrax, root_by_optimistix]
)
def test_simulators_with_only_one_mode_of_differentiation(root):
    event = pj.Event(lambda x, u: root(x.sum()) + 0.1 * u, pj.Gaussian(0, 1), lower=2.0)
    solution = pj.minimize(
        lambda x: x @ x,
        np.array([1.0, 7.0]),
        [pj.ChanceConstraint(event, 0.9), pj.Constraint(lambda x: root(x[0]), upper=1.2)],
        key=KEY,
        bounds=(0.1, 20),
        estimator=pj.MarginKDE(1024, points="sobol"),
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, [1.44, 2.128155**2 - 1.44], rtol=3e-3)
