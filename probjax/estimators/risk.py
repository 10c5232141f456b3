"""The probability of failure from repeated runs of subset simulation, with its error.

A way down that misses a way to fail comes out too low, and never too high. So of the two ways,
the one counts that proves the greater risk.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from probjax.estimators.subsets import Chains, Population

# Failures from fewer independent families than this say little even of their order of magnitude.
_FEWEST_FAMILIES = 3.0
# Of this many runs, each way gets one. The others go to the way that leads.
_CYCLE = 4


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


class Tally(NamedTuple):
    """Sums over the runs so far: one row for the direct way, and one for the inflated one."""

    risks: Risk
    details: PyTree
    runs: Int[Array, " 2"]

    @property
    def _means(self) -> Risk:
        runs = jnp.maximum(self.runs, 1)[:, None]
        return Risk(self.risks.value / runs, self.risks.variance / runs**2)

    @property
    def _inflated_leads(self) -> Array:
        direct, inflated = self._means.ends(0.95)[0]
        return inflated > direct

    @property
    def leader(self) -> Int[Array, ""]:
        """The way that counts for the worst result."""
        return self._inflated_leads[jnp.argmax(self.risk.value)].astype(jnp.int32)

    @property
    def risk(self) -> Risk:
        return Risk(*(jnp.where(self._inflated_leads, each[1], each[0]) for each in self._means))

    def mean_details(self) -> PyTree:
        return jax.tree.map(lambda sums: sums[self.leader] / self.runs[self.leader], self.details)

    def interval(self, confidence: Array, samples_in_run: int) -> tuple[Array, Array]:
        """Where few families failed, or none, it is no narrower than a plain count's."""
        risk = self.risk
        lower, upper = risk.ends(confidence)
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
) -> Tally:
    """Run each way once, and then for as long as the tally `goes_on`.

    `details` gives further sums from a run's last population and the weights of its samples.
    """
    details = jax.jit(details)

    def add_run(tally: Tally) -> Tally:
        number, limit = tally.runs.sum(), jnp.zeros(())
        way = jnp.where(number % _CYCLE < 2, number % _CYCLE, tally.leader)
        last = chains.descend(jax.random.fold_in(key, number), way == 1, limit, least_probability)
        weights = chains.weights(last, way == 1)
        found = Tally(
            risk_of(chains, last, weights, limit),
            details(last, weights),
            jnp.ones((), jnp.int32),
        )
        return jax.tree.map(lambda sums, term: sums.at[way].add(term), tally, found)

    blank = chains.blank()
    results = jax.eval_shape(chains.event.pooled, jnp.zeros(chains.event.groups))
    shapes = Risk(results, results), jax.eval_shape(details, blank, blank.inflations)
    risks, sums = jax.tree.map(lambda each: jnp.zeros((2, *each.shape), each.dtype), shapes)
    first = Tally(risks, sums, jnp.zeros(2, jnp.int32))
    return jax.lax.while_loop(lambda tally: (tally.runs.sum() < 2) | goes_on(tally), add_run, first)
