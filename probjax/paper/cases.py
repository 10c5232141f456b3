"""What a case of the paper consists of, and its version without uncertainty."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from probjax.estimators.event import Event
from probjax.estimators.traced_event import as_outputs, broadcast_limit
from probjax.optimize.constraints import Constraint


class Case(eqx.Module):
    """One of the paper's settings.

    Attributes:
        event: Its decision is the vector of upper bounds, except in `inlet_pressure`.
        x: The paper's decision, or a start where the paper optimises it.
        samples: The paper's sample size.
        deterministic: The constraint without uncertainty.
        polynomial: The same event in a form that has closed-form rays, if there is one.
    """

    event: Event
    x: Array
    samples: int = eqx.field(static=True)
    deterministic: Constraint
    polynomial: Event | None = None


def itself(x: PyTree) -> PyTree:
    return x


def at_the_mean(event: Event) -> Constraint:
    """The constraint that the event holds for the central sample: a Gaussian's mean."""
    distribution = event.distribution

    def margins(x: PyTree) -> Array:
        sample = distribution.transform(jnp.zeros(distribution.dimension))
        outputs = as_outputs(event.simulate(x, sample))
        lower, upper = (
            broadcast_limit(side, x, outputs.shape) for side in (event.lower, event.upper)
        )
        gaps = jnp.stack([outputs - lower, upper - outputs])
        return jnp.where(gaps == jnp.inf, 1, gaps)

    return Constraint(margins, lower=0.0)
