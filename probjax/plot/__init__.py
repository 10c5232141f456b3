"""Pictures, with the extra `plot`. Each draws on the axis `ax`, or on a new one, and returns it."""

from probjax.plot.charts import chart
from probjax.plot.machines import machine_map
from probjax.plot.maps import network
from probjax.plot.optima import convergence, cost
from probjax.plot.page import report
from probjax.plot.samples import density, fan
from probjax.plot.times import risk_over_time, space_time

__all__ = [
    "chart",
    "convergence",
    "cost",
    "density",
    "fan",
    "machine_map",
    "network",
    "report",
    "risk_over_time",
    "space_time",
]
