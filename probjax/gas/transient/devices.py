"""Resistors, valves, pumps and flow controls, which keep their stationary laws at each instant.

In a given mode a law is smooth. Its residual is in bar², rises with the flow and the outlet's p²,
and falls with the inlet's. A device keeps its mode until a Newton step contradicts it.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas import laws
from probjax.gas.edges import Edge
from probjax.gas.pipes import Pipes
from probjax.gas.scales import Scales, rounding
from probjax.gas.state import Mode
from probjax.gas.stationary.devices import LIMITING, end_of_curve


class Device(NamedTuple):
    """`setting` and `flow` are places among all settings; -1 stands for none."""

    kind: str
    start: int
    end: int
    setting: int = -1
    flow: int = -1
    edge: Any = None  # A fixed pressure has none.


class Reading(NamedTuple):
    """The arguments of a law, with a row for each device. `inlet` and `outlet` are p²."""

    flow: Array
    inlet: Array
    outlet: Array
    setting: Array
    flow_setting: Array
    mode: Array


class Kind:
    """All the devices of one kind."""

    is_linear: ClassVar[bool] = True
    switches: ClassVar[bool] = False
    may_isolate: ClassVar[bool] = False  # Whether a law may say nothing of the pressures.

    def __init__(self, devices: Sequence[Device], pipes: Pipes, scales: Scales) -> None:
        self.devices, self.pipes, self.scales = devices, pipes, scales

    def residual(self, at: Reading) -> Array:
        raise NotImplementedError

    def next_mode(self, at: Reading) -> Array:
        return at.mode

    def first_mode(self, at: Reading) -> Array:
        """For a state that comes from elsewhere. `at.mode` is a `Mode`, if the arc has one."""
        return at.mode

    def holds_outlet(self, mode: Array) -> Any:
        return np.zeros((len(self.devices), 1), bool)

    def column(self, value: Callable[[Edge], Any], like: Array | None = None) -> Any:
        values = np.array([[value(device.edge)] for device in self.devices])
        return values if like is None else jnp.asarray(values, like.dtype)

    def trickle(self, at: Reading) -> float:
        """A flow that may be rounding error, and so switches nothing."""
        return rounding(at.flow, 0.6) * self.scales.flow


class ForcedFlow(Kind):
    may_isolate = True

    def residual(self, at: Reading) -> Array:
        return self.scales.slope * (at.flow - at.flow_setting)


class Drag(Kind):
    is_linear = False

    def residual(self, at: Reading) -> Array:
        upstream, gas = _upstream(at, at.flow), self.pipes.gas
        ideal = self.column(
            lambda edge: (
                edge.loss and edge.loss.drag * laws.drag_resistance(gas, edge.loss.diameter)
            ),
            at.flow,
        )
        square = laws.signed_square(at.flow, self.scales.creep(at.flow))
        friction = self.pipes.z(upstream) * ideal * square
        return at.outlet - at.inlet + laws.drag_drop(friction, upstream)


class FixedLoss(Kind):
    """Its mode is the sign of the flow, or 0 while the loss is not complete."""

    is_linear, switches = False, True

    def residual(self, at: Reading) -> Array:
        loss = self.column(lambda edge: edge.loss and edge.loss.pressure, at.flow)
        upstream = _upstream(at, at.mode)
        complete = laws.fixed_drop(at.mode * loss, upstream)
        partial = 2 * self.scales.pressure * loss * at.flow / self.scales.stiction(at.flow)
        return at.outlet - at.inlet + jnp.where(at.mode == 0, partial, complete)

    def next_mode(self, at: Reading) -> Array:
        loss = self.column(lambda edge: edge.loss and edge.loss.pressure, at.flow)
        drop = at.inlet - at.outlet
        exceeded = jnp.abs(drop) > laws.fixed_drop(loss, _upstream(at, drop))
        turned = at.mode * at.flow < -self.trickle(at)
        return jnp.where(at.mode == 0, exceeded * jnp.sign(drop), jnp.where(turned, 0, at.mode))

    def first_mode(self, at: Reading) -> Array:
        return jnp.sign(at.flow) * (jnp.abs(at.flow) > self.scales.stiction(at.flow))


class Valve(Kind):
    """Lets no gas flow back, and throttles to keep below an outlet pressure and a flow, if any."""

    switches, may_isolate = True, True

    def residual(self, at: Reading) -> Array:
        flow = at.flow - jnp.where(at.mode == LIMITING, at.flow_setting, 0)
        pressure = at.outlet - jnp.where(at.mode == Mode.ACTIVE, at.setting**2, at.inlet)
        return jnp.where(at.mode >= Mode.SHUT, self.scales.slope * flow, pressure)

    def next_mode(self, at: Reading) -> Array:
        slack, trickle = rounding(at.flow, 0.75) * self.scales.pressure**2, self.trickle(at)
        headroom = at.inlet - at.setting**2 + jnp.where(at.mode == Mode.ACTIVE, slack, -slack)
        holds = self.column(lambda edge: edge.regulates) & (headroom > 0)
        passing = jnp.where(holds, Mode.ACTIVE, Mode.OPEN)
        excess = at.outlet - jnp.where(holds, at.setting**2, at.inlet)
        too_much = self.column(lambda edge: edge.flow >= 0) & (at.flow > at.flow_setting + trickle)
        return jnp.select(
            [at.mode == Mode.SHUT, at.mode == LIMITING, at.flow < -trickle, too_much],
            [
                jnp.where(excess < -slack, passing, Mode.SHUT),
                jnp.where(excess > slack, passing, LIMITING),
                Mode.SHUT,
                LIMITING,
            ],
            passing,
        )

    def first_mode(self, at: Reading) -> Array:
        below = jnp.abs(at.outlet - at.setting**2) > rounding(at.flow, 0.5) * at.setting**2
        below |= ~self.column(lambda edge: edge.regulates)
        limits = self.column(lambda edge: edge.flow >= 0) & below & (at.mode == Mode.ACTIVE)
        return jnp.where(limits, LIMITING, at.mode)

    def holds_outlet(self, mode: Array) -> Any:
        return mode == Mode.ACTIVE


class Booster(Kind):
    """A compressor that holds its ratio, unless reverse flow bypasses it."""

    switches = True

    def residual(self, at: Reading) -> Array:
        return at.outlet - jnp.where(at.mode == Mode.ACTIVE, at.setting**2, 1) * at.inlet

    def next_mode(self, at: Reading) -> Array:
        return jnp.where(at.flow < -self.trickle(at), Mode.OPEN, Mode.ACTIVE)


class Pump(Booster):
    is_linear = False

    def residual(self, at: Reading) -> Array:
        inlet = laws.positive_root(at.inlet)
        volume = laws.volume_flow(
            self.pipes.gas, jnp.maximum(at.flow, 0), inlet, self.pipes.z(inlet)
        )
        volume = jnp.minimum(volume, self.column(end_of_curve, volume))
        lift = jnp.zeros_like(volume)
        for power in reversed(range(max(len(each.edge.arc.lift) for each in self.devices))):
            term = self.column(lambda edge, i=power: sum(edge.arc.lift[i : i + 1]), volume)
            lift = lift * volume + term
        lift = jnp.where((at.mode == Mode.ACTIVE) & (lift > 0), lift, 0)
        return at.outlet - at.inlet - lift * (2 * inlet + lift)


KINDS: dict[str, type[Kind]] = {
    "forced_flow": ForcedFlow,
    "drag": Drag,
    "fixed_loss": FixedLoss,
    "valve": Valve,
    "booster": Booster,
    "pump": Pump,
}


class Devices:
    """The laws of all the devices, which are sorted by kind."""

    def __init__(self, devices: Sequence[Device], pipes: Pipes, scales: Scales) -> None:
        groups = groupby(devices, lambda device: device.kind)
        self._kinds = [KINDS[name](list(group), pipes, scales) for name, group in groups]
        each = [KINDS[device.kind] for device in devices]
        self.is_linear = np.array([kind.is_linear for kind in each], dtype=bool)
        self.may_isolate = np.array([kind.may_isolate for kind in each], dtype=bool)
        self.regulate = any(device.edge.regulates for device in devices)
        self.switch = any(kind.switches for kind in each)

    def residual(self, at: Reading) -> Array:
        return self._each(at, lambda kind, own: kind.residual(own))

    def next_mode(self, at: Reading) -> Array:
        return self._each(at, lambda kind, own: kind.next_mode(own)) if self.switch else at.mode

    def first_mode(self, at: Reading) -> Array:
        return self._each(at, lambda kind, own: kind.first_mode(own)) if self.switch else at.mode

    def holds_outlet(self, mode: Array) -> Array:
        """1 where a device sets its outlet's pressure."""
        at = Reading(*[mode] * len(Reading._fields))
        return self._each(at, lambda kind, own: kind.holds_outlet(own.mode))

    def _each(self, at: Reading, law: Callable[[Kind, Reading], Any]) -> Array:
        parts, first = [], 0
        for kind in self._kinds:
            rows = slice(first, first := first + len(kind.devices))
            parts.append(jnp.asarray(law(kind, Reading(*(x[rows] for x in at))), at.flow.dtype))
        return stacked(*parts)


def stacked(*parts: Array) -> Array:
    """Rows below rows, each part with a column for each sample or one for all."""
    width = max(part.shape[1] for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), width)) for part in parts])


def _upstream(at: Reading, direction: Array) -> Array:
    return laws.positive_root(jnp.where(direction >= 0, at.inlet, at.outlet))
