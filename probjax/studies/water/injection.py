"""A contaminant that enters at a random place and time, and at a random rate."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from probjax.formats.names import Names
from probjax.studies.question import Decision, Question
from probjax.studies.reading.section import Section
from probjax.studies.water.course import Course
from probjax.studies.water.dosing import Dosing
from probjax.studies.water.limits import QualityLimits
from probjax.studies.water.outputs import extremes
from probjax.studies.water.uncertainty import KEYS
from probjax.uncertainty.copula import LogNormal
from probjax.uncertainty.distribution import Distribution, Independent
from probjax.uncertainty.empirical import Empirical
from probjax.water import Network

_KEYS = ("nodes", "rate", "rate_relative_std", "hours", "earliest", "latest")
# Samples by default, as each is a run.
VERIFY = 2048
_VALUES_TOGETHER = 2**24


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

    def question(
        self, network: Network, course: Course, dosing: Dosing, limits: QualityLimits
    ) -> Question:
        """Too many places and times for a response matrix: each sample is a run of its own."""
        simulator = course.simulator(network, limits.nodes, dosing.sources)
        background, windows = simulator(), course.windows(simulator)
        inwards = limits.inwards(course.at_all_times)
        together = max(_VALUES_TOGETHER // background.size, 1)

        def outputs(added: Array) -> Array:
            return extremes((background + added)[windows][None], inwards)

        def inject(node: Array, start: Array, rate: Array) -> Array:
            added = simulator.inject(node.astype(int), start, self.hours, rate)
            return jax.vmap(outputs)(added) if added.ndim == 3 else outputs(added)

        # A plain vmap would hold all runs of a block in memory, so take a few at a time.
        batched = jax.custom_batching.custom_vmap(inject)

        @batched.def_vmap
        def in_parts(size: int, _: list[bool], *arguments: Array) -> tuple[Array, bool]:
            parts = -(-size // together)
            rows = np.minimum(np.arange(parts * -(-size // parts)), size - 1).reshape(parts, -1)
            split = [jnp.broadcast_to(argument, (size,))[rows] for argument in arguments]
            found = jax.lax.map(lambda part: inject(*part), split)
            return found.reshape(-1, *found.shape[2:])[:size], True

        def simulate(x: Decision, sample: Mapping[str, Array]) -> Array:
            return batched(sample["node"][0], sample["start"][0], sample["rate"][0])

        return Question(
            limits.event(simulate, self.distribution, course.at_all_times),
            limits.outputs(course.at_all_times),
            # The place matters most and has no mean, so no input is ranked as a driver.
            [None] * 3,
            course.watched.tolist(),
            # The outputs are mostly 0 and at times huge, which misleads a kernel estimate.
            estimator="monte_carlo",
            samples=VERIFY // 4,
            verify=VERIFY,
        )


def read(study: Section, uncertainty: Section, network: Network) -> Injection:
    """Read `[uncertainty.injection]`."""
    for key in KEYS:
        if key in uncertainty and key != "fresh_scenarios":
            raise uncertainty.error(
                key, "In an injection study only the injection is random. Remove it."
            )
    if "optimize" in study:
        raise study.error(
            "optimize", "An injection study has nothing to decide. Remove this table."
        )
    if "demand_share" in (limits := study.table("limits", None)):
        raise limits.error("demand_share", "An injection study counts every node. Remove it.")
    table = uncertainty.table("injection", _KEYS)
    names = Names("node", network.node_names)
    nodes = table.names("nodes", names) if "nodes" in table else network.junctions
    if not nodes:
        raise table.error("nodes", "There is nowhere to inject. List at least one node.")
    end = float(network.hydraulics.hours[-1])
    earliest = table.number("earliest", 0.0, least=0, most=end, unit="h")
    rate = table.number("rate", above=0, unit="mg/min")
    parts = {
        "node": Empirical(np.asarray(network.node_index(nodes))),
        "rate": LogNormal(rate, rate * table.number("rate_relative_std", 0.0, least=0)),
        "start": _Uniform(
            earliest, table.number("latest", earliest, least=earliest, most=end, unit="h")
        ),
    }
    return Injection(Independent(parts), table.number("hours", above=0, unit="h"))
