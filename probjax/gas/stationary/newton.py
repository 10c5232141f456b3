"""Newton's method on the loop flows of many samples, and its implicit derivative.

Laws that depend on pressure see the pressures of the step before. That converges linearly,
but fast, since they depend on it weakly; the derivative is iterated in the same way.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from probjax.gas.stationary.branches import Branches, Terms
from probjax.gas.stationary.columns import columnwise
from probjax.gas.stationary.loops import Loops
from probjax.gas.stationary.operators import Operator
from probjax.gas.stationary.start import Start

MOST_STEPS = 100
_PLAIN_STEPS = 4


class Problem(NamedTuple):
    """The samples, as columns. `ends` holds (gain, base) at the starts and ends of branches."""

    base_flow: Array
    terms: Terms
    head: Any
    excess: Any
    ends: Any


class Unknowns(NamedTuple):
    """`fall` is the sum of the drops from each source; None unless a law needs pressures."""

    loop_flow: Array
    fall: Any


class _Iterate(NamedTuple):
    x: Unknowns
    error: Array  # Each sample's, as a multiple of the tolerance.
    count: Any
    leaning: Any = None  # The estimated direction of each fixed loss.
    lag: Any = None  # The last step of `fall`.


@dataclass(frozen=True, eq=False)
class Newton:
    branches: Branches
    loops: Loops
    start: Start | None
    descent: Operator  # From the drops to `fall`.
    ends: tuple[Operator, Operator]  # From `fall` to the starts and the ends of the branches.
    pressure_scale: float
    block: int

    def solve(self, problem: Problem) -> tuple[Unknowns, Array]:
        """The solution, which is zero where it was not found, and whether it was."""
        dtype = problem.base_flow.dtype
        fall = jax.ShapeDtypeStruct((self.descent.shape[0], 1), dtype)
        unknowns = Unknowns(
            jax.ShapeDtypeStruct((self.loops.count, 1), dtype),  # pyright: ignore[reportArgumentType]
            fall if self.branches.needs_pressure else None,
        )
        shapes = (unknowns, jax.ShapeDtypeStruct((1, 1), bool))
        constant = jax.lax.stop_gradient(problem)
        solution, converged = columnwise(self._iterate, [constant], shapes, self.block)
        return _implicit(self, solution, problem), converged

    def squares(self, x: Unknowns, problem: Problem) -> Any:
        if x.fall is None:
            return None
        pairs = zip(self.ends, problem.ends, strict=True)
        return [gain * (base - pick @ x.fall) for pick, (gain, base) in pairs]

    def _flow(self, x: Unknowns, problem: Problem) -> Array:
        return problem.base_flow + self.loops.flows @ x.loop_flow

    def _residual_of(self, drop: Array, x: Unknowns, problem: Problem) -> Unknowns:
        gap = self.loops.close(drop, problem.excess)
        return Unknowns(
            gap if problem.head is None else gap + problem.head,
            None if x.fall is None else x.fall - self.descent @ drop,
        )

    def residual(self, x: Unknowns, problem: Problem) -> Unknowns:
        drop = self.branches.drop(self._flow(x, problem), problem.terms, self.squares(x, problem))
        return self._residual_of(drop, x, problem)

    def _drop_and_slope(self, flow: Array, terms: Terms, squares: Any) -> tuple[Array, Array]:
        drop = partial(self.branches.drop, terms=terms, squares=squares)
        return jax.jvp(drop, (flow,), (jnp.ones_like(flow),))

    def _table(self, slope: Array, problem: Problem, least: Any = 0.0) -> Array:
        table, count = self.loops.jacobian(slope, problem.excess), self.loops.count
        # The nudge keeps a pivot from cancelling to zero.
        diagonal = jnp.maximum(table[:count] * (1 + 4 * jnp.finfo(slope.dtype).eps), least)
        return jnp.concatenate([diagonal, table[count:]])

    def _iterate(self, problem: Problem) -> tuple[Unknowns, Array]:
        samples = max(each.shape[1] for each in jax.tree.leaves(problem))
        # Inside `shard_map`, this zero varies between devices wherever an input does.
        zero = sum(jnp.zeros_like(each, shape=()) for each in jax.tree.leaves(problem))
        branches = self.branches

        def zeros(rows: int) -> Array:
            return jnp.broadcast_to(zero, (rows, samples))

        first = zeros(self.loops.count)
        if self.start is not None:
            first += self.start(problem.base_flow, problem.head)
        x = Unknowns(first, zeros(self.descent.shape[0]) if branches.needs_pressure else None)
        leaning = zeros(len(problem.base_flow)) if branches.can_stick else None
        last = jax.lax.while_loop(
            lambda now: (now.count < MOST_STEPS) & jnp.any(now.error > 1),
            partial(self._step, problem),
            _Iterate(x, zeros(1) + jnp.inf, 0, leaning, x.fall),
        )
        converged = last.error <= 1
        return jax.tree.map(lambda each: jnp.where(converged, each, 0), last.x), converged

    def _step(self, problem: Problem, now: _Iterate) -> _Iterate:
        x, before, leaning = now.x, now.error, now.leaning
        branches, flow, squares = self.branches, self._flow(x, problem), self.squares(x, problem)
        precision = float(jnp.finfo(flow.dtype).eps) ** 0.38
        drop, slope = self._drop_and_slope(flow, problem.terms, squares)
        residual = self._residual_of(drop, x, problem)
        turning, resistance = 0.0, branches.stand_in(problem.terms)
        if leaning is not None:
            # A fixed loss is flat on both sides of its jump, and plain Newton would hop across
            # it for ever. The primal-dual method carries a separate estimate of its direction.
            size = jnp.maximum(jnp.abs(flow), branches.stiction(flow))
            sliding = jnp.abs(flow) > branches.stiction(flow)
            turning = (1 - jnp.where(sliding, leaning * jnp.sign(flow), 0)) / size
            full = branches.full_loss(flow, problem.terms, squares)
            slope += jnp.where(sliding, full * turning, 0)
            resistance += full / (branches.flow_scale**2 + flow**2)
        step, error = residual.loop_flow, jnp.zeros_like(before)
        if self.start is not None:
            total = self.loops.around @ resistance
            # From rest, a gap R drives the flow √(R/φ); the slope there would give far more.
            least = jnp.sqrt(jnp.abs(step) * total)
            step = self.loops.elimination.solve(self._table(slope, problem, least), step)
            # After a step δ the gap is at most φ·δ².
            weight = jnp.maximum(1 / branches.flow_scale, jnp.sqrt(total) / self.pressure_scale)
            error = _largest(step * (weight / precision))
        if x.fall is None:
            return _Iterate(Unknowns(x.loop_flow - step, None), error, now.count + 1)
        change = self.loops.flows @ step
        if leaning is not None:
            leaning = jnp.clip(branches.direction(flow) - turning * change, -1, 1)
        lag = residual.fall + self.descent @ (slope * change)
        gap = jnp.maximum(_largest(lag), _largest(residual.loop_flow))
        scale = self.pressure_scale**2 + _largest(x.fall)
        error = jnp.maximum(error, gap / (precision**2 * scale))
        at_rounding_error = (error >= before) & (error < precision**-0.4)
        error = jnp.where(at_rounding_error, 0, error)
        stretch = _stretch(lag, now.lag, now.count)
        x = Unknowns(x.loop_flow - stretch * step, x.fall - stretch * lag)
        return _Iterate(x, error, now.count + 1, leaning, lag)

    def solve_linearised(self, x: Unknowns, problem: Problem, right_side: Unknowns) -> Unknowns:
        """Solve with the derivative of `residual` in `x`."""
        still, frozen = jax.lax.stop_gradient((x, problem))
        flow, squares = self._flow(still, frozen), self.squares(still, frozen)
        slope = self._drop_and_slope(flow, frozen.terms, squares)[1]
        table, loops = self._table(slope, frozen), self.loops

        def forward(b: Unknowns) -> Unknowns:
            step = loops.elimination.solve(table, b.loop_flow) if loops.count else b.loop_flow
            if b.fall is None:
                return Unknowns(step, None)
            return Unknowns(step, b.fall + self.descent @ (slope * (loops.flows @ step)))

        def backward(b: Unknowns) -> Unknowns:
            pull = b.loop_flow
            if b.fall is not None:
                pull += loops.flows.transposed @ (slope * (self.descent.transposed @ b.fall))
            pull = loops.elimination.transposed.solve(table, pull) if loops.count else pull
            return Unknowns(pull, b.fall)

        def solver(inverse: Any) -> Any:
            return lambda times, b: inverse(b) if b.fall is None else _refine(inverse, times, b)

        _, times = jax.linearize(lambda y: self.residual(y, problem), x)
        return jax.lax.custom_linear_solve(times, right_side, solver(forward), solver(backward))


def _largest(x: Array) -> Array:
    return jnp.max(jnp.abs(x), axis=0, keepdims=True, initial=0)


def _stretch(step: Array, before: Array, count: Array) -> Array:
    """Aitken's factor, where steps shrink slowly along one line: near zero pressure at a loss."""

    def factor() -> Array:
        products = (step * before, step**2, before**2)
        inner, new, old = (jnp.sum(each, axis=0, keepdims=True) for each in products)
        rate = inner / old
        steady = (inner**2 > 0.99 * new * old) & (jnp.abs(rate) > 0.4) & (rate < 1.1)
        return jnp.where(steady, 1 / jnp.maximum(1 - rate, 0.01), 1)

    due = (count % _PLAIN_STEPS == _PLAIN_STEPS - 1) & (count > _PLAIN_STEPS)
    return jax.lax.cond(due, factor, lambda: jnp.ones_like(step, shape=(1, step.shape[1])))


def _refine(inverse: Any, times: Any, right_side: Unknowns) -> Unknowns:
    """Iterative refinement with an approximate inverse, until every column has settled."""
    tolerance = float(jnp.finfo(right_side.fall.dtype).eps) ** 0.7

    def advance(state: Any) -> Any:
        x, before, _, count = state
        step = inverse(jax.tree.map(jnp.subtract, right_side, times(x)))
        stretch = _stretch(step.fall, before, count)
        x = jax.tree.map(lambda old, change: old + stretch * change, x, step)
        moving = _largest(jnp.concatenate(step)) > tolerance * _largest(jnp.concatenate(x))
        return x, step.fall, jnp.any(moving), count + 1

    zero = jax.tree.map(jnp.zeros_like, right_side)
    state = (zero, zero.fall, jnp.ones_like(zero.fall, bool, ()), 0)
    return jax.lax.while_loop(lambda state: state[2] & (state[3] < MOST_STEPS), advance, state)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(newton: Newton, solution: Unknowns, problem: Problem) -> Unknowns:
    """`solution`, with the derivative that it has as the root of `newton.residual`."""
    return solution


def _implicit_jvp(newton: Newton, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    x = _implicit(newton, *primals)
    leaves, structure = jax.tree.flatten(primals[1])
    changes = structure.flatten_up_to(tangents[1])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def residual(*values: Array) -> Unknowns:
        moved = dict(zip(moving, values, strict=True))
        problem = structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        return newton.residual(x, problem)

    _, gap = jax.jvp(residual, [leaves[i] for i in moving], [changes[i] for i in moving])
    return x, newton.solve_linearised(x, primals[1], jax.tree.map(jnp.negative, gap))


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)
