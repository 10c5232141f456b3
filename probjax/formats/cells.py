"""Typed cells, of a workbook or a pandas frame, as the text that a table holds."""

import datetime
import math
import numbers
from typing import Any

from probjax.formats.numbers import Exact

# Where a row came from, and its cells.
Row = tuple[str, list[str]]


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if not math.isfinite(value):
            return str(value)
        # A node called 4 is the number 4.0 to a spreadsheet.
        return Exact(int(value) if value % 1 == 0 else float(value))  # pyright: ignore[reportArgumentType]
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()


def is_frame(source: object) -> bool:
    return hasattr(source, "columns") and hasattr(source, "itertuples")


def frame_rows(frame: Any) -> list[Row]:
    """The header and the rows. An index that is more than a row count comes first."""
    labels = [cell_text(each) for each in frame.index]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        names = [name or "index" for name in frame.index.names]
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    header = [
        " ".join(map(cell_text, name)).strip() if isinstance(name, tuple) else cell_text(name)
        for name in frame.columns
    ]
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = (
        (f"row {at}", list(map(cell_text, row))) for at, row in zip(labels, values, strict=True)
    )
    return [("the columns", header), *(row for row in rows if any(row[1]))]
