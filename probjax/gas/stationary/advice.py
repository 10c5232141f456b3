"""What a user should know about a state, in words."""

import numpy as np

from probjax.errors import listed
from probjax.gas import laws
from probjax.gas.compressibility import law_warnings
from probjax.gas.state import Mode, State, Status
from probjax.gas.stationary.solver import Solver

_FAILURES = {
    Status.NEGATIVE_PRESSURE: "the network cannot carry the load: a squared pressure is negative. "
    "Raise a pressure or a ratio, or lower the load",
    Status.NOT_CONVERGED: "the solver did not converge. Look for a compressor that drives gas "
    "round a loop with hardly any friction, or for loads far beyond the network's capacity",
    Status.CONTRADICTORY: "settings that are tied without friction disagree. Give parallel "
    "stations the same setting",
    Status.INVALID_INPUT: "a value is not finite or out of range. Pressures, ratios and "
    "resistances must be positive, and a roughness between zero and the diameter",
    Status.BLOCKED: "the loads need gas to pass a regulator or a non-return valve backwards, or "
    "more of it than a flow control allows. Give the gas another way",
}


def state_warnings(solver: Solver, state: State, roughness: np.ndarray) -> list[str]:
    status = np.asarray(state.status).reshape(-1)
    failures = [
        f"No state{_often(status == failure)}: {cause}."
        for failure, cause in _FAILURES.items()
        if (status == failure).any()
    ]
    return [
        *failures,
        *_of_stations(solver, state, status),
        *_of_bypasses(solver, state, status),
        *_of_smooth_pipes(solver, roughness),
        *law_warnings(solver.network.gas, solver.operation.compressibility, state.pressure),
    ]


def _often(cases: np.ndarray) -> str:
    return f" in {cases.sum()} of {len(cases)} samples" if len(cases) > 1 else ""


def _of_stations(solver: Solver, state: State, status: np.ndarray) -> list[str]:
    names, compressors, messages = solver.stations.names, solver.stations.compressors, []
    columns = (
        np.reshape(each, (len(status), len(names))).T
        for each in (state.ratio, state.backwards, state.running)
    )
    for name, ratio, backwards, running in zip(names, *columns, strict=True):
        kind, sign = ("Compressor", -1) if name in compressors else ("Control valve", 1)
        wrong = (status == Status.OK) & running & (sign * (ratio - 1) > 1e-6)
        if backwards.any():
            messages.append(f"{kind} {name!r} runs backwards{_often(backwards)}.")
        if wrong.any():
            verb = "lowers" if name in compressors else "raises"
            messages.append(f"{kind} {name!r} {verb} the pressure{_often(wrong)}.")
    return messages


def _of_bypasses(solver: Solver, state: State, status: np.ndarray) -> list[str]:
    network, names = solver.network, solver.switches.names
    bypassed = np.reshape(state.mode, (len(status), len(names))).T == Mode.OPEN
    kinds = [network.arcs[index].kind for index in network.arc_index(names)]
    return [
        f"{kind.capitalize()} {name!r} is bypassed by reverse flow{_often(cases)}."
        for name, kind, cases in zip(names, kinds, bypassed, strict=True)
        if kind in ("compressor", "pump") and cases.any()
    ]


def _of_smooth_pipes(solver: Solver, roughness: np.ndarray) -> list[str]:
    walls = solver.layout.pipes.constants["wall"]
    smooth = np.flatnonzero((walls > 0) & (roughness < laws.SMOOTHEST))
    if not len(smooth) or "nikuradse" not in solver.operation.friction:
        return []
    return [
        f"Nikuradse's law is for rough pipes, but {listed(solver.pipes[k] for k in smooth)} "
        f'are smooth; {laws.SMOOTHEST:g} m was used. Choose the friction "colebrook".'
    ]
