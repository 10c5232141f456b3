"""Files in, networks out."""

from probjax.formats.epanet import read_epanet
from probjax.formats.gaslib import read_gaslib

__all__ = ["read_epanet", "read_gaslib"]
