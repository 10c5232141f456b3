"""How a gas study runs its network: the settings that are written down, and those to decide."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from probjax.errors import listed
from probjax.formats.names import Names, keyword
from probjax.gas import Network, Simulator, laws
from probjax.gas.compressibility import COMPRESSIBILITY, check_law
from probjax.studies.gas.network import height_of, is_pandapipes
from probjax.studies.reading.section import Section
from probjax.studies.reading.settings import read_variables
from probjax.studies.results.records import Variable

# For each kind of setting, the values by node or arc.
Settings = dict[str, dict[str, float]]

UNITS = {
    "pressure": "bar",
    "ratio": "",
    "outlet_pressure": "bar",
    "flow": "kg/s",
    "load": "kg/s",
    "extra_load": "kg/s",
    "roughness": "m",
    "resistance": "bar²/(kg/s)²",
}
KEYS = (*UNITS, "closed", "open", "compressibility", "friction", "ignore_resistors", "self_acting")
# The settings that a simulator is built with, as its arguments.
OPERATED = ("pressure", "ratio", "outlet_pressure", "flow")
LOADS = ("load", "extra_load")


class NamedLimit(NamedTuple):
    """A table of `[limits]`. `lacking` says why a node or arc has no such quantity."""

    element: str
    unit: str
    lacking: str = ""


NAMED_LIMITS = {
    "pressure_min": NamedLimit("node", "bar"),
    "pressure_max": NamedLimit("node", "bar"),
    "flow_min": NamedLimit("arc", "kg/s"),
    "flow_max": NamedLimit("arc", "kg/s"),
    "supply_min": NamedLimit("node", "kg/s", "has no fixed pressure"),
    "supply_max": NamedLimit("node", "kg/s", "has no fixed pressure"),
    "velocity_max": NamedLimit("arc", "m/s", "is no pipe with a diameter"),
    "inlet_pressure_min": NamedLimit("arc", "bar", "is no station with a setting"),
    "outlet_pressure_max": NamedLimit("arc", "bar", "is no station with a setting"),
}

_VARIABLE_UNITS = UNITS | {kind: limit.unit for kind, limit in NAMED_LIMITS.items()}
_AT_NODES = (
    "pressure",
    *LOADS,
    *(k for k, limit in NAMED_LIMITS.items() if limit.element == "node"),
)
_POSITIVE = (*OPERATED, "roughness", "resistance")
_NEUTRAL = {"ratio": 1.0, "extra_load": 0.0}


class Operated(NamedTuple):
    """How the network is run, and under which laws."""

    settings: Settings
    variables: list[Variable]
    closed: tuple[str, ...]
    compressibility: Any
    friction: str
    with_losses: bool
    self_acting: bool = False

    def at(self, x: Any) -> Settings:
        """Variables that move only limits are not read, so that they cost no new simulation."""
        values = {kind: dict(given) for kind, given in self.settings.items()}
        for index, variable in enumerate(self.variables):
            if variable.kind in values:
                values[variable.kind][variable.target] = x[index]
        return values

    @property
    def at_start(self) -> Settings:
        return self.at([variable.start for variable in self.variables])


def read_operation(study: Section, table: Section, limits: Section, network: Network) -> Operated:
    arcs, usual = Names("arc", network.arc_names), network.operation
    settings, variables = _read_settings(study, table, limits, network)
    closed, opened = table.names("closed", arcs), table.names("open", arcs)
    if both := [name for name in closed if name in opened]:
        raise table.error("open", f"{listed(both)} is listed as closed too. Keep one.")
    compressibility = _compressibility(table) or usual.compressibility
    if table.source.format > 1:  # Format 1 keeps its answer, with a warning.
        with table.about("compressibility"):
            check_law(network.gas, compressibility)
    return Operated(
        settings,
        variables,
        tuple(dict.fromkeys(name for name in (*usual.closed, *closed) if name not in opened)),
        compressibility,
        table.choice(
            "friction", laws.FRICTION, usual.friction if is_pandapipes(table) else "colebrook"
        ),
        not table.flag("ignore_resistors"),
        table.flag("self_acting", True),
    )


def named_limits(table: Section, network: Network) -> dict[str, dict[str, float]]:
    """The limits that are given by name, for each of `NAMED_LIMITS`."""
    names = {"node": Names("node", network.node_names), "arc": Names("arc", network.arc_names)}
    return {
        key: table.numbers(
            key,
            names[element],
            least=0 if unit == "bar" else -np.inf,
            infinite=True,
            unit=unit,
            height=partial(height_of, network, key),
        )
        if key != "velocity_max" or isinstance(table.raw(key), dict)
        else {}
        for key, (element, unit, _) in NAMED_LIMITS.items()
    }


def _read_settings(
    study: Section, table: Section, limits: Section, network: Network
) -> tuple[Settings, list[Variable]]:
    """The study's settings over those of the network file, and the variables.

    A decided pressure or ratio shapes the topology, so it gets its start if it has no setting.
    """
    nodes, arcs = Names("node", network.node_names), Names("arc", network.arc_names)
    own = {
        kind: table.numbers(
            kind,
            nodes if kind in _AT_NODES else arcs,
            above=0 if kind in _POSITIVE else -np.inf,
            unit=unit,
            height=partial(height_of, network, kind),
        )
        for kind, unit in UNITS.items()
    }
    usual = {kind: getattr(network.operation, kind) for kind in OPERATED}
    in_file = usual | {
        "load": {node.name: node.load for node in network.nodes},
        "roughness": {arc.name: arc.roughness for arc in network.arcs if arc.roughness},
        "resistance": {arc.name: arc.resistance for arc in network.arcs if arc.resistance},
    }
    known = named_limits(limits, network)
    known |= {kind: {**in_file.get(kind, {}), **own[kind]} for kind in UNITS}

    def find(kind: str, typed: str) -> str:
        return (nodes if kind in _AT_NODES else arcs).find(typed)

    def unit_of(kind: str, typed: str) -> tuple[str, float]:
        unit, target = _VARIABLE_UNITS[kind], find(kind, typed)
        return unit, height_of(network, kind, target) if unit == "bar" else 0.0

    variables = []
    for variable, row in read_variables(study, _VARIABLE_UNITS, unit_of=unit_of):
        target = find(variable.kind, variable.target)
        variable = _completed(variable, target, row, known[variable.kind])
        variables.append(variable)
        if variable.kind in OPERATED:
            own[variable.kind][target] = known[variable.kind].get(target, variable.start)
    displaced = {*own["ratio"], *own["outlet_pressure"], *own["flow"], *table.names("closed", arcs)}
    for kind, values in usual.items():
        kept = {
            name: value
            for name, value in values.items()
            if kind == "pressure" or name not in displaced
        }
        own[kind] = kept | own[kind]
    return own, variables


def _completed(
    variable: Variable, target: str, row: Section, known: Mapping[str, float]
) -> Variable:
    kind = variable.kind
    if kind in _POSITIVE and variable.min <= 0:
        raise row.error("min", f"The value is {row.raw('min')!r}. Give a number above 0.")
    usual = known.get(target, _NEUTRAL.get(kind, variable.start))
    start = variable.start if "start" in row else min(max(usual, variable.min), variable.max)
    return replace(variable, name=f"{kind}.{target}", start=start, unit=_VARIABLE_UNITS[kind])


def operating(settings: Settings) -> dict[str, Any]:
    return {kind: settings[kind] for kind in OPERATED}


def build_simulator(
    table: Section, network: Network, operated: Operated, load_nodes: list[str], settings: Settings
) -> Simulator:
    for kind in LOADS:
        if both := [name for name in settings[kind] if name in settings["pressure"]]:
            raise table.error(
                kind,
                f"{listed(both)} has a fixed pressure, so its load follows. Keep one of the two.",
            )
    with table.about():
        simulator = Simulator(
            network,
            **operating(settings),
            closed=operated.closed,
            compressibility=operated.compressibility,
            friction=operated.friction,
            ignore_resistors=not operated.with_losses,
            load_nodes=load_nodes,
            self_acting=operated.self_acting,
        )
    _check_pipes(table, simulator, settings)
    return simulator


def _compressibility(table: Section) -> float | str | None:
    given = table.raw("compressibility")
    if isinstance(given, str) and keyword(given)[:1].isalpha():
        return table.choice("compressibility", COMPRESSIBILITY)
    return table.number("compressibility", None, above=0, most=2)


def _check_pipes(table: Section, simulator: Simulator, settings: Settings) -> None:
    network, pipes = simulator.network, set(simulator.pipes)
    for kind in ("roughness", "resistance"):
        if others := [name for name in settings[kind] if name not in pipes]:
            raise table.error(kind, f"{listed(others)} is no open pipe with friction. Remove it.")
    for name, roughness in settings["roughness"].items():
        arc = network.arcs[network.arc_index(name)]
        if arc.resistance is not None or name in settings["resistance"]:
            raise table.error(
                "roughness", f"{name!r} has a resistance, which overrides it. Keep one."
            )
        with table.about("roughness"):
            replace(arc, roughness=roughness)  # An arc checks its own numbers.
