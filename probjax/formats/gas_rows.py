"""The rows of tables as nodes and arcs."""

import difflib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from probjax.errors import InputError, listed, unknown
from probjax.formats.columns import Records
from probjax.formats.names import keyword
from probjax.formats.tables import Table
from probjax.formats.units import Unit
from probjax.gas import Arc, Loss, Node
from probjax.gas.elements import ARC_KINDS, NODE_KINDS

_KINDS = {
    **dict.fromkeys(("source", "supply", "feed", "inlet", "einspeisung", "quelle"), "entry"),
    **dict.fromkeys(("sink", "consumer", "customer", "demand", "load", "offtake"), "exit"),
    **dict.fromkeys(("innode", "node", "tee", "knoten"), "junction"),
    **dict.fromkeys(("pipeline", "main", "line", "rohr", "leitung"), "pipe"),
    **dict.fromkeys(("regulator", "pressure_regulator", "governor", "prv"), "control_valve"),
    **dict.fromkeys(("non_return", "non_return_valve", "nrv"), "check_valve"),
    "compressor_station": "compressor",
}
_FLAGS = {
    **dict.fromkeys(("true", "yes", "1", "y", "x", "ja", "wahr", "closed"), True),
    **dict.fromkeys(("false", "no", "0", "n", "nein", "falsch", "open", "_"), False),
}
_SHUT = ("closed", "shut", "off", "inactive", "out_of_service", "zu", "geschlossen")
_OPEN = ("open", "on", "active", "in_service", "existing", "auf", "offen")


def build_nodes(records: Records) -> tuple[tuple[Node, ...], dict[str, float]]:
    nodes, pressure, unknown_kinds = [], {}, []
    for row, given in enumerate(records.rows):
        fields = dict(given)
        if injection := fields.pop("injection", 0.0):
            fields["load"] = fields.get("load", 0.0) - abs(injection)
        name, load = fields["name"], fields.get("load", 0.0)
        if "pressure" in fields:
            pressure[name] = fields.pop("pressure")
        implied = "entry" if name in pressure or load < 0 else "exit" if load > 0 else "junction"
        kind = _kind(fields.pop("kind", implied), NODE_KINDS, implied, unknown_kinds)
        x, y = fields.pop("x", None), fields.pop("y", None)
        with in_row(records.table, row):
            if kind == "entry" and load > 0:
                raise InputError(
                    f"The entry {name!r} has a positive load, which is a withdrawal. Write what "
                    "enters as a negative load, and give a pressure only where it is held fixed."
                )
            position = None if x is None or y is None else (x, y)
            nodes.append(Node(kind=kind, position=position, **fields))
    _warn_of_kinds(records, unknown_kinds, "the load and the pressure decide")
    return tuple(nodes), pressure


def build_arcs(tables: list[tuple[Records, str]]) -> tuple[tuple[Arc, ...], dict[str, Any]]:
    arcs: dict[str, Arc] = {}
    closed, settings = [], {"ratio": {}, "outlet_pressure": {}, "flow": {}}
    for records, usual in tables:
        unknown_kinds, doubts = [], {}
        for row, given in enumerate(records.rows):
            fields = dict(given)
            start, end = fields.pop("from"), fields.pop("to")
            name = fields.pop("name", None) or _free_name(f"{start}-{end}", arcs)
            with in_row(records.table, row):
                if name in arcs:
                    raise InputError(f"A second arc is named {name!r}. Give each its own name.")
                fallback = "pipe" if fields.get("length") else None
                kind = _kind(fields.pop("kind", usual), ARC_KINDS, fallback, unknown_kinds)
                closed += [name] * _is_closed(fields, doubts)
                if kind not in ("control_valve", "compressor") and fields.pop("flow", None):
                    doubts["flow"] = "is used only where it sets a control valve or a compressor."
                for setting, values in settings.items():
                    if setting in fields:
                        values[name] = fields.pop(setting)
                _settle_bore(fields, records.unit(row, "nominal_diameter"), doubts)
                arcs[name] = _arc(name, start, end, kind, fields)
        _warn_of_kinds(records, unknown_kinds, "those are pipes")
        for column, doubt in doubts.items():
            warnings.warn(f"{records.place(column)} {doubt}", stacklevel=2)
    return tuple(arcs.values()), {k: v for k, v in settings.items() if v} | {
        "closed": tuple(closed)
    }


def _kind(typed: str, kinds: Sequence[str], fallback: str | None, unknown_kinds: list[str]) -> str:
    """A column Type often holds a material or a class of customer, which says nothing here."""
    if (kind := _KINDS.get(keyword(typed), keyword(typed))) in kinds:
        return kind
    if fallback is None or difflib.get_close_matches(kind, kinds, cutoff=0.75):
        raise unknown("kind", typed, kinds)
    unknown_kinds.append(typed)
    return fallback


def _warn_of_kinds(records: Records, kinds: list[str], result: str) -> None:
    if kinds:
        message = f"{records.place('kind')}: {listed(kinds)} is no known kind, so {result}."
        warnings.warn(message, stacklevel=2)


def _is_closed(fields: dict[str, Any], doubts: dict[str, str]) -> bool:
    if (flag := keyword(fields.pop("closed", "no"))) not in _FLAGS:
        raise unknown("value of closed", flag, ("yes", "no"))
    status = fields.pop("status", "open")
    if keyword(status) not in (*_SHUT, *_OPEN):
        doubts["status"] = f"has {status!r}, which was read as open. Write open or closed."
    return _FLAGS[flag] or keyword(status) in _SHUT


def _settle_bore(fields: dict[str, Any], nominal_unit: Unit | None, doubts: dict[str, str]) -> None:
    outer, nominal = fields.pop("outer_diameter", None), fields.pop("nominal_diameter", None)
    wall, sdr = fields.pop("wall_thickness", None), fields.pop("sdr", None)
    if "diameter" in fields or "resistance" in fields:
        return
    if outer and (wall or sdr):
        fields["diameter"] = outer - 2 * (wall or outer / sdr)
    elif nominal:
        if nominal_unit is None and nominal < 15:
            raise InputError("The nominal diameter has no unit. Add (mm) or (in) to its header.")
        fields["diameter"] = nominal if nominal_unit else nominal / 1e3
        doubts["nominal_diameter"] = (
            f"was taken for the inner diameter{'' if nominal_unit else ', in mm'}. A bore 5 % "
            "smaller loses 30 % more pressure, so give a column 'diameter (mm)' if you can."
        )
    elif outer:
        raise InputError("An outer diameter needs a wall thickness or an SDR. Add that column.")


def _arc(name: str, start: str, end: str, kind: str, fields: dict[str, Any]) -> Arc:
    if kind == "resistor":
        drag, loss = fields.pop("drag", 0.0), fields.pop("pressure_loss", 0.0)
        fields["loss"] = Loss(drag, fields.pop("diameter", None), loss) if drag or loss else None
    elif fields.pop("pressure_loss", 0):
        raise InputError("Only a resistor has a pressure_loss. Remove it, or change the kind.")
    return Arc(name, start, end, kind, **fields)


def _free_name(name: str, taken: Mapping[str, Arc]) -> str:
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name}#{count}"
    return candidate


@contextmanager
def in_row(table: Table, row: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise table.error(row, str(error)) from None
