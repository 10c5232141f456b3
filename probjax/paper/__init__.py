"""The cases and hand-derived derivatives of Schuster, Strauch, Gugat and Lang's paper.

*Probabilistic constrained optimization on flow networks*, doi:10.1007/s11081-021-09619-x.
"""

from probjax.paper.by_hand import check_derivatives, solve_kkt
from probjax.paper.cases import Case
from probjax.paper.gas_cases import example1, example2, gaslib11, inlet_pressure
from probjax.paper.water_cases import example3, water

__all__ = [
    "Case",
    "check_derivatives",
    "example1",
    "example2",
    "example3",
    "gaslib11",
    "inlet_pressure",
    "solve_kkt",
    "water",
]
