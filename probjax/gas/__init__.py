"""Stationary, isothermal gas flow on trees and meshed networks."""

from probjax.gas.elements import Arc, Loss, Node
from probjax.gas.network import Network, Operation
from probjax.gas.properties import Gas
from probjax.gas.stationary.quadratic import quadratic_pressures
from probjax.gas.stationary.simulator import Simulator
from probjax.gas.stationary.state import State, Status

__all__ = [
    "Arc",
    "Gas",
    "Loss",
    "Network",
    "Node",
    "Operation",
    "Simulator",
    "State",
    "Status",
    "quadratic_pressures",
]
