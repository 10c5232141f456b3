"""The outputs of a water study's events, as functions of a decision and one sample."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from probjax.studies.question import Decision
from probjax.water.bases import Chebyshev, Choice

Sample = Mapping[str, Array]

# Up to so many scenarios, one product with all of them is quicker than picking one for each sample.
_FEW_SCENARIOS = 16
# A share of demand is smoothed over this part of the limit, so that it has a slope.
_SMOOTHING = 0.01
_HALVINGS = 14


class Responses(eqx.Module):
    """Rows of `Table.values`, stacked by scenario. Those for one decision have no boosters."""

    table: Float[Array, "scenarios *rows terms columns"]
    bases: tuple[Chebyshev, ...] = eqx.field(static=True)

    def __call__(self, x: Decision, sample: Sample) -> Float[Array, "*rows"]:
        features = jnp.append(1.0, sample["source"]) if "source" in sample else jnp.ones(1)
        table, free = jnp.asarray(self.table), features.size
        if table.shape[-1] > free:
            dosed = jnp.matmul(table[..., free:], x, precision="highest")
            table = table[..., :free].at[..., 0].add(dosed)
        for basis in reversed(self.bases):
            features = jnp.outer(basis(sample[basis.name][0]), features).ravel()
        rows = table.reshape(len(table), -1, features.size)
        if 1 < len(table) <= _FEW_SCENARIOS:
            features = jnp.outer(Choice("", len(table))(sample["scenario"][0]), features).ravel()
            rows = jnp.moveaxis(rows, 0, 1).reshape(-1, features.size)
        else:
            rows = of_scenario(rows, sample)
        return jnp.matmul(rows, features, precision="highest").reshape(table.shape[1:-2])


def of_scenario(stacked: Array, sample: Sample) -> Array:
    if len(stacked) == 1:
        return stacked[0]
    return jnp.asarray(stacked)[sample["scenario"][0].astype(int)]


class Extremes(eqx.Module):
    """The lowest or highest of some candidates, in blocks of columns as `inwards` says."""

    candidates: Responses
    inwards: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Decision, sample: Sample) -> Float[Array, "hours columns"]:
        return extremes(self.candidates(x, sample), self.inwards)


def extremes(
    values: Float[Array, "blocks hours candidates nodes"], inwards: tuple[int, ...]
) -> Float[Array, "hours columns"]:
    """One block of candidates may serve for all."""
    found = [
        (jnp.min if side > 0 else jnp.max)(values[block % len(values)], axis=1)
        for block, side in enumerate(inwards)
    ]
    return jnp.concatenate(found, axis=-1)


class DemandShare(eqx.Module):
    """The percentage of the water drawn that is out of range."""

    values: Responses
    weights: Float[Array, "scenarios rows"]
    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)

    def __call__(self, x: Decision, sample: Sample) -> Float[Array, " 1"]:
        values, weights = self.values(x, sample), of_scenario(self.weights, sample)
        return share_outside(values, weights, self.lower, self.upper)

    def margins(self, x: Decision, sample: Sample) -> Float[Array, " rows"]:
        values = self.values(x, sample)
        sides = (1, self.lower), (-1, self.upper)
        margins = [inwards * (values - limit) for inwards, limit in sides if np.isfinite(limit)]
        return jnp.minimum(margins[0], margins[-1])


def share_outside(values: Array, weights: Array, lower: float, upper: float) -> Float[Array, " 1"]:
    share = jnp.sum(jnp.where((values < lower) | (values > upper), weights, 0))
    return jnp.where(jnp.isnan(values).any(), jnp.nan, 100 * share)[None]


class ShareMargin(eqx.Module):
    """The margin in mg/L that all but the `allowed` share of the water has.

    It is positive where the share is small enough and, unlike that share, has a slope everywhere.
    """

    share: DemandShare
    allowed: float = eqx.field(static=True)

    def __call__(self, x: Decision, sample: Sample) -> Float[Array, " 1"]:
        margins, weights = self.share.margins(x, sample), of_scenario(self.share.weights, sample)
        scales = [abs(limit) for limit in (self.share.lower, self.share.upper) if limit]
        width = _SMOOTHING * min(scale if np.isfinite(scale) else 1 for scale in scales)
        still = jax.lax.stop_gradient(margins)

        def ramp(level: Array) -> Array:
            return jnp.clip((level - still) / (2 * width) + 0.5, 0, 1)

        def excess(level: Array) -> Array:
            return jnp.sum(weights * ramp(level) ** 2 * (3 - 2 * ramp(level))) - self.allowed

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            is_low = excess(middle) < 0
            return jnp.where(is_low, middle, bracket[0]), jnp.where(is_low, bracket[1], middle)

        bracket = still.min() - width, still.max() + width
        low, high = jax.lax.fori_loop(0, _HALVINGS, halve, bracket)
        level = low + (high - low) * excess(low) / (excess(low) - excess(high))
        # The rows at that level carry it along.
        near = weights * (ramp(high) - ramp(low))
        near *= (ramp(low) + ramp(high)) * (2 - ramp(low) - ramp(high))
        return (level + jnp.sum(near * (margins - still)) / jnp.sum(near))[None]
