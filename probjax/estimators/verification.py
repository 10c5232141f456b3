"""Counting on samples that the optimiser has not seen."""

import dataclasses
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from probjax import display
from probjax.arrays import check_fraction, concrete, float_tree, floats
from probjax.compiling import compiled
from probjax.errors import InputError
from probjax.estimators.aim import aim_for
from probjax.estimators.blocks import Blocks, Index, Valid, sum_and_stack
from probjax.estimators.draws import Draws
from probjax.estimators.event import Event
from probjax.estimators.risk import Tally, tally_runs
from probjax.estimators.subsets import (
    CHAIN_LENGTH,
    Chains,
    Population,
    affordable_chains,
    pilot_spread,
)
from probjax.estimators.traced_event import Limits, Outputs, TracedEvent, is_defined
from probjax.traced import frozen
from probjax.uncertainty.points import checked_count

# Folded into the key, so that even the optimiser's own key gives fresh samples.
FRESH = 0x76657269
# A probability cannot show a smaller risk than this.
_NEGLIGIBLE = 1e-17
# Where a precision is out of reach, these bound the wait.
_MOST_FOR_PRECISION, _RUNS_WITHOUT_FAILURE = 2**24, 8


class Verification(eqx.Module):
    """A count of the samples that stayed within the limits.

    Attributes:
        value: Their share; one for each time with `over_time="each"`.
        lower: The lower end of the exact (Clopper-Pearson) binomial interval. A time average is
            no count, so it gets Hoeffding's interval, which is wider and just as safe.
        upper: The upper end.
        samples: How many were counted; for a `precision` under `jit`, the most that may have been.
        undefined: How many had a NaN output. They count as outside.
        below: For each output, the share of samples under its lower limit.
        above: For each output, the share over its upper limit.
        held: From `backtest` only: whether each row stayed within all limits.
        names: Those of the event's outputs.
    """

    value: Array
    lower: Array
    upper: Array
    samples: int = eqx.field(static=True)
    undefined: Array
    below: Array
    above: Array
    held: Bool[Array, " rows"] | None = None
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        return (
            f"Verification(value={self.value}, lower={self.lower}, upper={self.upper}, "
            f"samples={self.samples}, undefined={self.undefined})"
        )

    def _repr_html_(self) -> str:
        value, lower, upper = (
            display.probability(each, self.upper - self.lower)
            for each in (self.value, self.lower, self.upper)
        )
        rows = [("probability", value), ("interval", f"{lower} to {upper}")]
        rows += [("samples", f"{self.samples:,}"), ("undefined", display.number(self.undefined, 9))]
        # Of several times, or of a batch, the worst counts.
        below, above = (
            np.max(side, axis=tuple(range(side.ndim - 1))) for side in (self.below, self.above)
        )
        names = self.names or [f"output {index}" for index in range(len(below))]
        risk = np.maximum(below, above)
        failing = [
            (names[at], *(f"{100 * side[at]:.3g} %" for side in (below, above)))
            for at in np.argsort(-risk)[: np.count_nonzero(risk)]
        ]
        limits = display.Table(("fails most", "too low", "too high"), display.first(failing), "<>>")
        return display.as_html([display.Table(None, rows, "<<"), *([limits] if failing else [])])


class _Counts(NamedTuple):
    inside: Array
    undefined: Array
    below: Array
    above: Array


def verify(
    event: Event,
    x: PyTree,
    *,
    key: PRNGKeyArray,
    samples: int = 200_000,
    confidence: float = 0.95,
    importance: bool = False,
    precision: float | None = None,
    mesh: Mesh | None = None,
) -> Verification:
    """Count how often the event holds on fresh, independent samples.

    Args:
        event: What must hold.
        x: The decision.
        key: A JAX random key. The samples differ from those of any estimator, even with its key.
        samples: How many to count.
        confidence: Of the two-sided interval.
        importance: For failures too rare to count: reach them by subset simulation, which needs
            no slope, and sharpen that by importance sampling where there is one. Each factor of
            8 in rarity costs about `samples` more simulations. The interval is then approximate;
            if next to no failure was found, it is a bound.
        precision: In place of `samples`: go on, as with `importance`, until the interval reaches
            no further than this share of the probability of failure, on average over its two
            sides. It gives up at 2²⁴ samples.
        mesh: Devices to share the samples among.
    """
    check_fraction(confidence, "confidence")
    count, share = checked_count(samples, "random"), floats(confidence)
    given = (event, frozen(float_tree(x)), jax.random.fold_in(key, FRESH))
    if precision is None:
        if importance:
            return _verify_rare(*given, count, share, None, mesh)[0]
        return _verify(*given, count, share, mesh)
    check_fraction(precision, "precision")
    found, drawn = _verify_rare(*given, _MOST_FOR_PRECISION, share, floats(precision), mesh)
    if concrete(drawn) is None:
        return found
    worst = np.argmin(found.value)
    value, lower, upper = (
        np.ravel(each)[worst] for each in (found.value, found.lower, found.upper)
    )
    if upper - lower > 2 * precision * (1 - value):
        warnings.warn(
            f"The precision of {precision:g} was not reached with {int(drawn):,} samples. "
            f"The probability of failure lies between {1 - upper:.3g} and {1 - lower:.3g}.",
            stacklevel=2,
        )
    return dataclasses.replace(found, samples=int(drawn))


def backtest(
    event: Event, x: PyTree, rows: PyTree[ArrayLike], *, confidence: float = 0.95
) -> Verification:
    """Count how often the event would have held on recorded samples, one a row.

    The interval takes the rows as independent, which consecutive days seldom are.
    """
    check_fraction(confidence, "confidence")
    rows = jax.tree.map(floats, rows, is_leaf=lambda node: isinstance(node, list))
    return _backtest(event, frozen(float_tree(x)), frozen(rows), floats(confidence))


@compiled(quick_compile=False)
def _verify(
    event: Event, x: PyTree, key: PRNGKeyArray, count: int, confidence: Array, mesh: Mesh | None
) -> Verification:
    draws = Draws.of(frozen(TracedEvent(event, x)), key, count, mesh=mesh)
    limits = draws.limits(x)
    counts, _ = draws.blocks.sweep(
        lambda index, valid: (_count(draws.outputs(x, index), limits, valid)[0], None)
    )
    return _summary(draws.event, counts, count, confidence)


@compiled(quick_compile=True)
def _verify_rare(
    event: Event,
    x: PyTree,
    key: PRNGKeyArray,
    count: int,
    confidence: Array,
    precision: Array | None,
    mesh: Mesh | None,
) -> tuple[Verification, Array]:
    """Also how many samples each set had, over all runs."""
    traced, (pilot_key, aiming_key, key) = frozen(TracedEvent(event, x)), jax.random.split(key, 3)
    size = affordable_chains(traced)
    runs = max(-(-count // (size * CHAIN_LENGTH)), 2)
    size = max(-(-count // (runs * CHAIN_LENGTH)), 2)
    chains = Chains(traced, x, pilot_spread(traced, x, pilot_key), size, mesh)
    limits = traced.limits(x)

    def causes(last: Population, weights: Array) -> tuple[Array, Array]:
        def weigh_block(block: list[Array]) -> tuple[tuple[Array, Array], None]:
            outputs, weights = chains.outputs(block[0]), block[1]
            sides = jnp.stack(_past(outputs, limits)).astype(float)
            undefined = jnp.where(is_defined(outputs), 0, weights).sum()
            return (undefined, jnp.matmul(sides, weights, precision="highest")), None

        blocks = [each.reshape(-1, *each.shape[2:]) for each in (last.normals, weights)]
        return sum_and_stack(weigh_block, blocks)[0]

    def goes_on(tally: Tally) -> Array:
        done = tally.descents
        if precision is None:
            return done < runs
        risk, worst = tally.risk.value, jnp.argmax(tally.risk.value)
        lower, upper = tally.interval(confidence, chains.samples)
        is_precise = (upper - lower)[worst] <= 2 * precision * risk[worst]
        return ~is_precise & (done < jnp.where(risk[worst] > 0, runs, _RUNS_WITHOUT_FAILURE))

    tally = tally_runs(chains, key, _NEGLIGIBLE, goes_on, causes, aim_for(chains, aiming_key))
    least, most = tally.interval(confidence, chains.samples)
    value, lower, upper = (
        traced.result(1 - risk) for risk in (tally.risk.value.clip(0, 1), most, least)
    )
    undefined, sides = tally.mean_details()
    below, above = sides.reshape(2, *traced.simulate.shape)
    drawn = tally.descents * chains.samples
    undefined = jnp.ceil(undefined * (count if precision is None else drawn)).astype(jnp.int32)
    return Verification(
        value, lower, upper, count, undefined, below, above, None, traced.names
    ), drawn


@compiled(quick_compile=True)
def _backtest(event: Event, x: PyTree, rows: PyTree, confidence: Array) -> Verification:
    traced = frozen(TracedEvent(event, x))
    sample = jax.eval_shape(traced.distribution.transform, jnp.zeros(traced.distribution.dimension))
    count = len(jnp.atleast_1d(jax.tree.leaves(rows)[0]))
    wanted = jax.tree.map(lambda leaf: (count, *leaf.shape), sample)
    if (given := jax.tree.map(jnp.shape, rows)) != wanted or count == 0:
        raise InputError(f"The rows have shape {given}. Give one sample a row: shape {wanted}.")
    limits = traced.limits(x)

    def count_block(index: Index, valid: Valid) -> tuple[_Counts, Array]:
        outputs = traced.outputs(
            x, jax.tree.map(lambda leaf: jnp.moveaxis(leaf[index], 0, -1), rows)
        )
        return _count(outputs, limits, valid)

    counts, held = Blocks(count, traced.width).sweep(count_block)
    return _summary(traced, counts, count, confidence, held.ravel()[:count])


def _count(outputs: Outputs, limits: Limits, valid: Valid) -> tuple[_Counts, Valid]:
    def total(flags: Array) -> Array:
        return jnp.sum(flags & jnp.broadcast_to(valid, flags.shape), axis=-1, dtype=jnp.int32)

    defined = is_defined(outputs)
    inside = limits.hold(outputs).all(axis=1) & defined[None]
    below, above = _past(outputs, limits)
    return _Counts(total(inside), total(~defined), total(below), total(above)), inside.all(axis=0)


def _past(outputs: Outputs, limits: Limits) -> tuple[Array, Array]:
    return outputs < limits.lower[..., None], outputs > limits.upper[..., None]


def _summary(
    traced: TracedEvent, counts: _Counts, samples: int, confidence: Array, held: Array | None = None
) -> Verification:
    inside = traced.result(traced.pooled(counts.inside.astype(float)))
    value, tail = inside / samples, (1 - confidence) / 2
    if traced.over_time == "average":
        reach = jnp.sqrt(-jnp.log(tail) / (2 * samples))
        lower, upper = jnp.maximum(value - reach, 0), jnp.minimum(value + reach, 1)
    else:
        lower, gap = _least_share(jnp.stack([inside, samples - inside]), samples, tail)
        upper = 1 - gap
    below, above = (
        side.reshape(traced.simulate.shape).astype(float) / samples for side in counts[2:]
    )
    return Verification(
        value, lower, upper, samples, counts.undefined, below, above, held, traced.names
    )


def _least_share(hits: Array, samples: int, tail: Array) -> Array:
    """The probability at which `hits` or more out of `samples` have the chance `tail`."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        too_low = betainc(jnp.maximum(hits, 1), samples - hits + 1, middle) < tail
        return jnp.where(too_low, middle, bracket[0]), jnp.where(too_low, bracket[1], middle)

    return jax.lax.fori_loop(0, 60, halve, (jnp.zeros_like(hits), hits / samples))[0]
