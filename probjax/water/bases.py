"""How a response depends on what is not affine: decay rates, and the choice of a scenario."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@dataclass(frozen=True)
class Choice:
    """One of `size` alternatives, by its position."""

    name: str
    size: int

    def __call__(self, value: Float[Array, ""]) -> Float[Array, " size"]:
        chosen = value == jnp.arange(self.size, dtype=value.dtype)
        return jnp.where(chosen.any(), chosen.astype(value.dtype), jnp.nan)


@dataclass(frozen=True)
class Chebyshev:
    """Chebyshev polynomials in the logarithm of a rate that lies between `lower` and `upper`.

    A concentration is a positive sum of terms exp(−rate·age). In log(rate + shift) each of them is
    bounded in the strip |Im| < π/2 whatever its age, so the range alone sets the degree needed.
    """

    name: str
    lower: float
    upper: float
    tolerance: float

    @property
    def _shift(self) -> float:
        return self.upper / 100

    @property
    def _middle(self) -> float:
        return math.log((self.lower + self._shift) * (self.upper + self._shift)) / 2

    @property
    def _radius(self) -> float:
        return math.log((self.upper + self._shift) / (self.lower + self._shift)) / 2

    @property
    def size(self) -> int:
        gain_a_degree = math.asinh(math.pi / 2 / self._radius)
        return max(2, math.ceil(-math.log(self.tolerance) / gain_a_degree))

    @property
    def _angles(self) -> np.ndarray:
        return np.pi * (np.arange(self.size) + 0.5) / self.size

    @property
    def points(self) -> np.ndarray:
        """The rates at which to simulate."""
        return np.exp(self._middle + self._radius * np.cos(self._angles)) - self._shift

    @property
    def fit(self) -> np.ndarray:
        """The matrix from values at `points` to coefficients."""
        matrix = 2 / self.size * np.cos(np.outer(np.arange(self.size), self._angles))
        matrix[0] /= 2
        return matrix

    def at(self, rates: np.ndarray) -> np.ndarray:
        """(rates, size), in NumPy."""
        scaled = (np.log(rates + self._shift) - self._middle) / self._radius
        return np.polynomial.chebyshev.chebvander(scaled, self.size - 1)

    def __call__(self, value: Float[Array, ""]) -> Float[Array, " size"]:
        inside = (value >= self.lower) & (value <= self.upper)
        scaled = jnp.log(jnp.where(inside, value, self.upper) + self._shift) - self._middle
        scaled = scaled / self._radius
        terms = [jnp.ones_like(scaled), scaled]
        while len(terms) < self.size:
            terms.append(2 * scaled * terms[-1] - terms[-2])
        return jnp.where(inside, jnp.stack(terms), jnp.nan)


Basis = Choice | Chebyshev
