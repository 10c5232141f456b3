"""What a simulation in time returns."""

import equinox as eqx
from jax import Array
from jaxtyping import Float

from probjax.gas.state import State


class Snapshot(eqx.Module):
    """All that a run needs to go on from an instant, on the grid of the run that made it.

    `Transient.save` turns it into plain data that any grid can `restore`.
    """

    squared: Float[Array, "*batch points"]  # bar²
    flow: Float[Array, "*batch links"]  # kg/s
    mass: Float[Array, "*batch points"]  # kg
    mode: Float[Array, "*batch devices"]


class Trajectory(State):
    """A `State` with one row for each of the run's `hours`. What is not used is not computed.

    A `status` other than `OK` lasts to the end of the run. After a pipe has run empty,
    `pressure` is NaN, and `signed_pressure` and `lowest_pressure` go on with a slope.

    Attributes:
        flow: kg/s at the start of each arc.
        end_flow: kg/s at its end. The two differ by what a pipe stores.
        line_pack: Tonnes of gas in all pipes.
        supplied: Tonnes fed in at each of the `pressure_nodes` since the start.
        lowest_pressure: The least signed pressure at each node, over the steps since the row
            before. Put limits on this, so that they hold between the rows too.
        highest_pressure: The greatest.
        initial: The first instant, as the `start` of other runs.
        final: The last, likewise.
    """

    end_flow: Float[Array, "*batch arcs"] = eqx.field(kw_only=True)
    line_pack: Float[Array, "*batch"] = eqx.field(kw_only=True)
    supplied: Float[Array, "*batch pressure_nodes"] = eqx.field(kw_only=True)
    lowest_pressure: Float[Array, "*batch nodes"] = eqx.field(kw_only=True)
    highest_pressure: Float[Array, "*batch nodes"] = eqx.field(kw_only=True)
    initial: Snapshot = eqx.field(kw_only=True)
    final: Snapshot = eqx.field(kw_only=True)
