"""The limits that the files give for stations, pipes, entries and flows."""

from typing import TYPE_CHECKING

from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.audit import Audit, Recount

if TYPE_CHECKING:
    from probjax.studies.gas.physics import GasPhysics


def audit(physics: "GasPhysics", settings: RunSettings) -> Audit | None:
    if physics.study.table("limits", None).flag("equipment", True):
        return None
    stricter = physics.changed({"limits": {"equipment": True}})
    if stricter.limits.count == physics.limits.count:
        return None
    return Recount(
        "equipment",
        "with the equipment's limits",
        "To count them, set equipment = true in [limits].",
        lambda: stricter.question(settings),
    )
