"""The table `[limits]` of a water study."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from probjax.errors import listed
from probjax.estimators.event import Event
from probjax.formats.names import Names
from probjax.studies.question import Output
from probjax.studies.reading.section import Section
from probjax.uncertainty.distribution import Distribution
from probjax.water import Network

KEYS = ("min", "max", "nodes", "except", "from_hour", "over_time", "at_all_times", "demand_share")


class QualityLimits:
    """The range to keep, and where.

    Attributes:
        nodes: Those that are watched.
        set_aside: Those that `except` takes out.
        demand_share: The share of the water drawn that may be out of range, if any.
        sides: For each finite limit, the direction inwards and its value.
    """

    def __init__(self, table: Section, network: Network, needed: bool) -> None:
        self.lower = table.number("min", -math.inf, unit="mg/L")
        self.upper = table.number("max", math.inf, unit="mg/L")
        self.over_time: Any = table.choice("over_time", ("always", "each", "average"), "always")
        self.demand_share = table.number("demand_share", None, above=0, most=0.5)
        names = Names("node", network.node_names)
        nodes = table.names("nodes", names) if "nodes" in table else network.consumers
        self.set_aside = table.names("except", names)
        self.nodes = tuple(node for node in nodes if node not in self.set_aside)
        sides = (1, self.lower), (-1, self.upper)
        self.sides = [(inwards, limit) for inwards, limit in sides if math.isfinite(limit)]
        if self.lower > self.upper:
            raise table.error(None, "The limits are crossed: min is above max. Swap them.")
        if needed and not self.sides:
            raise table.error(None, "There is no limit to keep. Give min or max, in mg/L.")
        if needed and not self.nodes:
            raise table.error("nodes", "There is no consumer to watch. List at least one node.")
        if self.demand_share and self.over_time != "always":
            raise table.error("over_time", "demand_share is of the whole time. Remove one of them.")
        if self.demand_share and not set(self.nodes) & set(network.consumers):
            raise table.error("demand_share", "None of the nodes draws water. List some that do.")

    def aside(self, network: Network) -> str:
        """A sentence on the nodes that are set aside."""
        share = share_of_demand(network, self.set_aside)
        return (
            f"The limits are not kept at {listed(self.set_aside)}, which `except` sets aside. "
            f"They draw {100 * share:.2g} % of the water."
        )

    def inwards(self, at_all_times: bool) -> tuple[int, ...]:
        """For each block of an event's columns: 1 for the nodes' lowest values, −1 for highest."""
        return tuple(inwards for inwards, _ in self.sides) if at_all_times else (1,)

    def outputs(self, at_all_times: bool) -> list[Output]:
        if self.demand_share:
            return [Output("the consumers", "demand_out_of_range", "%", "network")]
        blocks = self.inwards(at_all_times)
        return [Output(node, "concentration", "mg/L") for _ in blocks for node in self.nodes]

    def event(
        self,
        simulate: Callable,
        distribution: Distribution,
        at_all_times: bool,
        degree: int | None = None,
    ) -> Event:
        """`simulate` gives the `outputs`."""
        if self.demand_share:
            return Event(simulate, distribution, upper=100 * self.demand_share)
        lower, upper = self.lower, self.upper
        if at_all_times:
            is_lowest = np.repeat(self.inwards(True), len(self.nodes)) > 0
            lower, upper = np.where(is_lowest, lower, -np.inf), np.where(is_lowest, np.inf, upper)
        return Event(simulate, distribution, lower, upper, over_time=self.over_time, degree=degree)


def share_of_demand(network: Network, nodes: Sequence[str]) -> float:
    drawn = np.diff(network.hydraulics.hours) @ np.maximum(network.hydraulics.demand, 0)
    return drawn[network.node_index(nodes)].sum() / (drawn.sum() or 1)
