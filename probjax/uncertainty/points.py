"""Standard normal points. Point `i` depends on the key and on `i` alone."""

import functools
import operator
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from probjax.errors import InputError, unknown
from probjax.uncertainty.bits import normal_from_bits, threefry

PointKind = Literal["random", "sobol", "antithetic"]

# Sobol points come as this many independent scramblings, whose spread is the standard error.
# With 32, 1.96 standard errors cover 94 %; with 8 they would cover 91 %.
SCRAMBLINGS = 32
_MOST_POINTS = 2**31 - 2**24
_SOBOL_DIMENSIONS = 21201


def checked_count(count: int, kind: str) -> int:
    """`count` as an int, if that many points of this kind can be drawn."""
    if kind not in get_args(PointKind):
        raise unknown("kind of points", kind, get_args(PointKind))
    if not isinstance(count, int | float | np.integer) or not float(count).is_integer():
        raise InputError(f"The number of samples is {count!r}. Give a whole number.")
    least = {"random": 2, "antithetic": 2, "sobol": SCRAMBLINGS}[kind]
    if not least <= count <= _MOST_POINTS:
        raise InputError(
            f"The number of samples is {count}. With {kind} points, take {least} to {_MOST_POINTS}."
        )
    if kind == "antithetic" and count % 2:
        raise InputError(f"Antithetic points come in pairs. Take {count + 1} and not {count}.")
    return int(count)


class Points(eqx.Module):
    """`count` points in `dimension` standard normal coordinates."""

    words: UInt32[Array, " 2"]
    kind: PointKind = eqx.field(static=True)
    count: int = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, kind: PointKind, count: int, dimension: int) -> None:
        if kind == "sobol" and dimension > _SOBOL_DIMENSIONS:
            raise InputError(
                f"Sobol points reach {_SOBOL_DIMENSIONS} dimensions, and the distribution has "
                f'{dimension}. Use points="random".'
            )
        self.words = jax.random.bits(key, (2,), jnp.uint32)
        self.kind, self.count, self.dimension = kind, count, dimension

    @property
    def key(self) -> PRNGKeyArray:
        """A key for further, independent points."""
        return jax.random.wrap_key_data(self.words, impl="threefry2x32")

    def take(self, index: Int[Array, " block"]) -> Float[Array, "dimension block"]:
        counter = index.astype(jnp.uint32)[None, :]
        axis = jnp.arange(self.dimension, dtype=jnp.uint32)[:, None]
        if self.kind == "random":
            return normal_from_bits(*threefry(self.words, counter, axis))
        if self.kind == "antithetic":
            point = normal_from_bits(*threefry(self.words, counter >> 1, axis))
            return jnp.where(counter & 1, -point, point)
        fraction = self._sobol(counter, axis)
        return normal_from_bits(fraction, jnp.full_like(fraction, 2**31))

    def directions(self, index: Int[Array, " block"]) -> Float[Array, "dimension block"]:
        """Unit vectors. Sobol points cover a circle or a sphere directly, which is more even."""
        if self.kind != "sobol" or self.dimension not in (2, 3):
            normals = self.take(index)
            return normals / jnp.linalg.norm(normals, axis=0, keepdims=True)
        counter = index.astype(jnp.uint32)[None, :]
        axis = jnp.arange(self.dimension, dtype=jnp.uint32)[:, None]
        if self.dimension == 2:  # a regular polygon for each scrambling, turned at random
            lane, corner = counter[0] % SCRAMBLINGS, counter[0] // SCRAMBLINGS
            turn = threefry(self.words, lane, axis[0])[0].astype(float) * 2.0**-32
            corners = (self.count - 1 - lane) // SCRAMBLINGS + 1
            angle = 2 * jnp.pi * (corner.astype(float) + turn) / corners.astype(float)
            return jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        uniform = (self._sobol(counter, axis).astype(float) + 0.5) * 2.0**-32
        height, angle = 1 - 2 * uniform[0], 2 * jnp.pi * uniform[1]
        ring = jnp.sqrt(1 - height**2)
        return jnp.stack([height, ring * jnp.cos(angle), ring * jnp.sin(angle)])

    def _sobol(
        self, counter: UInt32[Array, "1 block"], axis: Array
    ) -> UInt32[Array, "dimension block"]:
        seeds = threefry(self.words, counter % SCRAMBLINGS, axis)
        return _reverse_bits(_scramble(self._sobol_digits(counter // SCRAMBLINGS), *seeds))

    def _sobol_digits(self, position: UInt32[Array, "1 block"]) -> UInt32[Array, "dimension block"]:
        bits = max(1, ((self.count - 1) // SCRAMBLINGS).bit_length())
        directions = _reverse_bits(jnp.asarray(_sobol_directions(self.dimension, bits)))
        terms = (directions[bit][:, None] * ((position >> bit) & 1) for bit in range(bits))
        return functools.reduce(operator.xor, terms)


@functools.lru_cache(maxsize=16)
def _sobol_directions(dimension: int, bits: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import, and random points do without it

    engine = qmc.Sobol(dimension, scramble=False)
    directions = np.empty((bits, dimension), np.uint32)
    for bit in range(bits):
        # In Gray-code order, point 2^(bit + 1) - 1 is that bit's direction number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        directions[bit] = engine.random(1)[0] * 2**32
    return directions


def _scramble(digits: Array, seed: Array, other_seed: Array) -> Array:
    """Owen's nested scrambling by hashing, on fractions whose first digit is the lowest bit.

    Sums and products carry upwards only, so each digit is flipped by the digits before it.
    """
    for even in (0x9E3779BA, 0x85EBCA76, 0xC2B2AE3E):
        digits = (digits + other_seed) * (other_seed >> 7 | 1)
        digits ^= digits * np.uint32(even)
        other_seed = (other_seed ^ (other_seed >> 15)) * np.uint32(even + 1)
    return digits ^ seed  # an independent shift makes every point exactly uniform


def _reverse_bits(word: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> width) & mask) | ((word & mask) << width)
    return (word >> 16) | (word << 16)
