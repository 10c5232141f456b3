"""A gas network from a table of nodes and a table of pipes and other arcs."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from probjax.errors import InputError
from probjax.formats import gas_doubts, gas_sheets
from probjax.formats.assumed import is_gauge
from probjax.formats.columns import TOTAL, Records, joined, read_records
from probjax.formats.gas_rows import build_arcs, build_nodes, in_row
from probjax.formats.headings import ARC_WORDS, NODE_WORDS, Vocabulary
from probjax.formats.names import Names, keyword
from probjax.formats.tables import Table, TableSource, describe, read_table
from probjax.formats.units import Unit
from probjax.formats.workbook import is_workbook, split_sheet
from probjax.gas import Gas, Network, Operation
from probjax.gas.atmosphere import air_pressure


class TableNetwork(NamedTuple):
    """`units` has the tables' own unit for "bar", "kg/s" and "m/s", where they state one."""

    network: Network
    units: dict[str, Unit]


def read_gas_tables(
    nodes: TableSource,
    pipes: TableSource | None = None,
    *,
    loads: TableSource | None = None,
    gas: Gas | None = None,
    gauge: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read a network from one .xlsx workbook, or from CSV files, sheets or pandas frames.

    Numbers are in metres, bar (absolute) and kg/s, unless a header gives a unit: `length [km]`.
    The sheets of a workbook are told by their headers; "grid.xlsx#Pipes" names one.

    Args:
        nodes: With the column `name`, and any of `kind`, `load`, `pressure` (fixed),
            `pressure_min`, `pressure_max`, `flow_min`, `flow_max`, `height`, `x` and `y`.
        pipes: With `from`, `to`, and either `length`, `diameter` and `roughness` or `resistance`.
            It may have `name`, `kind`, settings and limits. By default, the workbook of `nodes`.
        loads: With the columns `name` and `load`, if the nominal loads are kept apart.
        gas: By default, a typical natural gas.
        gauge: Whether pressures are gauge, where their unit does not say.
        encoding: The code page, for files that are not Unicode.
        decimal: "." or ",", for files whose numbers do not show it.
    """
    return read_with_units(nodes, pipes, loads, gas or Gas(), gauge, encoding, decimal).network


def read_with_units(
    nodes: TableSource,
    pipes: TableSource | None,
    loads: TableSource | None,
    gas: Gas,
    gauge: bool | None,
    encoding: str | None,
    decimal: str | None,
) -> TableNetwork:
    def read(source: TableSource, known: Vocabulary, wanted: str) -> Table:
        return read_table(source, known.__contains__, wanted, encoding=encoding, decimal=decimal)

    def is_whole(source: TableSource) -> bool:
        return is_workbook(source) and split_sheet(source)[1] is None

    if pipes is None and not is_workbook(nodes):
        raise InputError(f"{describe(nodes)} is no .xlsx workbook. Give a table of pipes too.")
    if pipes is None:  # A sheet that is named settles its own part, and the rest is looked for.
        pipes = book = split_sheet(nodes)[0]
        named = None if is_whole(nodes) else gas_sheets.sort_sheets([nodes], None)
        if named and named.arcs:
            nodes, pipes = book, nodes
        elif named and gas_sheets.LOAD_SHEET.search(gas_sheets.title(str(nodes))):
            nodes, loads = book, nodes if named.nodes else loads
    further = []
    if is_whole(nodes):
        sheets = gas_sheets.sort_sheets([nodes], None)
        loads = gas_sheets.load_sheet(nodes, sheets) if loads is None else loads
        nodes, *further = gas_sheets.node_sheets(nodes, sheets)
    node_table = read(nodes, NODE_WORDS, "the column 'name'")
    for sheet in further:
        node_table = joined(node_table, read(sheet, NODE_WORDS, "the column 'name'"), NODE_WORDS)
    arcs: Any = [(pipes, "pipe")]
    if pipes is not None and is_whole(pipes):
        arcs = gas_sheets.arc_sheets(pipes, gas_sheets.sort_sheets([pipes], None)).items()
    return network_from_tables(
        node_table,
        [(read(each, ARC_WORDS, "the columns 'from' and 'to'"), kind) for each, kind in arcs],
        None if loads is None else read(loads, NODE_WORDS, "the columns 'name' and 'load'"),
        gas,
        gauge,
    )


def network_from_tables(
    node_table: Table,
    arc_tables: Sequence[tuple[Table, str]],
    load_table: Table | None,
    gas: Gas,
    gauge: bool | None,
    *,
    is_in_study: bool = False,
) -> TableNetwork:
    """Each table of arcs comes with their usual kind. A study's bare numbers are not doubted."""
    arcs = [(read_records(each, ARC_WORDS, ["from", "to"], gas), k) for each, k in arc_tables]
    ends = {row[end] for records, _ in arcs for row in records.rows for end in ("from", "to")}
    nodes = loads = read_records(node_table, NODE_WORDS, ["name"], gas, ends)
    names = Names("node", (row["name"] for row in nodes.rows))
    if load_table is not None:
        loads = read_records(load_table, NODE_WORDS, ["name", "load"], gas, ends)
        _add_loads(nodes, loads, names)
    _warn_of_missing_heights(nodes)
    for records, _ in arcs:
        gas_doubts.check_sizes(records)
        for row, fields in enumerate(records.rows):
            with in_row(records.table, row):
                fields["from"], fields["to"] = names.find(fields["from"]), names.find(fields["to"])
    _check_connected(nodes, [records for records, _ in arcs])
    unit = _make_absolute(nodes, [records for records, _ in arcs], gauge, is_in_study)
    built_nodes, pressure = build_nodes(nodes)
    built_arcs, settings = build_arcs(arcs)
    try:
        network = Network(built_nodes, built_arcs, gas, Operation(pressure, **settings))
    except InputError as error:
        raise InputError(f"{node_table.source}: {error}") from None
    if not is_in_study:
        gas_doubts.check_nodes(nodes, loads, network)
    speed = _stated([records for records, _ in arcs], "velocity_max")
    units = {"bar": unit, "kg/s": _stated([loads], "load"), "m/s": speed}
    return TableNetwork(network, {own: unit for own, unit in units.items() if unit})


def _stated(tables: Sequence[Records], column: str) -> Unit | None:
    units = (each.unit(row, column) for each in tables for row in range(len(each.rows)))
    return next(filter(None, units), None)


def _add_loads(nodes: Records, loads: Records, names: Names) -> None:
    """Several rows for one node, such as its customers, add up."""
    totals: dict[str, float] = {}
    for row, fields in enumerate(loads.rows):
        with in_row(loads.table, row):
            name = names.find(fields["name"])
        totals[name] = totals.get(name, 0.0) + fields["load"]
    for column in loads.positions.keys() - {"name", "load", "kind"}:
        raise InputError(f"{loads.place(column)} belongs in the table of nodes. Move it there.")
    for row, fields in enumerate(nodes.rows):
        if (load := totals.get(fields["name"])) is not None:
            if fields.get("load") and abs(fields["load"] - load) > 1e-6 * abs(load):
                message = f"{loads.table.source} gives this node another load. Keep one of the two."
                raise nodes.table.error(row, message)
            fields["load"] = load


def _check_connected(nodes: Records, arcs: list[Records]) -> None:
    touched = {row[end] for records in arcs for row in records.rows for end in ("from", "to")}
    for row, fields in enumerate(nodes.rows):
        if (name := fields["name"]) not in touched:
            is_total = TOTAL.fullmatch(keyword(name.strip(":")))
            remedy = "It is a total. Remove this row." if is_total else "Add one, or remove this."
            raise nodes.table.error(row, f"No pipe leads to {name!r}. {remedy}")


def _warn_of_missing_heights(nodes: Records) -> None:
    without = [row for row, fields in enumerate(nodes.rows) if "height" not in fields]
    if without and any(fields.get("height") for fields in nodes.rows):
        message = "There is no height, so it is 0. Other nodes have one."
        warnings.warn(str(nodes.table.error(without[0], message)), stacklevel=2)


def _make_absolute(
    nodes: Records, arcs: list[Records], gauge: bool | None, is_in_study: bool
) -> Unit | None:
    """Add the air at each node's height to gauge pressures. Gives the unit of the first."""
    cells = [
        (records, row, column)
        for records, known in [(nodes, NODE_WORDS), *((each, ARC_WORDS) for each in arcs)]
        for column, own in known.units.items()
        if own == "bar" and column in records.positions and column != "pressure_loss"
        for row, fields in enumerate(records.rows)
        if column in fields
    ]
    bare = Unit("bar", gauge=False if is_in_study and gauge is None else None)
    units = [records.unit(row, column) or bare for records, row, column in cells]
    unsaid = [(*cell, unit) for cell, unit in zip(cells, units, strict=True) if unit.gauge is None]
    if unsaid and gauge is None:
        values = [records.rows[row][column] for records, row, column, _ in unsaid]
        records, _, column, unit = min(unsaid, key=lambda each: each[3].symbol not in ("bar", "Pa"))
        is_mixed = any(each.gauge for each in units)
        gauge = is_gauge(values, unit, records.place(column), is_doubted=is_mixed)
    units = [unit._replace(gauge=gauge) if unit.gauge is None else unit for unit in units]
    heights = {fields["name"]: fields.get("height", 0.0) for fields in nodes.rows}
    for (records, row, column), unit in zip(cells, units, strict=True):
        if unit.gauge:
            fields = records.rows[row]
            ends = {"inlet_pressure_min": ["from"], "pressure_max": ["from", "to"]}
            at = ["name"] if records is nodes else ends.get(column, ["to"])
            with in_row(records.table, row):
                fields[column] += min(air_pressure(heights[fields[end]]) for end in at)
    return next((unit for unit in units if unit.factor != 1 or unit.gauge or not is_in_study), None)
