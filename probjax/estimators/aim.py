"""Importance sampling for the failures that a slope leads to, beside subset simulation.

An aimed sample whose weight is above a cap counts with the cap only, and subset simulation
estimates what is cut off. So the sum is right wherever the aim points. Where it points well,
nothing is cut off, and the result is as precise as importance sampling alone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from probjax.estimators.blocks import Index, Valid
from probjax.estimators.focus import Focus, find_focus
from probjax.estimators.risk import risk_of
from probjax.estimators.subsets import CHAIN_LENGTH, Chains, Population
from probjax.uncertainty.points import Points

# The cap, in risks. A higher one leaves less to the chains, and lets one sample weigh more.
_CAP = 60.0
# With fewer effective failures in a trial run, the aim is off, and takes nothing.
_FEWEST_HITS = 10.0
_LIMITS = 16


class Aim(eqx.Module):
    """A `Shortcut` with as many samples in a run as the chains have in a set."""

    chains: Chains
    focus: Focus
    cap: Float[Array, ""]

    def run(self, key: PRNGKeyArray) -> tuple[Population, Array]:
        chains, dimension = self.chains, self.chains.event.distribution.dimension
        points = Points(key, "random", chains.samples, dimension + 1)

        def run_block(index: Index, valid: Valid) -> tuple[None, tuple[Array, ...]]:
            def draw(step: Array) -> tuple[Array, ...]:
                own = index * CHAIN_LENGTH + step
                normals, weights = self.focus.draw(points.take(own))
                weights = jnp.where(valid, jnp.minimum(weights, self.cap), 0) / chains.samples
                return jnp.pad(normals, ((0, 1), (0, 0))), chains.margins(normals), own, weights

            return None, jax.lax.map(draw, jnp.arange(CHAIN_LENGTH, dtype=jnp.int32))

        _, (states, margins, families, weights) = chains.blocks.sweep(run_block)
        margins = jnp.moveaxis(margins, 2, 0)
        return chains.blank()._replace(states=states, margins=margins, families=families), weights

    def left_over(self, population: Population) -> Array:
        normals = population.normals
        weights = jax.lax.map(self.focus.weights, normals.reshape(-1, *normals.shape[2:]))
        taken = jnp.where(weights > self.cap, self.cap / weights, 1)
        return 1 - taken.reshape(population.inflations.shape)


def aim_for(chains: Chains, key: PRNGKeyArray) -> Aim | None:
    """None for a simulator that JAX cannot differentiate, such as a callback."""
    searching, trying = jax.random.split(key)
    try:
        focus = find_focus(chains.event, chains.x, _LIMITS, searching)
    except (NotImplementedError, TypeError, ValueError):
        return None
    trial = Aim(chains, focus, jnp.array(jnp.inf, float)).run(trying)
    risk = risk_of(chains, *trial, jnp.zeros(()))
    return Aim(chains, focus, _CAP * jnp.max(risk.value * (risk.families >= _FEWEST_HITS)))
