"""A short run lives off its initial state, and may end before a plume has arrived."""

from dataclasses import replace
from typing import TYPE_CHECKING

from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.audit import Audit
from probjax.studies.water.course import Course
from probjax.studies.water.long_run import WEEK, last_timer

if TYPE_CHECKING:
    from probjax.studies.water.physics import WaterPhysics


def audit(physics: "WaterPhysics", settings: RunSettings) -> Audit:
    course = physics.course
    if physics.injection is not None:
        # An injection happens once, so there is no cycle to wait for.
        longer = replace(course, end=course.end + max(course.end, 24))
        assumption = f"with the run continued to hour {longer.end:g}"
        remedy = f"To follow the plume that far, set hours = {longer.end:g} in [water]."
        return physics.recount("horizon", assumption, remedy, lambda: longer, settings)

    def settled() -> Course:
        first, hours = physics.long_run.hours
        return course.settled(first + 24 * WEEK * course.is_settled, hours)

    assumption = "once the network has settled into its daily cycle"
    remedy = "To decide on that cycle, set settled = true in [water]."
    if course.is_settled:
        assumption = "a week later"
        remedy = "To cover several weeks, give hours in [water] in place of settled."
    elif (timer := last_timer(physics.file)) is not None:
        assumption += f", without the controls AT TIME that end at hour {timer:g}"
        remedy += " If those controls are meant to repeat, first write them AT CLOCKTIME."
    return physics.recount("horizon", assumption, remedy, settled, settings)
