"""A station's machines, how they share its work, and which of them should run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probjax.errors import InputError, unknown
from probjax.gas.checks import check_numbers
from probjax.gas.compressors.machines import Duty, Machine, Piston, Point, Turbo
from probjax.gas.properties import Gas
from probjax.gas.state import State, Status
from probjax.gas.stationary.simulator import Simulator
from probjax.gas.velocity import compressibility, specific_volume

Stages = tuple[tuple[Machine, ...], ...]

# Up to this ratio a station is idle. It forgives rounding, and gives an optimiser next to nothing.
IDLE = 1 + 1e-6


@dataclass(frozen=True)
class Station:
    """The machines behind one compressor arc.

    Attributes:
        configurations: By name, the stages in series; each holds machines in parallel.
        ambient_temperature: K. A gas turbine has less power in warm air.
    """

    configurations: Mapping[str, Stages]
    ambient_temperature: float = 288.15

    def __post_init__(self) -> None:
        check_numbers(self, "A station", positive=["ambient_temperature"])
        if not 200 < self.ambient_temperature < 340:
            raise InputError(
                f"The ambient temperature is {self.ambient_temperature:g} K. Give it in kelvin."
            )
        stages = {name: tuple(map(tuple, each)) for name, each in self.configurations.items()}
        if not stages or not all(each and all(each) for each in stages.values()):
            raise InputError("A station needs a configuration, with a machine in every stage.")
        for name, each in stages.items():
            names = [machine.name for machine in in_order(each)]
            if len(set(names)) < len(names):
                raise InputError(f"Configuration {name!r} uses a machine twice. Keep one.")
        object.__setattr__(self, "configurations", stages)


def in_order(stages: Stages) -> list[Machine]:
    return [machine for stage in stages for machine in stage]


class Task(NamedTuple):
    """What is asked of stations: kg/s, bar behind the inlet's loss, and the ratio."""

    flow: Array
    inlet: Array
    ratio: Array


def tasks(simulator: Simulator, state: State, names: Sequence[str]) -> Task:
    network = simulator.network
    rows = network.arc_index(names)
    arcs = [network.arcs[row] for row in rows]
    flow = state.flow[..., rows]
    inlet = state.signed_pressure[..., network.node_index([arc.start for arc in arcs])]
    drag, fixed = np.zeros((2, len(arcs)))
    for column, arc in enumerate(arcs):
        if (loss := arc.inlet_loss) and not simulator.ignore_resistors:
            drag[column] = loss.drag and loss.drag * 8e-5 / (math.pi**2 * (loss.diameter or 0) ** 4)
            fixed[column] = loss.pressure
    if drag.any() or fixed.any():
        drag, fixed = (
            jnp.broadcast_to(jnp.asarray(x, flow.dtype), flow.shape) for x in (drag, fixed)
        )
        inlet -= fixed + drag * flow**2 * specific_volume(simulator, inlet)
    columns = np.array([simulator.stations.index(name) for name in names], dtype=int)
    ratio = state.ratio[..., columns]
    bypassed = ~state.running[..., columns] & ~jnp.isnan(ratio)
    return Task(flow, inlet, jnp.where(bypassed, 1.0, ratio))


def run_stages(simulator: Simulator, stages: Stages, ambient: float, task: Task) -> list[Point]:
    """Each machine's point. Between stages the gas is cooled to the network's temperature."""
    gas, inlet, points = simulator.network.gas, task.inlet, []
    reach = [min(_reach(machine, gas) for machine in stage) for stage in stages]
    for stage, own in zip(stages, reach, strict=True):
        ratio = task.ratio ** (own / sum(reach))
        head = adiabatic_head(gas, ratio, compressibility(simulator, inlet))
        volume = specific_volume(simulator, inlet)
        for machine, share in zip(stage, _shares(stage, task.flow * volume, head), strict=True):
            points.append(machine.run(Duty(share, head, ratio, 1 / volume), ambient))
        inlet = inlet * ratio
    return points


def adiabatic_head(gas: Gas, ratio: Array, z: Any) -> Array:
    """The adiabatic head in kJ/kg; negative where the pressure falls."""
    exponent = 1 - 1 / gas.isentropic_exponent
    return z * gas.specific_constant * gas.temperature * (ratio**exponent - 1) / (1e3 * exponent)


def _reach(machine: Machine, gas: Gas) -> float:
    """The logarithm of its greatest ratio, in an ideal gas."""
    if isinstance(machine, Turbo):
        exponent = 1 - 1 / gas.isentropic_exponent
        head = 1e3 * float(machine.outline.top.max())
        return math.log1p(head * exponent / (gas.specific_constant * gas.temperature)) / exponent
    assert isinstance(machine, Piston)
    return math.log(min(machine.ratio_max, 4.0))  # More would overheat a single stage.


def _shares(stage: Sequence[Machine], volume_flow: Array, head: Array) -> list[Array]:
    """Each machine goes the same part of the way from its least flow to its greatest.

    So all are inside their maps whenever any split would put them there.
    """
    if len(set(stage)) == 1:
        return [volume_flow / len(stage)] * len(stage)
    least, most = zip(*(machine.flow_range(head) for machine in stage), strict=True)
    widths = [jnp.maximum(high - low, 1e-3 * high) for low, high in zip(least, most, strict=True)]
    way = (volume_flow - sum(least)) / sum(widths)
    return [low + way * width for low, width in zip(least, widths, strict=True)]


def choose_configuration(
    simulator: Simulator, stations: Mapping[str, Station], state: State
) -> dict[str, str]:
    """A configuration for each of the simulator's compressors, in a state or a batch of them.

    It is the one that holds its limits most often; of those, the nearest to holding them; and of
    those, the one with the least fuel. A station that is idle gets the one that could take its
    flow at the most ratios. Not for `jit`.
    """
    chosen = {}
    for name in simulator.compressors:
        options = station_of(stations, name).configurations
        chosen[name] = next(iter(options))
        if len(options) == 1:
            continue
        solved = np.asarray(state.status) <= Status.NEGATIVE_PRESSURE
        task = [np.asarray(each)[solved][:, 0] for each in tasks(simulator, state, [name])]
        if (running := task[2] > IDLE).any():
            task = [each[running] for each in task]
        elif solved.any():
            ratios = np.geomspace(1.02, 3.0, 40)
            task = [*(np.full_like(ratios, np.median(each)) for each in task[:2]), ratios]
        else:
            continue
        run = partial(_scores, simulator, stations[name])
        scores = np.asarray(jax.jit(run)(Task(*map(jnp.asarray, task))))
        chosen[name] = list(options)[np.lexsort(scores.T[::-1])[0]]
    return chosen


def _scores(simulator: Simulator, station: Station, task: Task) -> Array:
    """For each configuration: how often it breaks a limit, by how much, and its fuel."""
    rows = []
    for stages in station.configurations.values():
        points = run_stages(simulator, stages, station.ambient_temperature, task)
        excesses = [
            jnp.maximum(limit.lower - value, value - limit.upper)
            / (min(limit.idle - limit.lower, limit.upper - limit.idle) or limit.idle)
            for machine, point in zip(in_order(stages), points, strict=True)
            for limit, value in zip(machine.ranges.values(), point.limited.values(), strict=True)
        ]
        excess = jnp.maximum(jnp.stack(excesses).max(axis=0), 0)
        fuel = jnp.stack([point.fuel for point in points]).sum(axis=0)
        rows.append(jnp.stack([(excess > 0).mean(dtype=fuel.dtype), excess.mean(), fuel.mean()]))
    return jnp.stack(rows)


def station_of(stations: Mapping[str, Station], name: str) -> Station:
    if name not in stations:
        raise unknown("compressor station (its machines are not given):", name, stations)
    return stations[name]
