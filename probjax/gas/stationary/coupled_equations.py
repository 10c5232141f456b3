"""The equations of a network with a real gas or with devices: each branch must keep its law.

The unknowns are the loop flows and the *fall* of p² from each source. A step is still one solve
on the loops and the devices, and one sum down the forest:

- A device's dependence on the pressure is in the Jacobian.
- A pipe's is nearly that of the pseudo-pressure ∫2·p/z·dp, whose drop does not depend on the
  pressure at all. So the step is taken in that, by dividing each change of p² by z. What this
  leaves out shrinks about a thousand times a step.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas import laws
from probjax.gas.network import Operation
from probjax.gas.scales import rounding
from probjax.gas.sparse.matrices import selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.state import Mode
from probjax.gas.stationary.damping import FAR, Damping, Move
from probjax.gas.stationary.devices import Reading
from probjax.gas.stationary.inputs import Inputs
from probjax.gas.stationary.layout import Layout
from probjax.gas.stationary.linearised import Linearised, stack
from probjax.gas.stationary.loop_equations import Batch, flow_error, least_slope
from probjax.gas.stationary.loops import Sweep
from probjax.gas.stationary.newton import MOST_STEPS, Equations, Inverse, Iterate, norm

_SLOW = 0.005  # The error that may remain, over the last step that is allowed.
_LEAST_Z = 0.1  # Beyond its range a law may give any z, but a weight must stay positive.


class Coupling(NamedTuple):
    """Gains and bases are those of `levels.py`, at the starts and at the ends of the branches."""

    gains: tuple[Array, Array]
    bases: tuple[Array, Array]
    groups: tuple[Array, Array]  # The gain and the base for each row of the fall.
    setting: Array  # For each device.
    flow_setting: Array


class CoupledEquations(Equations):
    def __init__(self, layout: Layout, operation: Operation) -> None:
        loops, core = layout.loops, layout.edges(layout.loops.core)
        self._loops, self._jacobian, self._start = loops, layout.jacobian, layout.start
        self._pipes, self._devices = layout.pipes.take(layout.core_pipes), layout.devices
        self._scales, self._first_device = layout.scales, len(self._pipes)
        self._sweep = sweep = Sweep(layout.forest, layout.branches[loops.core], cut=True)
        ends = [edge.start for edge in core], [edge.end for edge in core]
        self._ends = [Operator([sweep.pick(points)]) for points in ends]
        row = {int(number): at for at, number in enumerate(layout.branches[loops.core])}
        self._to_chords = Operator([selection([row[k] for k in loops.chords], len(core)).T])

        self._levels = [layout.levels.at(points) for points in (*ends, sweep.points)]

        devices, ratios = layout.devices.edges, len(operation.ratio)
        settings = [k.setting + ratios if k.regulates else k.setting for k in devices]
        self._settings = Operator([selection(settings, ratios + len(operation.outlet_pressure))])
        self._flow_settings = Operator([selection([k.flow for k in devices], len(operation.flow))])
        self._device_resistance = np.array([k.resistance for k in devices])[:, None]
        self._damping = Damping(layout)
        self.unknowns, self.modes = (loops.count, sweep.size), len(layout.devices)
        self.most_steps = MOST_STEPS + self._damping.extra_steps
        self.exact = self._pipes.real_gas is None

    def coupling(self, inputs: Inputs) -> Coupling:
        start, end, groups = self._levels
        return Coupling(
            (start.gain(inputs.ratio, jnp), end.gain(inputs.ratio, jnp)),
            (start.base(inputs.sources), end.base(inputs.sources)),
            (groups.gain(inputs.ratio, jnp), groups.base(inputs.sources)),
            self._settings @ jnp.concatenate([inputs.ratio, inputs.outlet_pressure]),
            self._flow_settings @ inputs.flow,
        )

    def init(self, data: Batch) -> Iterate:
        dtype = data.base_flow.dtype
        loop_flow = data.base_flow[:0]
        if self._start:
            loop_flow = self._start(data.tangent, data.base_flow, data.head)
        flow = self._flow(loop_flow, data)
        fall = self._sweep.to_groups @ (self._resistance(data) * flow * jnp.abs(flow))
        mode = jnp.full((self.modes, 1), Mode.ACTIVE, dtype)
        return Iterate((loop_flow, fall), mode, jnp.full((1, 1), FAR, dtype))

    def step(self, data: Batch, now: Iterate) -> Iterate:
        linear, residuals, device_law = self._linearise(now.x, now.mode, data, now.error >= FAR)
        lacking, gap = linear.right_side(*residuals)
        resistance = self._loops.around @ self._resistance(data)
        # Round a device that switches, the gap does not show what drives the flow.
        least = least_slope(gap[: self._loops.count], resistance * self._damping.undamped_loops)
        change = tuple(-each for each in linear.floored(least).solve(lacking, gap))

        error = flow_error(change[0], resistance, self._scales)
        error = jnp.maximum(error, self._fall_error(now, change[1]))
        # A small error that no longer falls is rounding error.
        error = jnp.where((error >= now.error) & (error < FAR), 0, error)
        whole = Iterate(change, now.mode, error)
        taken = self._damp(now, whole, device_law, data) if self._damping.needed else whole
        after = taken._replace(x=tuple(map(jnp.add, now.x, taken.x)))
        return jax.tree.map(partial(jnp.where, now.error > 1), after, now)

    def residual(self, x: Any, mode: Array, data: Batch) -> Array:
        flow, drop, levels = self._look(x, data)
        pipes = self._pipe_drop(self._of_pipes(flow), self._real(levels, data), data)
        pipes -= self._of_pipes(drop)
        if not self._devices:
            return pipes
        reading = self._reading(flow, drop, levels, mode, data)
        return jnp.concatenate([pipes, self._devices(reading).residual])

    def inverses(self, x: Any, mode: Array, data: Batch) -> tuple[Inverse, Inverse]:
        linear, loops = self._linearise(x, mode, data)[0].floored(), self._loops.count
        return (
            lambda b: stack(
                *linear.solve(*linear.right_side(self._of_pipes(b), self._of_devices(b)))
            ),
            lambda b: linear.solve_transposed(b[:loops], b[loops:]),
        )

    def device_drop(self, x: Any, data: Batch) -> Array:
        return self._of_devices(self._look(x, data)[1])

    def _fall_error(self, now: Iterate, change: Array) -> Array:
        """The last step may be 10⁻⁷ of p², if the next would be below 10⁻⁹ of it."""
        tolerance = rounding(change, 0.43)
        beyond = jnp.maximum(jnp.abs(change) - tolerance * _SLOW * jnp.abs(now.x[1]), 0)
        error = norm(beyond) / (tolerance * self._scales.pressure**2)
        if self.exact:
            return error
        # With a real gas the steps shrink only linearly, by about `strict / now.error`.
        strict = error / _SLOW
        return jnp.where((error <= 1) & (error * strict < _SLOW * now.error), error, strict)

    def _damp(self, now: Iterate, whole: Iterate, device_law: Any, data: Batch) -> Iterate:
        def look(x: Any) -> tuple[Array, ...]:
            flow, drop, levels = self._look(x, data)
            return flow, *self._reading(flow, drop, levels, now.mode, data)[:3]

        flow, *devices = map(Move, *jax.jvp(look, (now.x,), (whole.x,)))
        return self._damping(now, whole, flow, devices, device_law, self._resistance(data))

    def _of_pipes(self, rows: Array) -> Array:
        return rows[: self._first_device]

    def _of_devices(self, rows: Array) -> Array:
        return rows[self._first_device :]

    def _flow(self, loop_flow: Array, data: Batch) -> Array:
        return data.base_flow + self._loops.flows @ loop_flow if self._start else data.base_flow

    def _resistance(self, data: Batch) -> Array:
        """A φ that stands in for each branch."""
        gain = self._of_devices(data.coupling.gains[1])
        return stack(
            self._pipes.stand_in(data.terms),
            jnp.asarray(self._device_resistance, gain.dtype) / gain,
        )

    def _look(self, x: Any, data: Batch) -> tuple[Array, Array, list[Array]]:
        """Each branch's flow, the drop that the falls give it, and p²/gain at its two ends."""
        start, end = (pick @ x[1] for pick in self._ends)
        drop = end - start
        if data.head is not None:
            drop -= self._to_chords @ data.head
        if data.excess is not None:
            drop -= (self._to_chords @ data.excess) * start
        levels = [base - fall for base, fall in zip(data.coupling.bases, (start, end), strict=True)]
        return self._flow(x[0], data), drop, levels

    def _real(self, levels: list[Array], data: Batch) -> Any:
        """Each pipe's z, and p² at its start; None for an ideal gas."""
        if self.exact:
            return None
        gains = data.coupling.gains
        pairs = zip(gains, levels, strict=True)
        ends = (self._of_pipes(jnp.sqrt(gain) * laws.positive_root(each)) for gain, each in pairs)
        return self._pipes.z(laws.mean_pressure(*ends)), self._of_pipes(gains[0] * levels[0])

    def _pipe_drop(self, flow: Array, real: Any, data: Batch) -> Array:
        return self._pipes.drop(flow, data.terms, self._scales.creep(flow), real)

    def _reading(self, flow: Array, drop: Array, levels: Any, mode: Array, data: Batch) -> Reading:
        coupling = data.coupling
        rows = flow, coupling.gains[0] * levels[0], coupling.gains[1] * drop
        flow, inlet, drop = jnp.broadcast_arrays(*map(self._of_devices, rows))
        return Reading(flow, inlet, drop, coupling.setting, coupling.flow_setting, mode)

    def _weight(self, z: Array, gain: Array, base: Array) -> Array:
        """z, scaled to be about the same on both sides of a ratio, as a step takes it to be."""
        at_source, raised = (self._pipes.z(jnp.sqrt(each)) for each in (base, gain * base))
        return jnp.maximum(z * (at_source / raised), _LEAST_Z)

    def _weight_at(self, level: Array, gain: Array, base: Array) -> Array:
        return self._weight(self._pipes.z(laws.positive_root(gain * level)), gain, base)

    def _linearise(
        self, x: Any, mode: Array, data: Batch, far: Any = False
    ) -> tuple[Linearised, Any, Any]:
        """The linear equations, the residuals, and the devices' law with its derivative."""
        flow, drop, levels = self._look(x, data)
        pipe_flow, real = self._of_pipes(flow), self._real(levels, data)
        law = partial(self._pipe_drop, real=real, data=data)
        pipe_drop, slope = jax.jvp(law, (pipe_flow,), (jnp.ones_like(pipe_flow),))
        residual = pipe_drop - self._of_pipes(drop)
        weight, group_z, z = 1.0, 1.0, (1.0, 1.0)
        if not self.exact:
            gains, bases, (gain, base) = data.coupling[:3]
            weight = 1 / self._weight(real[0], self._of_pipes(gains[1]), self._of_pipes(bases[1]))
            group_z = self._weight_at(base - x[1], gain, base)
            ends = zip(levels, gains, bases, strict=True)
            z = [self._weight_at(*map(self._of_devices, end)) for end in ends]
            slope *= weight
        parts = partial(Linearised, self._jacobian, self._sweep.to_groups)
        if not self._devices:
            table = self._jacobian.table(slope, data.excess)
            linear = parts(slope, data.excess, table, weight, 1.0, group_z)
            return linear, (residual, residual[:0]), None

        reading = self._reading(flow, drop, levels, mode, data)
        law, derivative = jax.linearize(
            lambda q, p, w: self._devices(reading._replace(flow=q, inlet=p, drop=w)), *reading[:3]
        )
        one, zero = jnp.ones_like(reading.flow), jnp.zeros_like(reading.flow)
        by_flow, by_inlet, by_drop = (
            derivative(*(one if i == j else zero for j in range(3))).residual for i in range(3)
        )
        # A pump's lift may rise with the flow. Far from a solution that would make modes cycle.
        by_flow = jnp.where(far, jnp.abs(by_flow), by_flow)
        start_gain, end_gain = map(self._of_devices, data.coupling.gains)
        device_weight = -1 / (by_drop * end_gain * z[1])
        own_slope = by_flow * device_weight
        factor = start_gain * (by_inlet * z[0] + by_drop * (z[0] - z[1])) * device_weight
        # Any positive slope gives the same step. One that is not huge loses the fewest digits.
        slope = stack(slope, jnp.minimum(jnp.abs(own_slope), self._scales.slope))
        excess = jnp.zeros_like(x[0]) if data.excess is None else data.excess
        factor = stack(excess, factor)
        table = self._jacobian.table(stack(slope, own_slope), factor)
        linear = parts(slope, factor, table, weight, device_weight, group_z)
        return linear, (residual, law.residual), (law, derivative)
