"""Stationary, isothermal gas flow on trees and meshed networks."""

from probjax.gas.atmosphere import air_pressure
from probjax.gas.compressors import Machines
from probjax.gas.elements import Arc, Loss, Node
from probjax.gas.network import Network, Operation
from probjax.gas.properties import Gas
from probjax.gas.state import Mode, State, Status
from probjax.gas.stationary.quadratic import quadratic_pressures
from probjax.gas.stationary.simulator import Simulator
from probjax.gas.transient import Snapshot, Trajectory, Transient

__all__ = [
    "Arc",
    "Gas",
    "Loss",
    "Machines",
    "Mode",
    "Network",
    "Node",
    "Operation",
    "Simulator",
    "Snapshot",
    "State",
    "Status",
    "Trajectory",
    "Transient",
    "air_pressure",
    "quadratic_pressures",
]
