"""The constraints that `minimize` takes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from probjax.arrays import check_fraction, floats
from probjax.errors import InputError
from probjax.estimators.event import Event, checked_limits


class ChanceConstraint(eqx.Module):
    """P(event) >= level. With `over_time="each"`, that is one constraint for each time.

    Args:
        event: What must hold.
        level: The least probability (α), strictly between 0 and 1.
    """

    event: Event
    level: Array

    def __init__(self, event: Event, level: ArrayLike) -> None:
        if not isinstance(event, Event):
            raise InputError("A ChanceConstraint takes an Event first, and then the level.")
        self.event, self.level = event, floats(level, "level")
        check_fraction(self.level, "level")
        if self.level.ndim:
            raise InputError("The level must be one number. For several, give several constraints.")


class Constraint(eqx.Module):
    """An ordinary smooth constraint, `lower <= function(x) <= upper`.

    Args:
        function: A JAX function of the decision. It returns a number or an array.
        lower: A number or an array. Equal limits make an equality.
        upper: Likewise.
    """

    function: Callable[[PyTree], ArrayLike]
    lower: Any
    upper: Any

    def __init__(
        self,
        function: Callable[[PyTree], ArrayLike],
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise InputError("A Constraint needs a limit. For function(x) <= 0, give upper=0.")
        self.function = function
        self.lower, self.upper = checked_limits(lower, upper)
