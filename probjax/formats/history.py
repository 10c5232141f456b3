"""Recorded gas loads: a table with one row a day, or a folder of GasLib nominations."""

import difflib
import math
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from probjax.errors import InputError, require, unknown
from probjax.formats.assumed import check_calorific_value
from probjax.formats.cells import is_frame
from probjax.formats.columns import TOTAL
from probjax.formats.gaslib import read_gaslib_loads
from probjax.formats.load_table import is_label, node_and_unit, read_load_table, unit_within
from probjax.formats.names import Names, folded, keyword
from probjax.formats.tables import Table, TableSource
from probjax.formats.text import FilePath
from probjax.formats.units import Unit, parse_unit
from probjax.gas import Gas, Network, Node

MAX_NOMINATIONS = 50_000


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

    def to_frame(self) -> Any:
        """The loads as a pandas frame, in kg/s."""
        return require("pandas", "frames").DataFrame(self.loads, self.labels, list(self.nodes))


def read_history(
    path: TableSource,
    network: Network,
    *,
    unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> History:
    """Read recorded loads of a gas network.

    Args:
        path: A folder of `.scn` files, or a table: a CSV file, a workbook or a pandas frame. It has
            one row a day and one column a node, or else the columns date, node and load.
        network: The network whose nodes they name.
        unit: Of a table's numbers, such as "Nm3/h" or "kW", if its header gives none. By default,
            kg/s.
        encoding: The code page of a table that is not Unicode.
        decimal: "." or ",", for a table whose numbers do not show it.
    """
    return read_history_and_unit(path, network, unit, encoding, decimal)[0]


def read_history_and_unit(
    path: TableSource, network: Network, unit: str | None, encoding: str | None, decimal: str | None
) -> tuple[History, Unit | None]:
    """Also the unit of the first column, if anything states it."""
    if not is_frame(path) and Path(path).is_dir():
        return _from_nominations(Path(path), network), None
    given = None if unit is None else parse_unit(unit, "kg/s", network.gas)
    table = read_load_table(path, network, encoding, decimal)
    names = Names("node", network.node_names)
    columns: dict[str, int] = {}
    stated: dict[str, str] = {}
    for index, heading in enumerate(table.header):
        if (found := node_and_unit(heading, names)) is not None:
            name = names.find(found[0])
            if columns.setdefault(name, index) != index:
                raise InputError(f"{table.source} has two columns for the node {name!r}. Keep one.")
            stated[name] = found[1]
    # In the network's order, so that the order of the columns does not change the samples.
    nodes = tuple(name for name in network.node_names if name in columns)
    unrecorded = [node for node in network.nodes if node.name not in columns]
    labels = _labels(table, set(columns.values()), unrecorded)
    if not nodes:
        raise InputError(f"{table.source} has no column that is named after a node. Add one.")
    units = _units(table, {columns[name]: stated[name] for name in nodes}, given, network.gas)
    factors = np.array([1.0 if each is None else each.factor for each in units])
    loads = factors * table.numbers([columns[name] for name in nodes])
    _check_no_summary(table, loads, labels)
    _check_signs(table.source, network, nodes, loads)
    return History(nodes, loads, labels), units[0]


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


def _units(table: Table, stated: dict[int, str], given: Unit | None, gas: Gas) -> list[Unit | None]:
    """For each column its own, or else the one that is given, or that of the whole table."""
    units: dict[int, Unit] = {}
    for index, text in stated.items():
        try:
            if text:
                units[index] = parse_unit(text, "kg/s", gas)
        except InputError as error:
            raise InputError(f"{table.source}, column {table.header[index]!r}: {error}") from None
    others = [heading for at, heading in enumerate(table.header) if at not in stated]
    labels = [heading for heading in others if is_label(heading)]
    overall = next(
        filter(None, (unit_within(text, gas) for text in (*labels, *table.titles))), None
    )
    bare = [table.header[index] for index in stated if index not in units]
    said = [overall] if bare else units.values()
    if given and all(each and not math.isclose(each.factor, given.factor) for each in said):
        own = overall if bare else next(iter(units.values()))
        raise InputError(
            f"{table.source} says that it is in {own and own.symbol}, but the `unit` that was "
            f"given is {given.symbol}. Keep the one that is right."
        )
    if units and bare and not (given or overall):
        raise InputError(
            f"{table.source}: the column {bare[0]!r} has no unit, though others have. Add it, as "
            f"in '{bare[0]} ({next(iter(units.values())).symbol})'."
        )
    found = [units.get(index) or given or overall for index in stated]
    for unit in filter(None, set(found)):
        check_calorific_value(unit, gas)
    return found


def _labels(table: Table, used: set[int], unrecorded: list[Node]) -> tuple[str, ...]:
    """The rows' names. Of the other columns, none may be a node that is misspelt."""
    others = [index for index in range(len(table.header)) if index not in used]
    # Numbers without a heading count the rows if they come first, and are otherwise a lost load.
    headed = [at for at in others if table.header[at] or not (at and table.is_numeric(at))]
    named = [index for index in headed if is_label(table.header[index])]
    exits = [node.name for node in unrecorded if node.kind == "exit"]
    by_spelling = {folded(node.name): node.name for node in unrecorded}
    for index in others:
        heading = table.header[index]
        if index in named or heading.startswith("#"):
            continue
        name = re.split(r"\s*[(\[]", heading)[0]
        close = difflib.get_close_matches(folded(name), by_spelling, cutoff=0.8)
        if close or (exits and table.is_numeric(index)):
            error = unknown("node", name, [by_spelling[each] for each in close] or exits)
            raise InputError(
                f'{table.source}: {error} If this column is no load, put "#" before its name.'
            )
        if table.is_numeric(index):
            message = f"{table.source}: the column {heading!r} is no node, and not used."
            warnings.warn(message, stacklevel=3)
        else:
            named += [index] * (not named and index == 0)
    labels = [" ".join(row[index] for index in named).strip() for row in table.rows]
    for label, count in Counter(filter(None, labels)).most_common(1):
        if count > 1:
            message = f"{table.source}: {count} rows are called {label!r}, and each of them counts."
            warnings.warn(message, stacklevel=3)
    return tuple(label or place for label, place in zip(labels, table.places, strict=True))


def _check_no_summary(table: Table, loads: np.ndarray, labels: tuple[str, ...]) -> None:
    rows = [row for row, label in enumerate(labels) if TOTAL.fullmatch(keyword(label.strip(":")))]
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
