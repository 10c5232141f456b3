"""How much each output varies. Margins and bandwidths are measured in this unit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from probjax.estimators.blocks import Index, Valid
from probjax.estimators.draws import Draws
from probjax.estimators.focus import Focus
from probjax.estimators.traced_event import Outputs, is_defined
from probjax.traced import frozen

PILOT_SAMPLES = 1024


class Spread(NamedTuple):
    """`fixed` outputs do not vary. They are never smoothed, and their `std` is 1.

    `narrowing` is a factor for the bandwidth, below 1 where samples crowd round a limit.
    `one_sided` says that an output lies on or past a limit, never inside it, as a shortfall does.
    `focus` is where importance sampling draws.
    """

    std: Float[Array, "group output"]
    fixed: Bool[Array, "group output"]
    narrowing: Float[Array, ""]
    focus: Focus | None = None
    one_sided: Bool[Array, ""] | None = None


class Moments(NamedTuple):
    size: Array
    mean: Array
    squares: Array

    @classmethod
    def of(cls, outputs: Outputs, valid: Valid) -> "Moments":
        counted = jnp.isfinite(outputs) & (valid & is_defined(outputs))[None, None]
        count = counted.sum(axis=-1, dtype=outputs.dtype)
        mean = jnp.where(counted, outputs, 0).sum(axis=-1) / jnp.maximum(count, 1)
        return cls(
            count, mean, (jnp.where(counted, outputs - mean[..., None], 0) ** 2).sum(axis=-1)
        )

    @classmethod
    def in_parts(cls, outputs: Outputs, valid: Valid) -> "Moments":
        """One set for each part of a block, so that the pilot samples can be told from the rest."""
        if len(valid) <= PILOT_SAMPLES:
            return jax.tree.map(lambda leaf: leaf[None], cls.of(outputs, valid))
        parts = outputs.reshape(*outputs.shape[:2], -1, PILOT_SAMPLES)
        return jax.vmap(cls.of, (2, 0))(parts, valid.reshape(-1, PILOT_SAMPLES))

    def merged(self) -> "Moments":
        """From one set of moments for each block."""
        count = self.size.sum(axis=0)
        mean = (self.size * self.mean).sum(axis=0) / jnp.maximum(count, 1)
        between = self.size * (self.mean - mean[None]) ** 2
        return Moments(count, mean, (self.squares + between).sum(axis=0))

    def spread(self) -> Spread:
        variance = self.squares / jnp.maximum(self.size - 1, 1)
        rounding = jnp.finfo(variance.dtype).eps ** 0.75
        fixed = variance <= (rounding * self.mean) ** 2
        return Spread(jnp.sqrt(jnp.where(fixed, 1, variance)), fixed, jnp.ones(()))


def measure_spread(draws: Draws, x: PyTree) -> Spread:
    """The differentiable sample standard deviation of each output."""
    return spread_and_outputs(draws, x)[0]


def spread_and_outputs(draws: Draws, x: PyTree) -> tuple[Spread, Outputs]:
    """Also the outputs themselves, without a derivative. If unused, they are never stored."""
    still, still_x = frozen((draws, x))

    def block_moments(index: Index, valid: Valid) -> tuple[Array, tuple[Moments, Valid, Outputs]]:
        outputs = still.outputs(still_x, index)
        gaps = jnp.stack(still.limits(still_x).margins(outputs, jnp.ones(outputs.shape[:2])))
        sides = jnp.stack([gaps < 0, gaps == 0, gaps > 0]).sum(axis=-1, dtype=jnp.int32)
        return sides, (Moments.of(outputs, valid), valid & is_defined(outputs), outputs)

    (past, on, inside), (blocks, defined, outputs) = draws.blocks.sweep(block_moments)
    count, mean, squares = blocks.merged()

    def sums(draws: Draws, index: Index, valid: Valid) -> tuple[Array, Array]:
        outputs = draws.outputs(x, index)
        centred = jnp.where(jnp.isfinite(outputs) & valid[None, None], outputs - mean[..., None], 0)
        return centred.sum(axis=-1), (centred**2).sum(axis=-1)

    first, second = draws.slope(sums, defined)
    moments = Moments(count, mean, squares + second - first**2 / jnp.maximum(count, 1))
    outputs = jnp.moveaxis(outputs, 0, 2).reshape(*mean.shape, -1)
    one_sided = jnp.any((past > 0) & (on > 0) & (inside == 0))
    return moments.spread()._replace(one_sided=one_sided), outputs[..., : draws.blocks.count]
