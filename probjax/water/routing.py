"""All characteristics of a run, worked out once, as a sparse linear system for JAX."""

import operator
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from probjax.water import sweep
from probjax.water.cells import Cells
from probjax.water.cycles import solve_cycles
from probjax.water.elements import Kinetics
from probjax.water.mixing import mix
from probjax.water.reactions import DAY, Exposure, Reactions, carried
from probjax.water.sweep import Column, Places, Unknowns, Weights
from probjax.water.terms import in_short_stays


class Moment(eqx.Module):
    """For each term, a place in the table of rates and the days since its period began."""

    place: Places
    days: Weights


class Routing(eqx.Module):
    """The scheduled terms of `Terms`, and the unknowns that are reported."""

    origin: Places
    target: Places
    weight: Weights
    share: Float[Array, " unknowns"]
    entered: Moment
    left: Moment
    reactions: Reactions
    reported: Int[Array, "hours nodes"]
    vessels: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    kinetics: Kinetics = eqx.field(static=True)

    @classmethod
    def of(cls, cells: Cells, nodes: np.ndarray) -> tuple["Routing", np.ndarray]:
        """The routing in NumPy, and for each cell and slot whether it lies on a short cycle."""
        regular = cells.times.size * cells.slots
        terms, holder, share = solve_cycles(mix(cells), regular, cells.slots)
        kinetics = cells.network.kinetics
        if not kinetics.is_linear:
            # A wall of order 0 takes the lesser of two rates, and their means would not tell which.
            breaks = cells.events if kinetics.wall_order == 0 else np.zeros(1)
            terms, share = in_short_stays(terms, share, breaks)
        # Padding reads and writes one last unknown, with no weight.
        size = cells.room(share.size + 1)
        vessels = len(cells.ends) + len(cells.tanks)
        rows = cells.padded(sweep.schedule(terms.origin, terms.target, size - 1), -1)

        def arrange(column: np.ndarray, padding: int = 0, dtype: type = float) -> Array:
            return np.append(column, padding).astype(dtype, copy=False)[rows]  # pyright: ignore[reportReturnType]

        def moment(seconds: np.ndarray) -> Moment:
            period = cells.period_at(seconds)
            place = period * vessels + terms.vessel
            days = (seconds - cells.events[period]) / DAY
            return Moment(arrange(place, 0, np.int32), arrange(days))

        routing = cls(
            arrange(terms.origin, size - 1, np.int32),
            arrange(terms.target, size - 1, np.int32),
            arrange(terms.weight),
            np.pad(share, (0, size - share.size)),  # pyright: ignore[reportArgumentType]
            moment(terms.entered),
            moment(terms.left),
            Reactions.of(cells),
            holder[cells.padded(cells.reports)[:, None] * cells.slots + nodes],  # pyright: ignore[reportArgumentType]
            vessels,
            size,
            kinetics,
        )
        return routing, (holder >= regular).reshape(-1, cells.slots)

    def surviving(self, bulk: Array, wall: Array, tank: Array) -> Weights:
        """The weights after decay."""
        return self.weight * jnp.exp(-self.integral(self.reactions.rates(bulk, wall, tank)))

    def ageing(self) -> Weights:
        """The hours that each term adds to the mean age of its target."""
        shape = self.reactions.days.size, self.vessels
        return self.weight * self.share[self.origin] * self.integral(jnp.full(shape, 24.0))

    def integral(self, rates: Float[Array, "periods vessels"]) -> Weights:
        """The integral of a daily rate over each term's stay in its vessel."""
        gained = rates * self.reactions.days[:, None]
        # A scan compiles faster than cumsum, and its totals never fall by rounding.
        _, before = jax.lax.scan(lambda total, more: (total + more, total), 0 * gained[0], gained)
        before, rates = before.ravel(), rates.ravel()
        entered, left = self.entered, self.left
        # Whole periods first: within one period they cancel exactly, also in single precision.
        whole = before[left.place] - before[entered.place]
        return whole + (rates[left.place] * left.days - rates[entered.place] * entered.days)

    def solve(self, weight: Weights, fed: Unknowns) -> Float[Array, "hours nodes columns"]:
        return sweep.solve(self.origin, self.target, weight, fed)[self.reported]

    def solve_nonlinear(
        self, fed: Column, floor: Column | None, bulk: Array, wall: Array, tank: Array
    ) -> Float[Array, "hours nodes"]:
        """With any kinetics, and with setpoints, which hold the unknowns above a `floor`."""
        if self.kinetics.is_linear:
            carry, terms = operator.mul, self.surviving(bulk, wall, tank)
        else:
            carry, terms = partial(carried, self.kinetics), self._exposure(bulk, wall, tank)
        x = sweep.solve_nonlinear(carry, self.origin, self.target, terms, fed, floor)
        return sweep.raised(x, floor)[self.reported]

    def _exposure(self, bulk: Array, wall: Array, tank: Array) -> Exposure:
        reactions, vessel = self.reactions, self.left.place % self.vessels
        days = self.integral(jnp.ones((reactions.days.size, self.vessels)))
        if self.kinetics.wall_order:
            at_wall = reactions.rates(jnp.zeros_like(bulk), wall, jnp.zeros_like(tank))
        else:
            at_wall = reactions.transfer_rates(tank.size)
        # mg/m² times m²/m³, in mg/L.
        uptake = jnp.pad(wall * reactions.surface / 1000, (0, tank.size))
        return Exposure(
            self.weight,
            jnp.concatenate([bulk, tank])[vessel] * days,
            self.integral(at_wall),
            uptake[vessel] * days,
            (vessel >= bulk.size).astype(days.dtype),
        )
