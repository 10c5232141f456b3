"""The equations of one implicit stage, and Newton's step for them.

The unknowns are p² at the points and the flow in the links, with a column for each sample. Each
link's law gives its flow in terms of its two ends, which leaves one mass balance a point. That
matrix is diagonally dominant by columns, so it needs no pivoting, and its pattern never changes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas import laws
from probjax.gas.pipes import Terms
from probjax.gas.scales import Scales, rounding
from probjax.gas.sparse.kernels import take_rows
from probjax.gas.sparse.matrices import selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.transient.devices import Devices, Reading
from probjax.gas.transient.grid import Grid
from probjax.gas.transient.matrix import Matrix

# bar. Below it the mass goes on as a straight line in p², so that an empty pipe keeps a slope.
_NEARLY_EMPTY = 0.1
# A cell's law may be off by this many tolerances of its own drop, beside one of its p².
_DROP_ALLOWANCE = 100.0


class Unknowns(NamedTuple):
    squared: Array
    flow: Array


class Stage(NamedTuple):
    """A rate of change is `rate` times the distance from its base; 0 makes a stationary state."""

    rate: Array
    base_mass: Array
    base_flow: Array
    load: Array  # At the points.
    setting: Array  # Of the links.
    flow_setting: Array  # Of the devices.
    terms: Terms


class Residual(NamedTuple):
    """The balance of a point is its `demand` and what the links take away."""

    demand: Array  # kg/s for the load and for storage, at each point.
    flow: Array
    law: Array  # bar² in each link.


class Slopes(NamedTuple):
    """A link's flow changes by inlet·δp²(start) − outlet·δp²(end) − conductance·residual."""

    conductance: Array
    inlet: Array
    outlet: Array
    storage: Array  # Of each point.


class Equations:
    def __init__(self, grid: Grid, scales: Scales) -> None:
        self.grid, self.scales = grid, scales
        self.devices = Devices(grid.devices, grid.pipes, scales)
        self._first = first = len(grid.start) - len(grid.devices)  # The first device's link.
        self.outflow = Operator([grid.incidence])
        self._starts, self._ends = (
            Operator([selection(each, grid.points)]) for each in (grid.start, grid.end)
        )
        self._matrix = Matrix(grid.start, grid.end, grid.points)
        self._may_float = abs(grid.incidence) @ np.pad(self.devices.may_isolate, (first, 0)) > 0
        self._is_linear = np.append(np.arange(first) >= grid.cells, self.devices.is_linear)

    def mass(self, squared: Array) -> Array:
        """kg at each point."""
        pressure = _pressure(squared)
        beyond = jnp.where(squared < _NEARLY_EMPTY**2, squared - _NEARLY_EMPTY**2, 0)
        stored = (pressure + beyond * (0.5 / _NEARLY_EMPTY)) * (1 / self.grid.pipes.z(pressure))
        return _column(self.grid.capacity, squared) * stored

    def reading(self, stage: Any, x: Unknowns, mode: Array) -> Reading:
        links = slice(self._first, None)
        inlet, outlet = self._at_ends(x.squared, links)
        return Reading(x.flow[links], inlet, outlet, stage.setting[links], stage.flow_setting, mode)

    def residual(self, stage: Stage, x: Unknowns, mode: Array) -> Residual:
        demand = stage.rate * (self.mass(x.squared) - stage.base_mass) + stage.load
        law = self._law(stage, *self._link_values(x))
        if self.grid.devices:
            law = self._with_devices(law, self.devices.residual(self.reading(stage, x, mode)))
        return Residual(demand, x.flow, law)

    def is_solved(
        self, stage: Stage, x: Unknowns, mode: Array, tolerance: float, throughput: Array
    ) -> Array:
        """For each sample. `throughput` is a typical flow."""
        demand, _, law = self.residual(stage, x, mode)
        tolerance = max(tolerance, 64 * rounding(law))
        inlet, outlet = self._at_ends(x.squared)
        size = jnp.abs(inlet) + jnp.abs(outlet) + _NEARLY_EMPTY**2
        # A linear law holds after one step. If not, settings contradict each other.
        strict = np.where(self._is_linear, min(tolerance, rounding(law, 0.5)), tolerance)
        of_drop = _column(self.grid.share > 0, law) * (_DROP_ALLOWANCE * tolerance)
        holds = jnp.abs(law) <= _column(strict / 2, law) * size + of_drop * jnp.abs(inlet - outlet)
        stored = stage.rate * (jnp.abs(stage.base_mass) + _column(self.grid.capacity, law))
        balanced = jnp.abs(demand + self.outflow @ x.flow) <= tolerance * (stored + throughput)
        return holds.all(axis=0, keepdims=True) & balanced.all(axis=0, keepdims=True)

    def slopes(self, stage: Stage, x: Unknowns, mode: Array, *, exact: bool) -> Slopes:
        """Unless `exact`, an ideal gas leaves out how the pressure weighs its slight inertia."""
        by_flow, *by_pressures = _partials(partial(self._law, stage), self._link_values(x))
        by_inlet, by_outlet = by_pressures[:2]
        if exact or self.grid.pipes.real_gas is not None:
            rises = self._at_ends(_partials(_pressure, [x.squared])[0])
            by_inlet += by_pressures[2] * rises[0]
            by_outlet += by_pressures[3] * rises[1]
        if self.grid.devices:
            at = self.reading(stage, x, mode)
            own = _partials(lambda *each: self.devices.residual(at._make(each + at[3:])), at[:3])
            by_flow, by_inlet, by_outlet = map(
                self._with_devices, (by_flow, by_inlet, by_outlet), own
            )
        # A link without friction gets a little in the matrix, though not in the residual. Less
        # would lose more digits in the elimination; more would slow Newton's method down.
        slight = rounding(by_flow, 0.5)
        conductance = 1 / jnp.maximum(by_flow, slight * self.scales.slope)
        storage = stage.rate * _partials(self.mass, [x.squared])[0]
        if self._may_float.any():  # Between shut valves, nothing else might fix the pressure.
            storage += _column(self._may_float * slight / self.scales.slope, storage)
        return Slopes(conductance, -by_inlet * conductance, by_outlet * conductance, storage)

    def step(self, slopes: Slopes, residual: Residual) -> Unknowns:
        """The change that cancels `residual`, to first order. It is linear in the residual."""
        table = self._matrix.table(slopes.storage, slopes.inlet, slopes.outlet)
        elimination = self._matrix.elimination

        def flow_from(squared: Array) -> Array:
            return slopes.inlet * (self._starts @ squared) - slopes.outlet * (self._ends @ squared)

        relief = slopes.conductance * residual.law
        squared = jax.lax.custom_linear_solve(
            lambda squared: slopes.storage * squared + self.outflow @ flow_from(squared),
            self.outflow @ (relief - residual.flow) - residual.demand,
            lambda _, right_side: elimination.solve(table, right_side),
            lambda _, right_side: elimination.transposed.solve(table, right_side),
        )
        return Unknowns(squared, flow_from(squared) - relief)

    def pinned(self, stage: Stage, squared: Array, mode: Array) -> Array:
        """Pressures that are set are exactly so, since a limit may lie on a setting."""
        holds = _column(self.grid.of_kind("held"), squared)
        if self.devices.regulate:
            holds = self._with_devices(holds, self.devices.holds_outlet(mode))
        count = self._ends.transposed @ holds
        total = self._ends.transposed @ (holds * stage.setting**2)
        return jnp.where(count > 0, total * (1 / jnp.maximum(count, 1)), squared)

    def _with_devices(self, links: Array, devices: Array) -> Array:
        links = jnp.broadcast_to(links, (len(links), max(links.shape[1], devices.shape[1])))
        return jax.lax.dynamic_update_slice_in_dim(links, devices, self._first, 0)

    def _at_ends(self, values: Array, links: slice = slice(None)) -> tuple[Array, Array]:
        start, end = self.grid.start[links], self.grid.end[links]
        return take_rows(values, np.where(start < 0, end, start)), take_rows(values, end)

    def _link_values(self, x: Unknowns) -> tuple[Array, ...]:
        return x.flow, *self._at_ends(x.squared), *self._at_ends(_pressure(x.squared))

    def _law(
        self, stage: Stage, flow: Array, inlet: Array, outlet: Array, *pressures: Array
    ) -> Array:
        """A pipe's stationary law, and its inertia. Without friction it is that of a setting."""
        grid, setting = self.grid, stage.setting**2
        real = None
        if grid.pipes.real_gas is not None:
            real = grid.pipes.z(laws.mean_pressure(*pressures)), inlet
        drop = grid.pipes.drop(flow, stage.terms, self.scales.creep(flow), real)
        push = stage.rate * _column(grid.inertia, flow) * (flow - stage.base_flow)
        gain = _column(np.exp(-grid.pipes.exponent) * (grid.share > 0), flow)
        gain += _column(grid.of_kind("ratio"), flow) * setting
        held = _column(grid.of_kind("held"), flow) * setting
        return outlet - gain * inlet - held + drop + push * (pressures[0] + pressures[1])


def _pressure(squared: Array) -> Array:
    return jnp.sqrt(jnp.where(squared < _NEARLY_EMPTY**2, _NEARLY_EMPTY**2, squared))


def _column(values: np.ndarray, like: Array) -> Array:
    return jnp.asarray(values[:, None], like.dtype)


def _partials(function: Any, arguments: Any) -> list[Array]:
    """The slope in each argument, of a function that treats each entry alone."""

    def slope(at: int) -> Array:
        def alone(value: Array) -> Array:
            return function(*arguments[:at], value, *arguments[at + 1 :])

        return jax.jvp(alone, (arguments[at],), (jnp.ones_like(arguments[at]),))[1]

    return [slope(at) for at in range(len(arguments))]
