"""The sizes against which the solver judges what is small."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array


def rounding(like: Array, power: float = 1.0) -> float:
    """A power of the rounding error, which gives a tolerance for float64 and for float32."""
    return float(jnp.finfo(like.dtype).eps) ** power


@dataclass(frozen=True)
class Scales:
    flow: float  # kg/s: the network's demand.
    pressure: float  # bar: its highest setting.

    @classmethod
    def near(cls, flow: float, pressure: float) -> "Scales":
        """As powers of two, so that compiled code serves for other loads and pressures too."""
        return cls(*(2.0 ** round(math.log2(each)) for each in (flow, pressure)))

    @property
    def slope(self) -> float:
        """That of a drop which takes all the pressure at the whole demand."""
        return self.pressure**2 / self.flow

    def creep(self, like: Array) -> float:
        """A flow too small to matter, yet well above rounding error: 10⁻¹¹ of the demand."""
        return rounding(like, 0.7) * self.flow

    def stiction(self, like: Array) -> float:
        """The flow at which a fixed loss is complete. Below it the loss is in proportion."""
        return (1e-6 if like.dtype == jnp.float64 else 1e-2) * min(1.0, self.flow)
