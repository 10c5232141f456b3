"""A limited-memory BFGS estimate of curvature, from the latest steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from probjax.optimize.projected_gradient import Step, dot


class Memory(NamedTuple):
    """Moves and the changes of gradient that they caused, oldest first, in the user's units."""

    moves: Float[Array, "pairs variables"]
    changes: Float[Array, "pairs variables"]

    @classmethod
    def empty(cls, variables: int) -> "Memory":
        nothing = jnp.zeros((min(4 + 2 * variables, 256), variables))
        return cls(nothing, nothing)

    def add(self, move: Step, change: Step, wanted: Array) -> "Memory":
        def push(old: Array, new: Array) -> Array:
            return jnp.where(wanted, jnp.concatenate([old[1:], new[None]]), old)

        return Memory(push(self.moves, move), push(self.changes, change))

    def matrix(self, scale: Step, unit: Array, prior: float) -> Float[Array, "variables variables"]:
        """A positive definite Hessian, for variables in units of `scale` and values in `unit`."""
        moves, changes = self.moves / scale[None], self.changes * scale[None] / unit
        squares = jnp.sum(moves**2, axis=1)
        known = squares > 0
        along = jnp.abs(jnp.sum(moves * changes, axis=1)) / jnp.where(known, squares, 1)
        # Unexplored directions get the geometric mean of recent curvatures: single ones are noisy.
        weights = jnp.where(known, 0.6 ** jnp.arange(len(moves), 0.0, -1), 0)
        typical = jnp.exp(jnp.sum(weights * jnp.log(along + 1e-4 * prior)) / weights.sum())
        first = jnp.where(known.any(), typical, prior) * jnp.eye(len(scale))

        def update(matrix: Array, pair: tuple[Step, Step]) -> tuple[Array, None]:
            move, change = pair
            expected = dot(matrix, move)
            bend, seen = dot(move, expected), dot(move, change)
            # Powell's damping keeps the matrix positive definite.
            share = jnp.where(seen < 0.2 * bend, 0.8 * bend / (bend - seen), 1)
            change = share * change + (1 - share) * expected
            updated = (
                matrix
                - jnp.outer(expected, expected) / bend
                + jnp.outer(change, change) / dot(move, change)
            )
            return jnp.where((bend > 0) & jnp.isfinite(updated).all(), updated, matrix), None

        matrix, _ = jax.lax.scan(update, first, (moves, changes))
        floor = 100 * jnp.finfo(matrix.dtype).eps * jnp.trace(matrix) + 1e-8 * prior
        return matrix + floor * jnp.eye(len(scale))


class Curvature(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        lagrangian: For steps that optimise.
        violation: For steps that only restore the constraints.
        objective: The objective's own curvature along the latest step, in scaled variables.
    """

    lagrangian: Memory
    violation: Memory
    objective: Float[Array, ""]

    @classmethod
    def unknown(cls, variables: int) -> "Curvature":
        return cls(Memory.empty(variables), Memory.empty(variables), jnp.zeros(()))

    def forgotten(self) -> "Curvature":
        return self.unknown(self.lagrangian.moves.shape[1])._replace(objective=self.objective)
