"""The sources of a water study: the file's, the reservoirs, and the boosters."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from probjax.formats.names import Names
from probjax.studies.question import Decision, Objective
from probjax.studies.reading.section import Section
from probjax.studies.reading.settings import optimize_table, read_variables
from probjax.studies.results.records import Variable
from probjax.water import Network, Source


class Dosing:
    """Reads `[water.booster]` and the variables of `[optimize]`.

    Attributes:
        supplies: The sources that may be uncertain: reservoirs, and those of the file.
        sources: The supplies, then the fixed boosters, then one booster for each variable.
    """

    def __init__(self, study: Section, water: Section, network: Network) -> None:
        names = Names("node", network.node_names)
        fixed = water.numbers("booster", names, least=0)
        self._goal = optimize_table(study).choice("objective", ("sum", "mass"), "sum")
        self.variables: list[Variable] = []
        varied: list[Source] = []
        for variable, row in read_variables(study, ("booster",), ("hourly",)):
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
        self.supplies = _supplies(network)
        self._fixed = [Source(node, strength=dose) for node, dose in fixed.items()]
        self.sources = (*self.supplies, *self._fixed, *varied)

    def doses(self, x: Decision) -> Array:
        """The strengths of all boosters."""
        return jnp.append(np.array([source.strength for source in self._fixed]), x)

    def strength(self, x: Decision) -> Array:
        """The strengths of all sources."""
        return jnp.append(np.array([source.strength for source in self.supplies]), self.doses(x))

    def objective(self, dosed_mass: Float[np.ndarray, " sources"]) -> Objective:
        """An hourly dose counts by its daily mean, so that it compares with a constant one."""
        first = len(self.sources) - len(self.variables)
        weights = np.array([variable.weight for variable in self.variables])
        weighted = "" if (weights == 1).all() else "weighted "
        if self._goal == "mass":
            costs, name, unit = weights * dosed_mass[first:], "dosed mass", "kg"
        else:
            nodes = [source.node for source in self.sources[first:]]
            costs, name, unit = weights / [nodes.count(n) for n in nodes], "total dose", "mg/L"
        return Objective(lambda x: jnp.sum(costs * x), weighted + name, unit)


def _supplies(network: Network) -> list[Source]:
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
