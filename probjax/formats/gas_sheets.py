"""Which sheets or files hold the nodes, the arcs and the loads."""

import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from probjax.errors import InputError
from probjax.formats.headings import ARC_WORDS, NODE_WORDS
from probjax.formats.names import keyword
from probjax.formats.tables import describe, headers, several_sheets
from probjax.formats.text import FilePath
from probjax.formats.workbook import split_sheet

DATE = re.compile(
    r"(gas_?)?(day|tag)|date|datum|(date_?)?time(_?stamp)?|zeit|hour|week|month|year|period|scenario"
)
# The kind of arc that a sheet of this name holds, unless a row says otherwise.
_ARC_SHEETS = {
    "pipes?|pipelines?|arcs?|links?|lines?|edges?|mains|leitungen|rohre": "pipe",
    "valves?|schieber": "valve",
    "regulators?|governors?|control_valves?|regler": "control_valve",
    "compressors?|verdichter": "compressor",
}
_NODE_SHEET = re.compile("node|junction|knoten")
LOAD_SHEET = re.compile("load|demand|consum|histor|record|offtake|last|verbrauch")


class Sheets(NamedTuple):
    """Paths for `read_table`, by what their headers show. `others` may hold a record of loads.

    `columns` has, for each of `nodes`, those beside the names.
    """

    nodes: list[str]
    arcs: list[str]
    loads: list[str]
    others: list[str]
    columns: dict[str, set[str]]


def sort_sheets(files: Iterable[FilePath], encoding: str | None) -> Sheets:
    """The likeliest table of nodes comes first."""
    found, merit = Sheets([], [], [], [], {}), {}
    for file in files:
        for path, header in headers(file, _is_known, encoding).items():
            of_arcs = {heading.column for heading in map(ARC_WORDS.read, header) if heading}
            of_nodes = {heading.column for heading in map(NODE_WORDS.read, header) if heading}
            is_named = bool(_NODE_SHEET.search(title(path)) and not LOAD_SHEET.search(title(path)))
            is_dated = any(DATE.fullmatch(keyword(heading)) for heading in header)
            if of_arcs >= {"from", "to"} or len(of_arcs & {"from", "to", "length", "diameter"}) > 1:
                found.arcs.append(path)
            elif "name" not in of_nodes or not (is_named or len(of_nodes) > 1):
                found.others.append(path)
            elif is_named or of_nodes - {"name", "load", "kind"}:
                found.nodes.append(path)
                merit[path] = is_named, len(of_nodes)
                found.columns[path] = of_nodes - {"name"}
            else:
                (found.others if is_dated else found.loads).append(path)
    found.nodes.sort(key=merit.__getitem__, reverse=True)
    if not found.nodes and found.loads:
        found.loads.sort(key=lambda path: bool(LOAD_SHEET.search(title(path))))
        found.nodes.append(found.loads.pop(0))
    return found


def node_sheets(file: FilePath, sheets: Sheets) -> list[str]:
    """The list of nodes, and then any sheet that adds other columns to it, such as limits."""
    if not sheets.nodes:
        raise InputError(
            f"{file} has no sheet of nodes. Add one called Nodes, with a column Node or Name."
        )
    first, *rest = sheets.nodes
    seen, further = set(sheets.columns.get(first, ())), []
    for path in rest:
        if seen.isdisjoint(sheets.columns[path]):
            seen |= sheets.columns[path]
            further.append(path)
    rivals = [path for path in sheets.nodes if path not in further]
    named = [path for path in rivals if _NODE_SHEET.search(title(path))]
    exact = [path for path in named if _NODE_SHEET.fullmatch(title(path).removesuffix("s"))]
    for path in rivals[1:] if len(named) == 1 else ():
        if limits := [c for c in sheets.columns[path] - seen if c.endswith(("_min", "_max"))]:
            raise InputError(
                f"{describe(path)} has a {limits[0]}, but repeats other columns of "
                f"{describe(first)}. Move that limit there, or hide the sheet."
            )
    return [_one(file, exact or named or rivals, rivals, "nodes"), *further]


def load_sheet(file: FilePath, sheets: Sheets) -> str | None:
    """The one with a nominal load for each node, if there is one."""
    named = [path for path in sheets.loads if LOAD_SHEET.search(title(path))]
    return _one(file, named or sheets.loads, sheets.loads, "loads") if sheets.loads else None


def arc_sheets(file: FilePath, sheets: Sheets) -> dict[str, str]:
    """Each sheet, with the kind of its arcs."""
    if not sheets.arcs:
        raise InputError(f"{file} has no sheet of pipes. Add one, with the columns From and To.")
    kinds = {
        path: kind
        for path in sheets.arcs
        for pattern, kind in _ARC_SHEETS.items()
        if re.fullmatch(pattern, title(path))
    }
    rest = [path for path in sheets.arcs if path not in kinds]
    if "pipe" not in kinds.values() and rest:
        return {_one(file, rest, rest, "pipes"): "pipe"} | kinds
    _warn_of_unused(rest, "pipes")
    return kinds


def title(path: str) -> str:
    file, sheet = split_sheet(path)
    return keyword(sheet or file.stem)


def _one(file: FilePath, likeliest: list[str], fitting: list[str], what: str) -> str:
    if len(likeliest) > 1:
        raise several_sheets(file, [str(split_sheet(path)[1]) for path in likeliest], what)
    _warn_of_unused([path for path in fitting if path != likeliest[0]], what)
    return likeliest[0]


def _warn_of_unused(paths: list[str], what: str) -> None:
    for path in paths:
        message = f"{describe(path)} looks like a table of {what} too, but is not used."
        warnings.warn(message, stacklevel=2)


def _is_known(heading: str) -> bool:
    return heading in NODE_WORDS or heading in ARC_WORDS
