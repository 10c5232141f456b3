"""Problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Each is a function of a maths module and the variables. It returns the objective, what must be 0,
and what must be at least 0. Beside it are the book's start, optimal objective and bounds.
"""

import functools
from collections.abc import Callable
from math import inf, pi, sqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import probjax as pj


class Example(NamedTuple):
    formulas: Callable
    start: np.ndarray
    optimum: float
    lower: np.ndarray
    upper: np.ndarray


EXAMPLES: dict[int, Example] = {}


def example(
    number: int, start: Any, optimum: float, formulas: Callable, lower: Any = -inf, upper: Any = inf
) -> None:
    start = np.array(start, float)
    bounds = (np.broadcast_to(np.array(side, float), start.shape) for side in (lower, upper))
    EXAMPLES[number] = Example(formulas, start, optimum, *bounds)


def banana(a: Any, b: Any) -> Any:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# fmt: off
example(1, [-2, 1], 0, lambda m, a, b: (banana(a, b), [], []), [-inf, -1.5])
example(3, [10, 1], 0, lambda m, a, b: (b + 1e-5 * (b - a)**2, [], []), [-inf, 0])
example(4, [1.125, 0.125], 8 / 3, lambda m, a, b: ((a + 1)**3 / 3 + b, [], []), [1, 0])
example(5, [0, 0], -sqrt(3) / 2 - pi / 3, lambda m, a, b: (
    m.sin(a + b) + (a - b)**2 - 1.5 * a + 2.5 * b + 1, [], []), [-1.5, -3], [4, 3])
example(6, [-1.2, 1], 0, lambda m, a, b: ((1 - a)**2, [10 * (b - a**2)], []))
example(7, [2, 2], -sqrt(3), lambda m, a, b: (
    m.log(1 + a**2) - b, [(1 + a**2)**2 + b**2 - 4], []))
example(8, [2, 1], -1, lambda m, a, b: (0 * a - 1, [a**2 + b**2 - 25, a * b - 9], []))
example(9, [0, 0], -0.5, lambda m, a, b: (
    m.sin(pi * a / 12) * m.cos(pi * b / 16), [4 * a - 3 * b], []))
example(10, [-10, 10], -1, lambda m, a, b: (a - b, [], [-3 * a**2 + 2 * a * b - b**2 + 1]))
example(11, [4.9, 0.1], -8.498464223, lambda m, a, b: ((a - 5)**2 + b**2 - 25, [], [b - a**2]))
example(12, [0, 0], -30, lambda m, a, b: (
    a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [], [25 - 4 * a**2 - b**2]))
example(13, [-2, -2], 1, lambda m, a, b: ((a - 2)**2 + b**2, [], [(1 - a)**3 - b]), 0)
example(14, [2, 2], 9 - 2.875 * sqrt(7), lambda m, a, b: (
    (a - 2)**2 + (b - 1)**2, [a - 2 * b + 1], [1 - a**2 / 4 - b**2]))
example(15, [-2, 1], 306.5, lambda m, a, b: (
    banana(a, b), [], [a * b - 1, a + b**2]), -inf, [0.5, inf])
example(17, [-2, 1], 1, lambda m, a, b: (
    banana(a, b), [], [b**2 - a, a**2 - b]), [-0.5, -inf], [0.5, 1])
example(18, [2, 2], 5, lambda m, a, b: (
    0.01 * a**2 + b**2, [], [a * b - 25, a**2 + b**2 - 25]), [2, 0], 50)
example(19, [20.1, 5.84], -6961.81381, lambda m, a, b: (
    (a - 10)**3 + (b - 20)**3, [],
    [(a - 5)**2 + (b - 5)**2 - 100, 82.81 - (b - 5)**2 - (a - 6)**2]), [13, 0], 100)
example(21, [-1, -1], -99.96, lambda m, a, b: (
    0.01 * a**2 + b**2 - 100, [], [10 * a - b - 10]), [2, -50], 50)
example(22, [2, 2], 1, lambda m, a, b: ((a - 2)**2 + (b - 1)**2, [], [2 - a - b, b - a**2]))
example(23, [3, 1], 2, lambda m, a, b: (
    a**2 + b**2, [],
    [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]), -50, 50)
example(24, [1, 0.5], -1, lambda m, a, b: (
    ((a - 3)**2 - 9) * b**3 / (27 * sqrt(3)), [],
    [a / sqrt(3) - b, a + sqrt(3) * b, 6 - a - sqrt(3) * b]), 0)
example(26, [-2.6, 2, 2], 0, lambda m, a, b, c: (
    (a - b)**2 + (b - c)**4, [(1 + b**2) * a + c**4 - 3], []))
example(27, [2, 2, 2], 0.04, lambda m, a, b, c: (
    0.01 * (a - 1)**2 + (b - a**2)**2, [a + c**2 + 1], []))
example(28, [-4, 1, 1], 0, lambda m, a, b, c: (
    (a + b)**2 + (b + c)**2, [a + 2 * b + 3 * c - 1], []))
example(29, [1, 1, 1], -16 * sqrt(2), lambda m, a, b, c: (
    -a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]))
example(30, [1, 1, 1], 1, lambda m, a, b, c: (
    a**2 + b**2 + c**2, [], [a**2 + b**2 - 1]), [1, -10, -10], 10)
example(31, [1, 1, 1], 6, lambda m, a, b, c: (
    9 * a**2 + b**2 + 9 * c**2, [], [a * b - 1]), [-10, 1, -10], [10, 10, 1])
example(32, [0.1, 0.7, 0.2], 1, lambda m, a, b, c: (
    (a + 3 * b + c)**2 + 4 * (a - b)**2, [1 - a - b - c], [6 * b + 4 * c - a**3 - 3]), 0)
example(33, [0, 0, 3], sqrt(2) - 6, lambda m, a, b, c: (
    (a - 1) * (a - 2) * (a - 3) + c, [],
    [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4]), 0, [inf, inf, 5])
example(34, [0, 1.05, 2.9], -np.log(np.log(10)), lambda m, a, b, c: (
    -a, [], [b - m.exp(a), c - m.exp(b)]), 0, [100, 100, 10])
example(35, [0.5, 0.5, 0.5], 1 / 9, lambda m, a, b, c: (
    9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c, [],
    [3 - a - b - 2 * c]), 0)
example(36, [10, 10, 10], -3300, lambda m, a, b, c: (
    -a * b * c, [], [72 - a - 2 * b - 2 * c]), 0, [20, 11, 42])
example(37, [10, 10, 10], -3456, lambda m, a, b, c: (
    -a * b * c, [], [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c]), 0, 42)
example(38, [-3, -1, -3, -1], 0, lambda m, a, b, c, d: (
    banana(a, b) + 90 * (d - c**2)**2 + (1 - c)**2 + 10.1 * ((b - 1)**2 + (d - 1)**2)
    + 19.8 * (b - 1) * (d - 1), [], []), -10, 10)
example(39, [2, 2, 2, 2], -1, lambda m, a, b, c, d: (
    -a, [b - a**3 - c**2, a**2 - b - d**2], []))
example(40, [0.8] * 4, -0.25, lambda m, a, b, c, d: (
    -a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []))
example(41, [2] * 4, 52 / 27, lambda m, a, b, c, d: (
    2 - a * b * c, [a + 2 * b + 2 * c - d], []), 0, [1, 1, 1, 2])
example(42, [1] * 4, 28 - 10 * sqrt(2), lambda m, a, b, c, d: (
    (a - 1)**2 + (b - 2)**2 + (c - 3)**2 + (d - 4)**2, [a - 2, c**2 + d**2 - 2], []))
example(43, [0] * 4, -44, lambda m, a, b, c, d: (
    a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [],
    [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
     10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
     5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]))
example(45, [2] * 5, 1, lambda m, a, b, c, d, e: (
    2 - a * b * c * d * e / 120, [], []), 0, [1, 2, 3, 4, 5])
example(46, [sqrt(2) / 2, 1.75, 0.5, 2, 2], 0, lambda m, a, b, c, d, e: (
    (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
    [a**2 * d + m.sin(d - e) - 1, b + c**4 * d**2 - 2], []))
example(47, [2, sqrt(2), -1, 2 - sqrt(2), 0.5], 0, lambda m, a, b, c, d, e: (
    (a - b)**2 + (b - c)**3 + (c - d)**4 + (d - e)**4,
    [a + b**2 + c**3 - 3, b - c**2 + d - 1, a * e - 1], []))
example(48, [3, 5, -3, 2, -2], 0, lambda m, a, b, c, d, e: (
    (a - 1)**2 + (b - c)**2 + (d - e)**2, [a + b + c + d + e - 5, c - 2 * (d + e) + 3], []))
example(49, [10, 7, 2, -3, 0.8], 0, lambda m, a, b, c, d, e: (
    (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
    [a + b + c + 4 * d - 7, c + 5 * e - 6], []))
example(50, [35, -31, 11, 5, -5], 0, lambda m, a, b, c, d, e: (
    (a - b)**2 + (b - c)**2 + (c - d)**4 + (d - e)**2,
    [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6], []))
example(52, [2] * 5, 1859 / 349, lambda m, a, b, c, d, e: (
    (4 * a - b)**2 + (b + c - 2)**2 + (d - 1)**2 + (e - 1)**2,
    [a + 3 * b, c + d - 2 * e, b - e], []))
example(60, [2, 2, 2], 0.03256820025, lambda m, a, b, c: (
    (a - 1)**2 + (a - b)**2 + (b - c)**4, [a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)], []), -10, 10)
example(61, [0, 0, 0], -143.6461422, lambda m, a, b, c: (
    4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
    [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11], []))
example(62, [0.7, 0.2, 0.1], -26272.51448, lambda m, a, b, c: (
    -32.174 * (255 * m.log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
               + 280 * m.log((b + c + 0.03) / (0.07 * b + c + 0.03))
               + 290 * m.log((c + 0.03) / (0.13 * c + 0.03))), [a + b + c - 1], []), 0, 1)
example(63, [2, 2, 2], 961.7151721, lambda m, a, b, c: (
    1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
    [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], []), 0)
example(64, [1, 1, 1], 6299.842428, lambda m, a, b, c: (
    5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, [],
    [1 - 4 / a - 32 / b - 120 / c]), 1e-5)
example(65, [-5, 5, 0], 0.9535288567, lambda m, a, b, c: (
    (a - b)**2 + (a + b - 10)**2 / 9 + (c - 5)**2, [], [48 - a**2 - b**2 - c**2]),
    [-4.5, -4.5, -5], [4.5, 4.5, 5])
example(71, [1, 5, 5, 1], 17.0140173, lambda m, a, b, c, d: (
    a * d * (a + b + c) + c, [a**2 + b**2 + c**2 + d**2 - 40], [a * b * c * d - 25]), 1, 5)
example(77, [2] * 5, 0.24150513, lambda m, a, b, c, d, e: (
    (a - 1)**2 + (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
    [a**2 * d + m.sin(d - e) - 2 * sqrt(2), b + c**4 * d**2 - 8 - sqrt(2)], []))
example(78, [-2, 1.5, 2, -1, -1], -2.91970041, lambda m, a, b, c, d, e: (
    a * b * c * d * e,
    [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1], []))
example(79, [2] * 5, 0.0787768209, lambda m, a, b, c, d, e: (
    (a - 1)**2 + (a - b)**2 + (b - c)**2 + (c - d)**4 + (d - e)**4,
    [a + b**2 + c**3 - 2 - 3 * sqrt(2), b - c**2 + d + 2 - 2 * sqrt(2), a * e - 2], []))
example(80, [-2, 2, 2, -1, -1], 0.0539498478, lambda m, a, b, c, d, e: (
    m.exp(a * b * c * d * e),
    [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1], []),
    [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2])
# fmt: on

_MOST_CONSTRAINTS = 5


def violation(problem: Example, x: np.ndarray) -> float:
    _, zero, positive = problem.formulas(np, *x)
    return max(
        [0, *np.abs(zero), *np.negative(positive), *(problem.lower - x), *(x - problem.upper)]
    )


def is_solved(problem: Example, x: np.ndarray) -> bool:
    """Feasible, and as good as the book's optimum."""
    gap = problem.formulas(np, *x)[0] - problem.optimum
    return violation(problem, x) <= 1e-6 and gap <= 1e-5 * max(abs(problem.optimum), 1)


def solve(number: int) -> pj.Solution:
    problem = EXAMPLES[number]
    numbers, solver = _solver(problem.start.size)
    _, zero, positive = problem.formulas(np, *problem.start)
    spare = _MOST_CONSTRAINTS - len(zero) - len(positive)
    upper = np.array([0.0] * len(zero) + [inf] * (len(positive) + spare))
    lower = np.array([0.0] * (len(zero) + len(positive)) + [-inf] * spare)
    return solver(
        numbers.index(number), problem.start, (problem.lower, problem.upper), (lower, upper)
    )


@functools.cache
def _solver(size: int) -> tuple[list[int], Callable[..., pj.Solution]]:
    """Problems of one size share their compiled code. Spare constraints have no limits."""
    numbers = [number for number, each in EXAMPLES.items() if each.start.size == size]

    def values(formulas: Callable, x: jax.Array) -> jax.Array:
        objective, zero, positive = formulas(jnp, *x)
        spare = [0.0] * (_MOST_CONSTRAINTS - len(zero) - len(positive))
        return jnp.array([objective, *zero, *positive, *spare])

    branches = [functools.partial(values, EXAMPLES[number].formulas) for number in numbers]

    @jax.jit
    def solver(which: jax.Array, start: jax.Array, bounds: tuple, limits: tuple) -> pj.Solution:
        constraint = pj.Constraint(lambda x: jax.lax.switch(which, branches, x)[1:], *limits)
        return pj.minimize(
            lambda x: jax.lax.switch(which, branches, x)[0], start, constraint, bounds=bounds
        )

    return numbers, solver
