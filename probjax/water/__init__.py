"""Transport of a dissolved substance through water networks, by characteristics."""

from probjax.water.elements import Kinetics, Link, Node, Source
from probjax.water.network import Hydraulics, Network
from probjax.water.response import Response
from probjax.water.simulator import Simulator
from probjax.water.transport import Transport

__all__ = [
    "Hydraulics",
    "Kinetics",
    "Link",
    "Network",
    "Node",
    "Response",
    "Simulator",
    "Source",
    "Transport",
]
