"""The simulation of a sample: from its inputs, through the steps, to its trajectory."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas.sparse.columns import columnwise
from probjax.gas.sparse.matrices import selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.state import Status
from probjax.gas.stationary.inputs import HUGE
from probjax.gas.stationary.inputs import Inputs as StationaryInputs
from probjax.gas.stationary.simulator import Simulator
from probjax.gas.transient.blocks import in_blocks
from probjax.gas.transient.equations import Equations
from probjax.gas.transient.grid import Grid
from probjax.gas.transient.readings import Readings
from probjax.gas.transient.starts import Starts
from probjax.gas.transient.stepping import Run, Stepper
from probjax.gas.transient.trajectory import Snapshot, Trajectory
from probjax.hardware import Batching

_NUMBERS_IN_CACHE = 6_000  # In one array of a block, so that a stage's arrays fit a core's cache.
_BLOCKS = (32, 256)  # A smaller block wastes the vector units, and a larger one gains nothing.
_ARRAYS_A_STAGE = 6


class Inputs(NamedTuple):
    """The first five have a row for each hour. `resistance` counts where it is `overridden`."""

    load: Array
    pressure: Array
    ratio: Array
    outlet_pressure: Array
    flow: Array
    roughness: Array
    resistance: Array
    overridden: Array

    @property
    def settings(self) -> Array:
        return jnp.concatenate(self[1:5], axis=-1)


class TransientSolver:
    """A stationary simulator's network on a grid in space and time."""

    def __init__(
        self,
        simulator: Simulator,
        hours: np.ndarray,
        step: float,
        cell_length: float,
        tolerance: float,
    ) -> None:
        self._arguments = simulator, hours, step, cell_length, tolerance
        self._simulator, network, solver = simulator, simulator.network, simulator._solver
        self.grid = grid = Grid(
            network, simulator.operation, simulator.ignore_resistors, cell_length
        )
        loaded = network.node_index(simulator.load_nodes)
        readings = Readings(grid, loaded, solver.stations, simulator.switches)
        equations = Equations(grid, solver.layout.scales)
        self.stepper = Stepper(equations, readings, hours, step, tolerance)
        self.starts = Starts(self.stepper, simulator.switches)
        place = {name: number for number, name in enumerate(simulator.pipes)}
        owner = [place.get(name, -1) for name, cells in grid.cells_of.items() for _ in cells]
        self._to_links = Operator([selection(owner + [-1] * len(grid.fittings), len(place))])
        arcs = [network.arcs[at] for at in network.arc_index(simulator.pipes)]
        self._diameter = np.array([arc.diameter or 1.0 for arc in arcs])
        cached = int(np.clip(2 ** round(np.log2(_NUMBERS_IN_CACHE / grid.points)), *_BLOCKS))
        # Reverse mode keeps a few arrays for each stage.
        stages = 2 * self.stepper.steps * len(hours)
        self.batching = Batching(cached, _ARRAYS_A_STAGE * stages * len(grid.start))

    def __reduce__(self) -> tuple[Any, ...]:
        return TransientSolver, self._arguments

    @cached_property
    def simulate(self) -> Callable[[Inputs, Snapshot | None], Trajectory]:
        return jax.jit(self._simulate)

    def _simulate(self, inputs: Inputs, start: Snapshot | None) -> Trajectory:
        stepper, settles = self.stepper, start is None
        inputs, status = self._screened(inputs)
        if start is None:
            start, outcome = self._guess(jax.lax.stop_gradient(inputs))
            status = jnp.maximum(status, jnp.where(outcome < Status.NOT_CONVERGED, 0, outcome))
        sound = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(start)]).all()
        status = jnp.where(sound | (status > 0), status, Status.INVALID_INPUT).astype(jnp.int32)
        safe = jax.tree.map(lambda leaf: jnp.where(sound, leaf, 1.0), start)
        roughness, resistance, overridden = (self._to_links @ each for each in inputs[-3:])
        share = jnp.asarray(self.grid.share, roughness.dtype)
        terms = self.grid.pipes.terms(
            jnp.ones_like(share), roughness, share * resistance, overridden
        )
        throughput = stepper.equations.scales.flow + jnp.abs(safe.flow).max()
        run = Run(inputs.load, inputs.settings, terms, safe, status, throughput)
        run = jax.tree.map(lambda leaf: leaf.reshape(-1, 1), run)

        through_time = jax.jit(partial(stepper, settles=settles))
        shapes = jax.eval_shape(through_time, run)
        function = partial(in_blocks, through_time, self.batching.block())
        rows, *ends = columnwise(function, [run], shapes, self.batching)
        hours = len(stepper.hours)
        rows = {key: each.reshape(hours, len(each) // hours) for key, each in rows.items()}
        rows |= {key: rows[key][:, 0] for key in ("status", "line_pack")}
        initial, final = jax.tree.map(lambda leaf: leaf[:, 0], ends)
        return Trajectory(**rows, initial=initial, final=final)

    def _screened(self, inputs: Inputs) -> tuple[Inputs, Array]:
        """Values that make no sense are replaced, so that they cannot poison a gradient."""
        controls = sorted((k for k in self.grid.devices if k.flow >= 0), key=lambda k: k.flow)
        least_flow = np.array([[0.0 if k.kind == "valve" else -HUGE for k in controls]])
        valid = {
            name: (getattr(inputs, name) > 0) & (getattr(inputs, name) < HUGE)
            for name in ("pressure", "ratio", "outlet_pressure", "resistance")
        }
        valid["load"] = jnp.abs(inputs.load) < HUGE
        valid["flow"] = (inputs.flow >= least_flow) & (inputs.flow < HUGE)
        valid["roughness"] = (inputs.roughness >= 0) & (inputs.roughness < self._diameter)
        safe = {
            name: jnp.where(ok, getattr(inputs, name), float(name not in ("load", "roughness")))
            for name, ok in valid.items()
        }
        all_valid = jnp.stack([ok.all() for ok in valid.values()]).all()
        return inputs._replace(**safe), jnp.where(all_valid, Status.OK, Status.INVALID_INPUT)

    def _guess(self, inputs: Inputs) -> tuple[Snapshot, Array]:
        """The stationary simulator's state. Cells refine its real gas, so it is settled again."""
        first = jax.tree.map(lambda rows: rows[0], inputs[:5])
        stationary = self._simulator._solver.simulate(
            StationaryInputs._make([*first[:4], *inputs[5:], first[4]])
        )
        x = self.starts.guess(stationary.signed_pressure, stationary.flow, stationary.supply)
        return self.starts.completed(x, stationary.mode, inputs.settings[0]), stationary.status
