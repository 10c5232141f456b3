"""Refusing a run that would not fit in memory, before any of it is made."""

import os

from probjax.errors import InputError
from probjax.memory import check_fits
from probjax.water.cells import HOUR, WARM_UP_STRIDE

# A larger run is more often a slip than a wish, so it needs PROBJAX_MEMORY.
MAX_BYTES = 6e9
# Measured at the peak, while a simulator is built.
_BYTES_AN_UNKNOWN = 400
# The engine's rows, their array, and the copy that is checked.
_BYTES_A_FLOW = 40


def check_bytes(needed: float, what: str, remedy: str) -> None:
    if needed > MAX_BYTES and "PROBJAX_MEMORY" not in os.environ:
        raise InputError(
            f"{what} would take about {needed / 1e9:,.0f} GB, and the limit is "
            f"{MAX_BYTES / 1e9:.0f} GB. {remedy} Or set PROBJAX_MEMORY to the GB that it may take."
        )
    check_fits(needed, what, remedy)


def check_steps(nodes: int, hours: float, step: float, warm_up: float = 0.0) -> None:
    """`step` is the time step in seconds."""
    steps = (hours - warm_up + warm_up / WARM_UP_STRIDE) * HOUR / step
    needed = steps * nodes * _BYTES_AN_UNKNOWN
    check_bytes(
        needed,
        f"{nodes:,} nodes over {hours:g} hours in steps of {step:.3g} s",
        "Raise step_seconds, or shorten the run: memory is in proportion to the steps.",
    )


def check_flows(elements: int, hours: float, step: float) -> None:
    """`step` is the hydraulic time step in seconds."""
    check_bytes(
        hours * HOUR / step * elements * _BYTES_A_FLOW,
        f"The flows of {elements:,} nodes and links over {hours:g} hours",
        "Shorten the run.",
    )
