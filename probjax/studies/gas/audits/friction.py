"""Nikuradse's law is for fully turbulent flow, and too kind to smooth pipes and slow gas."""

from typing import TYPE_CHECKING

from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.audit import Audit, Recount

if TYPE_CHECKING:
    from probjax.studies.gas.physics import GasPhysics


def audit(physics: "GasPhysics", settings: RunSettings) -> Audit | None:
    if "nikuradse" not in physics.operated.friction or not physics.sampled.pipes_with_geometry:
        return None
    return Recount(
        "friction",
        "with Colebrook's friction",
        'To use that law, set friction = "colebrook" in [gas].',
        lambda: physics.changed({"gas": {"friction": "colebrook"}}).question(settings),
    )
