"""Files in, networks out."""

from probjax.formats.epanet import read_epanet
from probjax.formats.epanet_replay import replay_epanet
from probjax.formats.epanet_writing import write_epanet
from probjax.formats.gas_tables import read_gas_tables
from probjax.formats.gaslib import read_gaslib
from probjax.formats.gaslib_stations import read_gaslib_stations
from probjax.formats.history import read_history
from probjax.formats.pandapipes import read_pandapipes

__all__ = [
    "read_epanet",
    "read_gas_tables",
    "read_gaslib",
    "read_gaslib_stations",
    "read_history",
    "read_pandapipes",
    "replay_epanet",
    "write_epanet",
]
