"""The forecast day, as the state of a result."""

import warnings

import jax
import numpy as np

from probjax.gas import Status
from probjax.gas.compressors import Machines
from probjax.gas.transient import Trajectory, Transient
from probjax.gas.velocity import velocity_warnings
from probjax.studies.gas.day.course import in_rows
from probjax.studies.physics import by_name
from probjax.studies.results.records import NominalState

_UNITS = {"pressure": "bar", "flow": "kg/s", "end_flow": "kg/s", "supply": "kg/s", "power": "MW"}


def forecast_state(
    transient: Transient,
    machines: Machines | None,
    run: Trajectory,
    load: jax.Array,
    rows: np.ndarray,
) -> NominalState:
    """Only some `rows` of the run are reported, but it warns of all."""
    simulator, state = transient.stationary, in_rows(run, load).state
    network, messages = simulator.network, transient.warnings(run)
    of_instants = velocity_warnings(simulator, state)
    pipes = [at for at, arc in enumerate(network.arcs) if arc.kind == "pipe"]
    values = {
        "pressure": by_name(network.node_names, run.pressure[rows].T),
        "flow": by_name(network.arc_names, run.flow[rows].T),
        "end_flow": by_name([network.arc_names[at] for at in pipes], run.end_flow[rows].T[pipes]),
        "supply": by_name(simulator.pressure_nodes, run.supply[rows].T),
        "power": by_name(simulator.compressors, run.power[rows].T),
    }
    units = _UNITS | {"line_pack": "t"}
    if machines is not None:
        running = jax.device_get(jax.jit(machines)(state))
        of_instants += machines.warnings(running)
        values["speed"] = by_name(machines.names, running.speed[rows].T)
        values["fuel"] = by_name(machines.names, running.fuel[rows].T)
        units |= {"speed": "1/min", "fuel": "kW"}
    messages += [message.replace(" samples", " steps") for message in of_instants]
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=2)
    return NominalState(
        values,
        units,
        hours=tuple(transient.hours[rows].tolist()),
        status=Status(int(run.status[-1])).name.lower(),
        mapped=("pressure",),
        totals={"line_pack": run.line_pack[rows].tolist()},
    )
