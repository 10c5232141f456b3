"""`[gas] stations`: the compressors' own machines, as limits, as fuel, and in results."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.formats.gaslib_stations import read_gaslib_stations
from probjax.formats.names import Names, keyword
from probjax.gas import Simulator, State
from probjax.gas.compressors import Machines, MachineState, machine_maps
from probjax.studies.gas.quantities import Operating, Quantity, pairs
from probjax.studies.reading.section import Section
from probjax.studies.results.charts import Chart, Series

KEYS = ("stations", "configuration", "ambient_temperature")
UNITS = {"speed": "1/min", "efficiency": "", "power": "kW", "fuel": "kW"}


def read_machines(
    table: Section, simulator: Simulator, at_start: Callable[[], State]
) -> Machines | None:
    """A configuration that the study does not name is chosen for the state `at_start`."""
    if "stations" not in table:
        for key in filter(table.__contains__, KEYS):
            raise table.error(key, "This describes the machines. Give `stations`, or remove it.")
        return None
    path, once = table.path("stations"), table.source.once
    nomination = table.path("nomination") if "nomination" in table else None
    with table.about("stations"):
        stations = once(path, lambda: read_gaslib_stations(path, nomination))
    named = table.raw("configuration") or {}
    if not isinstance(named, dict):
        raise table.error("configuration", 'Give lines `station = "id"` under [gas.configuration].')
    with table.about("configuration"):
        named = {Names("station", stations).find(name): str(each) for name, each in named.items()}
    ambient = table.number("ambient_temperature", None, least=200, most=340, unit="K")

    def build(configuration: Mapping[str, str]) -> Machines:
        open_choices = (name for name in simulator.compressors if name not in configuration)
        has_choice = any(len(stations[n].configurations) > 1 for n in open_choices if n in stations)
        state = at_start() if has_choice else None
        with table.about("stations"):
            return Machines(simulator, stations, configuration, state, ambient)

    # An audit changes the laws, and must still run the machines that the study chose.
    first = once("machines", lambda: (simulator, build(named)))
    return first[1] if first[0] is simulator else build(first[1].configuration)


def machine_limits(machines: Machines) -> Iterator[Quantity]:
    """One quantity for speed, one for the surge margin, and so on."""

    def quantity(rows: np.ndarray) -> Quantity:
        limits = [machines.limits[row] for row in rows]
        return Quantity(
            keyword(limits[0].quantity),
            limits[0].unit,
            "arc",
            [_label(limit.station, limit.machine) for limit in limits],
            pairs([(limit.lower, limit.upper) for limit in limits]),
            lambda now, at: _as_if_running(machines, now).limited[rows[at]],
            {_label(limit.station, limit.machine): limit.station for limit in limits},
        )

    kinds = np.array([limit.quantity for limit in machines.limits])
    return (quantity(np.flatnonzero(kinds == kind)) for kind in dict.fromkeys(kinds))


def fuel(machines: Machines, simulator: Simulator, now: Operating) -> Array:
    """MW. A station burns some as soon as its ratio is above 1."""
    owners = {limit.machine: limit.station for limit in machines.limits}
    stations = np.array([simulator.stations.index(owners[name]) for name in machines.names])
    burnt = _as_if_running(machines, now).fuel
    return jnp.sum(jnp.where(now.state.ratio[stations] > 1, burnt, 0.0)) / 1e3


def machine_details(machines: Machines, result: MachineState) -> dict[str, Any]:
    by_machine = {
        name: {key: float(getattr(result, key)[at]) for key in UNITS}
        for at, name in enumerate(machines.names)
    }
    return {"machines": by_machine, "configurations": dict(machines.configuration)}


def machine_charts(machines: Machines, samples: MachineState) -> Iterator[Chart]:
    """The map of each machine that runs, with its sampled operating points."""
    maps = machine_maps(machines, samples).values()
    return (map_chart(data) for data in maps if data["inside"] or data["outside"])


def map_chart(data: Mapping[str, Any]) -> Chart:
    """Of one entry of `machine_maps`."""
    speeds = [curve for curve in data["curves"] if curve["kind"] == "speed"]
    span = f"speeds from {speeds[0]['speed']:,.0f} to {speeds[-1]['speed']:,.0f} a minute"
    series = [Series(span, *np.transpose(curve["points"])) for curve in speeds]
    series += [
        Series(f"{curve['kind']} line", *np.transpose(curve["points"]), style="dashed")
        for curve in data["curves"]
        if curve["kind"] != "speed"
    ]
    total = len(data["inside"]) + len(data["outside"])
    for words, points in (
        ("within its limits", data["inside"]),
        ("beyond a limit", data["outside"]),
    ):
        if points:
            label = f"{words} ({len(points)} of {total})"
            series.append(Series(label, *np.transpose(points), style="points"))
    return Chart(
        f"The map of {data['name']} in {data['station']}",
        f"volume flow at the inlet of {data['name']}" + ("" if total else ", which is idle"),
        "adiabatic head",
        tuple(series),
        "m³/s",
        "kJ/kg",
        "Each point is one sample. One between the lines may still be short of drive power.",
    )


def with_machines(machines: Machines | None, now: Operating) -> Operating:
    return now if machines is None else now._replace(machines=_as_if_running(machines, now))


def _label(station: str, machine: str) -> str:
    return machine if machine.startswith(f"{station}/") else f"{station}/{machine}"


def _as_if_running(machines: Machines, now: Operating) -> MachineState:
    """Continuous down to a ratio of 1. Whether a station is idle is for the caller to say."""
    return machines(now.state, held=machines.stations) if now.machines is None else now.machines
