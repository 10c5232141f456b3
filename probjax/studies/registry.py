"""The physics that a study can have."""

from probjax.errors import InputError
from probjax.studies.gas.day.physics import DayPhysics
from probjax.studies.gas.physics import GasPhysics
from probjax.studies.physics import Physics
from probjax.studies.reading.section import Section
from probjax.studies.results.layout import Layout
from probjax.studies.water.physics import WaterPhysics

PHYSICS: tuple[type[Physics], ...] = (GasPhysics, WaterPhysics)


def variant(physics: type[Physics], study: Section) -> type[Physics]:
    """`[gas.time]` makes a gas study one in time."""
    in_time = physics is GasPhysics and "time" in study.table("gas", None)
    return DayPhysics if in_time else physics


def layout_of(network: object) -> Layout:
    for physics in PHYSICS:
        if isinstance(network, physics.network_type):
            return physics.layout(network)
    raise InputError(
        f"A {type(network).__name__} cannot be drawn. Give a network, or a study's result."
    )
