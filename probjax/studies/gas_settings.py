"""How a gas study runs its network: the settings that are written down, and those to decide."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from probjax.formats.names import Names, keyword
from probjax.gas import Network, Simulator, laws
from probjax.gas.compressibility import COMPRESSIBILITY
from probjax.gas.stationary.topology import listed
from probjax.studies import gas_limits
from probjax.studies.records import Variable
from probjax.studies.section import Section
from probjax.studies.settings import read_variables

# For each kind of setting, the values by node or arc.
Settings = dict[str, dict[str, float]]

UNITS = {
    "pressure": "bar",
    "ratio": "",
    "outlet_pressure": "bar",
    "load": "kg/s",
    "extra_load": "kg/s",
    "roughness": "m",
    "resistance": "bar²/(kg/s)²",
}
KEYS = (*UNITS, "closed", "open", "compressibility", "friction", "ignore_resistors")
LOADS = ("load", "extra_load")

_VARIABLE_UNITS = UNITS | {
    kind: "bar" if kind.startswith("pressure") else "kg/s" for kind in gas_limits.NAMED
}
_AT_NODES = ("pressure", *LOADS, "pressure_min", "pressure_max")
_POSITIVE = ("pressure", "ratio", "outlet_pressure", "roughness", "resistance")
_OPERATED = ("pressure", "ratio", "outlet_pressure")
_NEUTRAL = {"ratio": 1.0, "extra_load": 0.0}


def read_settings(
    study: Section, table: Section, limits: Section, network: Network
) -> tuple[Settings, list[Variable]]:
    """The study's settings over those of the network file, and the variables.

    A decided pressure or ratio shapes the topology, so it gets its start if it has no setting.
    """
    nodes, arcs = Names("node", network.node_names), Names("arc", network.arc_names)
    own = {
        kind: table.numbers(
            kind, nodes if kind in _AT_NODES else arcs, above=0 if kind in _POSITIVE else -np.inf
        )
        for kind in UNITS
    }
    usual = {kind: getattr(network.operation, kind) for kind in _OPERATED}
    in_file = usual | {
        "load": {node.name: node.load for node in network.nodes},
        "roughness": {arc.name: arc.roughness for arc in network.arcs if arc.roughness},
        "resistance": {arc.name: arc.resistance for arc in network.arcs if arc.resistance},
    }
    known = gas_limits.named_limits(limits, network)
    known |= {kind: {**in_file.get(kind, {}), **own[kind]} for kind in UNITS}
    variables = []
    for variable, row in read_variables(study, _VARIABLE_UNITS):
        with row.about("name"):
            target = (nodes if variable.kind in _AT_NODES else arcs).find(variable.target)
        variable = _completed(variable, target, row, known[variable.kind])
        variables.append(variable)
        if variable.kind in _OPERATED:
            own[variable.kind][target] = known[variable.kind].get(target, variable.start)
    displaced = {*own["ratio"], *own["outlet_pressure"], *table.names("closed", arcs)}
    for kind, values in usual.items():
        kept = {
            name: value
            for name, value in values.items()
            if kind == "pressure" or name not in displaced
        }
        own[kind] = kept | own[kind]
    return own, variables


def with_decision(settings: Settings, variables: Sequence[Variable], x: Any) -> Settings:
    """Variables that move only limits are not read, so that they cost no new simulation."""
    values = {kind: dict(given) for kind, given in settings.items()}
    for index, variable in enumerate(variables):
        if variable.kind in values:
            values[variable.kind][variable.target] = x[index]
    return values


def _completed(
    variable: Variable, target: str, row: Section, known: Mapping[str, float]
) -> Variable:
    kind = variable.kind
    if kind in _POSITIVE:
        row.number("min", above=0)
    usual = known.get(target, _NEUTRAL.get(kind, variable.start))
    start = variable.start if "start" in row else min(max(usual, variable.min), variable.max)
    return replace(variable, name=f"{kind}.{target}", start=start, unit=_VARIABLE_UNITS[kind])


def build_simulator(
    table: Section, network: Network, settings: Settings, load_nodes: list[str]
) -> Simulator:
    arcs = Names("arc", network.arc_names)
    closed, opened = table.names("closed", arcs), table.names("open", arcs)
    if both := [name for name in closed if name in opened]:
        raise table.error("open", f"{listed(both)} is listed as closed too. Keep one.")
    for kind in LOADS:
        if both := [name for name in settings[kind] if name in settings["pressure"]]:
            raise table.error(
                kind,
                f"{listed(both)} has a fixed pressure, so its load follows. Keep one of the two.",
            )
    closed = dict.fromkeys(
        name for name in (*network.operation.closed, *closed) if name not in opened
    )
    compressibility = _compressibility(table)
    friction = table.choice("friction", laws.FRICTION, None)
    ignore_resistors = table.flag("ignore_resistors")
    with table.about():
        simulator = Simulator(
            network,
            pressure=settings["pressure"],
            ratio=settings["ratio"],
            outlet_pressure=settings["outlet_pressure"],
            closed=tuple(closed),
            compressibility=compressibility,
            friction=friction,
            ignore_resistors=ignore_resistors,
            load_nodes=load_nodes,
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
