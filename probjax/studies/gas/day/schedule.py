"""Settings in time: those written as [hour, value] pairs, and those decided every few hours."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from probjax.estimators.event import Event
from probjax.formats.names import Names
from probjax.gas import Network
from probjax.optimize.constraints import Constraint
from probjax.optimize.solution import Solution
from probjax.studies.gas import switches
from probjax.studies.gas.day import keys
from probjax.studies.gas.network import height_of
from probjax.studies.gas.settings import LOADS, UNITS, Operated, Settings
from probjax.studies.question import Box, Decision, Solve
from probjax.studies.reading.section import Section
from probjax.studies.results.records import Variable

_MOST_KNOTS = 1000


class Curve(NamedTuple):
    """Straight lines between `hours`, and level after the last.

    `places` has for each hour the variable that decides it, or -1 for the one of `values`.
    `whole` stands for the curve where time does not matter: its bounds hold at all times.
    """

    whole: Variable
    hours: np.ndarray
    values: np.ndarray
    places: np.ndarray
    max_change: float = math.inf

    def knots(self, x: Any) -> Any:
        is_decided = self.places >= 0
        return (
            jnp.where(is_decided, x[self.places], self.values) if is_decided.any() else self.values
        )

    def at(self, x: Any, hours: np.ndarray) -> Any:
        place = np.interp(hours, self.hours, np.arange(len(self.hours)))
        knots, before = self.knots(x), place.astype(int)
        after = np.minimum(before + 1, len(self.hours) - 1)
        return knots[before] + (place - before) * (knots[after] - knots[before])


class Schedule:
    """`taken_over` has the settings in which an earlier run ended.

    Attributes:
        variables: What the optimiser decides: a knot each.
        curves: One for each variable of the study file, then those that are only written.
    """

    def __init__(
        self, study: Section, network: Network, operated: Operated, end: float, taken_over: Settings
    ) -> None:
        self._settings, self.variables, self.curves = operated.settings, [], []
        self._written = {k.whole.name: k for k in _written(study, network)}
        rows = study.table("optimize", None).tables("variables", None)
        for whole, row in zip(operated.variables, rows, strict=True):
            own = operated.settings.get(whole.kind, {}).get(whole.target)
            if own is None and whole.kind == "extra_load":
                own = 0.0
            elif own is None and whole.kind == "load":
                own = float(network.nodes[network.node_index(whole.target)].load)
            first = taken_over.get(whole.kind, {}).get(whole.target, own)
            self.curves.append(self._decided(whole, row, end, first))
        decided = {each.name for each in operated.variables}
        self.curves += [curve for name, curve in self._written.items() if name not in decided]

    @property
    def kinks(self) -> np.ndarray:
        return np.concatenate([[], *(k.hours for k in (*self.curves, *self._written.values()))])

    def settings(self, x: Decision | None, hours: np.ndarray) -> dict[str, dict[str, Any]]:
        """A number, or one for each of `hours`. Without a decision, as the study is written."""
        values: dict[str, dict[str, Any]] = {k: dict(given) for k, given in self._settings.items()}
        for curve in self._written.values() if x is None else self.curves:
            if (kind := curve.whole.kind) in values:
                series = curve.at(x, hours)
                values[kind][curve.whole.target] = series if len(curve.hours) > 1 else series[0]
        return values

    def wholes(self, x: Decision, hours: np.ndarray) -> Array:
        """The value of each of `curves`, in a row for each of `hours`."""
        columns = [jnp.asarray(curve.at(x, hours), x.dtype) for curve in self.curves]
        return jnp.stack(columns, axis=1) if columns else jnp.zeros((len(hours), 0), x.dtype)

    def constraints(self) -> Iterator[Constraint]:
        """How fast the settings may change."""
        for curve in self.curves:
            if curve.max_change < math.inf:
                yield Constraint(_slopes(curve), -curve.max_change, curve.max_change)

    def search(
        self, event: Event, choices: Sequence[switches.Switch]
    ) -> Callable[[Solve, Box], Solution]:
        """A station runs all day or not at all. `choices` number the `curves`."""
        knots = [k[k >= 0] for k in (self.curves[each.variable].places for each in choices)]
        leading = [each._replace(variable=at[-1]) for each, at in zip(choices, knots, strict=True)]

        def search(solve: Solve, box: Box) -> Solution:
            def solve_together(event: Event, box: Box, allowance: float = 1.0) -> Solution:
                lower, upper = box.lower.copy(), box.upper.copy()
                for at in knots:
                    lower[at], upper[at] = lower[at[-1]], upper[at[-1]]
                return solve(event, Box(np.clip(box.start, lower, upper), lower, upper), allowance)

            return switches.search(event, leading, solve_together, box)

        return search

    def _decided(self, whole: Variable, row: Section, end: float, first: float | None) -> Curve:
        written, count = self._written.get(whole.name), len(self.variables)
        if "every_hours" not in row:
            if "max_change_per_hour" in row or written is not None:
                raise row.error(
                    None,
                    f"{whole.name} is one number for the whole run, yet it has pairs or a "
                    "max_change_per_hour. Give every_hours to decide a schedule.",
                )
            self.variables.append(whole)
            return Curve(whole, np.zeros(1), np.zeros(1), np.array([count]))
        if whole.kind in keys.FIXED_KINDS:
            raise row.error("every_hours", f"A {whole.kind} cannot change in time. Remove this.")
        every = row.number("every_hours", least=end / _MOST_KNOTS, unit="h")
        hours = np.append(every * np.arange(1, math.ceil(end / every - 1e-9)), end)
        starts = np.full(len(hours), whole.start)
        if written is not None and "start" not in row:
            starts = np.clip(written.at(None, hours), whole.min, whole.max)
        self.variables += [
            replace(whole, name=f"{whole.name}.h{hour:02g}", start=float(start))
            for hour, start in zip(hours, starts, strict=True)
        ]
        most = row.difference("max_change_per_hour", math.inf, whole.unit)
        # A limit has no value of its own at hour 0, so its first knot holds from the start.
        places = np.append(count if first is None else -1, count + np.arange(len(hours)))
        first = whole.start if first is None else first
        if max(whole.min - first, first - whole.max) > most * hours[0]:
            raise row.error(
                "max_change_per_hour",
                f"{whole.name} starts at {first:g}, and cannot reach its bounds by hour "
                f"{hours[0]:g}. Allow a faster change, or widen them.",
            )
        return Curve(whole, np.append(0, hours), np.append(first, starts), places, most)


def _slopes(curve: Curve) -> Callable[[Decision], Array]:
    return lambda x: jnp.diff(curve.knots(x)) / np.diff(curve.hours)


def _written(study: Section, network: Network) -> Iterator[Curve]:
    table = study.table("gas", None)
    for kind, typed, pairs in keys.written_pairs(table):
        at_nodes = kind in ("pressure", *LOADS)
        names = Names("node", network.node_names) if at_nodes else Names("arc", network.arc_names)
        name, hours, values = names.find(typed), [], []
        for number, (hour, value) in enumerate(pairs, 1):
            place = f"gas.{kind}.{name}[{number}]"
            pair = Section({"hour": hour, "value": value}, None, study.source, place)
            hours.append(pair.number("hour", least=0, unit="h"))
            if len(hours) > 1 and hours[-1] <= hours[-2]:
                raise pair.error(
                    None,
                    f"Hour {hours[-1]:g} follows hour {hours[-2]:g}. Give them in rising order.",
                )
            is_pressure = UNITS[kind] == "bar"
            values.append(
                pair.number(
                    "value",
                    above=0 if is_pressure or kind == "ratio" else -math.inf,
                    unit=UNITS[kind],
                    height=height_of(network, kind, name) if is_pressure else 0.0,
                )
            )
        if hours[0]:
            raise table.error(
                f"{kind}.{name}", f"The first pair is for hour {hours[0]:g}. Begin with [0, value]."
            )
        whole = Variable(f"{kind}.{name}", min(values), max(values), values[0], unit=UNITS[kind])
        yield Curve(whole, np.array(hours), np.array(values), np.full(len(hours), -1))
