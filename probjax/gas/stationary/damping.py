"""How much of a Newton step to take where devices switch.

A step ends just past the first kink of a device's law (Katzenelson's method). So the modes
change one at a time, and do not cycle as they would under full steps.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas.stationary.devices import Law
from probjax.gas.stationary.layout import Layout
from probjax.gas.stationary.newton import Iterate, largest, norm

FAR = 200.0  # The least error of a step that was cut short.
_STEPS_A_SWITCH = 4
_GROWTH = 4.0  # The most by which a step may multiply the flows or the falls.
_RUNAWAY = 1e3  # A valve's drop, over all that the network could lose, that shows it blocked.


class Move(NamedTuple):
    """A quantity before a step, and what the whole step would add to it."""

    before: Array
    change: Array


class Damping:
    def __init__(self, layout: Layout) -> None:
        self._devices = layout.devices
        self._scales, edges = layout.scales, layout.devices.edges
        through = abs(layout.loops.C[:, len(layout.core_pipes) :])
        flat, on_loop = np.array([edge.flat for edge in edges], bool), through.sum(axis=0) > 0
        self._on_loop = on_loop[:, None]
        self._sets_flow = np.array([k.device in ("valve", "forced_flow") for k in edges])[:, None]
        self.needed = bool(flat.any())
        self.extra_steps = _STEPS_A_SWITCH * int((flat & on_loop).sum())
        self.undamped_loops = (through @ flat.astype(float) == 0)[:, None]

    def __call__(
        self,
        now: Iterate,
        whole: Iterate,
        flow: Move,
        devices: list[Move],
        law: tuple[Law, Callable[..., Law]],
        resistance: Array,
    ) -> Iterate:
        """The part of a step to take, with the modes and the error after it.

        Args:
            now: The iterate before the step.
            whole: The whole step, with its error.
            flow: In each branch.
            devices: Their flows, inlets and drops.
            law: Theirs before the step, and its derivative.
            resistance: A φ for each branch.
        """
        reach = self._scales.pressure**2
        growth = jnp.maximum(
            norm(flow.change) / (self._scales.flow + norm(flow.before)),
            norm(whole.x[1]) / (reach * (1 + len(now.x[1])) ** 0.5 + norm(now.x[1])),
        )
        rooms = zip(law[0].room, law[1](*(each.change for each in devices)).room, strict=True)
        overshoot = reduce(jnp.maximum, (-rate / (jnp.abs(room) + 1) for room, rate in rooms))
        overshoot = jnp.maximum(overshoot, 0)
        # A device on no loop has its flow from the loads, so its mode can wait for the pressures.
        shorter = jnp.maximum(largest(jnp.where(self._on_loop, overshoot, 0)), growth / _GROWTH)
        share = 1 / jnp.maximum(shorter, 1)

        def after(move: Move) -> Array:
            return move.before + share * move.change

        is_plain = (largest(overshoot) <= 1) & (share == 1)
        error = jnp.where(is_plain, whole.error, jnp.maximum(whole.error, FAR))
        mode = law[0].mode
        settled = jnp.where(error <= 1, self._devices.settled_mode(after(devices[0]), mode), mode)
        error = jnp.where(largest(settled - mode) > 0, FAR, error)
        reach += norm(jnp.sqrt(resistance) * after(flow)) ** 2
        blocked = largest(jnp.where(self._sets_flow, after(devices[2]), 0)) > _RUNAWAY * reach
        taken = tuple(share * each for each in whole.x)
        return Iterate(taken, settled, jnp.where(blocked, -1, error))
