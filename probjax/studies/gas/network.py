"""The network of a gas study, from whichever files or tables `[gas]` names."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from probjax import formats
from probjax.formats.gas_tables import TableNetwork, network_from_tables, read_with_units
from probjax.formats.names import Names, keyword
from probjax.formats.tables import Table
from probjax.formats.units import Unit, parse_unit
from probjax.formats.workbook import is_workbook
from probjax.gas import Gas, Network
from probjax.gas.mixtures import NAMED
from probjax.gas.properties import PROPERTIES, changed_gas
from probjax.studies.reading.measures import Measures
from probjax.studies.reading.section import Section
from probjax.studies.results.layout import Layout
from probjax.studies.results.own_units import OwnUnits, Setting

_FILE_KEYS = ("network", "nomination", "nodes", "pipes", "loads", "decimal")
KEYS = (*_FILE_KEYS, "gauge", "pressure_unit", "flow_unit", "properties", "load")

_PROPERTY_UNITS = {
    "molar_mass": "kg/kmol",
    "temperature": "K",
    "norm_density": "kg/m³",
    "critical_temperature": "K",
    "viscosity": "Pa·s",
    "calorific_value": "MJ/m³",
}


def is_pandapipes(table: Section) -> bool:
    return str(table.raw("network")).strip().lower().endswith(".json")


def read_network(table: Section, encoding: str | None) -> Network:
    """The network, with the study's gas properties and nominal loads."""
    change, measures = _gas_change(table), table.source.measures
    measures.gauge = table.flag("gauge") if "gauge" in table else None
    if ("network" in table) == ("nodes" in table or "pipes" in table):
        raise table.error(
            None,
            "Give either `network` (.xlsx, GasLib or pandapipes), or `nodes` and `pipes`.",
        )
    suffix = table.path("network").suffix.lower() if "network" in table else None
    if suffix in (".csv", ".inp"):
        remedy = "the keys `nodes` and `pipes`" if suffix == ".csv" else "a [water] table"
        raise table.error("network", f"This is no GasLib or pandapipes file. Use {remedy}.")
    is_tables = suffix is None or is_workbook(table.path("network"))
    is_gaslib = not is_tables and suffix != ".json"
    if "loads" in table and not is_tables:
        raise table.error("loads", "Only a network from tables takes these. Use [gas.load].")
    if "nomination" in table and not is_gaslib:
        raise table.error("nomination", "Only a GasLib network takes one. Use [gas.load].")
    if is_gaslib:
        nomination = table.path("nomination") if "nomination" in table else None
        network = formats.read_gaslib(table.path("network"), nomination)
        if (gas := change(network.gas)) != network.gas:  # Its volumes are of the new gas.
            network = formats.read_gaslib(table.path("network"), nomination, gas=gas)
    elif not is_tables:
        network = formats.read_pandapipes(table.path("network"))
        gas = change(network.gas)
    else:
        gas = change(Gas())
        network, measures.of_tables = _from_tables(table, gas, encoding)
    measures.gas = gas
    measures.shown = measures.of_tables | _chosen_units(table, gas)
    loads = table.numbers("load", Names("node", network.node_names), unit="kg/s")
    nodes = (replace(node, load=loads.get(node.name, node.load)) for node in network.nodes)
    return replace(network, nodes=tuple(nodes), gas=gas)


def _gas_change(table: Section) -> Callable[[Gas], Gas]:
    """What `[gas.properties]` makes of a file's gas."""
    properties = table.table("properties", ("name", *PROPERTIES))
    changes: dict[str, Any] = {
        key: properties.number(key, least=0)
        if key == "hydrogen"
        else properties.number(key, above=0, unit=_PROPERTY_UNITS.get(key, ""))
        for key in PROPERTIES
        if key in properties
    }
    if "name" in properties:
        changes["name"] = properties.choice("name", NAMED)

    def change(gas: Gas) -> Gas:
        with properties.about():
            if table.source.format == 1 and "name" not in changes:
                return replace(gas, **changes)
            return changed_gas(gas, changes)

    return change


def _from_tables(table: Section, gas: Gas, encoding: str | None) -> TableNetwork:
    gauge = table.source.measures.gauge
    if isinstance(table.raw("nodes"), list) or isinstance(table.raw("pipes"), list):
        if "loads" in table:
            raise table.error("loads", "The nodes are listed here. Give each its load.")
        nodes, pipes = _written(table, "nodes"), _written(table, "pipes")
        return network_from_tables(nodes, [(pipes, "pipe")], None, gas, gauge, is_in_study=True)
    nodes = table.path("network" if "network" in table else "nodes")
    pipes = None if "network" in table else table.path("pipes")
    loads = table.path("loads") if "loads" in table else None
    decimal = table.choice("decimal", ".,", None)
    with table.about():
        return read_with_units(nodes, pipes, loads, gas, gauge, encoding, decimal)


def _chosen_units(table: Section, gas: Gas) -> dict[str, Unit]:
    """Those that the study asks to be answered in."""
    measures, chosen = table.source.measures, {}
    if measures.gauge and "bar" not in measures.of_tables:
        chosen["bar"] = Unit("bar", gauge=True)
    for key, own in (("pressure_unit", "bar"), ("flow_unit", "kg/s")):
        if key in table:
            with table.about(key):
                unit = parse_unit(table.text(key), own, gas)
            if own == "bar" and unit.gauge is None:
                usual = measures.of_tables.get("bar", Unit("bar", gauge=measures.gauge))
                unit = unit._replace(gauge=bool(usual.gauge))
            chosen[own] = unit
    return chosen


def _written(table: Section, key: str) -> Table:
    """A list of tables in the study, as if it were a CSV file."""
    if not table.tables(key, None):
        raise table.error(key, "There are none. List them: [{ name = ... }, ...].")
    rows = [{keyword(name): str(value) for name, value in row.items()} for row in table.raw(key)]
    header = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[row.get(name, "").strip() for name in header] for row in rows]
    places = [f"item {number}" for number in range(1, len(rows) + 1)]
    return Table(f"{table.source.path}, gas.{key}", header, cells, places, decimal=".")


def read_nodes(table: Section, key: str, network: Network, default: str) -> tuple[str, ...]:
    """The nodes that a key selects: "all", "exits", "entries", "none", or a list of names."""
    if isinstance(table.raw(key), list):
        return table.names(key, Names("node", network.node_names))
    groups = {
        "all": network.node_names,
        "exits": network.exits,
        "entries": network.entries,
        "none": (),
    }
    return groups[table.choice(key, groups, default)]


def units_for(network: Network, measures: Measures) -> OwnUnits:
    """For messages, before there is a result."""
    return OwnUnits(Setting(measures.own_units, Layout.of(network.nodes, network.arcs)))


def height_of(network: Network, kind: str, name: str) -> float:
    """Where a setting or a limit of this kind applies: at a node, or at one end of an arc."""
    if kind.startswith(("inlet_", "outlet_")):
        arc = network.arcs[network.arc_index(name)]
        name = arc.start if kind.startswith("inlet_") else arc.end
    return network.nodes[network.node_index(name)].height
