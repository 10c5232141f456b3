"""Study files: a network, its uncertainty and its limits in; a verified decision out."""

from probjax.studies.results.result import Result, Simulation, read_result
from probjax.studies.study import Study

__all__ = ["Result", "Simulation", "Study", "read_result"]
