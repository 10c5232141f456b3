"""Counting on samples that the optimiser has not seen."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, ndtri
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from probjax import display
from probjax.arrays import check_fraction, float_tree, floats
from probjax.compiling import compiled
from probjax.errors import InputError
from probjax.estimators.blocks import Blocks, Index, Valid
from probjax.estimators.draws import Draws
from probjax.estimators.event import Event
from probjax.estimators.focus import LARGEST_WEIGHT
from probjax.estimators.importance_sampling import ImportanceSampling, focused_outputs
from probjax.estimators.traced_event import Limits, Outputs, TracedEvent, is_defined
from probjax.traced import frozen
from probjax.uncertainty.points import checked_count

# Folded into the key, so that even the optimiser's own key gives fresh samples.
FRESH = 0x76657269


class Verification(eqx.Module):
    """A count of the samples that stayed within the limits.

    Attributes:
        value: Their share; one for each time with `over_time="each"`.
        lower: The lower end of the exact (Clopper-Pearson) binomial interval. A time average is
            no count, so it gets Hoeffding's interval, which is wider and just as safe.
        upper: The upper end.
        samples: How many were counted.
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
    mesh: Mesh | None = None,
) -> Verification:
    """Count how often the event holds on fresh, independent samples.

    Args:
        event: What must hold.
        x: The decision.
        key: A JAX random key. The samples differ from those of any estimator, even with its key.
        samples: How many to count.
        confidence: Of the two-sided interval.
        importance: For failures too rare to count: draw as `ImportanceSampling` does, and count
            with its weights and no smoothing. The interval is then the normal approximation,
            and shares that estimator's blind spot.
        mesh: Devices to share the samples among.
    """
    check_fraction(confidence, "confidence")
    count = checked_count(samples, "random")
    counter = _verify_weighted if importance else _verify
    return counter(
        event,
        frozen(float_tree(x)),
        jax.random.fold_in(key, FRESH),
        count,
        floats(confidence),
        mesh,
    )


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
def _verify_weighted(
    event: Event, x: PyTree, key: PRNGKeyArray, count: int, confidence: Array, mesh: Mesh | None
) -> Verification:
    estimator, traced = ImportanceSampling(count), frozen(TracedEvent(event, x))
    draws = estimator.draw(traced, key, mesh)
    limits, spread = draws.limits(x), estimator.spread(draws, x)

    def tally(index: Index, valid: Valid) -> tuple[tuple[Array, ...], None]:
        outputs, weight = focused_outputs(draws, x, spread, index)
        counts, inside = _count(outputs, limits, valid)
        weight = jnp.where(valid, weight, 0)
        failures = jnp.where(inside, 0, weight)
        sides = jnp.matmul(
            jnp.stack(_past(outputs, limits)).astype(float), weight, precision="highest"
        )
        return (failures.sum(), jnp.sum(failures**2), counts.undefined, sides), None

    (total, squares, undefined, sides), _ = draws.blocks.sweep(tally)
    failure = total / count
    reach = ndtri((1 + confidence) / 2) * jnp.sqrt(
        jnp.maximum(squares / count - failure**2, 0) / (count - 1)
    )
    # With no failure seen, all that is known is that no weight exceeds the largest.
    reach = jnp.where(total > 0, reach, -LARGEST_WEIGHT * jnp.log((1 - confidence) / 2) / count)
    value, lower, upper = (jnp.clip(1 - failure + shift, 0, 1) for shift in (0, -reach, reach))
    below, above = sides.reshape(2, *traced.simulate.shape) / count
    return Verification(value, lower, upper, count, undefined, below, above, None, traced.names)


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
