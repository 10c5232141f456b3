"""Real compressors: their maps and drives, and what they do in a stationary state."""

from probjax.gas.compressors.drives import Drive
from probjax.gas.compressors.machines import Piston, Turbo
from probjax.gas.compressors.maps import machine_maps
from probjax.gas.compressors.running import Machines, MachineState
from probjax.gas.compressors.stations import Station, choose_configuration

__all__ = [
    "Drive",
    "MachineState",
    "Machines",
    "Piston",
    "Station",
    "Turbo",
    "choose_configuration",
    "machine_maps",
]
