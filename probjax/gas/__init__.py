"""Stationary, isothermal gas flow on trees and meshed networks."""

from probjax.gas.network import Arc, Gas, Loss, Network, Node, Operation

__all__ = ["Arc", "Gas", "Loss", "Network", "Node", "Operation"]
