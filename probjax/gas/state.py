"""What a simulation returns."""

from enum import IntEnum

import equinox as eqx
from jax import Array
from jaxtyping import Bool, Float, Int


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
    """

    pressure: Float[Array, "*batch nodes"]
    signed_pressure: Float[Array, "*batch nodes"]
    flow: Float[Array, "*batch arcs"]
    supply: Float[Array, "*batch pressure_nodes"]
    ratio: Float[Array, "*batch stations"]
    power: Float[Array, "*batch compressors"]
    backwards: Bool[Array, "*batch stations"]
    status: Int[Array, "*batch"]
