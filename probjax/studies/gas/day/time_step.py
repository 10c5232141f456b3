"""An optimiser fits a schedule to the grid, and may let a limit break between two steps."""

from typing import TYPE_CHECKING

from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.audit import Audit, Recount

if TYPE_CHECKING:
    from probjax.studies.gas.day.physics import DayPhysics


def audit(physics: "DayPhysics", settings: RunSettings) -> Audit:
    finer = {"step_seconds": physics.step / 2, "cell_length": physics.cell_length / 2}
    written = " and ".join(f"{key} = {value:g}" for key, value in finer.items())
    return Recount(
        "time_step",
        "with half the step and half the cell length",
        f"To use that grid, set {written} in [gas.time].",
        lambda: physics.with_time(finer).question(settings),
    )
