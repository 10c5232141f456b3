"""One solve with the coupled equations near an iterate, and its transpose."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from probjax.gas.sparse.operators import Operator
from probjax.gas.stationary.jacobian import Jacobian, with_least_diagonal


@dataclass(frozen=True)
class Linearised:
    """Its drops are those of the pseudo-pressure. The weights and z are 1 for an ideal gas."""

    jacobian: Jacobian
    descent: Operator  # From the drops to the fall.
    slope: Array  # Of each branch's drop.
    factor: Any  # See `Jacobian`.
    table: Array
    pipe_weight: Any  # Turns a pipe's residual into a drop.
    device_weight: Any  # The same for a device.
    group_z: Any  # Turns a sum of drops into a fall.

    def floored(self, least: Any = 0.0) -> "Linearised":
        return replace(self, table=with_least_diagonal(self.table, self.jacobian.loops, least))

    def right_side(self, of_pipes: Array, of_devices: Array) -> tuple[Array, Array]:
        """From the residuals: the drop that each pipe lacks, and each row's gap."""
        jacobian, lacking = self.jacobian, self.pipe_weight * of_pipes
        gap = jacobian.closure @ lacking
        if self.factor is not None:
            gap += self.factor * (jacobian.approach @ lacking)
        if len(of_devices):
            gap -= _below(jacobian.loops, self.device_weight * of_devices)
        return lacking, gap

    def solve(self, lacking: Array, gap: Array) -> tuple[Array, Array]:
        """The changes of the loop flows and of the fall that would give the residuals."""
        jacobian = self.jacobian
        unknowns = jacobian.elimination.solve(self.table, gap)
        loop_flow, own = unknowns[: jacobian.loops], unknowns[jacobian.loops :]
        drop = stack(-lacking, own)
        if jacobian.loops:
            drop += self.slope * (jacobian.flows @ loop_flow)
        return loop_flow, self.group_z * (self.descent @ drop)

    def solve_transposed(self, by_loop_flow: Array, by_fall: Array) -> Array:
        """The transpose of `solve` after `right_side`, with the residuals stacked."""
        jacobian, pipes = self.jacobian, self.jacobian.closure.shape[1]
        by_drop = self.descent.transposed @ (self.group_z * by_fall)
        by_loop_flow += jacobian.flows.transposed @ (self.slope * by_drop)
        by_unknowns = stack(by_loop_flow, by_drop[pipes:])
        by_gap = jacobian.elimination.transposed.solve(self.table, by_unknowns)
        by_lacking = jacobian.closure.transposed @ by_gap - by_drop[:pipes]
        if self.factor is not None:
            by_lacking += jacobian.approach.transposed @ (self.factor * by_gap)
        return stack(self.pipe_weight * by_lacking, -self.device_weight * by_gap[jacobian.loops :])


def stack(*parts: Array) -> Array:
    """The rows of all parts, of which some may have one column for all samples."""
    parts = tuple(each for each in parts if len(each)) or parts[:1]
    samples = max(each.shape[1] for each in parts)
    return jnp.concatenate([jnp.broadcast_to(each, (len(each), samples)) for each in parts])


def _below(rows: int, values: Array) -> Array:
    return jnp.pad(values, ((rows, 0), (0, 0)))
