"""The links that lose pressure, as arrays, and the sum of the laws that act on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas import laws
from probjax.gas.compressibility import COMPRESSIBILITY
from probjax.gas.network import Network, Operation
from probjax.gas.stationary.matrices import selection
from probjax.gas.stationary.operators import Operator
from probjax.gas.stationary.topology import Link


class Terms(NamedTuple):
    """What may differ between samples, with a row for each branch.

    Where every law is φ·q·|q|, `resistance` holds all of it and the rest is None.
    """

    resistance: Array
    scale: Any = None
    from_geometry: Any = None
    roughness: Any = None


@dataclass(frozen=True, eq=False)
class Branches:
    """`constants` has a row for each branch, with zero where a law does not apply to it."""

    network: Network
    friction: str
    real_gas: Callable[[Any], Any] | None
    compressibility: float  # A typical value, if the gas is real.
    constants: dict[str, np.ndarray]
    flow_scale: float

    @classmethod
    def of(
        cls, network: Network, links: Sequence[Link], operation: Operation, flow_scale: float
    ) -> "Branches":
        gas, model = network.gas, operation.compressibility
        if isinstance(model, str):
            model = partial(COMPRESSIBILITY[model], gas)
        real_gas = model if callable(model) else None
        typical = float(model(max(operation.pressure.values())) if callable(model) else model)
        names = ("given", "wall", "fittings", "rise", "drag", "loss", "roughness", "diameter")
        constants = {name: np.zeros(len(links)) for name in names}
        constants["diameter"][:] = 1.0
        for row, link in enumerate(links):
            for name, value in _constants(network, link).items():
                constants[name][row] = value
        return cls(network, operation.friction, real_gas, typical, constants, flow_scale)

    def take(self, rows: np.ndarray) -> "Branches":
        return replace(self, constants={name: each[rows] for name, each in self.constants.items()})

    def _has(self, name: str) -> bool:
        return bool(self.constants[name].any())

    @property
    def needs_pressure(self) -> bool:
        return self.real_gas is not None or self._has("drag") or self.can_stick

    @property
    def can_stick(self) -> bool:
        return self._has("loss")

    @property
    def quadratic(self) -> bool:
        return self.friction == "nikuradse" and not self.needs_pressure

    @property
    def exponent(self) -> np.ndarray:
        """Each branch's gain is exp(−exponent)."""
        return self.constants["rise"] / self.compressibility

    def rough_resistance(self, roughness: Any, xp: Any = np) -> Any:
        """φ from the geometry, in fully turbulent flow at the typical compressibility."""
        each = self.constants
        friction = laws.rough_friction(roughness, each["diameter"], xp)
        return self.compressibility * (each["wall"] * friction + each["fittings"])

    def typical_resistance(self, pressure: float) -> np.ndarray:
        """A φ that stands in for each law, to scale the solver; zero if there is no friction."""
        each = self.constants
        pipe = each["given"] + self.rough_resistance(each["roughness"])
        fixed = 2 * pressure * each["loss"] / self.flow_scale**2
        level = pipe + self.compressibility * each["drag"] + fixed
        return level * laws.climb_factor(self.exponent, np)

    def terms(self, scale: Array, roughness: Array, resistance: Array, overridden: Array) -> Terms:
        """From one sample's values. Only pipes have the last three, and pipes come first."""
        count = len(scale)
        spread = Operator([selection(np.arange(len(roughness)), count).T])
        roughness, overridden = spread @ roughness, spread @ overridden
        given = jnp.where(overridden > 0, spread @ resistance, self.constants["given"])
        if not self.quadratic:
            terms = Terms(given, scale, 1 - overridden, roughness)
            return Terms(*(each.astype(scale.dtype) for each in terms))
        level = given + (1 - overridden) * self.rough_resistance(roughness, jnp)
        return Terms((scale * level * laws.climb_factor(self.exponent, np)).astype(scale.dtype))

    def stand_in(self, terms: Terms) -> Array:
        """A φ for the part of each sample's law that grows about as q·|q|."""
        if terms.scale is None:
            return terms.resistance
        each = self.constants
        roughness = each["roughness"]
        pipe = self.rough_resistance(roughness) if self.friction != "laminar" else each["fittings"]
        own = jnp.asarray((pipe + each["drag"])[:, None], terms.scale.dtype)
        return terms.scale * (terms.resistance + terms.from_geometry * own)

    def _column(self, name: str, like: Array) -> Array:
        return jnp.asarray(self.constants[name][:, None], like.dtype)

    def z(self, pressure: Array) -> Any:
        return self.compressibility if self.real_gas is None else self.real_gas(pressure)

    def drop(self, flow: Array, terms: Terms, squares: Any = None) -> Array:
        """The scaled drops. `squares` are p² at the starts and the ends, if `needs_pressure`."""
        square = laws.signed_square(flow, self.creep(flow))
        if terms.scale is None:
            return terms.resistance * square
        column = partial(self._column, like=flow)
        z = self.compressibility
        if self.real_gas is not None:
            z = self.real_gas(laws.mean_pressure(*map(laws.positive_root, squares)))
        friction = laws.FRICTION[self.friction](
            self.network.gas, flow, square, terms.roughness, column("diameter")
        )
        geometric = z * (column("wall") * friction + column("fittings") * square)
        drop = terms.resistance * square + terms.from_geometry * geometric
        if self._has("rise"):
            exponent, typical = column("rise") / z, column("rise") / self.compressibility
            drop *= laws.climb_factor(exponent)
            if self.real_gas is not None:  # The gain was fixed at the typical compressibility.
                drop -= jnp.exp(-typical) * jnp.expm1(typical - exponent) * squares[0]
        if self._has("drag"):
            upstream = _upstream(flow, squares)
            drop += laws.drag_drop(self.z(upstream) * column("drag") * square, upstream)
        if self.can_stick:
            loss = column("loss") * self.direction(flow)
            drop += laws.fixed_drop(loss, _upstream(flow, squares))
            # Zero, but with a slope, so that a loop of fixed losses alone is not singular.
            slope = column("loss") * self.creep(flow) / self.flow_scale**2
            drop += slope * (flow - jax.lax.stop_gradient(flow))
        return terms.scale * drop

    def creep(self, like: Array) -> float:
        """A flow too small to matter."""
        return float(jnp.finfo(like.dtype).eps) ** 0.7 * self.flow_scale

    def stiction(self, like: Array) -> float:
        """The flow at which a fixed loss is complete. Below it the loss is in proportion."""
        return (1e-6 if like.dtype == jnp.float64 else 1e-2) * min(1.0, self.flow_scale)

    def direction(self, flow: Array) -> Array:
        return jnp.clip(flow / self.stiction(flow), -1, 1)

    def full_loss(self, flow: Array, terms: Terms, squares: Any) -> Array:
        return terms.scale * laws.fixed_drop(self._column("loss", flow), _upstream(flow, squares))


def _upstream(flow: Array, squares: Any) -> Array:
    return laws.positive_root(jnp.where(flow >= 0, *squares))


def _constants(network: Network, link: Link) -> dict[str, float]:
    gas, arc, loss = network.gas, link.arc, link.loss
    if loss is not None:
        drag = loss.drag * laws.drag_resistance(gas, loss.diameter) if loss.drag else 0.0
        return {"drag": drag, "loss": loss.pressure}
    if arc.kind != "pipe":
        return {}
    rise = laws.climb(gas, network.nodes[link.end].height - network.nodes[link.start].height)
    if arc.length is None or arc.diameter is None or arc.resistance is not None:
        return {"given": arc.resistance or 0.0, "rise": rise}
    unit = laws.drag_resistance(gas, arc.diameter)
    return {
        "wall": unit * arc.length / arc.diameter,
        "fittings": unit * arc.drag,
        "rise": rise,
        "roughness": arc.roughness or 0.0,
        "diameter": arc.diameter,
    }
