"""Subset simulation: reaching a rare failure through nested sets that are each not rare.

Markov chains sample one set. Their most extreme samples define the next, and start its chains.
No slope is needed, and the samples split among the ways to fail as the probability does.

There are two ways down. The *direct* one follows the margin, and so misses a failure of which
the margin gives no warning, such as a jump. The *inflated* one first scales the normals up by a
random factor, under which such a failure is common, and then takes the factor away set by set.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from probjax.estimators import moves
from probjax.estimators.blocks import Blocks, Index, Valid
from probjax.estimators.draws import Draws
from probjax.estimators.margin import smallest_margin
from probjax.estimators.spread import Moments, Spread
from probjax.estimators.traced_event import Outputs, TracedEvent

# Each chain gives this many samples to a set, and so about one in this many starts a new chain.
# Longer chains need fewer sets, and their samples are more alike.
CHAIN_LENGTH = 8
# More chains lessen the bias from choosing each set by its own samples: under 1 % with these.
MOST_CHAINS, _FEWEST_CHAINS = 4096, 64
_MOST_STORED_NUMBERS = 2**25
# Moves are tuned to be accepted this often: shorter ones go nowhere, longer ones leave the set.
_ACCEPTANCE, _FIRST_STRIDE, _LONGEST_STRIDE = 0.4, 0.7, 5.0
_MOST_SETS, _PILOT_SAMPLES = 48, 256


class Subset(NamedTuple):
    """The samples with at most this `margin` and this `inflation`, and their `probability`."""

    margin: Float[Array, ""]
    inflation: Float[Array, ""]
    probability: Float[Array, ""]


class Population(NamedTuple):
    """Samples of one subset.

    Attributes:
        subset: The one that they lie in.
        states: Their normals, and last the one behind the inflation.
        margins: Their smallest margin in each group.
        inflations: Their |v|.
        families: The sample of the first set that each descends from.
        stride: How far the next chains move, relative to the scatter of their starts.
        sets: How many have been sampled, this one included.
    """

    subset: Subset
    states: Float[Array, "blocks step coordinate block"]
    margins: Float[Array, "group blocks step block"]
    inflations: Float[Array, "blocks step block"]
    families: Int[Array, "blocks step block"]
    stride: Float[Array, ""]
    sets: Int[Array, ""]

    @property
    def normals(self) -> Float[Array, "blocks step dimension block"]:
        """What was simulated."""
        return moves.inflated(self.states, jnp.nan_to_num(self.inflations))

    def within(self, margin: Array, inflation: Array | float) -> Bool[Array, "blocks step block"]:
        return (self.margins.min(axis=0) <= margin) & (self.inflations <= inflation)


class Chains(eqx.Module):
    """Markov chains on an event at one decision. Each keeps one state in `thinning`."""

    event: TracedEvent
    x: PyTree
    spread: Spread
    blocks: Blocks
    extremes: bool = eqx.field(static=True)
    thinning: int = eqx.field(static=True)

    def __init__(
        self,
        event: TracedEvent,
        x: PyTree,
        spread: Spread,
        count: int,
        mesh: Mesh | None = None,
        *,
        extremes: bool = False,
        thinning: int = 1,
    ) -> None:
        self.event, self.x, self.spread = event, x, spread
        self.blocks, self.extremes, self.thinning = (
            Blocks(count, event.width, mesh),
            extremes,
            thinning,
        )

    @property
    def samples(self) -> int:
        """How many there are in each set."""
        return self.blocks.count * CHAIN_LENGTH

    @property
    def last_inflation(self) -> float:
        """So little that weights can undo it, and vary by about a third."""
        return 0.3 / (moves.INFLATION * math.sqrt(2 * self.event.distribution.dimension + 50))

    def outputs(self, normals: Float[Array, "dimension block"]) -> Outputs:
        return self.event.outputs(self.x, self.event.samples(normals), self.extremes)

    def margins(self, normals: Float[Array, "dimension block"]) -> Float[Array, "group block"]:
        limits = self.event.limits(self.x, self.extremes)
        found = smallest_margin(self.outputs(normals), limits, self.spread)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    def blank(self) -> Population:
        """A stand-in for the set before the first, which is the whole space."""
        rows = len(jax.eval_shape(lambda: self.blocks.sweep(lambda index, _: (None, index))[1]))
        shape = (rows, CHAIN_LENGTH, self.blocks.size)
        return Population(
            Subset(jnp.array(jnp.inf, float), jnp.array(jnp.inf, float), jnp.ones(())),
            jnp.zeros((*shape[:2], self.event.distribution.dimension + 1, shape[2])),
            jnp.zeros((self.event.groups, *shape)),
            jnp.zeros(shape),
            jnp.zeros(shape, jnp.int32),
            jnp.zeros(()) + _FIRST_STRIDE,
            jnp.array(0),
        )

    def sample(
        self, subset: Subset, old: Population, inflated: Array, key: PRNGKeyArray
    ) -> Population:
        """The next set, by chains that start at the samples of `old` that lie in it."""
        count, is_first = self.blocks.count, old.sets == 0
        bits = jax.random.bits(jax.random.fold_in(key, old.sets), (3,), jnp.uint32)
        words, phase = bits[:2], bits[2].astype(float) * 2.0**-32
        row, step, column = _evenly_among(old.within(subset.margin, subset.inflation), count, phase)
        starts = old.states[row, step, :, column].T
        start_margins = old.margins[:, row, step, column]
        most_inflation = jnp.where(inflated, subset.inflation, 0)
        tuning = moves.tuning(starts, old.stride, most_inflation, is_first)
        steps = CHAIN_LENGTH * self.thinning

        def inflation_of(states: Array) -> Array:
            return jnp.where(inflated, jnp.abs(states[..., -1, :]), 0)

        def run_block(index: Index, valid: Valid) -> tuple[Array, tuple[Array, ...]]:
            def move(number: Array, chain: tuple[Array, ...]) -> tuple[Array, ...]:
                state, margins, accepted = chain
                noise = moves.noise(words, index + number * count, len(state))
                new = moves.proposal(state, tuning, noise, number)
                inflation = inflation_of(new)
                found = self.margins(moves.inflated(new, inflation))
                stays = (found.min(axis=0) <= subset.margin) & (inflation <= subset.inflation)
                state = jnp.where(stays[None], new, state)
                return (
                    moves.reinflated(state, tuning, noise),
                    jnp.where(stays[None], found, margins),
                    accepted + jnp.sum(stays & valid, dtype=float),
                )

            def keep_one(chain: tuple[Array, ...], first: Array) -> tuple[tuple, tuple]:
                chain = jax.lax.fori_loop(0, self.thinning, lambda i, c: move(first + i, c), chain)
                return chain, chain[:2]

            chain = (starts[:, index], start_margins[:, index], jnp.zeros(()))
            firsts = jnp.arange(0, steps, self.thinning, dtype=jnp.int32)
            (*_, accepted), (states, margins) = jax.lax.scan(keep_one, chain, firsts)
            # An inflation that is NaN keeps the padding out of every set.
            inflations = jnp.where(valid[None], inflation_of(states), jnp.nan)
            inherited = old.families[row[index], step[index], column[index]]
            own = index[None] * CHAIN_LENGTH + firsts[:, None] // self.thinning
            return accepted, (
                states,
                margins,
                inflations,
                jnp.where(is_first, own, inherited[None]),
            )

        accepted, (states, margins, inflations, families) = self.blocks.sweep(run_block)
        surplus = jnp.where(is_first, 0, accepted / (count * steps) - _ACCEPTANCE)
        stride = jnp.minimum(old.stride * jnp.exp(2 * surplus), _LONGEST_STRIDE)
        margins = jnp.moveaxis(margins, 2, 0)
        return Population(subset, states, margins, inflations, families, stride, old.sets + 1)

    def narrowed(self, population: Population, margin: Array, share: Array | float) -> Subset:
        """The set that holds about `share` of the population, on the way to the last one."""
        old = population.subset
        by_margin = old.margin > margin
        scores = jnp.where(by_margin, population.margins.min(axis=0), population.inflations)
        scores = jnp.where(jnp.isnan(population.inflations), jnp.inf, scores)
        last_states = scores[:, -1].ravel()[: self.blocks.count]
        pivot = jnp.sort(last_states)[jnp.asarray(share * len(last_states)).astype(int)]
        # An atom at the pivot is left out if anything lies beyond it.
        cut = jnp.max(scores, where=scores < pivot, initial=scores.min())
        margin = jnp.where(by_margin, jnp.maximum(cut, margin), old.margin)
        inflation = jnp.where(by_margin, old.inflation, jnp.maximum(cut, self.last_inflation))
        kept = population.within(margin, inflation).sum(dtype=float) / self.samples
        return Subset(margin, inflation, old.probability * kept)

    def descend(
        self, key: PRNGKeyArray, inflated: Array, margin: Array, least_probability: Array | float
    ) -> Population:
        """Sample set after set, until samples of at most this margin, hardly inflated, are common.

        It ends sooner where the sets have become negligible, or cannot be made smaller.
        """

        def next_set(state: tuple[Population, Subset, Array]) -> tuple[Population, Subset, Array]:
            population = self.sample(state[1], state[0], inflated, key)
            following = self.narrowed(population, margin, 1 / CHAIN_LENGTH)
            goes_on = self.is_short_of(population, following, margin, least_probability)
            return population, following, goes_on

        blank = self.blank()
        first = (blank, blank.subset, jnp.array(True))
        return jax.lax.while_loop(lambda state: state[2], next_set, first)[0]

    def is_short_of(
        self, population: Population, following: Subset, margin: Array, least: Array | float
    ) -> Bool[Array, ""]:
        """Whether a descent to this margin has further to go, and can."""
        is_rare = population.within(margin, self.last_inflation).sum() < self.blocks.count
        reached = population.subset.probability
        can_go_on = (following.probability < reached) & (population.sets < _MOST_SETS)
        return is_rare & can_go_on & (reached > least)

    def weights(self, population: Population, inflated: Array) -> Float[Array, "blocks step block"]:
        """The probability that each sample stands for, once the inflation is undone."""
        growth = moves.INFLATION * population.inflations
        squares = jnp.sum(population.states[:, :, :-1] ** 2, axis=2)
        dimension = self.event.distribution.dimension
        ratio = jnp.exp(dimension * jnp.log1p(growth) - squares * growth * (1 + growth / 2))
        counted = jnp.where(inflated, math.erf(self.last_inflation / math.sqrt(2)), 1)
        weights = ratio * population.subset.probability / (counted * self.samples)
        return jnp.where(population.inflations <= self.last_inflation, weights, 0)


def affordable_chains(event: TracedEvent) -> int:
    """As many as are useful, or as fit in memory: a power of two."""
    numbers = CHAIN_LENGTH * (event.distribution.dimension + event.groups)
    fitting = max(_MOST_STORED_NUMBERS // numbers, _FEWEST_CHAINS)
    return min(2 ** (fitting.bit_length() - 1), MOST_CHAINS)


def pilot_spread(event: TracedEvent, x: PyTree, key: PRNGKeyArray) -> Spread:
    draws = Draws.of(event, key, _PILOT_SAMPLES)
    _, moments = draws.blocks.sweep(
        lambda index, valid: (None, Moments.of(draws.outputs(x, index), valid))
    )
    return moments.merged().spread()


def _evenly_among(chosen: Bool[Array, "..."], count: int, phase: Array) -> tuple[Array, ...]:
    """The positions of `count` chosen entries, each as often as the others, give or take one."""
    rank = jnp.cumsum(chosen.ravel(), dtype=jnp.int32)
    wanted = (jnp.arange(count) + phase) / count * rank[-1]
    wanted = jnp.minimum(wanted.astype(jnp.int32), rank[-1] - 1)
    return jnp.unravel_index(jnp.searchsorted(rank, wanted, side="right"), chosen.shape)
