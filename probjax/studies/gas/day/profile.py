"""`profile` of `[gas.time]`: factors on the nominal loads, with straight lines between the rows."""

import math
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from probjax.errors import InputError, unknown
from probjax.formats.names import Names, keyword
from probjax.formats.tables import Table, read_table
from probjax.gas import Network
from probjax.studies.reading.section import Section

_GROUPS = {"exits": "exit", "entries": "entry"}


class Profile(NamedTuple):
    """`factors` has a row for each of `hours`, and a column for each node."""

    hours: np.ndarray
    factors: np.ndarray

    def at(self, hours: np.ndarray) -> np.ndarray:
        return np.transpose([np.interp(hours, self.hours, each) for each in self.factors.T])


def read_profile(
    time: Section, network: Network, end: float, fixed: Collection[str], encoding: str | None
) -> Profile:
    """Without one, the loads stay nominal."""
    if "profile" not in time:
        for key in filter(time.__contains__, ("repeat", "decimal")):
            raise time.error(key, "This describes a `profile`. Give one, or remove this key.")
        return Profile(np.array([0.0, end]), np.ones((2, len(network.nodes))))
    with time.about("profile"):
        table = read_table(
            time.path("profile"),
            lambda heading: keyword(heading) == "hour",
            "a column 'hour'",
            encoding=encoding,
            decimal=time.choice("decimal", ".,", None),
        )
        hour, columns = _columns(table, network, fixed)
        values = table.numbers([hour, *columns.values()], blanks=True)
        _check_cells(table, values, [hour, *columns.values()])
    hours, by_name = values[:, 0], dict(zip(columns, values[:, 1:].T, strict=True))
    group = {kind: by_name.get((name,), np.ones(len(hours))) for name, kind in _GROUPS.items()}
    factors = np.transpose(
        [
            by_name.get(node.name, group.get(node.kind, np.ones(len(hours))))
            for node in network.nodes
        ]
    )
    if time.flag("repeat") and hours[0] == 0 < hours[-1]:
        if not np.allclose(factors[0], factors[-1]):
            raise time.error("repeat", "The profile's last row differs from its first. Match them.")
        rounds = np.arange(math.ceil(end / hours[-1]))
        hours = np.append(0, hours[1:] + hours[-1] * rounds[:, None])
        factors = np.vstack([factors[:1], *[factors[1:] for _ in rounds]])
    if hours[0] > 0 or hours[-1] < end:
        raise time.error(
            "profile",
            f"It covers the hours {hours[0]:g} to {hours[-1]:g}, but the run goes from 0 to "
            f"{end:g}. Fill the gap, or shorten `hours`; for a cycle, set repeat = true.",
        )
    return Profile(hours, factors)


def _columns(table: Table, network: Network, fixed: Collection[str]) -> tuple[int, dict]:
    """The column of the hours, and the others by a node's name or by a group's in a tuple."""
    nodes, columns = Names("node", network.node_names), {}
    for index, heading in enumerate(table.header):
        if heading.startswith("#"):
            continue
        if keyword(heading) in ("hour", *_GROUPS):
            key = (keyword(heading),)
        elif heading in nodes:
            key = nodes.find(heading)
            if key in fixed or not network.load[network.node_index(key)]:
                cause = "a fixed pressure" if key in fixed else "no nominal load"
                message = f"{table.source}: {key!r} has {cause}, so its factor has no effect."
                warnings.warn(message, stacklevel=2)
        else:
            error = unknown("node", heading, [*_GROUPS, *network.node_names])
            raise InputError(f'{table.source}: {error} To leave it out, put "#" before its name.')
        if columns.setdefault(key, index) != index:
            raise InputError(f"{table.source} has two columns {heading!r}. Keep one.")
    if len(columns) < 2:
        raise InputError(f"{table.source} has no factors. Add 'exits', 'entries' or a node's name.")
    return columns.pop(("hour",)), columns


def _check_cells(table: Table, values: np.ndarray, columns: list[int]) -> None:
    for row, place in np.argwhere(~np.isfinite(values))[:1]:
        raise table.error(row, "The profile has a gap here. Fill in a number.", columns[place])
    for row in np.flatnonzero(np.diff(values[:, 0]) <= 0)[:1]:
        earlier, later = values[row : row + 2, 0]
        raise table.error(
            row + 1, f"Hour {later:g} follows hour {earlier:g}. Give each once, in rising order."
        )
    if values[:, 1:].min() < 0 or values[:, 1:].mean(axis=0).max() > 10:
        warnings.warn(
            f"{table.source} has factors that are negative or far above 1. They multiply the "
            "nominal loads: for 80 %, write 0.8.",
            stacklevel=2,
        )
