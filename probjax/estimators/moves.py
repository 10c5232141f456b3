"""The moves of subset simulation's chains. Each leaves the standard normal law as it is.

A state is a column of normals, and a last one, v, that scales them up by 1 + INFLATION·|v|.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from probjax.uncertainty.bits import threefry
from probjax.unstable import unfused

States = Float[Array, "coordinate block"]

# A larger one finds failures further out, and takes more sets to remove.
INFLATION = 1.5
# Chains that start from a few samples have next to no scatter, and must still get apart.
_LEAST_SCATTER = 0.2
# Starts whose mean is nearer the origin than this lie all round it, and have no one direction.
_LEAST_MEAN = 1.0
# With more normals than this, their length pins the scale, and `reinflated` hardly moves.
_FEW_NORMALS = 8
# Three moves in v, each from three normals.
_SPARE_NORMALS = 9


class Tuning(NamedTuple):
    """How the chains of one set move.

    Attributes:
        mirror: The normal of a reflection that lays the starts' mean along an axis, or zero.
            A set is thin in that direction, and chains may move far across it.
        axis: Marks that axis.
        widths: Of a proposal, in each reflected coordinate.
        steps: The lengths of a long and a short move in v.
        most_inflation: The set's bound on |v|; 0 where there is no inflation.
    """

    mirror: Float[Array, "coordinate 1"]
    axis: Bool[Array, "coordinate 1"]
    widths: Float[Array, "coordinate 1"]
    steps: Float[Array, " 2"]
    most_inflation: Float[Array, ""]


def inflated(states: Array, inflations: Array) -> Array:
    return states[..., :-1, :] * (1 + INFLATION * inflations)[..., None, :]


def tuning(starts: States, stride: Array, most_inflation: Array, independent: Array) -> Tuning:
    """In proportion to the scatter of the starts. With a width of 1, a state forgets the last."""
    mean = starts.mean(axis=1).at[-1].set(0)
    length, axis = jnp.linalg.norm(mean), jnp.arange(len(mean)) == jnp.argmax(jnp.abs(mean))
    mirror = mean + jnp.where(axis, jnp.sign(mean) * length, 0)
    mirror = jnp.where(length > _LEAST_MEAN, mirror / jnp.linalg.norm(mirror), 0)[:, None]

    inflations = jnp.abs(starts[-1])
    own = jnp.maximum(inflations.std(), _LEAST_SCATTER * jnp.minimum(most_inflation / 4, 1))
    scatter = jnp.maximum(_reflected(starts, mirror).std(axis=1), _LEAST_SCATTER).at[-1].set(own)
    widths = jnp.where(independent, 1, jnp.minimum(stride * scatter, 1))
    # The length of a sample tells its scale the more exactly, the more normals it has.
    short = (1 + INFLATION * inflations.mean()) / math.sqrt(len(starts))
    steps = jnp.stack([2 * own, jnp.minimum(own, short)])
    most_inflation = jnp.where(independent, 0, most_inflation)
    return Tuning(mirror, axis[:, None], widths[:, None], steps, most_inflation)


def noise(words: UInt32[Array, " 2"], index: Int[Array, " block"], coordinates: int) -> Array:
    """Normals for one step. Single precision is enough for that, and several times cheaper."""
    pairs = jnp.arange(-(-(coordinates + _SPARE_NORMALS) // 2), dtype=jnp.uint32)[:, None]

    def draw(words: Array, index: Array) -> Array:
        bits = jnp.concatenate(unfused(threefry, words, index.astype(jnp.uint32)[None], pairs))
        even = ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
        return (math.sqrt(2) * jax.lax.erf_inv(even)).astype(float)

    return unfused(draw, words, index)


def proposal(states: States, tuning: Tuning, noise: Array, number: Array) -> States:
    """Crank and Nicolson's, which is accepted as often in any dimension.

    With many normals, every other one trades v against the main axis alone.
    """
    old = _reflected(states, tuning.mirror)
    new = jnp.sqrt(1 - tuning.widths**2) * old + tuning.widths * noise[: len(states)]
    if len(states) - 1 > _FEW_NORMALS:
        squares = jnp.sum(jnp.where(tuning.axis, old**2, 0), axis=0)
        v, shrinkage = _traded(old[-1], squares, 1, tuning.steps[0], noise[-3:], tuning)
        traded = jnp.where(tuning.axis, old * shrinkage[None], new).at[-1].set(v)
        new = jnp.where((number % 2 == 1) & (tuning.most_inflation > 0), traded, new)
    return _reflected(new, tuning.mirror)


def reinflated(states: States, tuning: Tuning, noise: Array) -> States:
    """Moves that trade v against all normals, and so need no simulation."""
    v, factor, squares = states[-1], jnp.ones(states.shape[1]), jnp.sum(states[:-1] ** 2, axis=0)
    for step, spare in zip(tuning.steps, jnp.split(noise[-_SPARE_NORMALS:-3], 2), strict=True):
        v, shrinkage = _traded(v, squares * factor**2, len(states) - 1, step, spare, tuning)
        factor *= shrinkage
    return jnp.concatenate([states[:-1] * factor[None], v[None]])


def _traded(
    v: Array, squares: Array, count: int, step: Array, spare: Array, tuning: Tuning
) -> tuple[Array, Array]:
    """A Metropolis move in v, and the factor for `count` normals that keeps them as inflated.

    It runs along the ridge on which a proposal would only creep.
    """
    new = v + step * spare[0]
    shrinkage = (1 + INFLATION * jnp.abs(v)) / (1 + INFLATION * jnp.abs(new))
    rise = (new**2 - v**2 + squares * (shrinkage**2 - 1)) / 2 - count * jnp.log(shrinkage)
    exponential = (spare[1] ** 2 + spare[2] ** 2) / 2
    taken = (jnp.abs(new) < tuning.most_inflation) & (rise < exponential)
    return jnp.where(taken, new, v), jnp.where(taken, shrinkage, 1)


def _reflected(states: States, mirror: Array) -> States:
    return states - 2 * mirror * jnp.matmul(mirror.T, states, precision="highest")
