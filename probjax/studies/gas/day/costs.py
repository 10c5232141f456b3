"""What the forecast day costs, and what it must leave to the next."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.gas.transient import Trajectory
from probjax.optimize.constraints import Constraint
from probjax.studies.gas import machines
from probjax.studies.gas.day.course import in_rows
from probjax.studies.gas.objectives import read_objective
from probjax.studies.gas.quantities import Operating
from probjax.studies.question import Decision, Objective
from probjax.studies.reading.section import Section
from probjax.studies.running.optimum import weighted_sum

if TYPE_CHECKING:
    from probjax.studies.gas.day.physics import DayPhysics

_NOTICEABLE_LOSS = 1e-3  # As a share of the line pack.
_ALLOWED = (
    "which a later day must make up. To forbid that, set keep_line_pack = true in [optimize]."
)
_FORBIDDEN = (
    "which keep_line_pack forbids. Only a setting that changes over the day, with every_hours, "
    "can fill the pipes again."
)


class Costs:
    """Every objective is a mean over the run, at the forecast loads."""

    def __init__(
        self, table: Section, physics: "DayPhysics", day: Callable[[Decision], Any]
    ) -> None:
        self._day, self._schedule, hours = day, physics.schedule, physics.forecast.hours
        # A station's flow jumps at each kink of its schedule, so means are taken between them.
        self._middles, self._weights = hours[1::2], np.diff(hours[::2]) / hours[-1]
        self._decided = decided = physics.operated.variables
        rates: dict[str, Callable[[Operating], Array]] = {}
        if physics.simulator.compressors:
            rates["power"] = lambda now: now.state.power.sum()
            if physics.machines is not None:
                rates["fuel"] = partial(machines.fuel, physics.machines, physics.simulator)
        of_state = {name: partial(self._mean, rate) for name, rate in rates.items()}
        found = read_objective(table, decided, of_state) or weighted_sum(decided)
        function = found.function
        if function not in of_state.values():
            function = partial(self._of_mean_settings, function)
        self.objective = Objective(function, f"mean {found.name}", found.unit, found.maximize)
        self.keeps_line_pack = table.flag("keep_line_pack")
        self.constraints = [Constraint(self._gained, lower=0.0)] * self.keeps_line_pack

    def warn_of_spent_gas(self, run: Trajectory) -> None:
        first, last = run.line_pack[0], run.line_pack[-1]
        if self._decided and last < (1 - _NOTICEABLE_LOSS) * first:
            loss = f"The forecast day ends with {first - last:,.4g} t less gas in the pipes"
            why = _FORBIDDEN if self.keeps_line_pack else _ALLOWED
            warnings.warn(f"{loss} than it began with, {why}", stacklevel=2)

    def _mean(self, rate: Callable[[Operating], Array], x: Decision) -> Array:
        middles = jax.tree.map(lambda rows: rows[1::2], in_rows(*self._day(x)))
        return jnp.sum(self._weights * jax.vmap(rate)(middles))

    def _of_mean_settings(self, function: Callable[[Decision], Array], x: Decision) -> Array:
        settings = self._schedule.wholes(x, self._middles)[:, : len(self._decided)]
        return function(self._weights @ settings)

    def _gained(self, x: Decision) -> Array:
        """As a share of the line pack."""
        line_pack = self._day(x)[0].line_pack
        return line_pack[-1] / line_pack[0] - 1
