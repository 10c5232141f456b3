"""A study in time in plain sentences, for a reader of its report."""

import math
from typing import TYPE_CHECKING

from probjax.studies.gas import description

if TYPE_CHECKING:
    from probjax.studies.gas.day.physics import DayPhysics


def describe(physics: "DayPhysics") -> dict[str, str]:
    """What a stationary study would say, with all that time changes."""
    said, time = description.describe(physics), physics.study.table("gas", None).table("time", None)
    start = "a saved state" if "start" in time else "the stationary state of hour 0"
    said["Model"] = said["Model"].replace("Stationary flow", "Flow in time") + (
        f" The run lasts {physics.end:g} hours from {start}, in steps of up to {physics.step:g} s "
        f"and cells of up to {physics.cell_length:,g} m."
    )
    said["Uncertainty"] = _uncertainty(physics, said["Uncertainty"])
    counted = said["Limits counted"].replace("All at once", "All at once and after every step")
    ending = " The forecast day keeps its line pack." * physics.costs.keeps_line_pack
    said["Limits counted"] = counted + ending
    later = "what follows the end of the run"
    said["Not counted"] = said["Not counted"].replace("changes through the day", later)
    said["Not counted"] += " The schedule is fixed at hour 0, and does not answer the loads."
    return said


def _uncertainty(physics: "DayPhysics", stationary: str) -> str:
    demand = physics.demand
    if demand.distribution is None:
        return stationary
    memory = -1 / math.log(demand.persistence) if demand.persistence else 0
    growth = f"grow from none at hour 0, with a correlation time of {memory:.3g} hours."
    if demand.recorded is None:
        return f"{stationary} These errors follow the profile, and {growth}"
    return (
        f"The errors of the forecast at {len(demand.nodes):,} nodes are like those of "
        f"{len(demand.recorded.rows):,} recorded runs. They {growth}"
    )
