"""An event in the one form that estimators work on.

Outputs and limits have the shape (group, output). A group is one joint event: there is one for
each time where times count separately, and otherwise just one.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from probjax.errors import InputError
from probjax.estimators.both_modes import differentiable
from probjax.estimators.event import Event, OverTime
from probjax.traced import Traced
from probjax.uncertainty.distribution import Distribution, transform_block

Outputs = Float[Array, "group output block"]


class Limits(NamedTuple):
    lower: Float[Array, "group output"]
    upper: Float[Array, "group output"]

    def margins(self, outputs: Outputs, scale: Array) -> tuple[Outputs, Outputs]:
        """Distances inside the lower and the upper limit, in units of `scale`."""
        # Infinities stay out of the arithmetic, where they would make slopes NaN.
        huge = float(jnp.finfo(outputs.dtype).max) ** 0.45
        outputs, inverse = jnp.clip(outputs, -huge, huge), (1 / scale)[..., None]

        def inside(limit: Array, sign: float) -> Array:
            finite = jnp.isfinite(limit)
            gap = sign * (outputs - jnp.where(finite, limit, 0)[..., None])
            return jnp.where(finite[..., None], gap * inverse, -sign * limit[..., None])

        return inside(self.lower, 1.0), inside(self.upper, -1.0)

    def kernel_margins(self, outputs: Outputs, scale: Array) -> list[Outputs]:
        """An output exactly on its limit was clipped there. It is inside, not half inside."""
        return [jnp.where(side == 0, jnp.inf, side) for side in self.margins(outputs, scale)]

    def hold(self, outputs: Outputs) -> Bool[Array, "group output block"]:
        return (outputs >= self.lower[..., None]) & (outputs <= self.upper[..., None])

    def without(self, dropped: Bool[Array, "group output"]) -> "Limits":
        return Limits(
            jnp.where(dropped, -jnp.inf, self.lower), jnp.where(dropped, jnp.inf, self.upper)
        )


def is_defined(outputs: Outputs) -> Bool[Array, " block"]:
    return ~jnp.isnan(outputs).any(axis=(0, 1))


class TracedEvent(eqx.Module):
    simulate: Traced
    bounds: Traced
    distribution: Distribution
    over_time: OverTime | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, event: Event, x: PyTree) -> None:
        self.distribution, self.degree = event.distribution, event.degree
        self.over_time, self.names = event.over_time, event.names
        sample = jax.eval_shape(
            event.distribution.transform, jnp.zeros(self.distribution.dimension)
        )
        self.simulate = differentiable(
            lambda x, sample: as_outputs(event.simulate(x, sample)), x, sample
        )
        shape = self.simulate.shape
        if len(shape) > 2 or 0 in shape:
            raise InputError(
                f"The simulator returns shape {shape}. Return a vector with at least one output, "
                "or a matrix with one row a time."
            )
        if event.over_time is not None and len(shape) != 2:
            raise InputError(
                f"over_time needs outputs with one row a time, but the simulator returns shape "
                f"{shape}. For one output at many times, return outputs[:, None]."
            )
        outputs = math.prod(shape[-1:])
        if event.names is not None and len(event.names) != outputs:
            raise InputError(
                f"There are {len(event.names)} names for {outputs} outputs. Give one for each."
            )
        limit_shape = shape[1:] if event.over_time == "extremes" else shape

        def bounds(x: PyTree) -> Array:
            both = [broadcast_limit(side, x, limit_shape) for side in (event.lower, event.upper)]
            return jnp.stack([jnp.broadcast_to(side, shape) for side in both])

        self.bounds = differentiable(bounds, x)

    @property
    def groups(self) -> int:
        return self.simulate.shape[0] if self.over_time in ("each", "average") else 1

    @property
    def width(self) -> int:
        """About how many numbers one sample needs."""
        return max(math.prod(self.simulate.shape), self.distribution.dimension)

    def samples(self, normals: Float[Array, "dimension block"]) -> PyTree:
        return transform_block(self.distribution, normals)

    def outputs(self, x: PyTree, samples: PyTree, extremes: bool = False) -> Outputs:
        raw = jax.vmap(lambda sample: self.simulate(x, sample), in_axes=-1, out_axes=-1)(samples)
        if extremes:
            raw = jnp.stack([raw.min(axis=0), raw.max(axis=0)])
        return raw.reshape(self.groups, -1, raw.shape[-1])

    def limits(self, x: PyTree, extremes: bool = False) -> Limits:
        both = self.bounds(x)
        if extremes:
            both = jnp.stack([both[:, 0], both[:, 0]], axis=1)
        return Limits(*both.reshape(2, self.groups, -1))

    def pooled(self, scores: Float[Array, "group ..."]) -> Float[Array, "result ..."]:
        """One row for each probability that the event has."""
        return scores.mean(axis=0, keepdims=True) if self.over_time == "average" else scores

    def result(self, values: Float[Array, " result"]) -> Array:
        return values if self.over_time == "each" else values[0]


def as_outputs(value: Any) -> Array:
    try:
        return jnp.atleast_1d(jnp.asarray(value, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A simulator or constraint returned a {type(value).__name__}. Return one array; "
            "join several with jnp.concatenate."
        ) from error


def broadcast_limit(limit: Any, x: PyTree, shape: tuple[int, ...]) -> Array:
    value = jnp.asarray(limit(x) if callable(limit) else limit, dtype=float)
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise InputError(
            f"A limit has shape {value.shape}, which does not fit outputs of shape {shape}. "
            "Give a number, or one limit for each output."
        ) from None
