"""The probability of failure from repeated runs of subset simulation, with its error.

A way down that misses a way to fail comes out too low, and never too high. So of the two ways,
the one counts that proves the greater risk. Aimed samples may take a part of the risk off both.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from probjax.estimators.subsets import Chains, Population

# Failures from fewer independent families than this say little even of their order of magnitude.
_FEWEST_FAMILIES = 3.0
# Of this many runs, each way gets one. The others go to the way that leads.
_CYCLE = 4
_SHORTCUT = 2


class Risk(NamedTuple):
    """A probability of failure for each result of an event, and the variance of that estimate."""

    value: Float[Array, "... result"]
    variance: Float[Array, "... result"]

    @property
    def families(self) -> Array:
        """How many independent failures would give this precision in a plain count."""
        relative = jnp.sqrt(self.variance) / jnp.where(self.value > 0, self.value, 1)
        return jnp.where(self.value > 0, 1 / jnp.maximum(relative**2, 1e-12), 0)

    def ends(self, confidence: Array | float) -> tuple[Array, Array]:
        """The interval of such a count, in Wilson and Hilferty's form. It leans upwards."""
        reach, count = ndtri((1 + confidence) / 2), jnp.maximum(self.families, 1)

        def end(hits: Array, deviations: Array) -> Array:
            root = 1 - 1 / (9 * hits) + deviations / (3 * jnp.sqrt(hits))
            return self.value * hits / count * jnp.maximum(root, 0) ** 3

        return end(count, -reach), end(count + 1, reach)


class Shortcut(Protocol):
    """Another way to sample failures, which takes a share of each."""

    def run(self, key: PRNGKeyArray) -> tuple[Population, Array]:
        """Samples, and the probability that each stands for."""
        ...

    def left_over(self, population: Population) -> Array:
        """The share of each sample that it does not take."""
        ...


class Tally(NamedTuple):
    """Sums over the runs so far, in rows for the direct way, the inflated one and a shortcut."""

    risks: Risk
    details: PyTree
    runs: Int[Array, " 3"]

    @property
    def _means(self) -> Risk:
        runs = jnp.maximum(self.runs, 1)[:, None]
        return Risk(self.risks.value / runs, self.risks.variance / runs**2)

    @property
    def _inflated_leads(self) -> Array:
        # A sample or two may have met a failure by luck, and must prove more.
        confidence = jnp.where(self._means.families < _FEWEST_FAMILIES, 0.999, 0.95)
        direct, inflated, _ = self._means.ends(confidence)[0]
        return inflated > direct

    @property
    def leader(self) -> Int[Array, ""]:
        """The way that counts for the worst result."""
        return self._inflated_leads[jnp.argmax(self.risk.value)].astype(jnp.int32)

    @property
    def descents(self) -> Int[Array, ""]:
        return self.runs[:_SHORTCUT].sum()

    @property
    def risk(self) -> Risk:
        leads = self._inflated_leads
        return Risk(*(jnp.where(leads, each[1], each[0]) + each[_SHORTCUT] for each in self._means))

    def mean_details(self) -> PyTree:
        runs, rows = jnp.maximum(self.runs, 1), (self.leader, _SHORTCUT)
        return jax.tree.map(lambda sums: sum(sums[at] / runs[at] for at in rows), self.details)

    def interval(self, confidence: Array, samples_in_run: int) -> tuple[Array, Array]:
        """Where few families failed, or none, it is no narrower than a plain count's."""
        risk = self.risk
        # The lower end is the greater of two, so they share its tail.
        lower, upper = risk.ends((1 + confidence) / 2)[0], risk.ends(confidence)[1]
        # The first set of a direct run is a plain count.
        counted = self.runs[0] * float(samples_in_run)
        unseen = -jnp.log((1 - confidence) / 2) / counted
        has_collapsed = risk.families < _FEWEST_FAMILIES
        return (
            jnp.where(has_collapsed, 0, jnp.minimum(lower, risk.value * (1 - unseen))).clip(0, 1),
            jnp.where(has_collapsed, upper + unseen, upper).clip(0, 1),
        )


def risk_of(chains: Chains, population: Population, weights: Array, margin: Array) -> Risk:
    """From one run. Families descend from independent samples, so their scatter is the error."""
    failures = jnp.where(population.margins <= margin, weights[None], 0)
    shares = chains.event.pooled(failures.reshape(len(failures), -1))
    by_family = jax.ops.segment_sum(shares.T, population.families.ravel(), chains.samples)
    total = by_family.sum(axis=0)
    return Risk(total, jnp.sum((by_family - total[None] / chains.samples) ** 2, axis=0))


def tally_runs(
    chains: Chains,
    key: PRNGKeyArray,
    least_probability: Array | float,
    goes_on: Callable[[Tally], Array],
    details: Callable[[Population, Array], PyTree] = lambda population, weights: None,
    shortcut: Shortcut | None = None,
) -> Tally:
    """Run each way once, and then for as long as the tally `goes_on`.

    `details` gives further sums from a run's last population and the weights of its samples.
    """
    details = jax.jit(details)

    def add(tally: Tally, run: tuple[Array, Population, Array]) -> tuple[Tally, None]:
        row, samples, weights = run
        risk = risk_of(chains, samples, weights, jnp.zeros(()))
        found = Tally(risk, details(samples, weights), jnp.int32(1))
        return jax.tree.map(lambda sums, term: sums.at[row].add(term), tally, found), None

    def add_run(tally: Tally) -> Tally:
        number, limit = tally.descents, jnp.zeros(())
        way = jnp.where(number % _CYCLE < 2, number % _CYCLE, tally.leader).astype(jnp.int32)
        own_key = jax.random.fold_in(key, number)
        last = chains.descend(own_key, way == 1, limit, least_probability)
        weights = chains.weights(last, way == 1)
        if shortcut is None:
            return add(tally, (way, last, weights))[0]
        # One loop, so that the details are compiled once.
        row = jnp.int32(_SHORTCUT)
        both = (way, last, weights * shortcut.left_over(last)), (row, *shortcut.run(own_key))
        return jax.lax.scan(add, tally, jax.tree.map(lambda *pair: jnp.stack(pair), *both))[0]

    blank = chains.blank()
    results = jax.eval_shape(chains.event.pooled, jnp.zeros(chains.event.groups))
    shapes = Risk(results, results), jax.eval_shape(details, blank, blank.inflations)
    risks, sums = jax.tree.map(lambda each: jnp.zeros((3, *each.shape), each.dtype), shapes)
    first = Tally(risks, sums, jnp.zeros(3, jnp.int32))
    return jax.lax.while_loop(lambda tally: (tally.descents < 2) | goes_on(tally), add_run, first)
