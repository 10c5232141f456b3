"""Reactions in the water and at pipe walls, as in the EPANET 2.2 manual."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from probjax.water.cells import Cells
from probjax.water.elements import Kinetics

DAY = 86400.0
# days/m. It stands for transfer without delay, where a wall of order 0 needs a finite rate.
_LEAST_RESISTANCE = 1e-4
# mg/L. Below it, a power of the concentration would have no finite slope.
_TRACE = 1e-9
# Steps to a term. With three, a second-order decay that halves within the hour is right to 1 %.
_PARTS = 3


class Reactions(eqx.Module):
    """What turns decay coefficients into a rate for each hydraulic period and vessel.

    Attributes:
        surface: Wall area over volume, 1/m; 0 for a pump or valve.
        resistance: To transfer to the wall, in days/m.
        days: The length of each period.
    """

    surface: Float[Array, " links"]
    resistance: Float[Array, "periods links"]
    days: Float[Array, " periods"]

    @classmethod
    def of(cls, cells: Cells) -> "Reactions":
        network = cells.network
        pipe = np.array([link.kind == "pipe" for link in network.links])
        diameter = np.where(pipe, [link.diameter for link in network.links], 1)
        length = np.where(pipe, [link.length for link in network.links], 1)
        resistance = np.zeros_like(cells.flow)
        if network.diffusivity:
            reynolds = 4 * np.abs(cells.flow) / (np.pi * diameter * network.viscosity)
            schmidt = network.viscosity / network.diffusivity
            sherwood = _sherwood(reynolds, schmidt, diameter / length)
            resistance = diameter / (sherwood * network.diffusivity * DAY)
        tables = cells.padded(resistance), cells.padded(np.diff(cells.events) / DAY)
        return cls(pipe * 4 / diameter, *tables)  # pyright: ignore[reportArgumentType]

    def rates(self, bulk: Array, wall: Array, tank: Array) -> Float[Array, "periods vessels"]:
        """Per day, in the links and then the tanks."""
        at_wall = (self.surface * wall)[None] / (1 + jnp.abs(wall)[None] * self.resistance)
        in_tanks = jnp.broadcast_to(tank, (self.days.size, tank.size))
        return jnp.concatenate([bulk[None] + at_wall, in_tanks], axis=1)

    def transfer_rates(self, tanks: int) -> Float[Array, "periods vessels"]:
        """The first-order rate of a wall that takes up all that reaches it."""
        rates = self.surface[None] / jnp.maximum(self.resistance, _LEAST_RESISTANCE)
        return jnp.pad(rates, ((0, 0), (0, tanks)))


class Exposure(NamedTuple):
    """A term's weight, and the rates of its stay, each integrated over that time.

    Attributes:
        wall: The first-order rate at the wall. For order 0, the rate of transfer to it.
        uptake: For order 0, the mg/L that the wall would take if transfer were no limit.
        in_tank: 1 or 0.
    """

    weight: Array
    bulk: Array
    wall: Array
    uptake: Array
    in_tank: Array


def carried(kinetics: Kinetics, value: Array, stay: Exposure) -> Array:
    """What a term adds to its target, from the concentration `value` at its origin."""
    parts = 1 if kinetics.bulk_order == kinetics.tank_order == 1 else _PARTS
    part = stay._replace(bulk=stay.bulk / parts, wall=stay.wall / parts, uptake=stay.uptake / parts)
    for _ in range(parts):
        value = _reacted(kinetics, value, part)
    return stay.weight * value


def _reacted(kinetics: Kinetics, value: Array, stay: Exposure) -> Array:
    if kinetics.wall_order == 0:
        value = _past_wall(value, stay.wall / 2, stay.uptake / 2)

    def change(value: Array) -> Array:
        potential = _potential(value, kinetics.bulk_order, kinetics.limit, stay.bulk)
        if kinetics.tank_order != kinetics.bulk_order:
            in_tank = _potential(value, kinetics.tank_order, kinetics.limit, stay.bulk)
            potential = jnp.where(stay.in_tank > 0, in_tank, potential)
        return -stay.bulk * potential - kinetics.wall_order * stay.wall * value

    # An exponential Euler step: exact where the law is affine, and stable however fast it is.
    step, slope = jax.jvp(change, (value,), (jnp.ones_like(value),))
    is_flat = jnp.abs(slope) < 1e-4
    safe = jnp.where(is_flat, 1, jnp.minimum(slope, 2))
    value = value + step * jnp.where(is_flat, 1 + slope / 2, jnp.expm1(safe) / safe)
    value = jnp.where(value < 0, 0, value)
    if kinetics.wall_order == 0:
        value = _past_wall(value, stay.wall / 2, stay.uptake / 2)
    return value


def _potential(value: Array, order: float, limit: float, decay: Array) -> Array:
    """The rate of reaction over its coefficient."""
    if order == 0:
        return jnp.ones_like(value)
    towards = jnp.where(decay < 0, -1, 1)
    if order < 0:
        room = limit - towards * value
        return jnp.where(room > _TRACE, value / jnp.maximum(room, _TRACE), 0)
    left = jnp.maximum(towards * (value - limit), 0) if limit else value
    power = int(order - 1) if order == int(order) else order - 1
    return left * jnp.maximum(value, _TRACE) ** power if power else left


def _past_wall(value: Array, transfer: Array, uptake: Array) -> Array:
    """Order 0, exactly: a fixed rate wherever transfer keeps up, and first order below that."""
    acts = (uptake != 0) & (transfer > 0)
    rate, transfer = jnp.where(acts, jnp.abs(uptake), 1), jnp.where(acts, transfer, 1)
    knee = rate / transfer
    fixed = jnp.clip((value - knee) / rate, 0, 1)
    decayed = (value - rate * fixed) * jnp.exp(-transfer * (1 - fixed))
    limited = jnp.clip(jnp.log(knee / jnp.maximum(value, _TRACE**2)) / transfer, 0, 1)
    grown = value * jnp.exp(transfer * limited) + rate * (1 - limited)
    return jnp.where(acts, jnp.where(uptake > 0, decayed, grown), value)


def _sherwood(reynolds: np.ndarray, schmidt: float, slenderness: np.ndarray) -> np.ndarray:
    graetz = slenderness * reynolds * schmidt
    laminar = 3.65 + 0.0668 * graetz / (1 + 0.04 * graetz**0.667)
    turbulent = 0.0149 * reynolds**0.88 * schmidt**0.333
    return np.select([reynolds < 1, reynolds < 2300], [2.0, laminar], turbulent)
