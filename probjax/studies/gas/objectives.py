"""What a gas study can minimise or maximise."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.studies.gas.settings import UNITS
from probjax.studies.question import Decision, Objective
from probjax.studies.reading.section import Section
from probjax.studies.results.records import Variable

# The objectives that weigh one kind of variable: the kind, the name, and whether more is better.
_BY_KIND = {
    "entry_pressure": ("pressure", "entry pressure", False),
    "extra_load": ("extra_load", "extra load", True),
}
# Those that follow from the state: the name, the unit, and what it takes to have one.
_OF_STATE = {
    "power": ("compressor power", "MW", "No compressor runs. Add a ratio as a variable."),
    "fuel": (
        "compressor fuel",
        "MW",
        "Fuel needs machines that run. Give `stations` in [gas], and a ratio as a variable.",
    ),
}


def read_objective(
    table: Section, variables: Sequence[Variable], costs: Mapping[str, Callable[[Decision], Array]]
) -> Objective | None:
    """`costs` has a function for each objective of the state that this study can have."""
    choice = table.choice("objective", ("sum", *_OF_STATE, *_BY_KIND), "sum")
    if choice == "sum":
        if any(each.kind == "extra_load" and each.weight > 0 for each in variables):
            message = 'The extra load is minimised. For the most, set objective = "extra_load".'
            warnings.warn(message, stacklevel=2)
        return None
    kind, name, maximize = _BY_KIND.get(choice) or (None, _OF_STATE[choice][0], False)
    for variable in variables:
        if variable.kind != kind and variable.weight != 1:
            raise table.error(
                "objective", f"The {name} has no use for the weight of {variable.name}. Remove it."
            )
    if kind is None:
        _, unit, lacking = _OF_STATE[choice]
        if choice not in costs:
            raise table.error("objective", lacking)
        return Objective(costs[choice], name, unit)
    weights = np.array([each.weight * (each.kind == kind) for each in variables])
    if not weights.any():
        raise table.error("objective", f'The {name} needs a variable named "{kind}.NODE". Add one.')
    return Objective(lambda x: jnp.sum(weights * x), name, UNITS[kind], maximize)
