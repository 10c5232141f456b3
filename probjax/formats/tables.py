"""CSV tables as people save them: any separator, a title above, empty rows, decimal commas."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from probjax.errors import InputError
from probjax.formats.numbers import evident_decimal, is_ambiguous, is_number, parse_number
from probjax.formats.text import FilePath, read_text

MAX_CELLS = 20_000_000
MAX_TITLE_ROWS = 50

# The comma is last, so that it is a decimal mark in a table with a single column.
_SEPARATORS = ";\t|,"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[ ,;\t]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Cells as text. `places` says for each row where it came from: "line 7"."""

    source: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    places: Sequence[str]
    decimal: str | None = None
    usual_decimal: str | None = None

    def error(self, row: int, message: str, column: int | None = None) -> InputError:
        where = "" if column is None else f", column {self.header[column]!r}"
        return InputError(f"{self.source}, {self.places[row]}{where}: {message}")

    def is_numeric(self, column: int) -> bool:
        return all(is_number(row[column]) for row in self.rows)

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
        decimal = evident_decimal(text for *_, text in self._cells(columns)) or self.usual_decimal
        for row, column, text in self._cells(columns):
            if text[-4:-3] == decimal or not is_ambiguous(text):
                continue
            if decimal is None or decimal == self.usual_decimal == ".":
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
    path: FilePath,
    is_known: Callable[[str], bool],
    wanted: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the table whose header is the row with the most known column names.

    Args:
        path: The file.
        is_known: Whether a cell is the name of a column that the caller can use.
        wanted: Describes those names, for the message if there is none.
        encoding: As for `read_text`.
        decimal: "." or ",". By default, the numbers show it.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark is {decimal!r}. Give "." or ",".')
    text, separators = read_text(path, encoding), _SEPARATORS
    if declared := _SEPARATOR_LINE.match(text):
        text, separators = "\n" + text[declared.end() :], declared[1]
    if max(map(text.count, separators)) + text.count("\n") > MAX_CELLS:
        raise InputError(f"{path} has more than {MAX_CELLS:,} cells. Give a part of it.")
    separator, skipped = _find_header(text, separators, is_known, wanted, path)
    (_, header), *body = itertools.islice(_rows(text, separator, path), skipped, None)
    if not body:
        raise InputError(f"{path} has a header, but no rows. Check that it was saved completely.")
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < width:
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} cells, but {width} columns. The file "
                "is cut off, or this line is no data. Complete or remove the line."
            )
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: there are more cells than the {width} named columns. Name "
                "each column; with decimal commas, separate the cells by semicolons."
            )
    rows, places = [cells[:width] for _, cells in body], [f"line {line}" for line, _ in body]
    usual = "." if separator == "," else None
    return Table(str(path), header[:width], rows, places, decimal, usual)


def _rows(text: str, separator: str, path: FilePath) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cell.count("\n") > 1 and separator in cell for cell in cells):
                raise csv.Error
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a quote (") is never closed, or a cell is far too long. Mend it.'
        ) from None


def _find_header(
    text: str, separators: str, is_known: Callable[[str], bool], wanted: str, path: FilePath
) -> tuple[str, int]:
    """The separator, and how many rows lie above the header."""
    best, found = (0, 0), None
    for separator in separators:
        try:
            top = itertools.islice(_rows(text, separator, path), MAX_TITLE_ROWS + 1)
            for position, (_, cells) in enumerate(top):
                score = (len(set(filter(is_known, cells))), sum(map(bool, cells)))
                if score[0] and score > best:
                    best, found = score, (separator, position)
        except InputError:
            continue  # Quotes pair up only with the right separator.
    if found is None:
        raise InputError(
            f"{path} has no header row with {wanted}; it begins with {text.lstrip()[:60]!r}. "
            "Add one, with commas, semicolons or tabs between the names."
        )
    return found


def _not_a_number(text: str, decimal: str) -> str:
    if not text:
        return "The cell is empty. Fill it in, or remove the row."
    if is_number(text):
        return f'{text!r} does not fit the table\'s decimal mark "{decimal}". Use one throughout.'
    return f"{text[:40]!r} is not a finite number. Write one such as -12.5, or remove the row."
