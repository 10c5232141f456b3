"""Transport of a dissolved substance through water networks, by characteristics."""

from probjax.water.response import Response
from probjax.water.transport import Transport

__all__ = ["Response", "Transport"]
