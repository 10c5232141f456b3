"""A constant compressibility is right at one pressure at most."""

from typing import TYPE_CHECKING

from probjax.gas.compressibility import suitable_law
from probjax.studies.reading.settings import RunSettings
from probjax.studies.running.audit import Audit, Recount

if TYPE_CHECKING:
    from probjax.studies.gas.physics import GasPhysics


def audit(physics: "GasPhysics", settings: RunSettings) -> Audit | None:
    network, law = physics.network, suitable_law(physics.network.gas)
    # A pipe with a given resistance does not know what gas it carries, unless it climbs.
    has_effect = (
        physics.sampled.pipes_with_geometry
        or len({node.height for node in network.nodes}) > 1
        or any(
            loss and loss.drag
            for a in network.arcs
            for loss in (a.loss, a.inlet_loss, a.outlet_loss)
        )
    )
    if not (isinstance(physics.operated.compressibility, int | float) and law and has_effect):
        return None
    return Recount(
        "real_gas",
        "with a compressibility that follows the pressure",
        f'To use such a law, set compressibility = "{law}" in [gas].',
        lambda: physics.changed({"gas": {"compressibility": law}}).question(settings),
    )
