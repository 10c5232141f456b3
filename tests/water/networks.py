"""Small networks of our own, and EPANET's answer for any input text."""

from pathlib import Path

import numpy as np

from probjax.formats.epanet_engine import opened
from probjax.formats.epanet_library import NodeValue

CASES = Path(__file__).with_name("cases")

# A pump fills a tank through a loop and rests when it is full, so that flows stop and reverse.
TOWN = """\
[JUNCTIONS]
works 10 0
north 12 6 day
east 11 4 day
south 9 5 day
stub 9 0
spring 14 -1.5
short 11 1 day
[RESERVOIRS]
river 12
[TANKS]
tower 45 3 0.5 6 9 0
[PIPES]
main works north 900 250 120
ne north east 600 150 110
ns south north 750 150 110
es east south 500 100 100
dead south stub 120 100 100
inlet spring east 200 80 100
riser tower south 300 200 120
bit east short 0.3 150 100
[PUMPS]
lift river works HEAD curve
[CURVES]
curve 30 42
[PATTERNS]
day 0.5 0.7 1.4 1.2 1.5 0.8
dose 1 0.5 1.5
[CONTROLS]
LINK lift CLOSED IF NODE tower ABOVE 5
LINK lift OPEN IF NODE tower BELOW 2
[QUALITY]
river 1.0
tower 0.4
north 0.6
east 0.3
[REACTIONS]
GLOBAL BULK -0.6
GLOBAL WALL -0.2
BULK es -1.5
TANK tower -0.3
[TIMES]
DURATION 24
PATTERN TIMESTEP 4:00
[OPTIONS]
UNITS LPS
QUALITY Chlorine mg/L
[COORDINATES]
works 1 2
[VERTICES]
main 1.5 2.5
"""


def town(*more):
    """The town, with further sections. Later lines override earlier ones."""
    return TOWN + "\n".join(more) + "\n"


def epanet_quality(text, step=5):
    """(full hours, nodes), from the engine's own quality solver with no merging of segments."""
    text += f"[TIMES]\nQUALITY TIMESTEP {step} SEC\n[OPTIONS]\nTOLERANCE 1e-6\n"
    rows = []
    with opened(text, "the test network") as project:
        project.openH(), project.initH(0), project.openQ(), project.initQ(0)
        while True:
            project.runH()
            if project.runQ() % 3600 == 0:
                rows.append(project.node_values(NodeValue.QUALITY))
            last = project.nextH() == 0
            project.nextQ()
            if last:
                break
        project.closeQ(), project.closeH()
    return np.array(rows)
