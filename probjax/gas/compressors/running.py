"""The machines of all stations that have a setting, as a function of the network's state."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from probjax.errors import InputError, listed, unknown
from probjax.gas.compressors.machines import Machine
from probjax.gas.compressors.stations import (
    IDLE,
    Station,
    choose_configuration,
    in_order,
    run_stages,
    station_of,
    tasks,
)
from probjax.gas.state import State
from probjax.gas.stationary.simulator import Simulator


class MachineState(eqx.Module):
    """What each machine does. Its numbers are zero while it is idle, and NaN without a state.

    Attributes:
        volume_flow: m³/s at its inlet.
        head: Adiabatic, in kJ/kg.
        speed: Revolutions a minute.
        efficiency: Adiabatic.
        power: kW at the shaft.
        fuel: kW.
        running: Whether it is held to its limits.
        limited: The value of each of `Machines.limits`; well inside for an idle machine.
    """

    volume_flow: Float[Array, "*batch machines"]
    head: Float[Array, "*batch machines"]
    speed: Float[Array, "*batch machines"]
    efficiency: Float[Array, "*batch machines"]
    power: Float[Array, "*batch machines"]
    fuel: Float[Array, "*batch machines"]
    running: Bool[Array, "*batch machines"]
    limited: Float[Array, "*batch limits"]


class Limit(NamedTuple):
    """One limited quantity of one machine."""

    station: str
    machine: str
    quantity: str
    unit: str
    lower: float
    upper: float


class Machines:
    """The machines that run in a simulator's `compressors`.

    Build it once, outside `jit`. Calling it on a state, or on a batch of them, is pure JAX.

    Args:
        simulator: The simulator whose states it will be given.
        stations: By the name of their arc, as from `read_gaslib_stations`.
        configuration: By station. The others get theirs from `choose_configuration`.
        state: The state, or the batch, to choose them for; by default the nominal one.
        ambient_temperature: K, in place of each station's own.

    Attributes:
        configuration: The one in use, by station.
        machines: Those in use, by name. A name that two stations share is "station/machine".
        limits: What `MachineState.limited` holds. `lower` and `upper` are their bounds.
    """

    def __init__(
        self,
        simulator: Simulator,
        stations: Mapping[str, Station],
        configuration: Mapping[str, str] | None = None,
        state: State | None = None,
        ambient_temperature: float | None = None,
    ) -> None:
        self._simulator, self.stations = simulator, simulator.compressors
        owners = Counter(name for station in stations.values() for name in _names_in(station))
        stations = dict(stations)
        for name, choice in (configuration or {}).items():
            options = station_of(stations, name).configurations
            if str(choice) not in options:
                raise unknown(f"configuration of {name!r}:", choice, options)
            only = {str(choice): options[str(choice)]}
            stations[name] = replace(stations[name], configurations=only)
        used = {name: station_of(stations, name) for name in self.stations}
        if ambient_temperature is not None:
            used = {k: replace(v, ambient_temperature=ambient_temperature) for k, v in used.items()}
        self.configuration = {name: next(iter(each.configurations)) for name, each in used.items()}
        if any(len(each.configurations) > 1 for each in used.values()):
            state = simulator() if state is None else state
            self.configuration = choose_configuration(simulator, used, state)

        self.machines: dict[str, Machine] = {}
        self._members: dict[str, list[str]] = defaultdict(list)
        # Equal stations are computed together, which keeps the compiled program small.
        self._groups: dict[Any, list[str]] = defaultdict(list)
        limits = []
        for name, station in used.items():
            stages = station.configurations[self.configuration[name]]
            self._groups[stages, station.ambient_temperature].append(name)
            for machine in in_order(stages):
                label = machine.name if owners[machine.name] == 1 else f"{name}/{machine.name}"
                self.machines[label] = machine
                self._members[name].append(label)
                limits += [Limit(name, label, k, *each[:3]) for k, each in machine.ranges.items()]
        self.limits: tuple[Limit, ...] = tuple(limits)
        self._compiled = jax.jit(self._run)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.machines)

    @property
    def lower(self) -> np.ndarray:
        return np.array([limit.lower for limit in self.limits])

    @property
    def upper(self) -> np.ndarray:
        return np.array([limit.upper for limit in self.limits])

    def __call__(self, state: State, held: Iterable[str] | Array | np.ndarray = ()) -> MachineState:
        """What the machines do in a state.

        A station whose ratio is 1 is idle: it burns nothing, and is not held to its map. No slope
        leads across the gap from there to its map, so a search has to say which stations run.

        Args:
            state: From the simulator.
            held: The stations that run whatever their ratio, by name or as one flag for each of
                `stations`. Their fuel and limits are continuous, and lead into the map.
        """
        if not isinstance(held, Array | np.ndarray):
            names = [held] if isinstance(held, str) else list(held)
            for name in names:
                if name not in self.stations:
                    raise unknown("compressor with a setting", name, self.stations)
            held = np.array([name in names for name in self.stations], dtype=bool)
        if held.shape != (len(self.stations),):
            raise InputError(f"held has the shape {held.shape}. Give {len(self.stations)} flags.")
        return self._compiled(state, held.astype(bool))

    def _run(self, state: State, held: Array) -> MachineState:
        numbers, limited = [], []  # Pairs of column names and an array of those columns.
        for (stages, ambient), names in self._groups.items():
            task = tasks(self._simulator, state, names)
            forced = held[np.array([self.stations.index(name) for name in names])]
            idle = (task.ratio <= IDLE) & ~jnp.broadcast_to(forced, task.ratio.shape)
            points = run_stages(self._simulator, stages, ambient, task)
            for place, (machine, point) in enumerate(zip(in_order(stages), points, strict=True)):
                labels = [self._members[name][place] for name in names]
                values = [jnp.where(idle, 0.0, each) for each in point[:-1]]
                numbers.append((labels, (*values, ~idle & ~jnp.isnan(task.ratio))))
                for quantity, limit in machine.ranges.items():
                    value = jnp.where(idle, limit.idle, point.limited[quantity])
                    limited.append(([(label, quantity) for label in labels], value))
        if not numbers:
            none = state.flow[..., :0]
            return MachineState(none, none, none, none, none, none, none > 0, none)
        wanted = [(limit.machine, limit.quantity) for limit in self.limits]
        columns: Any = [*_arranged(numbers, self.names), _arranged(limited, wanted)]
        return MachineState(*columns)

    def broken(self, result: MachineState) -> np.ndarray:
        """Whether each of `limits` is broken. Not for `jit`."""
        limited = np.asarray(result.limited)
        return (limited < self.lower) | (limited > self.upper)

    def warnings(self, result: MachineState) -> list[str]:
        """The limits that machines break, and drives without fuel data. Not for `jit`."""
        if not self.limits:
            return []
        values = np.asarray(result.limited).reshape(-1, len(self.limits))
        broken, messages = self.broken(result).reshape(values.shape), []
        for limit, value, cases in zip(self.limits, values.T, broken.T, strict=True):
            if cases.any():
                often = f" in {cases.sum()} of {len(cases)} samples" if len(cases) > 1 else ""
                low = np.nanmin(value) < limit.lower
                worst = np.nanmin(value) if low else np.nanmax(value)
                messages.append(
                    f"Compressor {limit.machine!r} of {limit.station!r} is outside its range"
                    f"{often}: its {limit.quantity} reaches {f'{worst:.5g} {limit.unit}'.strip()}, "
                    + (f"below {limit.lower:g}." if low else f"above {limit.upper:g}.")
                )
        # Some files give a placeholder, such as 0.01 kW at any power.
        free = [k for k, v in self.machines.items() if sum(v.drive.fuel_curve[1:]) < 1e-6]
        if free:
            messages.append(f"The fuel of {listed(free)} does not rise with the power in the data.")
        return messages


def _names_in(station: Station) -> set[str]:
    return {each.name for stages in station.configurations.values() for each in in_order(stages)}


def _arranged(parts: list[tuple[list[Any], Any]], wanted: Iterable[Any]) -> Any:
    """Join trees of named columns, in the wanted order."""
    places = {name: k for k, name in enumerate(name for names, _ in parts for name in names)}
    order = np.array([places[name] for name in wanted])
    trees = (tree for _, tree in parts)
    return jax.tree.map(lambda *each: jnp.concatenate(each, axis=-1)[..., order], *trees)
