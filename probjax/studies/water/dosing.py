"""The sources of a water study: the file's, the reservoirs, and the boosters."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.formats.names import Names
from probjax.studies.question import Decision, Objective
from probjax.studies.reading.section import Section
from probjax.studies.reading.settings import optimize_table, read_variables
from probjax.studies.results.records import Variable
from probjax.water import Network, Source
from probjax.water.cells import HOUR, Cells

# A change of an hourly dose may come this many time steps early or late. Then a gap between two
# fronts is three steps wide, and smearing cannot close it; wider would cost chlorine.
_LEEWAY_STEPS = 1.5


class Columns(NamedTuple):
    """The boosters that a response has a column for, and the variables that each may follow.

    The column for the minutes round a change of dose may follow the hour before or the one after.
    """

    sources: tuple[Source, ...]
    before: np.ndarray
    after: np.ndarray

    def followed(self, x: np.ndarray, inwards: int) -> np.ndarray:
        """The worse variable for each column: `inwards` is 1 for a lower limit, or else −1."""
        return np.where(
            inwards * x[self.before] <= inwards * x[self.after], self.before, self.after
        )


class Dosing:
    """Reads `[water.booster]` and the variables of `[optimize]`.

    Attributes:
        supplies: The sources that may be uncertain: reservoirs, and those of the file.
        fixed: The boosters that are no variables.
        varied: A booster for each variable.
        sources: All three, in that order.
    """

    def __init__(self, study: Section, water: Section, network: Network) -> None:
        names = Names("node", network.node_names)
        fixed = water.numbers("booster", names, least=0, unit="mg/L")
        self._goal = optimize_table(study).choice("objective", ("sum", "mass"), "sum")
        self.variables: list[Variable] = []
        varied: list[Source] = []
        for variable, row in read_variables(
            study, ("booster",), ("hourly",), unit_of=lambda *_: ("mg/L", 0.0)
        ):
            with row.about("name"):
                node = names.find(variable.target)
            if any(source.node == node for source in varied):
                raise row.error("name", f"The booster at {node!r} is listed twice. Keep one.")
            if variable.min < 0:
                raise row.error("min", "A booster cannot take anything away. Give 0 or more.")
            variable = replace(variable, name=f"booster.{node}", unit="mg/L")
            dose = fixed.pop(node, 0.0)
            if not row.flag("hourly"):
                self.variables.append(variable)
                varied.append(Source(node, strength=dose))
                continue
            for hour in range(min(24, math.ceil(network.hydraulics.hours[-1]))):
                self.variables.append(replace(variable, name=f"{variable.name}.h{hour:02}"))
                varied.append(Source(node, strength=dose, pattern=tuple(np.eye(24)[hour])))
        self.supplies = supplies_of(network)
        self.fixed = [Source(node, strength=dose) for node, dose in fixed.items()]
        self.varied = varied
        self.sources = (*self.supplies, *self.fixed, *varied)

    @property
    def nominal(self) -> np.ndarray:
        """The strengths of the supplies and the fixed boosters."""
        return np.array([source.strength for source in (*self.supplies, *self.fixed)])

    def strength(self, x: Decision) -> Array:
        """The strengths of all sources."""
        return jnp.append(self.nominal, x)

    def columns(self, step: float | None = None) -> Columns:
        """One for each variable or, given the time step, also one for each change of dose."""
        own = np.arange(len(self.varied))
        if step is None:
            return Columns(tuple(self.varied), own, own)
        slices = max(round(HOUR / (2 * _LEEWAY_STEPS * step)), 2)
        hour, part = np.divmod(np.arange(24 * slices), slices)
        timing: dict[str, Any] = {"pattern_step": 1 / slices, "pattern_start": 0.5 / slices}
        found = []
        for node in dict.fromkeys(source.node for source in self.varied):
            hours = [index for index in own if self.varied[index].node == node]
            if len(self.varied[hours[0]].pattern) == 1:
                found.append((self.varied[hours[0]], hours[0], hours[0]))
                continue
            for at, index in enumerate(hours):
                within = tuple((hour == at) & (part > 0))
                found.append((Source(node, pattern=within, **timing), index, index))
            padded = [hours[-1], *hours] if len(hours) == 24 else [hours[0], *hours, hours[-1]]
            for at, pair in enumerate(pairwise(padded)):
                change = tuple((hour == at) & (part == 0))
                found.append((Source(node, pattern=change, **timing), *pair))
        sources, before, after = zip(*found, strict=True)
        return Columns(sources, np.array(before), np.array(after))

    def dosed_mass(self, network: Network, first: float, last: float) -> np.ndarray:
        """The kg that 1 mg/L of each variable adds between two hours."""
        cells = Cells.of(network, np.append(np.arange(last), last), HOUR)
        seconds, hour = cells.length * (cells.middle > first * HOUR), cells.middle // HOUR
        return np.array(
            [
                np.take(source.pattern, hour.astype(int), mode="wrap")
                * cells.outflow[cells.period, network.node_index(source.node)]
                @ seconds
                / 1000
                for source in self.varied
            ]
        )

    def costs(self, dosed_mass: np.ndarray) -> np.ndarray:
        """An hourly dose counts by its daily mean, so that it compares with a constant one."""
        weights = np.array([variable.weight for variable in self.variables])
        if self._goal == "mass":
            return weights * dosed_mass
        nodes = [source.node for source in self.varied]
        return weights / [nodes.count(node) for node in nodes]

    def objective(self, costs: np.ndarray) -> Objective:
        weighted = "" if all(variable.weight == 1 for variable in self.variables) else "weighted "
        name, unit = ("dosed mass", "kg") if self._goal == "mass" else ("total dose", "mg/L")
        return Objective(lambda x: jnp.sum(costs * x), weighted + name, unit)


def supplies_of(network: Network) -> list[Source]:
    """Each reservoir's quality becomes a source, so that it can vary and a booster adds to it."""
    own = {source.node: source for source in network.sources}
    for node in network.nodes:
        source = own.get(node.name)
        if node.kind == "reservoir" and source is None and node.initial:
            own[node.name] = Source(node.name, "concentration", node.initial)
        elif node.kind == "reservoir" and source is not None and source.kind == "setpoint":
            # Here the maximum is known beforehand, so it does not stand in the way of linearity.
            pattern = np.maximum(source.pattern, node.initial / source.strength)
            own[node.name] = replace(source, kind="concentration", pattern=tuple(pattern))
    return list(own.values())
