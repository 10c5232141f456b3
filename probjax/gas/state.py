"""What a simulation returns."""

from enum import IntEnum

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from probjax import display


class Status(IntEnum):
    """The outcome for one sample. From `NOT_CONVERGED` on, all its numbers are NaN."""

    OK = 0
    NEGATIVE_PRESSURE = 1
    """The network cannot carry the load: a squared pressure is negative."""
    NOT_CONVERGED = 2
    CONTRADICTORY = 3
    """Settings that are tied without friction, such as parallel compressors, disagree."""
    INVALID_INPUT = 4
    """A value is not finite, or has a sign that it cannot have."""
    BLOCKED = 5
    """The loads need gas to pass a valve backwards, or more of it than a flow control allows."""


class Mode(IntEnum):
    """What an element that switches by itself is doing."""

    OPEN = 0
    """It is wide open, or bypassed."""
    ACTIVE = 1
    """It holds its pressure or its flow, or it runs."""
    SHUT = 2


class State(eqx.Module):
    """A stationary state. Under `jit`, what is not used is not computed.

    Attributes:
        pressure: bar (absolute) at each node; all NaN unless the status is `OK`.
        signed_pressure: The same, but −√|p²| where p² is negative. Use it in events and
            constraints: it still has a slope when the network is overloaded.
        flow: kg/s in each arc; zero in a closed one.
        supply: kg/s fed in at each of the simulator's `pressure_nodes`.
        ratio: Outlet over inlet pressure of each of its `stations`, inside their losses.
        power: The ideal adiabatic power in MW of each of its `compressors`.
        backwards: Whether the gas flows backwards through each of its `stations`.
        status: A `Status`, as an integer.
        mode: The `Mode` of each of its `switches`, as an integer; -1 if there is no solution.
        running: Whether each of its `stations` is neither shut nor bypassed.
    """

    pressure: Float[Array, "*batch nodes"]
    signed_pressure: Float[Array, "*batch nodes"]
    flow: Float[Array, "*batch arcs"]
    supply: Float[Array, "*batch pressure_nodes"]
    ratio: Float[Array, "*batch stations"]
    power: Float[Array, "*batch compressors"]
    backwards: Bool[Array, "*batch stations"]
    status: Int[Array, "*batch"]
    _names: tuple[tuple[str, ...], ...] = eqx.field(static=True, repr=False, default=((), ()))
    mode: Int[Array, "*batch switches"] = eqx.field(default_factory=lambda: jnp.zeros(0, int))
    running: Bool[Array, "*batch stations"] = eqx.field(default_factory=lambda: jnp.zeros(0, bool))

    def _repr_html_(self) -> str | None:
        if self.status.ndim:
            return None  # A batch prints as its shapes.
        headers = (("node", "pressure (bar)"), ("arc", "flow (kg/s)"))
        blocks: list[display.Block] = [f"Status: {Status(int(self.status)).name}"]
        for header, names, values in zip(
            headers, self._names, (self.pressure, self.flow), strict=True
        ):
            rows = list(zip(names, map(display.number, values.tolist()), strict=True))
            blocks.append(display.Table(header, display.first(rows), "<>"))
        return display.as_html(blocks)
