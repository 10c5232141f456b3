"""Squared pressures on a tree as a polynomial in the loads, for exact rays."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probjax.errors import InputError, listed
from probjax.gas.stationary.simulator import Simulator, Values


def quadratic_pressures(
    simulator: Simulator,
    load: Values = None,
    *,
    pressure: Values = None,
    ratio: Values = None,
    outlet_pressure: Values = None,
    resistance: Values = None,
    roughness: Values = None,
) -> Float[Array, " nodes"]:
    """p² in bar² at each node of a tree, with q² in place of q·|q|.

    This is exactly quadratic in the loads. It equals the simulator's p² wherever all gas flows
    away from the fixed pressure, in particular for loads that are not negative. The arguments
    are those of the simulator's call; values that it would call invalid give NaN.

    Raises:
        InputError: If there is a loop, a second fixed pressure, or a law other than φ·q·|q|.
    """
    solver = simulator._solver
    layout = solver.layout
    forest, pipes = layout.forest, layout.pipes
    if len(forest.fixed) > 1:
        raise InputError(
            "Squared pressures are quadratic only with one fixed pressure, but there are "
            f"{listed(simulator.pressure_nodes)}. Use the simulator itself."
        )
    if layout.loops.count:
        names = listed(forest.edges[chord].arc.name for chord in layout.loops.chords)
        raise InputError(
            f"Squared pressures are quadratic only on a tree, but there are loops through {names}. "
            "Close these arcs, or use the simulator itself."
        )
    if simulator.switches:
        raise InputError(
            f"Squared pressures are not quadratic with {listed(simulator.switches)}, which switch "
            "by themselves. Use the simulator itself."
        )
    if layout.devices or not pipes.quadratic:
        losses = [edge.arc.name for edge in layout.devices.edges]
        cause = f"the friction {pipes.friction!r}" if pipes.real_gas is None else "a real gas"
        raise InputError(
            "Squared pressures are not quadratic with "
            f"{f'the losses of {listed(losses)}' if losses else cause}. Use a constant "
            "compressibility, Nikuradse's friction and ignore_resistors, or the simulator itself."
        )
    inputs = simulator._inputs(load, pressure, ratio, outlet_pressure, resistance, roughness, None)
    sample = solver.prepare(inputs)
    outward = dict(zip(forest.via.tolist(), forest.direction.tolist(), strict=True))
    signs = np.array([outward[edge] for edge in layout.branches], dtype=float)[:, None]
    drop = sample.terms.resistance * signs * solver.base_flow(sample.load, sample) ** 2
    squared = solver.squared_pressures(drop, sample.shown)[0]
    return jnp.where(sample.status == 0, squared, jnp.nan)[:, 0]
