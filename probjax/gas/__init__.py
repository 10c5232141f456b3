"""Stationary, isothermal gas flow on trees and meshed networks."""

from probjax.gas.network import Arc, Gas, Loss, Network, Node, Operation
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
