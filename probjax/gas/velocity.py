"""How fast the gas moves, and what is implausible about a state or a network."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probjax.errors import listed
from probjax.gas.compressibility import COMPRESSIBILITY
from probjax.gas.network import Network
from probjax.gas.state import State, Status
from probjax.gas.stationary.simulator import Simulator

# bar. Below it 1/p goes on as a straight line, so that an overloaded sample keeps its slope.
_THINNEST = 0.25
# Of the speed of sound: 57 m/s in natural gas, thrice the usual limit of a design. The pipe law
# leaves out a term of this number squared.
_ABSURD_MACH = 0.14
_SURVEY_ERROR = 1.0  # m. Heights are often rounded to the metre.


def compressibility(simulator: Simulator, pressure: Array) -> Any:
    """The simulator's z at a pressure in bar."""
    law: Any = simulator.operation.compressibility
    pressure = pressure.clip(min=_THINNEST)
    if isinstance(law, str):
        return COMPRESSIBILITY[law](simulator.network.gas, pressure)
    return law(pressure) if callable(law) else law


def specific_volume(simulator: Simulator, pressure: Any) -> Any:
    """m³/kg at a signed pressure in bar."""
    gas, held = simulator.network.gas, pressure.clip(min=_THINNEST)
    inverse = (2 * held - pressure) / held**2
    work = gas.specific_constant * gas.temperature * compressibility(simulator, pressure)
    return work * inverse / 1e5


def velocity_pipes(simulator: Simulator) -> tuple[str, ...]:
    """The pipes that have a diameter, and so a velocity."""
    arcs = simulator.network.arcs
    return tuple(arc.name for arc in arcs if arc.kind == "pipe" and arc.diameter)


def velocity(simulator: Simulator, state: State) -> Float[Any, "*batch velocity_pipes"]:
    """m/s in each of `velocity_pipes`, at the end where the gas is faster. It has the flow's sign.

    Where the network cannot carry the load it is large, finite, and has a slope.
    """
    # For a state in NumPy, JAX would compile each step by itself.
    network, xp = simulator.network, np if isinstance(state.flow, np.ndarray) else jnp
    rows = network.arc_index(velocity_pipes(simulator))
    pipes: list[Any] = [network.arcs[row] for row in rows]
    start = state.signed_pressure[..., network.node_index([pipe.start for pipe in pipes])]
    end = state.signed_pressure[..., network.node_index([pipe.end for pipe in pipes])]
    volume_flow = state.flow[..., rows] * specific_volume(simulator, xp.minimum(start, end))
    area = xp.asarray([math.pi / 4 * pipe.diameter**2 for pipe in pipes], volume_flow.dtype)
    return volume_flow / xp.broadcast_to(area, volume_flow.shape)


def velocity_warnings(simulator: Simulator, state: State) -> list[str]:
    """The pipes in which no operator would let the gas run so fast. Not for `jit`."""
    gas, names = simulator.network.gas, velocity_pipes(simulator)
    sound = math.sqrt(gas.isentropic_exponent * gas.specific_constant * gas.temperature)
    speeds = np.abs(np.asarray(velocity(simulator, state)))[np.asarray(state.status) == Status.OK]
    fastest = speeds.max(axis=0, initial=0.0)
    absurd = [row for row in np.argsort(-fastest) if fastest[row] > _ABSURD_MACH * sound]
    if not absurd:
        return []
    top = fastest[absurd[0]]
    return [
        f"The gas's velocity reaches {top:.0f} m/s, {top / sound:.0%} of the speed of sound, and "
        f"is above {_ABSURD_MACH * sound:.0f} m/s in {listed(names[row] for row in absurd)}. "
        "Check the diameters, and the units of the loads."
    ]


def geometry_warnings(network: Network) -> list[str]:
    """The pipes that cannot be built as they are described."""
    heights = {node.name: node.height for node in network.nodes}
    pipes = [arc for arc in network.arcs if arc.kind == "pipe"]
    excess = {
        pipe: abs(heights[pipe.end] - heights[pipe.start]) - pipe.length
        for pipe in pipes
        if pipe.length is not None
    }
    steep = sorted((p for p in excess if excess[p] > _SURVEY_ERROR), key=lambda p: -excess[p])
    messages = []
    if steep:
        worst, names = steep[0], listed(pipe.name for pipe in steep)
        rise = abs(heights[worst.end] - heights[worst.start])
        messages.append(
            f"A pipe cannot rise or fall by more than its length, as {names} would: "
            f"{worst.name!r} is {worst.length:g} m long, and its ends differ in height "
            f"by {rise:g} m. Check the heights, and the unit of the lengths."
        )
    if wide := [pipe for pipe in pipes if (pipe.diameter or 0) > 5.0]:
        messages.append(
            f"No gas pipe is over 5 m wide, as {listed(pipe.name for pipe in wide)} would be. "
            "Check the unit of the diameters."
        )
    return messages
