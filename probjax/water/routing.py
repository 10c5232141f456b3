"""All characteristics of a run, worked out once, as a sparse linear system for JAX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from probjax.water import sweep
from probjax.water.cells import Cells
from probjax.water.cycles import solve_cycles
from probjax.water.mixing import mix
from probjax.water.reactions import DAY, Reactions
from probjax.water.sweep import Places, Unknowns, Weights


class Moment(eqx.Module):
    """For each term, a place in the table of rates and the days since its period began."""

    place: Places
    days: Weights


class Routing(eqx.Module):
    """The scheduled terms of `mixing.Terms`, and the unknowns that are reported."""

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

    @classmethod
    def of(cls, cells: Cells, nodes: np.ndarray) -> tuple["Routing", np.ndarray]:
        """The routing in NumPy, and for each cell and slot whether it lies on a short cycle."""
        regular = cells.times.size * cells.slots
        terms, holder, share = solve_cycles(mix(cells), regular, cells.slots)
        # Padding reads and writes one last unknown, with no weight.
        size = int(holder.max()) + 2
        vessels = len(cells.ends) + len(cells.tanks)
        rows = sweep.schedule(terms.origin, terms.target, size - 1)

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
            np.append(share, 0),  # pyright: ignore[reportArgumentType]
            moment(terms.entered),
            moment(terms.left),
            Reactions.of(cells),
            holder[cells.reports[:, None] * cells.slots + nodes],  # pyright: ignore[reportArgumentType]
            vessels,
            size,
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

    def solve_above(self, weight: Weights, fed: Unknowns, floor: Unknowns) -> Array:
        return sweep.solve_above(self.origin, self.target, weight, fed, floor)[self.reported]
