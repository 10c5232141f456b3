"""From a table's columns to records in probjax's units. No column is passed over in silence."""

import difflib
import math
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from probjax.errors import InputError
from probjax.formats.assumed import check_calorific_value
from probjax.formats.headings import ANY, TEXT, Heading, Vocabulary, words
from probjax.formats.names import Names, keyword
from probjax.formats.numbers import is_number
from probjax.formats.tables import Table
from probjax.formats.units import Unit, find_unit, parse_unit, split_unit
from probjax.gas import Gas

BLANKS = ("", "-", "–", "—")
TOTAL = re.compile(r"(grand_|sub)?totals?|sum(me)?|gesamt|mean|average|min(imum)?|max(imum)?")

_BOUNDS = {"min", "max", "limit", "limits", "bound", "threshold", "allowed", "allowable"}
_BOUNDS |= {"required", "permitted", "permissible", "rating", "grenze", "grenzwert"}
_LIMITED = {"pressure", "flow", "velocity", "speed", "load", "demand", "supply"}
# A pressure with one of these words is an observation or a label, and no limit.
_OBSERVED = {"measured", "observed", "actual", "calculated", "computed", "simulated", "result"}
_OBSERVED |= {"zone", "tier", "class", "level", "drop", "test", "expected", "reference"}
_LEAVE_OUT = 'To leave the column out, put "#" before its name.'


@dataclass(frozen=True)
class Records:
    """Each row's filled cells by column. A pressure is in bar, and still gauge if it was.

    Attributes:
        positions: Of each column in the table.
        units: Those that the header states.
        cell_units: Those that a cell states, by row and column.
    """

    table: Table
    rows: list[dict[str, Any]]
    positions: dict[str, int]
    units: dict[str, Unit]
    cell_units: dict[tuple[int, str], Unit]

    def unit(self, row: int, column: str) -> Unit | None:
        return self.cell_units.get((row, column)) or self.units.get(column)

    def place(self, column: str) -> str:
        return f"{self.table.source}, column {self.table.header[self.positions[column]]!r}"


def read_records(
    table: Table, known: Vocabulary, required: Sequence[str], gas: Gas, names: Collection[str] = ()
) -> Records:
    """Of several columns that could hold the names, the one with the most of `names` does."""
    if _has_units_row(table, known):
        table = table.with_units_row()
    positions = _positions(table, known, names)
    if missing := [column for column in required if column not in positions]:
        raise InputError(f"{table.source} has no column {missing[0]!r}. Add it.")
    found = Records(table, [{} for _ in table.rows], positions, {}, {})
    numeric = [column for column in positions if known.units[column] != TEXT]
    cells = [list(row) for row in table.rows]
    for column in numeric:
        _read_units(found, cells, column, known, gas)
    numbers = replace(table, rows=cells).numbers([positions[c] for c in numeric], blanks=True)
    for row, (record, values) in enumerate(zip(found.rows, numbers.tolist(), strict=True)):
        for column, at in positions.items():
            if known.units[column] == TEXT and cells[row][at]:
                if cells[row][at].startswith("=") and table.places[row].startswith("row"):
                    table.numbers([at])  # It says that the formula has no value.
                record[column] = str(cells[row][at])
        for column, value in zip(numeric, values, strict=True):
            if not math.isnan(value):
                record[column] = value * (found.unit(row, column) or Unit("")).factor
        if missing := [column for column in required if column not in record]:
            if any(TOTAL.fullmatch(keyword(cell.strip(":"))) for cell in cells[row]):
                raise table.error(row, "This row is a total or a summary. Remove it.")
            raise table.error(row, "The cell is empty. Fill it in.", positions[missing[0]])
    for unit in {*found.units.values(), *found.cell_units.values()}:
        check_calorific_value(unit, gas)
    return found


def joined(table: Table, further: Table, known: Vocabulary) -> Table:
    """A table with the columns of a further one, whose rows have some of its names."""

    def name_columns(each: Table) -> list[int]:
        return [at for at, h in enumerate(each.header) if (known.read(h) or ("",))[0] == "name"]

    table, further = (
        t.with_units_row() if _has_units_row(t, known) else t for t in (table, further)
    )
    keys, by_name = name_columns(further), {}
    rows = {row[at]: n for at in name_columns(table)[::-1] for n, row in enumerate(table.rows)}
    names, added = Names("node", rows), [at for at in range(len(further.header)) if at not in keys]
    for number, row in enumerate(further.rows):
        try:
            at = rows[names.find(row[keys[0]])]
        except InputError as error:
            raise further.error(number, str(error)) from None
        if at in by_name:
            raise further.error(number, f"{row[keys[0]]!r} has a second row. Keep one.")
        by_name[at] = [row[column] for column in added]
    return replace(
        table,
        source=f"{table.source} with {further.source.rpartition(', ')[2]}",
        header=[*table.header, *(further.header[at] for at in added)],
        rows=[[*row, *by_name.get(at, [""] * len(added))] for at, row in enumerate(table.rows)],
    )


def _has_units_row(table: Table, known: Vocabulary) -> bool:
    read = [(known.read(h), cell) for h, cell in zip(table.header, table.rows[0], strict=True)]
    cells = [(known.units[heading.column], cell) for heading, cell in read if heading]
    return len(table.rows) > 1 and all(
        cell in BLANKS or (unit != TEXT and not is_number(cell)) for unit, cell in cells
    )


def _read_units(
    found: Records, cells: list[list[str]], column: str, known: Vocabulary, gas: Gas
) -> None:
    """Note the units of a column, and take those in its cells out of them."""
    table, at, own = found.table, found.positions[column], known.units[column]
    heading = known.read(table.header[at])
    try:
        if heading and heading.unit and own == ANY:
            found.units[column] = find_unit(heading.unit, "m") or Unit("")
        elif heading and heading.unit:
            found.units[column] = parse_unit(heading.unit, own, gas)
    except InputError as error:
        raise InputError(f"{found.place(column)}: {error} {_LEAVE_OUT}") from None
    parsed: dict[str, Unit | None] = {}
    for row, line in enumerate(cells):
        if line[at] in BLANKS:
            line[at] = ""
        elif not is_number(line[at]) and (parts := split_unit(line[at])):
            if parts[1] not in parsed:
                parsed[parts[1]] = find_unit(parts[1], own.replace(ANY, "m"), gas)
            if unit := parsed[parts[1]]:
                if unit.gauge is None and column in found.units:
                    unit = unit._replace(gauge=found.units[column].gauge)
                line[at], found.cell_units[row, column] = parts[0], unit
    stated = [unit for (_, each), unit in found.cell_units.items() if each == column]
    if stated and column not in found.units:
        for row, line in enumerate(cells):
            if line[at].strip("0.,") and (row, column) not in found.cell_units:
                message = f"Other cells have a unit, such as {stated[0].symbol}. Give this one too."
                raise table.error(row, message, at)


def _positions(table: Table, known: Vocabulary, names: Collection[str]) -> dict[str, int]:
    rivals: dict[str, list[tuple[int, Heading]]] = {}
    strays = []
    for index, text in enumerate(table.header):
        if (heading := known.read(text)) and not _is_namesake(table, index, heading, known):
            rivals.setdefault(heading.column, []).append((index, heading))
        else:
            strays.append(index)
    positions = {column: _choose(table, known, each, names) for column, each in rivals.items()}
    for index in strays:
        _pass_over(table, index, known, positions)
    return positions


def _is_namesake(table: Table, index: int, heading: Heading, known: Vocabulary) -> bool:
    """A column Supply that says yes or no, or a column Size that says large."""
    is_certain = heading.rank == 0 or heading.unit or heading.column.endswith(("_min", "_max"))
    if is_certain or known.units[heading.column] == TEXT:
        return False
    cells = [row[index] for row in table.rows if row[index] not in BLANKS]
    return bool(cells) and not any(re.search(r"^[=#]|\d", cell) for cell in cells)


def _choose(
    table: Table, known: Vocabulary, rivals: list[tuple[int, Heading]], names: Collection[str]
) -> int:
    """One of the columns that mean the same."""
    rivals = [each for each in rivals if any(row[each[0]] for row in table.rows)] or rivals[:1]
    if len(rivals) == 1:
        return rivals[0][0]
    column = rivals[0][1].column

    def merit(rival: tuple[int, Heading]) -> tuple[int, int, int]:
        cells = {row[rival[0]] for row in table.rows} - {""}
        if column != "name":
            return 0, 0, -rival[1].rank
        return sum(map(Names("node", cells).__contains__, names)), len(cells), -rival[1].rank

    (best, heading), (second, other), *_ = ranked = sorted(rivals, key=merit, reverse=True)
    # Only our own word for a column outranks another, and no limit yields to one.
    is_clear = heading.rank == 0 < other.rank and not column.endswith(("_min", "_max"))
    if not is_clear and column != "name" and known.units[column] != ANY:
        raise InputError(
            f"{table.source}: {table.header[best]!r} and {table.header[second]!r} both give the "
            f'{column}. Put "#" before the name of the one to leave out.'
        )
    for index, _ in ranked[1:] if column != "name" else ():
        warnings.warn(
            f"{table.source}: the column {table.header[index]!r} is not used, since "
            f"{table.header[best]!r} gives the {column}.",
            stacklevel=2,
        )
    return best


def _pass_over(table: Table, index: int, known: Vocabulary, found: Collection[str]) -> None:
    """Refuse a column whose loss would change the answer, and mention any other."""
    heading, cells = table.header[index], [row[index] for row in table.rows]
    if heading.lstrip().startswith("#") or not any(cells):
        return
    name, *bracket = re.split(r"\s*(?=[(\[])", heading, maxsplit=1)
    typed, unit = words(name), "".join(bracket)
    if not unit and typed[1:] and any(find_unit(typed[-1], own) for own in ("m", "bar", "kg/s")):
        unit = f"({typed.pop()})"
    is_bound = any(word in _BOUNDS or word.startswith(("mindest", "höchst")) for word in typed)
    has_numbers = any(is_number(cell) or split_unit(cell) for cell in cells)
    if is_bound or _OBSERVED.isdisjoint(typed):
        lacking = {
            column
            for column, own in known.units.items()
            if column not in found and (has_numbers or own == TEXT)
        }
        if meant := _meant(typed, known, lacking):
            # With its unit, or the advice would change the numbers.
            cause = f"is unknown. Did you mean {f'{meant} {unit}'.strip()!r}?"
        else:
            cause = has_numbers and _why_needed(heading, typed, unit, is_bound, known, lacking)
        if cause:
            raise InputError(f"{table.source}: the column {heading!r} {cause} {_LEAVE_OUT}")
    fate = "looks like a limit, but of no kind that is counted" if is_bound else "is not used"
    warnings.warn(f"{table.source}: the column {heading!r} {fate}.", stacklevel=2)


def _meant(typed: list[str], known: Vocabulary, lacking: Collection[str]) -> str | None:
    """The column of which these words are a misspelling."""
    spellings = known.spellings()
    if set(typed) <= _BOUNDS.union(*map(str.split, spellings)):
        return None
    phrase = " ".join(sorted(typed))
    offered = [each for each, column in spellings.items() if column in lacking and len(each) > 3]
    close = difflib.get_close_matches(phrase, offered, 1, cutoff=0.8)
    close += [each for each in offered if sorted(each) == sorted(phrase)]
    return spellings[close[0]] if close else None


def _why_needed(
    heading: str,
    typed: list[str],
    unit: str,
    is_bound: bool,
    known: Vocabulary,
    lacking: Collection[str],
) -> str | None:
    is_flow, is_pressure = (bool(unit and find_unit(unit, own)) for own in ("kg/s", "bar"))
    is_pressure |= any(word == "pressure" or "druck" in word for word in typed)
    is_limited = is_flow or not _LIMITED.isdisjoint(typed) or _BOUNDS.issuperset(typed)
    if is_pressure or (is_bound and is_limited):
        ends = ("_min", "_max", "pressure", "load")
        choices = ", ".join(each for each in known.units if each.endswith(ends))
        return (
            "looks like a limit or a setting, but it is not clear which. Keep its unit, and name "
            f"it one of {choices}."
        )
    if is_flow and "load" in lacking:
        return f"holds flows. If they are withdrawals, name it 'load {unit}'."
    start = known.read(heading, True)
    if start and start.column in lacking and start.column in ("load", "height", "length"):
        return (
            f"could be the {start.column}, but {start.unit!r} is no unit of that. Name it "
            f"{start.column!r}, with its unit in brackets."
        )
    return None
