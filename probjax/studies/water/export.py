"""A decision as an EPANET file: the study's network, with its overrides and its boosters."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from probjax.formats.epanet_writing import write_epanet
from probjax.water import Source

if TYPE_CHECKING:
    from probjax.studies.water.physics import WaterPhysics


def write(physics: "WaterPhysics", x: np.ndarray, path: Path) -> None:
    dosing = physics.dosing
    boosters = list(dosing.fixed)
    for node in dict.fromkeys(source.node for source in dosing.varied):
        doses = sum(
            dose * np.array(source.pattern)
            for dose, source in zip(np.maximum(x, 0), dosing.varied, strict=True)
            if source.node == node
        )
        boosters.append(Source(node, pattern=tuple(np.ravel(doses).tolist())))
    hours = None if math.isclose(physics.course.end, physics.file.hours) else physics.course.end
    write_epanet(
        physics.path, path, boosters, hours=hours, encoding=physics.encoding, **physics.overrides
    )
