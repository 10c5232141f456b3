"""One sample's values, and the screening that gives a bad one its status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas.scales import rounding
from probjax.gas.state import Status
from probjax.gas.stationary.layout import Layout

HUGE = 1e12  # No sound value is larger, and its square still fits a float32.


class Inputs(NamedTuple):
    """`overridden` is 1 for each pipe whose `resistance` replaces its own."""

    load: Any
    pressure: Any
    ratio: Any
    outlet_pressure: Any
    roughness: Any
    resistance: Any
    overridden: Any
    flow: Any

    @property
    def sources(self) -> Array:
        """The pressures from which all others derive."""
        return jnp.concatenate([self.pressure, self.outlet_pressure])


class Screen:
    """Replaces settings that make no sense, so that they cannot poison a gradient."""

    def __init__(self, layout: Layout) -> None:
        forest, self._diameter = layout.forest, layout.pipes.constants["diameter"]
        self._tied = layout.levels.across(
            [k for k in forest.chords if not forest.edges[k].resistance]
        )
        controls = sorted((k for k in layout.devices.edges if k.flow >= 0), key=lambda k: k.flow)
        self._least_flow = np.array([0.0 if k.device == "valve" else -HUGE for k in controls])

    def __call__(self, inputs: Inputs) -> tuple[Inputs, Array]:
        valid = {
            name: (getattr(inputs, name) > 0) & (getattr(inputs, name) < HUGE)
            for name in ("pressure", "ratio", "outlet_pressure", "resistance")
        }
        valid["roughness"] = (inputs.roughness >= 0) & (inputs.roughness < self._diameter)
        valid["flow"] = (inputs.flow >= self._least_flow) & (inputs.flow < HUGE)
        safe = {
            name: jnp.where(ok, getattr(inputs, name), 0.0 if name == "roughness" else 1.0)
            for name, ok in valid.items()
        }
        inputs, all_valid = inputs._replace(**safe), jnp.concatenate(list(valid.values())).all()
        one, other = (k.gain(inputs.ratio, jnp) * k.base(inputs.sources) for k in self._tied)
        agree = (jnp.abs(one - other) <= max(2e-10, 32 * rounding(one)) * one).all()
        status = jnp.where(agree, Status.OK, Status.CONTRADICTORY)
        return inputs, jnp.where(all_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
