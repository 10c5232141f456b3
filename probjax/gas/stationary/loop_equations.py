"""The equations of a network whose laws do not depend on the pressure: each loop must close."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from probjax.gas.pipes import Terms
from probjax.gas.scales import Scales, rounding
from probjax.gas.stationary.jacobian import with_least_diagonal
from probjax.gas.stationary.layout import Layout
from probjax.gas.stationary.newton import Equations, Inverse, Iterate, largest


class Batch(NamedTuple):
    """The samples, as columns, on the branches of the core."""

    base_flow: Array  # What flows if nothing flows round the loops.
    terms: Terms
    head: Any  # For each loop; None if none is driven.
    excess: Any  # The same; None if none has a gain.
    tangent: Any = None  # That of `Start`.
    coupling: Any = None  # What `CoupledEquations` needs besides.


class LoopEquations(Equations):
    """The unknowns are the flows round the loops."""

    def __init__(self, layout: Layout) -> None:
        assert layout.start is not None
        self._loops, self._jacobian, self._start = layout.loops, layout.jacobian, layout.start
        self._pipes, self._scales = layout.pipes.take(layout.core_pipes), layout.scales
        self.unknowns = (layout.loops.count,)

    def init(self, data: Batch) -> Iterate:
        first = self._start(data.tangent, data.base_flow, data.head)
        return Iterate((first,), first[:0], jnp.full((1, 1), jnp.inf, first.dtype))

    def step(self, data: Batch, now: Iterate) -> Iterate:
        gap, table = self._linearise(now.x, data)
        resistance = self._loops.around @ self._pipes.stand_in(data.terms)
        table = with_least_diagonal(table, len(gap), least_slope(gap, resistance))
        step = self._jacobian.elimination.solve(table, gap)
        return Iterate((now.x[0] - step,), now.mode, flow_error(step, resistance, self._scales))

    def residual(self, x: Any, mode: Array, data: Batch) -> Array:
        return self._gap(self._drop(self._flow(x, data), data), data)

    def inverses(self, x: Any, mode: Array, data: Batch) -> tuple[Inverse, Inverse]:
        table = with_least_diagonal(self._linearise(x, data)[1], self._loops.count)
        elimination = self._jacobian.elimination
        return (
            lambda b: elimination.solve(table, b),
            lambda b: elimination.transposed.solve(table, b),
        )

    def _linearise(self, x: Any, data: Batch) -> tuple[Array, Array]:
        flow = self._flow(x, data)
        drop, slope = jax.jvp(lambda q: self._drop(q, data), (flow,), (jnp.ones_like(flow),))
        return self._gap(drop, data), self._jacobian.table(slope, data.excess)

    def _flow(self, x: Any, data: Batch) -> Array:
        return data.base_flow + self._loops.flows @ x[0]

    def _drop(self, flow: Array, data: Batch) -> Array:
        return self._pipes.drop(flow, data.terms, self._scales.creep(flow))

    def _gap(self, drop: Array, data: Batch) -> Array:
        gap = self._loops.close(drop, data.excess)
        return gap if data.head is None else gap + data.head


def least_slope(gap: Array, resistance: Array) -> Array:
    """From rest, a gap R drives the flow √(R/φ) round a loop. The slope at rest gives far more."""
    return jnp.sqrt(jnp.abs(gap) * resistance)


def flow_error(step: Array, resistance: Array, scales: Scales) -> Array:
    """A step of the loop flows, as a multiple of one that is small enough to be the last.

    After a step δ a loop's gap is at most φ·δ². So a relative step of 10⁻⁶ leaves 10⁻¹² of p².
    """
    weight = jnp.maximum(1 / scales.flow, jnp.sqrt(resistance) / scales.pressure)
    return largest(step * (weight / rounding(step, 0.38)))
