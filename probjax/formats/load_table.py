"""Finding a record of loads, and bringing it to one row a day and one column a node."""

import re
from collections.abc import Iterable
from dataclasses import replace

from probjax.errors import InputError
from probjax.formats import gas_sheets
from probjax.formats.columns import BLANKS
from probjax.formats.headings import NODE_WORDS
from probjax.formats.names import Names, keyword
from probjax.formats.numbers import is_number
from probjax.formats.tables import IsKnown, Table, TableSource, headers, read_table, several_sheets
from probjax.formats.units import Unit, find_unit
from probjax.formats.workbook import is_workbook, split_sheet
from probjax.gas import Gas, Network

_COUNTER = re.compile(r"|#|index|id|row|no\.?|nr\.?|unit|unnamed:_\d+")
_BRACKETED = re.compile(r"(.*\S)\s*[(\[（]([^()\[\]（）]*(?:\([^()]*\)[^()\[\]]*)?)[)\]）]")
# A label or a known column speaks for a header, but less than a node does.
_HINT = 0.4


def read_load_table(
    source: TableSource, network: Network, encoding: str | None, decimal: str | None
) -> Table:
    names = Names("node", network.node_names)
    wanted = f"names of nodes, such as {(network.exits or network.node_names)[0]!r}"
    if is_workbook(source) and split_sheet(source)[1] is None:
        fitting = record_sheets(gas_sheets.sort_sheets([source], None).others, network, None)
        if not fitting:
            raise InputError(f"{source} has no sheet whose header has {wanted}. Add one.")
        if len(fitting) > 1:
            raise several_sheets(source, [str(split_sheet(at)[1]) for at in fitting], "records")
        source = fitting[0]
    table = read_table(source, _weigher(names), wanted, encoding=encoding, decimal=decimal)
    if (columns := _long_columns(table.header)) is not None:
        return _pivoted(table, names, *columns)
    at_nodes = [
        cell
        for heading, cell in zip(table.header, table.rows[0], strict=True)
        if node_and_unit(heading, names)
    ]
    is_units = all(cell in BLANKS or find_unit(cell, "kg/s") for cell in at_nodes)
    has_no_label = not any(map(is_number, table.rows[0])) and not re.search(
        r"\d\d", table.rows[0][0]
    )
    if (
        is_units
        and any(at_nodes)
        and table.rows[1:]
        and (has_no_label or set(at_nodes) - {*BLANKS})
    ):
        return table.with_units_row()
    return table


def record_sheets(paths: Iterable[str], network: Network, encoding: str | None) -> list[str]:
    """Those that hold a record. If some are named like one, only they count."""
    names = Names("node", network.node_names)
    fitting = [
        path
        for each in paths
        for path, header in headers(each, _weigher(names), encoding).items()
        if _long_columns(header) or any(node_and_unit(heading, names) for heading in header)
    ]
    named = [path for path in fitting if gas_sheets.LOAD_SHEET.search(gas_sheets.title(path))]
    return named or fitting


def node_and_unit(heading: str, names: Names) -> tuple[str, str] | None:
    """Of `town`, `town (m3/h)` or `town_kW`."""
    if heading in names:
        return heading, ""
    if len(heading) > 200 or is_number(heading):
        return None
    if (match := _BRACKETED.fullmatch(heading)) and match[1] in names:
        return match[1], match[2]
    for gap in re.finditer(r"\s+in\s+|\s*[,/]\s*|[\s_]+", heading):
        name, unit = heading[: gap.start()], heading[gap.end() :]
        if name in names and find_unit(unit, "kg/s"):
            return name, unit
    return None


def is_label(heading: str) -> bool:
    word = keyword(re.split(r"\s*[(\[/]", heading)[0])
    return bool(gas_sheets.DATE.fullmatch(word) or _COUNTER.fullmatch(word))


def unit_within(text: str, gas: Gas) -> Unit | None:
    """The unit of flow in a title such as "Daily loads in m³/h, 2024"."""
    # Only where a unit is announced: in "Loads, KW 12" those letters are a calendar week.
    for start in re.finditer(r"^|[(\[:/]|\b(in|units?|einheit)\b", text[:200], re.IGNORECASE):
        parts = re.findall(r"[^\s()\[\],;:]+", text[start.end() : 200])
        for size in (3, 2, 1) if start[0] else (len(parts),):
            if unit := find_unit(" ".join(parts[:size]), "kg/s", gas):
                return unit
    return None


def _weigher(names: Names) -> IsKnown:
    def weight(cell: str) -> float:
        if node_and_unit(cell, names):
            return 1.0
        if is_number(cell):
            return 0.0
        return _HINT * (is_label(cell) or _column(cell) in ("name", "load"))

    return weight


def _column(heading: str) -> str | None:
    return found.column if (found := NODE_WORDS.read(heading)) else None


def _long_columns(header: Iterable[str]) -> tuple[list[int], int, int] | None:
    """Where the date, the node and the load are, in a record with one row for each of these."""
    header = list(header)
    dates = [at for at, each in enumerate(header) if gas_sheets.DATE.fullmatch(keyword(each))]
    columns = [_column(each) for each in header]
    if dates and "name" in columns and "load" in columns:
        return dates, columns.index("name"), columns.index("load")
    return None


def _pivoted(table: Table, names: Names, dates: list[int], node: int, load: int) -> Table:
    days: dict[str, dict[str, str]] = {}
    for number, row in enumerate(table.rows):
        day = " ".join(row[at] for at in dates)
        try:
            name = names.find(row[node])
        except InputError as error:
            raise table.error(number, str(error)) from None
        if name in days.setdefault(day, {}):
            raise table.error(number, f"{name!r} has a second load for {day!r}. Keep one.")
        days[day][name] = row[load]
    nodes = list(dict.fromkeys(name for loads in days.values() for name in loads))
    heading = NODE_WORDS.read(table.header[load])
    unit = f" ({heading.unit})" if heading and heading.unit else ""
    return replace(
        table,
        header=["date", *(name + unit for name in nodes)],
        rows=[[day, *(loads.get(name, "") for name in nodes)] for day, loads in days.items()],
        places=[f"date {day!r}" for day in days],
    )
