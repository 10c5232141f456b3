"""Files in, networks out."""

from probjax.formats.gaslib import read_gaslib

__all__ = ["read_gaslib"]
