"""A gas network from a table of nodes and a table of pipes and other arcs."""

import difflib
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from probjax.errors import InputError, unknown
from probjax.formats.names import Names, keyword
from probjax.formats.tables import Table, read_table
from probjax.formats.text import FilePath
from probjax.formats.units import LENGTH, PRESSURE, Units, conversion, flow_units
from probjax.gas import Arc, Gas, Loss, Network, Node, Operation
from probjax.gas.atmosphere import air_pressure

# For each column: None for text, or else the units that its numbers may have.
Columns = Mapping[str, Units | None]

_SYNONYMS = {
    "id": "name",
    "type": "kind",
    "start": "from",
    "end": "to",
    "from_node": "from",
    "to_node": "to",
    "elevation": "height",
    "demand": "load",
    "min_pressure": "pressure_min",
    "max_pressure": "pressure_max",
}
_KINDS = {"source": "entry", "sink": "exit", "innode": "junction"}
_FLAGS = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)
_WIDEST_PIPE = 5.0


def read_gas_tables(
    nodes: FilePath,
    pipes: FilePath,
    *,
    gas: Gas | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read a network from two CSV files.

    Numbers are in metres, bar (absolute) and kg/s, unless a header gives a unit: `length [km]`.

    Args:
        nodes: With the column `name`, and any of `kind`, `load`, `pressure` (fixed),
            `pressure_min`, `pressure_max`, `height`, `x` and `y`.
        pipes: With `from`, `to`, and either `length`, `diameter` and `roughness` or `resistance`.
            It may have `name`, `kind`, `ratio`, `outlet_pressure`, `closed`, `drag`,
            `pressure_loss`, `flow_min` and `flow_max`.
        gas: By default, a typical natural gas.
        encoding: The code page, for files that are not Unicode.
        decimal: "." or ",", for files whose numbers do not show it.
    """
    gas = gas or Gas()

    def read(path: FilePath, columns: Columns, wanted: str) -> Table:
        def is_known(heading: str) -> bool:
            return _split(heading, columns) is not None

        return read_table(path, is_known, wanted, encoding=encoding, decimal=decimal)

    return network_from_tables(
        read(nodes, _node_columns(gas), "the column 'name'"),
        read(pipes, _arc_columns(gas), "the columns 'from' and 'to'"),
        gas,
    )


def network_from_tables(node_table: Table, arc_table: Table, gas: Gas) -> Network:
    nodes, pressure = [], {}
    records = _records(node_table, _node_columns(gas), ["name"])
    without = [row for row, fields in enumerate(records) if "height" not in fields]
    if without and any(fields.get("height") for fields in records):
        doubt = node_table.error(
            without[0], "There is no height, so it is 0. Other nodes have one."
        )
        warnings.warn(str(doubt), stacklevel=3)
    for row, fields in enumerate(records):
        with _in_row(node_table, row):
            for column in fields.pop("gauge", ()):
                fields[column] += air_pressure(fields.get("height", 0.0))
            if "pressure" in fields:
                pressure[fields["name"]] = fields["pressure"]
            nodes.append(_node(fields))
    names = Names("node", (node.name for node in nodes))
    heights = {node.name: node.height for node in nodes}
    arcs, closed, settings = {}, [], {"ratio": {}, "outlet_pressure": {}}
    for row, fields in enumerate(_records(arc_table, _arc_columns(gas), ["from", "to"])):
        with _in_row(arc_table, row):
            start, end = names.find(fields.pop("from")), names.find(fields.pop("to"))
            for column in fields.pop("gauge", ()):
                at = {"inlet_pressure_min": [start], "pressure_max": [start, end]}
                fields[column] += min(air_pressure(heights[n]) for n in at.get(column, [end]))
            name = fields.pop("name", None) or _free_name(f"{start}-{end}", arcs)
            if name in arcs:
                raise InputError(f"A second arc is named {name!r}. Give each its own name.")
            if (flag := keyword(fields.pop("closed", "no"))) not in _FLAGS:
                raise unknown("value of closed", flag, _FLAGS)
            closed += [name] * _FLAGS[flag]
            for setting, values in settings.items():
                if setting in fields:
                    values[name] = fields.pop(setting)
            arcs[name] = _arc(name, start, end, fields)
    touched = {name for arc in arcs.values() for name in (arc.start, arc.end)}
    for row, node in enumerate(nodes):
        if node.name not in touched:
            raise node_table.error(row, f"No pipe leads to {node.name!r}. Add one, or remove this.")
    operation = Operation(pressure, settings["ratio"], settings["outlet_pressure"], tuple(closed))
    try:
        return Network(tuple(nodes), tuple(arcs.values()), gas, operation)
    except InputError as error:
        raise InputError(f"{node_table.source}: {error}") from None


def _node_columns(gas: Gas) -> Columns:
    pressures = dict.fromkeys(("pressure", "pressure_min", "pressure_max"), PRESSURE)
    lengths = dict.fromkeys(("height", "x", "y"), LENGTH)
    flows = dict.fromkeys(("load", "flow_min", "flow_max"), flow_units(gas))
    return {"name": None, "kind": None, **flows, **pressures, **lengths}


def _arc_columns(gas: Gas) -> Columns:
    return {
        **dict.fromkeys(("name", "from", "to", "kind", "closed")),
        **dict.fromkeys(("length", "diameter", "roughness"), LENGTH),
        **dict.fromkeys(("flow_min", "flow_max"), flow_units(gas)),
        **{name: {} for name in ("resistance", "ratio", "drag")},
        **dict.fromkeys(("outlet_pressure", "outlet_pressure_max"), PRESSURE),
        **dict.fromkeys(("pressure_max", "inlet_pressure_min"), PRESSURE),
        "pressure_loss": {"bar": PRESSURE["bar"], "Pa": PRESSURE["Pa"]},
    }


def _split(heading: str, columns: Columns) -> tuple[str, str] | None:
    """The column and the unit of `length`, `Length (km)` or `length_km`."""
    words = keyword(re.sub(r"[\[\]()]", " ", heading[:100])).split("_")
    for cut in range(len(words), 0, -1):
        name, unit = "_".join(words[:cut]), "_".join(words[cut:])
        name = _SYNONYMS.get(name, name)
        if name in columns and (not unit or columns[name]):
            return name, unit
    return None


def _records(table: Table, columns: Columns, required: list[str]) -> list[dict[str, Any]]:
    """Each row's filled cells by column, with numbers in probjax's units."""
    found: dict[str, tuple[int, str]] = {}
    for index, heading in enumerate(table.header):
        if (split := _split(heading, columns)) is None:
            _pass_over(table, index, [name for name in columns if name not in found], columns)
        elif split[0] in found:
            first = table.header[found[split[0]][0]]
            raise InputError(
                f"{table.source}: {first!r} and {heading!r} both give the {split[0]}. Keep one."
            )
        else:
            found[split[0]] = (index, split[1])
    if missing := [name for name in required if name not in found]:
        raise InputError(f"{table.source} has no column {missing[0]!r}. Add it.")
    records: list[dict[str, Any]] = [
        {name: row[at] for name, (at, _) in found.items() if row[at] and columns[name] is None}
        for row in table.rows
    ]
    numeric = [name for name in found if columns[name] is not None]
    numbers = table.numbers([found[name][0] for name in numeric], blanks=True)
    for name, values in zip(numeric, numbers.T.tolist(), strict=True):
        index, unit = found[name]
        try:
            factor, offset = conversion(unit, columns[name] or {}) if unit else (1, 0)
        except InputError as error:
            raise InputError(f"{table.source}, column {table.header[index]!r}: {error}") from None
        for record, value in zip(records, values, strict=True):
            if not math.isnan(value):
                record[name] = value * factor
                if offset:
                    record.setdefault("gauge", []).append(name)
    for row, record in enumerate(records):
        if missing := [name for name in required if name not in record]:
            raise table.error(row, "The cell is empty. Fill it in.", found[missing[0]][0])
    return records


def _pass_over(table: Table, index: int, candidates: list[str], columns: Columns) -> None:
    heading = table.header[index]
    if not any(row[index] for row in table.rows):
        return
    # A misspelt column would silently lose a limit or a load.
    if difflib.get_close_matches(keyword(heading), candidates, cutoff=0.8):
        raise InputError(f"{table.source}: {unknown('column', heading, columns)}")
    warnings.warn(f"{table.source}: the column {heading!r} is not used.", stacklevel=5)


def _node(fields: dict[str, Any]) -> Node:
    load, is_fixed = fields.get("load", 0.0), fields.pop("pressure", None) is not None
    implied = "entry" if is_fixed or load < 0 else "exit" if load > 0 else "junction"
    kind = keyword(fields.pop("kind", implied))
    kind = _KINDS.get(kind, kind)
    if kind == "entry" and load > 0:
        raise InputError(
            f"The entry {fields['name']!r} has a positive load, which is a withdrawal. "
            "Write what enters as a negative load."
        )
    x, y = fields.pop("x", None), fields.pop("y", None)
    return Node(kind=kind, position=None if x is None or y is None else (x, y), **fields)


def _arc(name: str, start: str, end: str, fields: dict[str, Any]) -> Arc:
    kind = keyword(fields.pop("kind", "pipe"))
    if fields.get("diameter", 0) > _WIDEST_PIPE:
        raise InputError(
            f"The diameter is {fields['diameter']:g} m. If you mean millimetres, head the column "
            "'diameter [mm]', and give length and roughness their units too."
        )
    if kind == "resistor":
        drag, loss = fields.pop("drag", 0.0), fields.pop("pressure_loss", 0.0)
        fields["loss"] = Loss(drag, fields.pop("diameter", None), loss) if drag or loss else None
    elif fields.pop("pressure_loss", 0):
        raise InputError("Only a resistor has a pressure_loss. Remove it, or change the kind.")
    return Arc(name, start, end, kind, **fields)


def _free_name(name: str, taken: Mapping[str, Arc]) -> str:
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name}#{count}"
    return candidate


@contextmanager
def _in_row(table: Table, row: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise table.error(row, str(error)) from None
