"""What the files that `init` is given hold: a gas network, and perhaps a record of its loads."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from probjax import formats
from probjax.errors import InputError, listed
from probjax.formats.gas_sheets import LOAD_SHEET, sort_sheets, title
from probjax.formats.gas_tables import read_with_units
from probjax.formats.history import History, read_history_and_unit
from probjax.formats.load_table import record_sheets
from probjax.formats.tables import describe
from probjax.formats.units import Unit, parse_unit
from probjax.formats.workbook import is_workbook, split_sheet
from probjax.gas import Gas, Network

_TEXT_TABLES = (".csv", ".tsv", ".txt")
_USUAL_UNITS = ("kg/s", "Nm3/h", "1000 Nm3/h")
# A record's mean lies within this factor of the nominal loads, which may be those of a peak.
_ALIKE = 2.0


class Options(NamedTuple):
    """The flags of `init`."""

    encoding: str | None = None
    decimal: str | None = None
    gauge: bool | None = None
    unit: str | None = None


class Record(NamedTuple):
    """`unit` is the one that the table was read in. If `is_guess`, nothing says so."""

    path: Path
    history: History
    unit: Unit | None
    is_guess: bool


class Found(NamedTuple):
    """`files` are by their key in `[gas]`. `units` are those of tables, or else None."""

    network: Network
    files: dict[str, Path]
    units: dict[str, Unit] | None
    record: Record | None


def read_files(files: Sequence[Path], options: Options) -> Found | None:
    """None if these are no files of a gas network."""
    tables = [each for each in files if is_workbook(each) or each.suffix.lower() in _TEXT_TABLES]
    folders = [each for each in files if each.is_dir()]
    rest = [each for each in files if each not in (*tables, *folders)]
    suffixes, units = [each.suffix.lower() for each in rest], None
    if suffixes in ([".net"], [".net", ".scn"]):
        beside = (rest[0].with_suffix(suffix) for suffix in (".scn", ".SCN"))
        scn = next(iter(rest[1:]), None) or next(filter(Path.is_file, beside), None)
        named = {"network": rest[0]} | ({"nomination": scn} if scn else {})
        network = formats.read_gaslib(rest[0], scn)
    elif suffixes == [".json"]:
        network, named = formats.read_pandapipes(rest[0]), {"network": rest[0]}
    elif not rest and (tables[1:] or any(map(is_workbook, tables))):
        named = _tables_by_key(tables, options.encoding)
        sources = named.get("network") or named["nodes"], named.get("pipes"), named.get("loads")
        settled = options.gauge, options.encoding, options.decimal
        network, units = read_with_units(*sources, Gas(), *settled)
    else:
        return None
    # A file that is no part of the network can only be a record.
    given = [each for each in (*folders, *tables) if each not in named.values()]
    given = [each for each in given if each not in _workbooks(list(named.values()))]
    path = _record_path(given, _workbooks(tables), network, options.encoding)
    record = None if path is None else _record(path, network, units or {}, options)
    return Found(network, named, units, record)


def _workbooks(paths: Sequence[Path]) -> list[Path]:
    return list(dict.fromkeys(split_sheet(each)[0] for each in paths if is_workbook(each)))


def _tables_by_key(tables: Sequence[Path], encoding: str | None) -> dict[str, Path]:
    """Single tables come first, and a workbook gives what they leave open."""
    books = _workbooks(tables)
    singles = [each for each in tables if each not in books]
    sheets = sort_sheets(singles, encoding)
    if books and len(sheets.nodes) == 1 and LOAD_SHEET.search(title(sheets.nodes[0])):
        sheets.loads.append(sheets.nodes.pop())
    named = {}
    for key, paths in (("nodes", sheets.nodes), ("pipes", sheets.arcs), ("loads", sheets.loads)):
        if paths[1:]:
            raise InputError(f"{listed(paths)} all look like tables of {key}. Give one of them.")
        if paths:
            named[key] = Path(paths[0])
    if len(books) == 1 and not named.keys() & {"nodes", "pipes"}:
        return {"network": books[0]} | named
    for book in sorted(books, key=lambda book: "node" not in book.name.lower()):
        inside = sort_sheets([book], None)
        is_loads = bool(inside.nodes and LOAD_SHEET.search(title(str(book))) and not inside.arcs)
        for key, paths in (
            ("loads" if is_loads else "nodes", inside.nodes),
            ("pipes", inside.arcs),
        ):
            if paths:
                named.setdefault(key, book)
    # Where no header tells, the reader will say what is missing from it.
    spare = sorted(map(Path, sheets.others), key=lambda file: "node" not in file.name.lower())
    for key in ("nodes", "pipes"):
        if key not in named and not (spare or books):
            raise InputError(f"None of {listed(map(str, tables))} is a table of {key}. Give one.")
        named[key] = named.get(key) or (spare.pop(0) if spare else books[0])
    return {key: named[key] for key in ("nodes", "pipes", "loads") if key in named}


def _record_path(
    given: Sequence[Path], books: Sequence[Path], network: Network, encoding: str | None
) -> Path | None:
    if given[1:]:
        raise InputError(f"{listed(map(str, given))} could all be the record of loads. Give one.")
    if given:
        return given[0]
    others = sort_sheets(books, encoding).others
    sheets = record_sheets(others, network, encoding)
    if sheets[1:]:
        raise InputError(
            f"{listed(map(describe, sheets))} all hold a record of loads. Name the one that is "
            f'meant after the workbook: "{sheets[0]}".'
        )
    # One that is called so must be readable, or the study would quietly guess in its place.
    called = [path for path in others if LOAD_SHEET.search(title(path))]
    for path in () if sheets else called:
        message = f"{describe(path)} has no column that is named after a node, so it is not used."
        warnings.warn(message, stacklevel=2)
    return Path(sheets[0]) if sheets else None


def _record(path: Path, network: Network, units: dict[str, Unit], options: Options) -> Record:
    """Without a unit, it has that of the nominal loads, unless its size speaks for another."""
    history, unit = read_history_and_unit(
        path, network, options.unit, options.encoding, options.decimal
    )
    if unit is not None or path.is_dir():
        return Record(path, history, unit, is_guess=False)
    choices = [units.get("kg/s", Unit("kg/s"))]
    nominal = np.abs(network.load[network.node_index(history.nodes)]).sum()
    size = np.abs(history.loads).sum(axis=1).mean() / nominal if nominal else 0.0
    if size and not 1 / _ALIKE < size * choices[0].factor < _ALIKE:
        choices += [parse_unit(each, "kg/s", network.gas) for each in _USUAL_UNITS]
    unit = min(choices, key=lambda each: abs(np.log(size * each.factor or 1)))
    if unit.factor != 1 or not 1 / _ALIKE < size < _ALIKE:
        warnings.warn(
            f"{describe(path)} states no unit, and was read in {unit.symbol}. If that is wrong, "
            'give its own, as in unit = "Sm3/d".',
            stacklevel=2,
        )
    return Record(path, history._replace(loads=history.loads * unit.factor), unit, is_guess=True)
