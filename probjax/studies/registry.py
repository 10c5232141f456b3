"""The physics that a study can have."""

from probjax.errors import InputError
from probjax.studies.gas.physics import GasPhysics
from probjax.studies.physics import Physics
from probjax.studies.results.layout import Layout
from probjax.studies.water.physics import WaterPhysics

PHYSICS: tuple[type[Physics], ...] = (GasPhysics, WaterPhysics)


def layout_of(network: object) -> Layout:
    for physics in PHYSICS:
        if isinstance(network, physics.network_type):
            return physics.layout(network)
    raise InputError(
        f"A {type(network).__name__} cannot be drawn. Give a network, or a study's result."
    )
