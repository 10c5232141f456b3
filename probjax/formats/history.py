"""Recorded gas loads: a table with one row a day, or a folder of GasLib nominations."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from probjax.errors import InputError, unknown
from probjax.formats.gaslib import read_gaslib_loads
from probjax.formats.names import Names, keyword
from probjax.formats.tables import Table, read_table
from probjax.formats.text import FilePath
from probjax.formats.units import conversion, flow_units
from probjax.gas import Network

MAX_NOMINATIONS = 50_000

_LABEL = re.compile(r"|(gas_?)?day|date|datum|tag|(date_?)?time(stamp)?|hour|index|id|row|scenario")
_SUMMARY = re.compile(r"(grand_|sub)?totals?|sum(me)?|gesamt|mean|average|min(imum)?|max(imum)?")


class History(NamedTuple):
    """Recorded loads.

    Attributes:
        nodes: The nodes that were recorded.
        loads: kg/s, with one row a day and one column for each of `nodes`. Entries are negative.
        labels: What each row is called, as it was written. A date is never interpreted.
    """

    nodes: tuple[str, ...]
    loads: np.ndarray
    labels: tuple[str, ...]


def read_history(
    path: FilePath,
    network: Network,
    *,
    unit: str = "kg_per_s",
    encoding: str | None = None,
    decimal: str | None = None,
) -> History:
    """Read recorded loads of a gas network.

    Args:
        path: A CSV table with one row a day and one column a node, or a folder of `.scn` files.
        network: The network whose nodes they name.
        unit: Of a table's numbers: "kg_per_s", "kg_per_hour", or, in norm volumes,
            "m_cube_per_s", "m_cube_per_hour" or "1000m_cube_per_hour".
        encoding: The code page of a table that is not Unicode.
        decimal: "." or ",", for a table whose numbers do not show it.
    """
    if Path(path).is_dir():
        return _from_nominations(Path(path), network)
    factor, _ = conversion(unit, flow_units(network.gas))
    names = Names("node", network.node_names)
    wanted = f"names of nodes, such as {(network.exits or network.node_names)[0]!r}"
    table = read_table(path, names.__contains__, wanted, encoding=encoding, decimal=decimal)
    columns: dict[str, int] = {}
    for index, heading in enumerate(table.header):
        if heading in names and columns.setdefault(names.find(heading), index) != index:
            raise InputError(f"{path} has two columns for the node {heading!r}. Keep one.")
    # In the network's order, so that the order of the columns does not change the samples.
    nodes = tuple(name for name in network.node_names if name in columns)
    labels = _labels(table, set(columns.values()), [n for n in network.exits if n not in columns])
    loads = factor * table.numbers([columns[name] for name in nodes])
    _check_no_summary(table, loads, labels)
    _check_signs(path, network, nodes, loads)
    return History(nodes, loads, labels)


def nominations(folder: Path) -> list[Path]:
    """The `.scn` files of a folder, by name."""
    try:
        visible = (file for file in folder.iterdir() if not file.name.startswith("."))
        files = sorted(file for file in visible if file.suffix.lower() == ".scn")
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check its rights.") from None
    if not 0 < len(files) <= MAX_NOMINATIONS:
        raise InputError(
            f"{folder} holds {len(files)} .scn files. Give a folder with 1 to {MAX_NOMINATIONS:,}, "
            "or a CSV table."
        )
    return files


def _from_nominations(folder: Path, network: Network) -> History:
    files = nominations(folder)
    loads = np.array([read_gaslib_loads(file, network) for file in files])
    kept = loads.any(axis=0) | np.array([node.kind != "junction" for node in network.nodes])
    nodes = tuple(name for name, keep in zip(network.node_names, kept, strict=True) if keep)
    return History(nodes, loads[:, kept], tuple(file.stem for file in files))


def _labels(table: Table, used: set[int], unrecorded: list[str]) -> tuple[str, ...]:
    """The rows' names. Of the other columns, none may be a node that is misspelt."""
    others = [index for index in range(len(table.header)) if index not in used]
    named = [index for index in others if _LABEL.fullmatch(keyword(table.header[index]))]
    for index in others:
        if index in named:
            continue
        if not table.is_numeric(index):
            named += [index] * (not named and index == 0)
        elif unrecorded:
            error = unknown("node", table.header[index], unrecorded)
            raise InputError(f"{table.source}: {error} If this column is no load, remove it.")
        else:
            message = (
                f"{table.source}: the column {table.header[index]!r} is no node, and not used."
            )
            warnings.warn(message, stacklevel=3)
    labels = [" ".join(row[index] for index in named).strip() for row in table.rows]
    for label, count in Counter(filter(None, labels)).most_common(1):
        if count > 1:
            message = f"{table.source}: {count} rows are called {label!r}, and each of them counts."
            warnings.warn(message, stacklevel=3)
    return tuple(label or place for label, place in zip(labels, table.places, strict=True))


def _check_no_summary(table: Table, loads: np.ndarray, labels: tuple[str, ...]) -> None:
    rows = [
        row for row, label in enumerate(labels) if _SUMMARY.fullmatch(keyword(label.strip(":")))
    ]
    adds_up = np.count_nonzero(loads[:-1].any(axis=1)) > 3 and loads[-1].any()
    if adds_up and np.allclose(loads[-1], loads[:-1].sum(axis=0), rtol=1e-4):
        rows.append(len(labels) - 1)
    if rows:
        raise table.error(rows[0], "This row is a total or a summary, not a day. Remove it.")


def _check_signs(
    path: FilePath, network: Network, nodes: tuple[str, ...], loads: np.ndarray
) -> None:
    mean = dict(zip(nodes, loads.mean(axis=0), strict=True))
    wrong = [name for name in network.entries if mean.get(name, 0) > 0]
    if sum(mean.get(name, 0) for name in network.exits) < 0:
        wrong += [name for name in network.exits if mean.get(name, 0) < 0]
    if wrong:
        raise InputError(
            f"{path}: the column {wrong[0]!r} has the wrong sign. A load is a withdrawal: write "
            "exits as positive numbers, and entries as negative ones."
        )
