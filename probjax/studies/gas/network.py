"""The network of a gas study, from whichever files or tables `[gas]` names."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from probjax import formats
from probjax.formats.gas_tables import network_from_tables
from probjax.formats.names import Names, keyword
from probjax.formats.tables import Table
from probjax.gas import Gas, Network
from probjax.gas.mixtures import NAMED
from probjax.gas.properties import PROPERTIES, changed_gas
from probjax.studies.reading.section import Section

KEYS = ("network", "nomination", "nodes", "pipes", "decimal", "properties", "load")


def is_pandapipes(table: Section) -> bool:
    return str(table.raw("network")).strip().lower().endswith(".json")


def read_network(table: Section, encoding: str | None) -> Network:
    """The network, with the study's gas properties and nominal loads."""
    change = _gas_change(table)
    if ("network" in table) == ("nodes" in table or "pipes" in table):
        raise table.error(
            None, "Give either `network` (a GasLib or pandapipes file), or `nodes` and `pipes`."
        )
    suffix = table.path("network").suffix.lower() if "network" in table else None
    if suffix in (".csv", ".inp"):
        remedy = "the keys `nodes` and `pipes`" if suffix == ".csv" else "a [water] table"
        raise table.error("network", f"This is no GasLib or pandapipes file. Use {remedy}.")
    is_gaslib = suffix not in (None, ".json")
    if "nomination" in table and not is_gaslib:
        raise table.error("nomination", "Only a GasLib network takes one. Use [gas.load].")
    if is_gaslib:
        nomination = table.path("nomination") if "nomination" in table else None
        network = formats.read_gaslib(table.path("network"), nomination)
        gas, own = change(network.gas), network.gas
        if (gas.norm_density, gas.calorific_value) != (own.norm_density, own.calorific_value):
            # Its volumes and powers are of the new gas.
            network = formats.read_gaslib(table.path("network"), nomination, gas=gas)
    elif "network" in table:
        network = formats.read_pandapipes(table.path("network"))
        gas = change(network.gas)
    else:
        gas = change(Gas())
        network = _from_tables(table, gas, encoding)
    loads = table.numbers("load", Names("node", network.node_names))
    nodes = (replace(node, load=loads.get(node.name, node.load)) for node in network.nodes)
    return replace(network, nodes=tuple(nodes), gas=gas)


def _gas_change(table: Section) -> Callable[[Gas], Gas]:
    """What `[gas.properties]` makes of a file's gas."""
    properties = table.table("properties", ("name", *PROPERTIES))
    changes: dict[str, Any] = {
        key: properties.number(key, least=0)
        if key == "hydrogen"
        else properties.number(key, above=0)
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


def _from_tables(table: Section, gas: Gas, encoding: str | None) -> Network:
    if isinstance(table.raw("nodes"), list) or isinstance(table.raw("pipes"), list):
        return network_from_tables(_written(table, "nodes"), _written(table, "pipes"), gas)
    decimal = table.choice("decimal", ".,", None)
    nodes, pipes = table.path("nodes"), table.path("pipes")
    return formats.read_gas_tables(nodes, pipes, gas=gas, encoding=encoding, decimal=decimal)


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
