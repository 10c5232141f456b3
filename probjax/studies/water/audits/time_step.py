"""Limits at the report times miss what passes between them, and a long step smears fronts."""

from dataclasses import replace
from typing import TYPE_CHECKING

from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.audit import Audit

if TYPE_CHECKING:
    from probjax.studies.water.physics import WaterPhysics


def audit(physics: "WaterPhysics", settings: RunSettings) -> Audit:
    course = physics.course
    finer = replace(course, step=course.step / 2, at_all_times=True)
    remedy = f"To use that step, set step_seconds = {max(finer.step, 1):g} in [water]."
    if not course.at_all_times:
        remedy = "To keep the limits between the reports too, set at_all_times = true in [limits]."
    assumption = f"at all times and in steps of {finer.step:g} s"
    return physics.recount("time_step", assumption, remedy, lambda: finer, settings)
