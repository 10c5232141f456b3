"""A run through time, for samples in columns.

The scheme is the two-stage SDIRK of order two. It is L-stable, so short pipes and pressure waves
do not limit the step. It remembers nothing of earlier steps, so a kink in a profile does not ring.
The mass at a point is updated from the flows, and is conserved however well a stage is solved.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.gas.pipes import Terms
from probjax.gas.sparse.columns import widened
from probjax.gas.sparse.matrices import selection
from probjax.gas.sparse.operators import Operator
from probjax.gas.state import Status
from probjax.gas.transient import newton
from probjax.gas.transient.equations import Equations, Stage, Unknowns
from probjax.gas.transient.readings import Instant, Readings
from probjax.gas.transient.trajectory import Snapshot

_GAMMA = 1 - math.sqrt(0.5)  # The first stage ends at this share of the step.
_HOUR = 3600.0


class Run(NamedTuple):
    """What a run is given. `load` and `settings` have the rows of one hour after another."""

    load: Array
    settings: Array
    terms: Terms
    start: Snapshot
    status: Array
    throughput: Array


class Timing(NamedTuple):
    """Of each stage in each interval between two hours."""

    span: Any  # s; the inverse of the stage's rate, or 0 for a stationary state.
    share: Any  # How far through the interval it ends.
    ahead: Any  # Its guess lies so many times the last change further on.
    lead: Any  # The next base lies so many times the distance from this base further on.


class Stored(NamedTuple):
    """What has a rate of change."""

    mass: Array
    flow: Array
    supplied: Array


class Progress(NamedTuple):
    """`base` is the state itself at the end of a step."""

    x: Unknowns
    earlier: Unknowns
    mode: Array
    base: Stored
    alive: Array

    def snapshot(self) -> Snapshot:
        parts = *self.x, self.base.mass, self.mode
        return Snapshot(*(jnp.where(self.alive, each, jnp.nan) for each in parts))


class Stepper:
    """Each interval between two `hours` is cut into the same number of steps, of at most `step`."""

    def __init__(
        self,
        equations: Equations,
        readings: Readings,
        hours: np.ndarray,
        step: float,
        tolerance: float,
    ) -> None:
        self.equations, self.readings, self.hours = equations, readings, hours
        self.steps = max(math.ceil(np.diff(hours).max() * _HOUR / step - 1e-9), 1)
        self._tolerance, grid = tolerance, equations.grid
        self._supplies = Operator([selection(grid.supplies, len(grid.start))])
        setting = [-1] * grid.cells + [each.setting for each in grid.fittings]
        self._setting = Operator([selection(setting, readings.settings)])
        self._flow_setting = Operator(
            [selection([each.flow for each in grid.devices], readings.settings)]
        )

    def __call__(self, run: Run, *, settles: bool) -> tuple[dict[str, Array], Snapshot, Snapshot]:
        """The readings at each hour, and the first and the last instant.

        If the run `settles`, its start is only a guess for the stationary state of the first hour.
        """
        nothing = jnp.zeros((self._supplies.shape[0], 1), run.start.flow.dtype)
        start, status, nothing = widened((run.start, run.status, nothing), run)
        given = [x.reshape(len(self.hours), -1, x.shape[1]) for x in (run.load, run.settings)]
        x = Unknowns(start.squared, start.flow)
        base = Stored(start.mass, start.flow, nothing)
        progress = Progress(x, jax.lax.stop_gradient(x), start.mode, base, status == Status.OK)
        before, first = [each[0] for each in given], None
        if not settles:
            status, first = self._read(progress, (x.squared, x.squared), status, *before)
            given = [each[1:] for each in given]
        timing = Timing(*(jnp.asarray(each, x.flow.dtype) for each in self._timing(settles)))
        carry = progress, status, self._spread(*before), progress.snapshot()
        (progress, *_, initial), rows = jax.lax.scan(
            partial(self._interval, run), carry, (timing, given)
        )
        if first is not None:
            rows = {key: jnp.concatenate([first[key][None], rows[key]]) for key in rows}
        rows = {key: each.reshape(-1, status.shape[1]) for key, each in rows.items()}
        return rows, initial, progress.snapshot()

    def link_settings(self, settings: Array) -> tuple[Array, Array]:
        return self._setting @ settings, self._flow_setting @ settings

    def _spread(self, load: Array, settings: Array) -> tuple[Array, ...]:
        return self.readings.to_points @ load, *self.link_settings(settings)

    def _timing(self, settles: bool) -> Timing:
        step = np.diff(self.hours)[:, None] * _HOUR / self.steps * np.ones(2 * self.steps)
        share = (np.arange(self.steps)[:, None] + [_GAMMA, 1]).ravel() / self.steps
        taken = (step * np.tile([_GAMMA, 1 - _GAMMA], self.steps)).ravel()
        # After a very short step, the last change says little about a long one.
        ahead = np.minimum(taken / np.append(np.inf, taken[:-1]), 3).reshape(step.shape)
        lead = np.tile([1 / _GAMMA - 2, 0], self.steps)
        timing = np.broadcast_arrays(_GAMMA * step, share, ahead, lead)
        return Timing(*(np.pad(each, ((int(settles), 0), (0, 0))) for each in timing))

    def _interval(self, run: Run, carry: Any, inputs: Any) -> Any:
        (progress, status, before, initial), (timing, given) = carry, inputs
        after = self._spread(*given)

        def stage(carry: Any, timing: Timing) -> Any:
            progress, lowest, highest = carry
            progress = self._stage(run, progress, timing, before, after)
            ends_step, squared = timing.lead == 0, progress.x.squared
            lowest = jnp.where(ends_step & (squared < lowest), squared, lowest)
            highest = jnp.where(ends_step & (squared > highest), squared, highest)
            return (progress, lowest, highest), None

        unbounded = jnp.full_like(progress.x.squared, jnp.inf)
        (progress, *extremes), _ = jax.lax.scan(stage, (progress, unbounded, -unbounded), timing)
        status, row = jax.checkpoint(self._read, prevent_cse=False)(
            progress, extremes, status, *given
        )
        initial = jax.tree.map(
            partial(jnp.where, timing.span[0] == 0), progress.snapshot(), initial
        )
        return (progress, status, after, initial), row

    def _stage(self, run: Run, at: Progress, timing: Timing, before: Any, after: Any) -> Progress:
        equations, moves = self.equations, timing.span > 0
        rate = jnp.where(moves, 1 / jnp.where(moves, timing.span, 1), 0)

        def stage_from(base: Stored, before: Any, after: Any, terms: Terms) -> Stage:
            pairs = zip(before, after, strict=True)
            now = (new + (timing.share - 1) * (new - old) for old, new in pairs)
            return Stage._make([rate, base.mass, base.flow, *now, terms])

        def advanced(x: Unknowns, mode: Array, base: Stored, *given: Any) -> Any:
            stage = stage_from(base, *given)
            x = newton.as_solution(equations, stage, x, mode)
            gained = -timing.span * (equations.outflow @ x.flow + stage.load)
            stored = Stored(
                jnp.where(moves, base.mass + gained, equations.mass(x.squared)),
                x.flow,
                base.supplied + timing.span * (self._supplies @ x.flow),
            )
            return x, jax.tree.map(lambda new, old: new + timing.lead * (new - old), stored, base)

        given, last = (at.base, before, after, run.terms), jax.lax.stop_gradient(at.x)
        guess = jax.tree.map(lambda new, old: new + timing.ahead * (new - old), last, at.earlier)
        x, mode, alive = newton.solve(
            equations, stage_from(*given), guess, at.mode, at.alive, self._tolerance, run.throughput
        )
        # A sample without a solution stays where it was, so that it cannot poison a gradient.
        x = jax.tree.map(lambda new, old: jnp.where(alive, new, old), x, last)
        mode = jnp.where(alive, mode, jax.lax.stop_gradient(at.mode))
        # Reverse mode keeps only the solution, and works the matrix out again.
        x, base = jax.checkpoint(advanced, prevent_cse=False)(x, mode, *given)
        return Progress(x, last, mode, base, alive)

    def _read(
        self, at: Progress, extremes: Any, status: Array, load: Array, settings: Array
    ) -> tuple[Array, dict[str, Array]]:
        emptied = (extremes[0] < 0).any(axis=0, keepdims=True)
        outcome = jnp.where(emptied, Status.NEGATIVE_PRESSURE, Status.OK)
        outcome = jnp.where(at.alive, outcome, Status.NOT_CONVERGED)
        status = jnp.maximum(status, outcome).astype(status.dtype)
        now = Instant._make([*at.x, at.mode, at.base.mass, at.base.supplied, *extremes, status])
        return status, self.readings(now, load, settings)
