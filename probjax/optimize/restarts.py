"""Searching again from elsewhere, where one search settles nothing."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from probjax.optimize import augmented_lagrangian
from probjax.optimize.flat_problem import FlatProblem
from probjax.optimize.plan import start_sizes
from probjax.optimize.rows import Flat
from probjax.optimize.search import Log, Search
from probjax.optimize.solution import MAX_STEPS, RUNNING
from probjax.optimize.termination import gives_no_hint

# Where a start gives no hint, these moves from it are tried, in its own size.
_PROBES = (0.0, 0.5, -0.5, 2.0, -0.9, 10.0, -10.0, 100.0, -100.0)


def solve(problem: FlatProblem, start: Flat, max_steps: int) -> Search:
    def goes_on(attempt: tuple[Search, Array]) -> Array:
        search, count = attempt
        is_open = (search.status == RUNNING) | gives_no_hint(search.point, search.status)
        return is_open & (search.status != MAX_STEPS) & (count < len(_PROBES))

    def again(attempt: tuple[Search, Array]) -> tuple[Search, Array]:
        search, count = attempt
        x = start + jnp.array(_PROBES)[count] * start_sizes(problem, start, search.point.gradient)
        first = augmented_lagrangian.init(problem, problem.within_bounds(x), search.log)
        return augmented_lagrangian.run(problem, start, first), count + 1

    blank = augmented_lagrangian.init(problem, start, Log.empty(max_steps))
    return jax.lax.while_loop(goes_on, again, (blank, jnp.array(0)))[0]
