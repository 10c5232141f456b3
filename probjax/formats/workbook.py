"""The sheets of an .xlsx workbook. `grid.xlsx#Pipes` names one of them."""

import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from probjax.errors import InputError
from probjax.formats.cells import Row, cell_text
from probjax.formats.names import Names
from probjax.formats.text import FilePath, read_bytes

MAX_UNPACKED_BYTES = 2**30

_NAME = re.compile(r"(.*?\.xls[xm])(?:#(.+))?", re.IGNORECASE | re.DOTALL)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def split_sheet(path: FilePath) -> tuple[Path, str | None]:
    """The file, and the sheet if one is named."""
    match = _NAME.fullmatch(os.fspath(path))
    return (Path(match[1]), match[2]) if match else (Path(path), None)


def is_workbook(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and bool(_NAME.fullmatch(os.fspath(source)))


def sheet_tops(path: FilePath, count: int) -> dict[str, list[Row]]:
    """The first rows of the sheet that is named, or else of each that is not hidden."""
    file, sheet = split_sheet(path)
    with _opened(file, values=True) as book:
        visible = [each for each in book.worksheets if each.sheet_state == "visible"]
        return {
            each.title: list(itertools.islice(_rows(each), count))
            for each in (visible if sheet is None else [_sheet(book, sheet, file)])
        }


def sheet_rows(file: Path, sheet: str, most_cells: int) -> list[Row]:
    """The rows that hold anything. A formula that was never computed stays as its text."""
    with _opened(file, values=True) as book, _opened(file, values=False) as written:
        has_formulas = any(map(_FORMULA.search, _sheet_files(file)))
        formulas = _sheet(written, sheet, file) if has_formulas else None
        rows, cells = [], 0
        for row in _rows(_sheet(book, sheet, file), formulas):
            rows.append(row)
            if (cells := cells + len(row[1])) > most_cells:
                raise InputError(f"{file} has more than {most_cells:,} cells. Give a part of it.")
    return rows


def _sheet(book: Any, name: str, file: Path) -> Any:
    try:
        return book[Names("sheet", (each.title for each in book.worksheets)).find(name)]
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _rows(sheet: Any, formulas: Any = None) -> Iterator[Row]:
    sheet.reset_dimensions()  # Many programs write a wrong size, which would cut the table off.
    written: Any = itertools.repeat(())
    if formulas is not None:
        formulas.reset_dimensions()
        written = formulas.iter_rows()
    for number, (row, sources) in enumerate(zip(sheet.iter_rows(), written, strict=False), 1):
        cells = [cell_text(cell.value) for cell in row]
        for at, source in enumerate(sources):
            if source.data_type == "f" and row[at].value is None and row[at].data_type == "n":
                cells[at] = source.value if isinstance(source.value, str) else "=..."
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield f"row {number}", cells


def _sheet_files(file: Path) -> Iterator[bytes]:
    with zipfile.ZipFile(file) as archive:
        yield from (archive.read(name) for name in archive.namelist() if "sheet" in name.lower())


@contextmanager
def _opened(file: Path, values: bool) -> Iterator[Any]:
    import openpyxl  # It takes a while, and few studies need it.

    data = io.BytesIO(read_bytes(file))
    try:
        with zipfile.ZipFile(data) as archive:
            if sum(each.file_size for each in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"{file} unpacks to more than 1 GiB. Give a part of it.")
        with warnings.catch_warnings():
            # They are about styles and extensions, which a reader does not need.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield openpyxl.load_workbook(data, read_only=True, data_only=values, keep_links=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file fails anywhere in zipfile, zlib or the XML parser.
        raise InputError(
            f"{file} is cut off, has a password, or is no .xlsx workbook ({str(error)[:80]}). "
            "Save it again as .xlsx, without a password."
        ) from None
