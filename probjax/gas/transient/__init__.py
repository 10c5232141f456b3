"""Isothermal gas flow in time."""

from probjax.gas.transient.simulator import Transient
from probjax.gas.transient.trajectory import Snapshot, Trajectory

__all__ = ["Snapshot", "Trajectory", "Transient"]
