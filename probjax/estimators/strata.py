"""Weighted samples for an optimiser: half of them round a rare quantile of the margin.

The other half covers the nested sets that lead there, so that the decision cannot simply move to
where there are no samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from probjax.estimators.draws import WeightedNormals
from probjax.estimators.risk import Risk, risk_of
from probjax.estimators.subsets import CHAIN_LENGTH, Chains, Population, Subset

# The innermost set is this many times as likely as the failure. A larger one stays useful over a
# longer move of the decision, and has fewer samples near the quantile.
_SURROUNDINGS = 10.0
# The direct way's own error stays well within this factor.
_DISAGREEMENT = 1.3
# Without such luck, the direct way has about as many families as the inflated one, or more.
_LUCK = 3.0
# For each chain, the outer sets give one sample each, and the innermost set as many again.
_OUTER_SETS = CHAIN_LENGTH
SAMPLES_FOR_EACH_CHAIN = _OUTER_SETS + CHAIN_LENGTH


class _Outer(NamedTuple):
    """The last sample of each chain, for each outer set."""

    subsets: Subset
    normals: Float[Array, "sets chains dimension"]
    margins: Float[Array, "sets chains"]


def stratified(chains: Chains, risk: Array, key: PRNGKeyArray) -> WeightedNormals:
    """The leading samples, one for each chain, are plain ones."""
    innermost = jnp.minimum(_SURROUNDINGS * risk, 0.5)

    # Both ways share one loop, so that the chains are compiled once.
    def one_way(border: Array, inflated: Array) -> tuple[Array, tuple]:
        own_key = jax.random.fold_in(key, inflated.astype(jnp.uint32))
        last, outer = _descend(chains, own_key, inflated, border, innermost)
        border = jnp.where(inflated, border, last.subset.margin)
        weights = jnp.where(last.within(border, jnp.inf), chains.weights(last, inflated), 0)
        return border, (outer, last, weights)

    border, (outer, lasts, weights) = jax.lax.scan(
        one_way, jnp.array(-jnp.inf, float), jnp.array([False, True])
    )
    way = _needs_inflated(chains, lasts, weights, border, risk).astype(int)
    last, inner_weights = jax.tree.map(lambda both: both[way], (lasts, weights))
    subsets, outer_normals, margins = jax.tree.map(lambda both: both[0], outer)
    margins = margins.ravel()
    # A sample may have come from any set that holds it.
    holds = margins[:, None] <= subsets.margin[None]
    density = chains.blocks.count * jnp.sum(holds / subsets.probability[None], axis=1)
    outer_weights = jnp.where(margins > border, 1 / density, 0)
    weights = jnp.concatenate([outer_weights, _by_chain(chains, inner_weights).ravel()])
    inner_normals = _by_chain(chains, last.normals).reshape(chains.samples, -1)
    normals = jnp.concatenate([outer_normals.reshape(len(margins), -1), inner_normals])
    return WeightedNormals(normals, weights * len(weights))


def _needs_inflated(
    chains: Chains, both: Population, weights: Array, border: Array, risk: Array
) -> Array:
    """Whether the direct way has missed a way to fail, or owes one to a few lucky samples.

    One that is a small part of the innermost set may be all that lies beyond the quantile.
    So the ways are compared at both.
    """
    margins = both.margins[1].min(axis=0).ravel()
    order = jnp.argsort(margins)
    reached = jnp.searchsorted(jnp.cumsum(weights[1].ravel()[order]), risk)
    quantile = jnp.minimum(margins[order[jnp.minimum(reached, len(order) - 1)]], border)

    def falls_short(margin: Array) -> Array:
        by_result = jax.vmap(lambda last, own: risk_of(chains, last, own, margin))(both, weights)
        found = Risk(*(each.sum(axis=1) for each in by_result))
        has_missed = found.ends(0.99)[0][1] > _DISAGREEMENT * found.value[0]
        return has_missed | (found.families[1] > _LUCK * found.families[0])

    return jax.lax.map(falls_short, jnp.stack([border, quantile])).any()


def _descend(
    chains: Chains, key: PRNGKeyArray, inflated: Array, border: Array, innermost: Array
) -> tuple[Population, _Outer]:
    """Directly, in even steps to the probability `innermost`; or inflated, to the `border`."""

    def next_set(state: tuple) -> tuple:
        old, subset, outer, _ = state
        population = chains.sample(subset, old, inflated, key)
        left = jnp.maximum(_OUTER_SETS - old.sets, 1)
        even = jnp.minimum((innermost / subset.probability) ** (1 / left), 0.9)
        following = chains.narrowed(population, border, jnp.where(inflated, 1 / CHAIN_LENGTH, even))
        # An atom may have carried the direct way past its goal.
        moves_on = inflated | (subset.probability > innermost)
        following = jax.tree.map(lambda a, b: jnp.where(moves_on, a, b), following, subset)
        kept = _Outer(
            subset,
            _by_chain(chains, population.states[:, -1:, :-1])[:, 0],
            _by_chain(chains, population.margins.min(axis=0))[:, -1],
        )
        outer = jax.tree.map(lambda rows, row: rows.at[old.sets].set(row, mode="drop"), outer, kept)
        is_short = chains.is_short_of(population, following, border, 1e-3 * innermost)
        return population, following, outer, jnp.where(inflated, is_short, old.sets < _OUTER_SETS)

    blank, shape = chains.blank(), (_OUTER_SETS, chains.blocks.count)
    outer = _Outer(
        Subset(*jnp.ones((3, _OUTER_SETS))),
        jnp.zeros((*shape, chains.event.distribution.dimension)),
        jnp.zeros(shape),
    )
    first = (blank, blank.subset, outer, jnp.array(True))
    last, _, outer, _ = jax.lax.while_loop(lambda state: state[3], next_set, first)
    return last, outer


def _by_chain(
    chains: Chains, blocks: Float[Array, "blocks ... block"]
) -> Float[Array, "chains ..."]:
    rows = jnp.moveaxis(blocks, -1, 1)
    return rows.reshape(-1, *rows.shape[2:])[: chains.blocks.count]
