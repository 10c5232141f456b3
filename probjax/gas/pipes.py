"""Pipes as arrays, and the sum of the laws that act on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas import laws
from probjax.gas.compressibility import COMPRESSIBILITY
from probjax.gas.elements import Arc
from probjax.gas.network import Network, Operation
from probjax.gas.properties import Gas

_CONSTANTS = ("given", "wall", "fittings", "rise", "roughness", "diameter")
_ROUND_Z = 1 / 32


class Terms(NamedTuple):
    """What may differ between samples, with a row for each pipe.

    Where every law is φ·q·|q|, `resistance` holds all of it and the rest is None.
    """

    resistance: Array
    scale: Any = None
    from_geometry: Any = None
    roughness: Any = None


@dataclass(frozen=True, eq=False)
class Pipes:
    """`constants` has a row for each pipe, with zero where a law does not apply to it."""

    gas: Gas
    friction: str
    real_gas: Callable[[Any], Any] | None
    compressibility: float  # A typical value, if the gas is real.
    constants: dict[str, np.ndarray]

    @classmethod
    def of(cls, network: Network, arcs: Sequence[Arc], operation: Operation) -> "Pipes":
        """An arc that is no pipe gets a row without friction."""
        gas, law = network.gas, operation.compressibility
        if isinstance(law, str):
            law = partial(COMPRESSIBILITY[law], gas)
        typical = float(law(max(operation.pressure.values())) if callable(law) else law)
        rows = [{"diameter": 1.0} | _constants(network, arc) for arc in arcs]
        constants = {name: np.array([row.get(name, 0.0) for row in rows]) for name in _CONSTANTS}
        # The laws correct for it, except where gas climbs without friction. A round one lets other
        # pressures share the compiled code.
        is_frictionless = (constants["given"] == 0) & (constants["wall"] == 0)
        if callable(law) and not constants["rise"][is_frictionless].any():
            typical = max(round(typical / _ROUND_Z), 1) * _ROUND_Z
        return cls(gas, operation.friction, law if callable(law) else None, typical, constants)

    def __len__(self) -> int:
        return len(self.constants["given"])

    def take(self, rows: np.ndarray) -> "Pipes":
        return replace(self, constants={name: each[rows] for name, each in self.constants.items()})

    @property
    def quadratic(self) -> bool:
        return self.friction == "nikuradse" and self.real_gas is None

    @property
    def exponent(self) -> np.ndarray:
        """Each pipe's gain is exp(−exponent)."""
        return self.constants["rise"] / self.compressibility

    def z(self, pressure: Any) -> Any:
        return self.compressibility if self.real_gas is None else self.real_gas(pressure)

    def rough_resistance(self, roughness: Any, xp: Any = np) -> Any:
        """φ from the geometry, in fully turbulent flow at the typical compressibility."""
        each = self.constants
        friction = laws.rough_friction(roughness, each["diameter"], xp)
        return self.compressibility * (each["wall"] * friction + each["fittings"])

    def typical_resistance(self) -> np.ndarray:
        """A φ that stands in for each law, to scale the solver; zero if there is no friction."""
        level = self.constants["given"] + self.rough_resistance(self.constants["roughness"])
        return level * laws.climb_factor(self.exponent)

    def terms(self, scale: Array, roughness: Array, resistance: Array, overridden: Array) -> Terms:
        """From one sample's values."""
        given = jnp.where(overridden > 0, resistance, self.constants["given"])
        if not self.quadratic:
            terms = Terms(given, scale, 1 - overridden, roughness)
            return Terms(*(each.astype(scale.dtype) for each in terms))
        level = given + (1 - overridden) * self.rough_resistance(roughness, jnp)
        return Terms((scale * level * laws.climb_factor(self.exponent)).astype(scale.dtype))

    def stand_in(self, terms: Terms) -> Array:
        """A φ for the part of each sample's law that grows about as q·|q|."""
        if terms.scale is None:
            return terms.resistance
        each = self.constants
        roughness = each["roughness"]
        pipe = self.rough_resistance(roughness) if self.friction != "laminar" else each["fittings"]
        own = jnp.asarray(pipe[:, None], terms.scale.dtype)
        return terms.scale * (terms.resistance + terms.from_geometry * own)

    def drop(self, flow: Array, terms: Terms, creep: float, real: Any = None) -> Array:
        """The scaled drops. For a real gas, `real` has each pipe's z, and p² at its start."""
        square = laws.signed_square(flow, creep)
        if terms.scale is None:
            return terms.resistance * square

        def column(values: np.ndarray) -> Array:
            return jnp.asarray(values[:, None], flow.dtype)

        each, z = self.constants, self.compressibility if real is None else real[0]
        law = laws.FRICTION[self.friction]
        friction = law(self.gas, flow, square, terms.roughness, column(each["diameter"]))
        geometric = column(each["wall"]) * friction
        if each["fittings"].any():
            geometric += column(each["fittings"]) * square
        drop = terms.resistance * square + terms.from_geometry * z * geometric
        if real is None:
            return terms.scale * column(laws.climb_factor(self.exponent)) * drop
        if each["rise"].any():
            exponent = column(each["rise"]) / z
            factor = laws.climb_series(exponent, np.abs(self.exponent).max())
            # The gain was fixed at the typical compressibility.
            lost_gain = column(np.expm1(-self.exponent)) + exponent * factor
            drop = factor * drop + lost_gain * real[1]
        return terms.scale * drop


def _constants(network: Network, arc: Arc) -> dict[str, float]:
    if arc.kind != "pipe":
        return {}
    gas = network.gas
    start, end = (network.nodes[network.node_index(name)] for name in (arc.start, arc.end))
    warmth = (arc.temperature or gas.temperature) / gas.temperature
    rise = laws.climb(gas, end.height - start.height) / warmth
    if arc.length is None or arc.diameter is None or arc.resistance is not None:
        return {"given": arc.resistance or 0.0, "rise": rise}
    unit = warmth * laws.drag_resistance(gas, arc.diameter)
    return {
        "wall": unit * arc.length / arc.diameter,
        "fittings": unit * arc.drag,
        "rise": rise,
        "roughness": arc.roughness or 0.0,
        "diameter": arc.diameter,
    }
