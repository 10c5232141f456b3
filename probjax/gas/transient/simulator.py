"""The transient simulator: checks its arguments, and hands them to the model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.errors import InputError, unknown
from probjax.gas.stationary.simulator import Simulator
from probjax.gas.transient.advice import run_warnings
from probjax.gas.transient.solver import Inputs, TransientSolver
from probjax.gas.transient.trajectory import Snapshot, Trajectory

Values = Any  # An array, or a dictionary by name.

STEP, CELL_LENGTH = 1200.0, 10_000.0
_MOST_STEPS = 10**7
_ORDERS = {
    "load": "load_nodes",
    "pressure": "pressure_nodes",
    "ratio": "ratio_arcs",
    "outlet_pressure": "outlet_arcs",
    "flow": "flow_arcs",
}


class Transient(eqx.Module):
    """Isothermal flow in time, in the network of a stationary simulator and under its laws.

    Build it once, outside `jit`. Calling it is pure JAX, which `jit`, `vmap` and `grad`
    transform; `vmap` gives the fast batched path.

    Args:
        stationary: Says how the network is run, and gives what a call leaves out.
        hours: The times at which loads and settings are given and results are reported, in
            rising order. A number stands for every full hour up to it.
        step: The longest step in seconds. Steps land on all `hours`.
        cell_length: The longest cell in metres. A shorter pipe is one cell.
        tolerance: The error in p², as a share of it, at which a step counts as solved. A
            smaller one makes results smoother in their inputs, and takes more iterations.
    """

    stationary: Simulator
    _solver: TransientSolver = eqx.field(static=True, repr=False)

    def __init__(
        self,
        stationary: Simulator,
        hours: float | Sequence[float] | np.ndarray = 24,
        *,
        step: float = STEP,
        cell_length: float = CELL_LENGTH,
        tolerance: float = 1e-5,
    ) -> None:
        if not isinstance(stationary, Simulator):
            raise InputError(
                f"A Transient takes a gas.Simulator, not a {type(stationary).__name__}: "
                "Transient(Simulator(network, pressure={...}), hours=24)."
            )
        times = _times(hours)
        given = {"step": step, "cell_length": cell_length, "tolerance": tolerance}
        step, cell_length, tolerance = (_positive(*each) for each in given.items())
        if (times[-1] - times[0]) * 3600 / step > _MOST_STEPS:
            raise InputError(f"A step of {step:g} would take too long. Give it in seconds.")
        self.stationary = stationary
        self._solver = TransientSolver(stationary, times, step, cell_length, tolerance)

    def __call__(
        self,
        load: Values = None,
        *,
        pressure: Values = None,
        ratio: Values = None,
        outlet_pressure: Values = None,
        flow: Values = None,
        resistance: Values = None,
        roughness: Values = None,
        start: Snapshot | None = None,
    ) -> Trajectory:
        """One run. The arguments are those of the stationary simulator, in its order and units.

        Loads and settings may vary: give a matrix with one row for each of `hours`, or a
        dictionary of such series by name. Straight lines join the rows.

        Args:
            load: kg/s withdrawn.
            pressure: bar.
            ratio: Outlet over inlet pressure.
            outlet_pressure: bar.
            flow: kg/s.
            resistance: bar²/(kg/s)², the same at all times.
            roughness: m, likewise.
            start: The `final` of an earlier run, or a restored one. By default a run starts
                from the stationary state of its first hour.
        """
        usual, pipes = self.stationary, self.stationary.pipes
        varying = zip(_ORDERS.items(), (load, pressure, ratio, outlet_pressure, flow), strict=True)
        overridden = np.full(len(pipes), resistance is not None)
        if isinstance(resistance, Mapping):
            overridden = np.isin(pipes, [str(name) for name in resistance])
        inputs = [
            *(
                _rows(what, given, getattr(usual, what), usual, order, len(self.hours))
                for (what, order), given in varying
            ),
            _rows("roughness", roughness, usual.roughness, usual, "pipes", 1)[0],
            _rows("resistance", resistance, np.ones(len(pipes)), usual, "pipes", 1)[0],
            jnp.asarray(overridden, dtype=float),
        ]
        if start is not None:
            self._check_start(start)
        return self._solver.simulate(Inputs._make(inputs), start)

    def __hash__(self) -> int:
        return hash(self._solver)  # Arrays have no hash, and `jax.jit(transient)` needs one.

    @property
    def hours(self) -> np.ndarray:
        return self._solver.stepper.hours.copy()

    @property
    def steps(self) -> int:
        return self._solver.stepper.steps * (len(self.hours) - 1)

    @property
    def cells(self) -> int:
        return self._solver.grid.cells

    def save(self, run: Trajectory) -> dict[str, Any]:
        """The last instant of a run as plain data by name, ready for JSON. Not for `jit`."""
        return self._solver.starts.save(run)

    def restore(self, saved: Mapping[str, Any]) -> Snapshot:
        """A `start` from what `save` gave, on this grid or another. Not for `jit`."""
        settings = [getattr(self.stationary, what) for what in list(_ORDERS)[1:]]
        return self._solver.starts.restore(saved, jnp.concatenate(settings))

    def warnings(self, run: Trajectory) -> list[str]:
        """What a user should know about a run, or a batch of them. Not for `jit`."""
        return run_warnings(self.stationary, self._solver.grid, self.hours, run)

    def _check_start(self, start: Any) -> None:
        grid = self._solver.grid
        if not isinstance(start, Snapshot):
            raise InputError(
                f"start is a {type(start).__name__}. Give a run's `final`, or `restore(saved)`."
            )
        shapes = [np.shape(each) for each in (start.squared, start.flow, start.mode)]
        if shapes != [(grid.points,), grid.start.shape, (len(grid.devices),)]:
            raise InputError(
                "start comes from another grid, or is a batch. Carry it over with "
                "this.restore(other.save(run)); for many samples use jax.vmap."
            )


def _positive(what: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not number > 0:
        raise InputError(f"The {what} is {value!r}. Give a positive number, outside jit.")
    return number


def _times(hours: Any) -> np.ndarray:
    try:
        times = np.array(hours, dtype=float)
    except (TypeError, ValueError):
        times = np.array(math.nan)
    if times.ndim == 0 and 0 < times < _MOST_STEPS:
        return np.append(np.arange(math.ceil(times)), times)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError(f"hours is {hours!r}. Give a positive number, or two or more times.")
    if (early := np.flatnonzero(np.diff(times) <= 0)).size:
        first, second = times[early[0] : early[0] + 2]
        raise InputError(f"Hour {second:g} follows hour {first:g}. Give the hours in rising order.")
    return times


def _rows(what: str, given: Values, usual: Any, owner: Simulator, order: str, hours: int) -> Array:
    """A matrix with a row for each hour, and a column for each name in the `order`."""
    names = getattr(owner, order)
    shape, in_time = (hours, len(names)), f", or a row of them for each of the {hours} hours"
    if not isinstance(given, Mapping):
        values = jnp.asarray(usual if given is None else given, dtype=float)
        if len(names) == 1 and values.shape in ((), (hours,)):
            values = values.reshape(-1, 1)
        elif values.shape not in (shape, shape[1:]):
            raise InputError(
                f"{what} has the shape {values.shape}. Give one value for each of the "
                f"{len(names)} {order}{in_time * (hours > 1)}; for many samples use jax.vmap."
            )
        return jnp.broadcast_to(values, shape)
    positions, columns = {name: index for index, name in enumerate(names)}, []
    for name, value in given.items():
        if str(name) not in positions:
            raise unknown(f"name for {what} (not among the simulator's {order}):", name, positions)
        column = jnp.asarray(value, dtype=float)
        if column.shape not in ((), (hours,)):
            series = f", or one for each of the {hours} hours" * (hours > 1)
            raise InputError(
                f"{what} of {name!r} has the shape {column.shape}. Give one number{series}."
            )
        columns.append(jnp.broadcast_to(column, (hours,)))
    rows = jnp.broadcast_to(jnp.asarray(usual, dtype=float), shape)
    if not columns:
        return rows
    indices = np.array([positions[str(name)] for name in given])
    return rows.at[:, indices].set(jnp.stack(columns, axis=1), unique_indices=True)
