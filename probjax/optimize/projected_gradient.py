"""The inner solver: projected gradient steps on a model of the augmented Lagrangian.

The model takes the constraints as linear and the rest as quadratic, so a step here costs no
simulation. The gradient is scaled by the model's curvature in the variables that are off their
bounds (Bertsekas' two-metric projection), which copes with a stiff penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Step = Float[Array, " variables"]


def dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


class Subproblem(NamedTuple):
    """g·d + d·B·d / 2 + |max(0, λ + ρ·(c + J·d))|² / 2ρ, for lower <= d <= upper."""

    gradient: Step
    curvature: Float[Array, "variables variables"]
    values: Float[Array, " rows"]
    jacobian: Float[Array, "rows variables"]
    multipliers: Float[Array, " rows"]
    penalty: Float[Array, ""]
    lower: Step
    upper: Step

    def linearised(self, step: Step) -> Float[Array, " rows"]:
        return self.values + dot(self.jacobian, step)

    def pull(self, step: Step) -> Float[Array, " rows"]:
        """The next multipliers, where positive."""
        return self.multipliers + self.penalty * self.linearised(step)

    def slope(self, step: Step) -> Step:
        pull = jnp.maximum(self.pull(step), 0)
        return self.gradient + dot(self.curvature, step) + dot(pull, self.jacobian)

    def change(self, step: Step, move: Step) -> Float[Array, ""]:
        """model(step + move) - model(step), without the rounding of that difference."""
        pull, extra = self.pull(step), self.penalty * dot(self.jacobian, move)
        before, after = jnp.maximum(pull, 0), jnp.maximum(pull + extra, 0)
        bend = jnp.where(
            (before > 0) & (after > 0), extra**2, after**2 - before**2 - 2 * before * extra
        )
        smooth = dot(move, self.slope(step) + dot(self.curvature, move) / 2)
        return smooth + bend.sum() / (2 * self.penalty)


def _scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Precondition the gradient by a Hessian, and leave the held variables where they are."""

    def update(
        updates: Step,
        state: optax.OptState,
        params: Step | None = None,
        *,
        hessian: Array,
        held: Array,
    ) -> tuple[Step, optax.OptState]:
        reduced = jnp.where(held[:, None] | held[None], jnp.eye(len(held)), hessian)
        factor = jax.scipy.linalg.cho_factor(reduced)
        return jax.scipy.linalg.cho_solve(factor, jnp.where(held, 0, updates)), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)  # pyright: ignore[reportArgumentType]


def solve(model: Subproblem, start: Step) -> Step:
    optimiser = optax.chain(_scale_by_curvature(), optax.scale(-1.0))
    state, epsilon = optimiser.init(start), jnp.finfo(start.dtype).eps
    halvings = 0.5 ** jnp.arange(24.0) ** 1.2

    def improve(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        step, _, count = carry
        slope, pulling = model.slope(step), model.pull(step) > 0
        at_lower, at_upper = step <= model.lower, step >= model.upper
        stiff = jnp.where(pulling[:, None], model.jacobian, 0)
        hessian = model.curvature + model.penalty * dot(stiff.T, stiff)
        hessian += jnp.diag(8 * len(step) * epsilon * jnp.diag(hessian))

        def descend(held: Array, _: None) -> tuple[Array, Step]:
            updates = optimiser.update(slope, state, step, hessian=hessian, held=held)[0]
            direction = jnp.asarray(updates)
            return held | (at_lower & (direction < 0)) | (at_upper & (direction > 0)), direction

        # The second direction also holds the variables that the first would push out of bounds.
        held = (at_lower & (slope > 0)) | (at_upper & (slope < 0))
        _, directions = jax.lax.scan(descend, held, length=2)

        def candidates(direction: Step) -> Array:
            # Besides halved steps: just past the first bound, and just past the first new row.
            room = jnp.where(direction > 0, model.upper - step, model.lower - step) / direction
            onset = -model.pull(step) / (model.penalty * dot(model.jacobian, direction))
            firsts = [
                jnp.min(each, where=each > 0, initial=1.0)
                for each in (room, jnp.where(pulling, 0, onset))
            ]
            lengths = jnp.concatenate([halvings, jnp.stack(firsts) * (1 + epsilon**0.6)])
            moved = jax.vmap(lambda length: optax.apply_updates(step, length * direction))(lengths)
            project = optax.projections.projection_box
            return jax.vmap(lambda point: project(point, model.lower, model.upper))(moved)

        points = jax.vmap(candidates)(directions).reshape(-1, len(step))
        changes = jax.vmap(lambda point: model.change(step, point - step))(points)
        best = jnp.argmin(jnp.where(jnp.isnan(changes), jnp.inf, changes))
        following = jnp.where(changes[best] < 0, points[best], step)
        same_piece = ((following <= model.lower) == at_lower).all() & (
            (following >= model.upper) == at_upper
        ).all()
        same_piece &= ((model.pull(following) > 0) == pulling).all()
        settled = jnp.abs(following - step).max() <= epsilon**0.6 * jnp.abs(following).max()
        return following, (settled & same_piece), count + 1

    most = 40 + 3 * len(start)
    first = (start, jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < most), improve, first)[0]
