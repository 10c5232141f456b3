"""A contaminant that enters at a random place and time, and at a random rate."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from probjax.formats.names import Names
from probjax.studies.question import Decision
from probjax.studies.reading.section import Section
from probjax.studies.water.uncertainty import KEYS, Model
from probjax.uncertainty.copula import LogNormal
from probjax.uncertainty.distribution import Distribution, Independent
from probjax.uncertainty.empirical import Empirical
from probjax.water import Network, Simulator

_KEYS = ("nodes", "rate", "rate_relative_std", "hours", "earliest", "latest")


class _Uniform(Distribution):
    lower: float
    upper: float

    @property
    def dimension(self) -> int:
        return 1

    def transform(self, normal: Float[Array, " 1"]) -> Float[Array, " 1"]:
        return self.lower + (self.upper - self.lower) * ndtr(normal)


@dataclass(frozen=True)
class Injection:
    """`distribution` gives its node, its rate in mg/min and its start. It lasts for `hours`."""

    distribution: Distribution
    hours: float

    def model(self, simulator: Simulator) -> Model:
        """Too many places and times for a response matrix: each sample is a run of its own."""
        background = simulator()

        def inject(node: Array, start: Array, rate: Array) -> Array:
            return simulator.inject(node.astype(int), start, self.hours, rate)

        # A plain vmap would hold all runs of a block in memory; `inject` takes a few at a time.
        batched = jax.custom_batching.custom_vmap(inject)
        batched.def_vmap(lambda _size, _batched, *arguments: (inject(*arguments), True))

        def simulate(x: Decision, sample: Mapping[str, Array]) -> Array:
            return background + batched(sample["node"][0], sample["start"][0], sample["rate"][0])

        # The place matters most and has no mean, so no input is ranked as a driver.
        return Model(simulate, self.distribution, [None] * 3)


def read(study: Section, uncertainty: Section, network: Network) -> Injection:
    """Read `[uncertainty.injection]`."""
    for key in KEYS:
        if key in uncertainty:
            raise uncertainty.error(
                key, "In an injection study only the injection is random. Remove it."
            )
    if "optimize" in study:
        raise study.error(
            "optimize", "An injection study has nothing to decide. Remove this table."
        )
    table = uncertainty.table("injection", _KEYS)
    names = Names("node", network.node_names)
    nodes = table.names("nodes", names) if "nodes" in table else network.junctions
    if not nodes:
        raise table.error("nodes", "There is nowhere to inject. List at least one node.")
    end = float(network.hydraulics.hours[-1])
    earliest = table.number("earliest", 0.0, least=0, most=end)
    rate = table.number("rate", above=0)
    parts = {
        "node": Empirical(np.asarray(network.node_index(nodes))),
        "rate": LogNormal(rate, rate * table.number("rate_relative_std", 0.0, least=0)),
        "start": _Uniform(earliest, table.number("latest", earliest, least=earliest, most=end)),
    }
    return Injection(Independent(parts), table.number("hours", above=0))
