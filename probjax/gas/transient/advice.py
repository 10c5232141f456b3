"""What a user should know about a run, in words."""

import numpy as np

from probjax.errors import listed
from probjax.gas.compressibility import law_warnings
from probjax.gas.state import Status
from probjax.gas.stationary.simulator import Simulator
from probjax.gas.transient.grid import Grid, has_volume
from probjax.gas.transient.trajectory import Trajectory

_FAILURES = {
    Status.NEGATIVE_PRESSURE: (
        "A pipe runs empty",
        "Raise a pressure or a ratio earlier, or lower the load.",
    ),
    Status.NOT_CONVERGED: (
        "There is no state",
        "Look for parallel stations whose settings part, and for a load that stores no gas and "
        "lies behind a shut valve or a flow control.",
    ),
    Status.CONTRADICTORY: (
        "Settings that are tied without friction disagree",
        "Give parallel stations the same setting.",
    ),
    Status.INVALID_INPUT: (
        "A value is not finite or out of range, so there is no state",
        "Pressures, ratios and resistances must be positive, and a start must not be a failed run.",
    ),
    Status.BLOCKED: (
        "The loads need gas to pass a shut valve or to exceed a flow control",
        "A run starts from a stationary state, so give the gas another way.",
    ),
}


def run_warnings(simulator: Simulator, grid: Grid, hours: np.ndarray, run: Trajectory) -> list[str]:
    network, status = simulator.network, np.reshape(run.status, (-1, len(hours)))

    def when(cases: np.ndarray) -> str:
        often = f" in {cases.any(axis=1).sum()} of {len(cases)} samples," * (len(cases) > 1)
        return f"{often} first at hour {hours[cases.any(axis=0).argmax()]:.4g}"

    messages = [
        f"{what}{when(status == failure)}. {remedy}"
        for failure, (what, remedy) in _FAILURES.items()
        if (status == failure).any()
    ]
    columns = (
        np.moveaxis(np.reshape(each, (*status.shape, len(simulator.stations))), -1, 0)
        for each in (run.ratio, run.backwards, run.running)
    )
    for name, ratio, backwards, running in zip(simulator.stations, *columns, strict=True):
        is_compressor = name in simulator.compressors
        kind, sign = ("Compressor", -1) if is_compressor else ("Control valve", 1)
        wrong = (status == Status.OK) & running & (sign * (ratio - 1) > 1e-6)
        if backwards.any():
            messages.append(f"{kind} {name!r} runs backwards{when(backwards)}.")
        if wrong.any():
            verb = "lowers" if is_compressor else "raises"
            messages.append(f"{kind} {name!r} {verb} the pressure{when(wrong)}.")
    pipes = (network.arcs[at] for at in network.arc_index(simulator.pipes))
    if hollow := [arc.name for arc in pipes if arc.length != 0 and not has_volume(arc)]:
        messages.append(
            f"Without a length and a diameter, {listed(hollow)} cannot store gas. Give both."
        )
    return messages + law_warnings(network.gas, grid.operation.compressibility, run.pressure)
