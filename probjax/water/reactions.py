"""First-order decay in the water and at pipe walls, as in the EPANET 2.2 manual."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from probjax.water.cells import Cells

DAY = 86400.0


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
        return cls(pipe * 4 / diameter, resistance, np.diff(cells.events) / DAY)  # pyright: ignore[reportArgumentType]

    def rates(self, bulk: Array, wall: Array, tank: Array) -> Float[Array, "periods vessels"]:
        """Per day, in the links and then the tanks."""
        at_wall = (self.surface * wall)[None] / (1 + jnp.abs(wall)[None] * self.resistance)
        in_tanks = jnp.broadcast_to(tank, (self.days.size, tank.size))
        return jnp.concatenate([bulk[None] + at_wall, in_tanks], axis=1)


def _sherwood(reynolds: np.ndarray, schmidt: float, slenderness: np.ndarray) -> np.ndarray:
    graetz = slenderness * reynolds * schmidt
    laminar = 3.65 + 0.0668 * graetz / (1 + 0.04 * graetz**0.667)
    turbulent = 0.0149 * reynolds**0.88 * schmidt**0.333
    return np.select([reynolds < 1, reynolds < 2300], [2.0, laminar], turbulent)
