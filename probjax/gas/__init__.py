"""Stationary, isothermal gas flow on trees and meshed networks."""

from probjax.gas.elements import Arc, Gas, Loss, Node
from probjax.gas.network import Network, Operation
from probjax.gas.quadratic import quadratic_pressures
from probjax.gas.simulator import Simulator
from probjax.gas.state import State, Status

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
