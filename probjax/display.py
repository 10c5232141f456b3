"""Tables for people, as text for a terminal and as HTML for a notebook or a report."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MOST_ROWS = 12

Row = Sequence[str]


class Table(NamedTuple):
    """`align` has "<" or ">" for each column. A row that is a plain string spans them all."""

    header: Row | None
    rows: Sequence[Row | str]
    align: str


Block = Table | str


def as_text(blocks: Iterable[Block]) -> str:
    return "\n\n".join(
        printable(block) if isinstance(block, str) else "\n".join(map(printable, _lines(block)))
        for block in blocks
    )


def as_html(blocks: Iterable[Block]) -> str:
    return "\n".join(
        f"<p>{escaped(block)}</p>" if isinstance(block, str) else _markup(block) for block in blocks
    )


def printable(text: str) -> str:
    """Text from a user's file must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def escaped(text: str) -> str:
    """Nor may it become markup."""
    return html.escape(printable(text))


def number(value: ArrayLike | None, digits: int = 6) -> str:
    """One number, or a few of a batch."""
    if value is None:
        return ""
    array = np.asarray(value, float)
    if array.ndim:
        formatter = {"float_kind": lambda each: number(each, digits)}
        return np.array2string(array, threshold=6, edgeitems=2, formatter=formatter)  # pyright: ignore[reportArgumentType]
    return "none" if math.isnan(array) else f"{float(array) + 0:.{digits}g}"


def probability(value: ArrayLike, error: ArrayLike) -> str:
    """With digits enough to show an error of that size."""
    smallest = np.nanmin(np.where(np.asarray(error) > 0, error, 1))
    return number(value, min(max(4, 2 - math.floor(math.log10(smallest))), 15))


def first(rows: Sequence[Row], most: int = MOST_ROWS, where: str = "") -> list[Row | str]:
    """The first rows, and a line that counts the others."""
    return [*rows[:most], *more(len(rows) - most, where)]


def more(count: int, where: str = "") -> list[str]:
    return [f"... and {count:,} more{where}"] if count > 0 else []


def _lines(table: Table) -> list[str]:
    rows = list(table.rows)
    if table.header is not None:
        indented = (
            f"  {row}" if isinstance(row, str) else (f"  {row[0]}", *row[1:]) for row in rows
        )
        rows = [table.header, *indented]
    cells = [row for row in rows if not isinstance(row, str)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

    def line(row: Row) -> str:
        columns = zip(row, table.align, widths, strict=True)
        return "  ".join(f"{cell:{side}{width}}" for cell, side, width in columns).rstrip()

    return [row if isinstance(row, str) else line(row) for row in rows]


def _markup(table: Table) -> str:
    sides = ["left" if side == "<" else "right" for side in table.align]

    def line(row: Row | str, tag: str = "td") -> str:
        if isinstance(row, str):
            return (
                f'<tr><td colspan="{len(sides)}" style="text-align:left">{escaped(row)}</td></tr>'
            )
        cells = (
            f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = "" if table.header is None else f"<thead>{line(table.header, 'th')}</thead>"
    return f"<table>{head}<tbody>{''.join(map(line, table.rows))}</tbody></table>"
