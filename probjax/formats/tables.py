"""Tables as people keep them: in CSV files, workbooks or frames, with titles and decimal commas."""

import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from probjax.errors import InputError, listed
from probjax.formats.cells import Row, frame_rows, is_frame
from probjax.formats.numbers import evident_decimal, is_ambiguous, is_number, parse_number
from probjax.formats.text import FilePath, read_text
from probjax.formats.workbook import is_workbook, sheet_rows, sheet_tops, split_sheet

# A CSV file, a workbook, "grid.xlsx#Sheet", or a pandas frame.
TableSource = FilePath | Any
# How far a cell speaks for its row being the header: 1 for a column that the caller can use.
IsKnown = Callable[[str], float]

MAX_CELLS = 20_000_000
MAX_TITLE_ROWS = 50

# The comma is last, so that it is a decimal mark in a table with a single column.
_SEPARATORS = ";\t|,"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[ ,;\t]*\n', re.IGNORECASE)
_BETWEEN = ", with commas, semicolons or tabs between the names"

# How well a row serves as the header, and how many rows lie above it.
_Header = tuple[tuple[float, int], int]


@dataclass(frozen=True)
class Table:
    """Cells as text. `places` says for each row where it came from: "line 7".

    `titles` are the cells above the header.
    """

    source: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    places: Sequence[str]
    decimal: str | None = None
    usual_decimal: str | None = None
    titles: Sequence[str] = ()

    def error(self, row: int, message: str, column: int | None = None) -> InputError:
        where = "" if column is None else f", column {self.header[column]!r}"
        return InputError(f"{self.source}, {self.places[row]}{where}: {message}")

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of the filled cells are numbers."""
        filled = [row[column] for row in self.rows if row[column]]
        return 0 < len(filled) <= 2 * sum(map(is_number, filled))

    def with_units_row(self) -> "Table":
        """The first row, which holds units, becomes part of the header."""
        header = [
            name
            if not unit.strip("-–[]() ") or unit.strip("[]()") in _bracketed(name)
            else f"{name} ({unit.strip('[]()')})"
            for name, unit in zip(self.header, self.rows[0], strict=True)
        ]
        return replace(self, header=header, rows=self.rows[1:], places=self.places[1:])

    def numbers(self, columns: Sequence[int], *, blanks: bool = False) -> np.ndarray:
        """A matrix of these columns, which share a decimal mark. A blank, if allowed, is NaN."""
        decimal = self.decimal or self._detected_decimal(columns)
        values = np.full((len(self.rows), len(columns)), np.nan)
        for row, cells in enumerate(self.rows):
            for position, column in enumerate(columns):
                number = parse_number(cells[column], decimal)
                if number is not None:
                    values[row, position] = number
                elif cells[column] or not blanks:
                    raise self.error(row, _not_a_number(cells[column], decimal), column)
        return values

    def _cells(self, columns: Sequence[int]) -> Iterator[tuple[int, int, str]]:
        for row, cells in enumerate(self.rows):
            yield from ((row, column, cells[column]) for column in columns)

    def _detected_decimal(self, columns: Sequence[int]) -> str:
        evident = evident_decimal(text for *_, text in self._cells(columns))
        decimal = evident or self.usual_decimal
        for row, column, text in self._cells(columns):
            if text[-4:-3] == decimal or not is_ambiguous(text):
                continue
            if evident is None:
                raise self.error(
                    row,
                    f"{text!r} could be {text[:-4]}{text[-3:]} or a thousandth of that. "
                    'Say which mark is the decimal one: decimal = "." or decimal = ",".',
                    column,
                )
            doubt = self.error(
                row,
                f"{text!r} was read as {text[:-4]}{text[-3:]}, because other numbers have the "
                f'decimal mark "{decimal}". To confirm that, give decimal = "{decimal}".',
                column,
            )
            warnings.warn(str(doubt), stacklevel=4)
            break
        return decimal or "."


def read_table(
    source: TableSource,
    is_known: IsKnown,
    wanted: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the table whose header is the row with the most known column names.

    Args:
        source: Of a workbook, the only sheet with such a header is read, unless one is named.
        is_known: Whether a cell is the name of a column that the caller can use.
        wanted: Describes those names, for the message if there is none.
        encoding: As for `read_text`.
        decimal: "." or ",". By default, the numbers show it.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark is {decimal!r}. Give "." or ",".')
    name, usual = describe(source), None
    if is_frame(source):
        rows = frame_rows(source)
        found = _find_header(rows[:1], is_known)
    elif is_workbook(source):
        file, sheet = split_sheet(source)
        sheet = sheet or _only_sheet(file, is_known, wanted)
        name, rows = describe(f"{file}#{sheet}"), sheet_rows(file, sheet, MAX_CELLS)
        found = _find_header(rows, is_known)
        width = max((len(cells) for _, cells in rows), default=0)
        if width * len(rows) > MAX_CELLS:
            raise InputError(f"{name} has more than {MAX_CELLS:,} cells. Give a part of it.")
        rows = [(place, cells + [""] * (width - len(cells))) for place, cells in rows]
    else:
        text, separator, found = _open_text(source, is_known, encoding)
        rows = list(_rows(text, separator, source)) if found else [("", [text.lstrip()])]
        usual = "." if separator == "," else None
    if found is None:
        start = ", ".join(rows[0][1])[:60] if rows else ""
        between = "" if is_frame(source) or is_workbook(source) else _BETWEEN
        raise InputError(
            f"{name} has no header row with {wanted}; it begins with {start!r}. Add one{between}."
        )
    (_, header), *body = rows[found[1] :]
    if not body:
        raise InputError(f"{name} has a header, but no rows. Check that it was saved completely.")
    width = max(index for index, heading in enumerate(header) if heading) + 1
    if is_workbook(source):  # Its cells cannot slip, so those beside the table are notes.
        body = _without_margin(body, width, name)
    _check_widths(body, width, name)
    titles = [cell for _, cells in rows[: found[1]] for cell in cells if cell]
    places, cells = [place for place, _ in body], [cells[:width] for _, cells in body]
    return Table(name, header[:width], cells, places, decimal, usual, titles)


def headers(source: TableSource, is_known: IsKnown, encoding: str | None) -> dict[str, list[str]]:
    """The header, if any, of a file or of each of its sheets, by a path for `read_table`."""
    if is_workbook(source):
        file, tops = split_sheet(source)[0], sheet_tops(source, MAX_TITLE_ROWS + 1)
        found = {sheet: _find_header(rows, is_known) for sheet, rows in tops.items()}
        return {f"{file}#{name}": tops[name][at[1]][1] if at else [] for name, at in found.items()}
    with warnings.catch_warnings(action="ignore"):  # Reading the table will repeat them.
        text, separator, at = _open_text(source, is_known, encoding)
    rows = _rows(text, separator, source)
    return {str(source): next(itertools.islice(rows, at[1], None))[1] if at else []}


def describe(source: TableSource) -> str:
    if is_frame(source):
        return "The frame"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A {type(source).__name__} is no table. Give a path or a pandas frame.")
    file, sheet = split_sheet(source)
    return str(source) if sheet is None else f"{file}, sheet {sheet!r}"


def _only_sheet(file: FilePath, is_known: IsKnown, wanted: str) -> str:
    fitting = [str(split_sheet(at)[1]) for at, row in headers(file, is_known, None).items() if row]
    if not fitting:
        raise InputError(f"{file} has no sheet with {wanted} in its header. Add one.")
    if len(fitting) > 1:
        raise several_sheets(file, fitting, wanted)
    return fitting[0]


def several_sheets(file: FilePath, sheets: Sequence[str], wanted: str) -> InputError:
    return InputError(
        f"{file} has several sheets with {wanted}: {listed(sheets)}. Name the one that is meant "
        f'after the file: "{file}#{sheets[0]}".'
    )


def _without_margin(body: list[Row], width: int, name: str) -> list[Row]:
    for place, cells in body:
        if note := next(filter(None, cells[width:]), None):
            message = f"{name}, {place}: {note[:40]!r} is in a column without a name, and not used."
            warnings.warn(message, stacklevel=4)
            break
    return [(place, cells[:width]) for place, cells in body if any(cells[:width])]


def _check_widths(body: list[Row], width: int, name: str) -> None:
    for place, cells in body:
        if len(cells) < width:
            raise InputError(
                f"{name}, {place}: there are {len(cells)} cells, but {width} columns. The file "
                "is cut off, or this line is no data. Complete or remove the line."
            )
        if any(cells[width:]):
            raise InputError(
                f"{name}, {place}: there are more cells than the {width} named columns. Name "
                "each column; with decimal commas, separate the cells by semicolons."
            )


def _open_text(
    path: FilePath, is_known: IsKnown, encoding: str | None
) -> tuple[str, str, _Header | None]:
    """The text, its separator and its header."""
    text, separators = read_text(path, encoding), _SEPARATORS
    if declared := _SEPARATOR_LINE.match(text):
        text, separators = "\n" + text[declared.end() :], declared[1]
    if max(map(text.count, separators)) + text.count("\n") > MAX_CELLS:
        raise InputError(f"{path} has more than {MAX_CELLS:,} cells. Give a part of it.")
    best, chosen = None, separators[0]
    for separator in separators:
        top: list[Row] = []
        with suppress(InputError):  # Quotes pair up only with the right separator.
            top.extend(itertools.islice(_rows(text, separator, path), MAX_TITLE_ROWS + 1))
        found = _find_header(top, is_known)
        if found and (best is None or found[0] > best[0]):
            best, chosen = found, separator
    return text, chosen, best


def _rows(text: str, separator: str, path: FilePath) -> Iterator[Row]:
    """The rows that hold anything."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cell.count("\n") > 1 and separator in cell for cell in cells):
                raise csv.Error
            if any(cells):
                yield f"line {line}", cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a quote (") is never closed, or a cell is far too long. Mend it.'
        ) from None


def _find_header(rows: Iterable[Row], is_known: IsKnown) -> _Header | None:
    best, widest = None, 0
    for position, (_, cells) in enumerate(itertools.islice(rows, MAX_TITLE_ROWS + 1)):
        known = [cell for cell in set(cells) if cell and is_known(cell)]
        span = max((at for at, cell in enumerate(cells, 1) if cell), default=0)
        # Where nodes have numbers for names, data can look like a header. It is never wider.
        is_data = span <= widest and all(map(is_number, known))
        score = (sum(map(is_known, known)), sum(map(bool, cells)))
        if known and not is_data and (best is None or score > best[0]):
            best = score, position
        widest = max(widest, span)
    return best


def _bracketed(heading: str) -> list[str]:
    return re.findall(r"[(\[]\s*(.*?)\s*[)\]]+", heading)


def _not_a_number(text: str, decimal: str) -> str:
    if not text:
        return "The cell is empty. Fill it in, or remove the row."
    if text.startswith("="):
        return "The formula has no saved value. Open the workbook in a spreadsheet, and save it."
    if is_number(text):
        return f'{text!r} does not fit the table\'s decimal mark "{decimal}". Use one throughout.'
    return f"{text[:40]!r} is not a finite number. Write one such as -12.5, or remove the row."
