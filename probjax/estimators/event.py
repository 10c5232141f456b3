"""The event that a simulator's outputs stay within their limits."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, get_args

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

from probjax.arrays import concrete, floats
from probjax.errors import InputError, unknown
from probjax.uncertainty.distribution import Distribution

Limit = ArrayLike | Callable[[PyTree], ArrayLike] | None
OverTime = Literal["always", "extremes", "each", "average"]


class Event(eqx.Module):
    """`lower <= simulate(x, sample) <= upper`, in every output at once.

    A sample with a NaN output is outside.

    Args:
        simulate: A JAX function of a decision and one sample. It returns a vector of outputs, or
            a matrix with one row a time.
        distribution: Where samples come from.
        lower: An array, or a function of the decision. An infinite limit is no limit.
        upper: Likewise.
        over_time: How the rows of a matrix of outputs count. `"always"` (the default): all times
            jointly. `"extremes"`: the same event, smoothed on each output's minimum and maximum,
            as the paper does. `"each"`: one probability for each time. `"average"`: their mean.
        degree: 1 or 2, if the outputs are a polynomial of that degree in a Gaussian sample.
            `SphericRadial` then finds its rays in closed form, and checks the promise.
        names: What the outputs are called, in tables and plots.
    """

    simulate: Callable[[PyTree, PyTree], ArrayLike]
    distribution: Distribution
    lower: Any
    upper: Any
    over_time: OverTime | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        simulate: Callable[[PyTree, PyTree], ArrayLike],
        distribution: Distribution,
        lower: Limit = None,
        upper: Limit = None,
        *,
        over_time: OverTime | None = None,
        degree: int | None = None,
        names: Iterable[object] | None = None,
    ) -> None:
        if not callable(simulate):
            raise InputError("An Event's first argument must be a function simulate(x, sample).")
        if not isinstance(distribution, Distribution):
            raise InputError(
                f"An Event needs a distribution, not a {type(distribution).__name__}. "
                "Use Gaussian(mean, covariance), or Empirical(rows) for recorded samples."
            )
        if over_time is not None and over_time not in get_args(OverTime):
            raise unknown("over_time", over_time, get_args(OverTime))
        if degree not in (None, 1, 2):
            raise InputError(f"The degree is {degree}. Give 1, 2, or None for any other simulator.")
        self.simulate, self.distribution = simulate, distribution
        self.lower, self.upper = checked_limits(lower, upper)
        self.over_time, self.degree = over_time, degree
        self.names = None if names is None else tuple(map(str, names))


def checked_limits(lower: Limit, upper: Limit) -> tuple[Any, Any]:
    """Both limits as arrays or functions, with a missing one infinite."""
    low = lower if callable(lower) else floats(-np.inf if lower is None else lower, "lower limit")
    high = upper if callable(upper) else floats(np.inf if upper is None else upper, "upper limit")
    known = [None if callable(limit) else concrete(limit) for limit in (low, high)]
    for side, limit in zip(("lower", "upper"), known, strict=True):
        if limit is not None and np.isnan(limit).any():
            raise InputError(f"A {side} limit is NaN. Use an infinite value for no limit.")
    if known[0] is not None and known[1] is not None:
        try:
            least, most = np.broadcast_arrays(known[0], known[1])
        except ValueError:
            raise InputError(
                f"The lower limits have shape {known[0].shape} and the upper ones "
                f"{known[1].shape}. Give a number, or one limit for each output."
            ) from None
        if (crossed := least > most).any():
            at = crossed.argmax()
            raise InputError(
                f"The limits of entry {at} are crossed: the lower, {least.flat[at]:g}, is above "
                f"the upper, {most.flat[at]:g}. Swap or widen them."
            )
    return low, high
