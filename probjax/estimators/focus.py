"""Drawing samples round the most likely failure points, and weighting them back."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logsumexp, ndtr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from probjax.estimators.traced_event import TracedEvent

_SEARCH_STEPS, _LONGEST_STEP, _FURTHEST = 10, 4.0, 12.0
# The search ends when each point moves less than the first, or lies the second beyond the nearest.
_ARRIVED, _NEGLIGIBLE = 0.05, 3.0
# These shares of the samples stay where they are, which bounds every weight, and go evenly
# to all centres, in case the first-order estimate of their importance is wrong.
_UNMOVED, _EVEN = 0.05, 0.1
LARGEST_WEIGHT = 1 / _UNMOVED


class Focus(NamedTuple):
    """A mixture of standard normals, shifted to `centres`."""

    centres: Float[Array, "centres dimension"]
    shares: Float[Array, " centres"]

    def draw(
        self, points: Float[Array, "dimension+1 block"]
    ) -> tuple[Float[Array, "dimension block"], Float[Array, " block"]]:
        """Shifted normals and their weights. The last coordinate picks the centre."""
        edges = jnp.cumsum(self.shares)[:-1, None]
        which = jnp.sum(ndtr(points[-1:]) > edges, axis=0)
        chosen = (jnp.arange(len(self.shares))[:, None] == which[None]).astype(points.dtype)
        both = jnp.stack([self.centres.T, self._mirrors().T])
        centre, mirror = jnp.matmul(both, chosen, precision="highest")
        normals = (
            centre + points[:-1] - 2 * mirror * jnp.sum(mirror * points[:-1], 0, keepdims=True)
        )
        return normals, self.weights(normals)

    def weights(self, normals: Float[Array, "dimension block"]) -> Float[Array, " block"]:
        """The true density over the mixture's."""
        offsets = jnp.log(self.shares) - jnp.sum(self.centres**2, axis=1) / 2
        exponents = jnp.matmul(self.centres, normals, precision="highest") + offsets[:, None]
        return jnp.exp(-logsumexp(exponents, axis=0))

    def _mirrors(self) -> Float[Array, "centres dimension"]:
        """Reflections that lay the first axis along each centre, where Sobol points are best."""
        length = jnp.linalg.norm(self.centres, axis=1, keepdims=True)
        along = self.centres / jnp.where(length > 0, length, 1)
        normal = along.at[:, 0].add(jnp.where(along[:, 0] < 0, -1, 1))
        return normal / jnp.linalg.norm(normal, axis=1, keepdims=True)

    @property
    def distance(self) -> Float[Array, ""]:
        return jnp.sum(self.shares * jnp.linalg.norm(self.centres, axis=1))


def blank_focus(event: TracedEvent, limits: int) -> Focus:
    centres = 2 * _followed(event, limits) + 1
    return Focus(jnp.zeros((centres, event.distribution.dimension)), jnp.full(centres, 1 / centres))


def find_focus(event: TracedEvent, x: PyTree, limits: int, key: PRNGKeyArray) -> Focus:
    """Follow the nearest `limits` limits to their most likely failure points, from both sides."""
    bounds, dimension = event.limits(x), event.distribution.dimension

    def margins(normals: Float[Array, "dimension block"]) -> Float[Array, "limit block"]:
        outputs = event.outputs(x, event.samples(normals))
        both = jnp.stack(bounds.margins(outputs, jnp.ones_like(bounds.lower)))
        return both.reshape(-1, normals.shape[1])

    # Just off the mean, where an output that is symmetric about it has a slope too.
    near = 0.1 * jax.random.normal(key, (dimension, 1)) / dimension**0.5
    value, linear = jax.linearize(margins, near)
    slopes = jax.vmap(linear, in_axes=1, out_axes=1)(jnp.eye(dimension)[..., None])[..., 0]
    steepness = jnp.linalg.norm(slopes, axis=1)
    reach = jnp.where(steepness > 0, value[:, 0] / steepness, jnp.inf)
    followed = jax.lax.top_k(-jnp.nan_to_num(reach, nan=jnp.inf), _followed(event, limits))[1]
    towards = -jnp.nan_to_num(slopes[followed] / steepness[followed, None]).T
    rows = jnp.tile(followed, 2)
    # A limit that fails at the mean is no rare event, and one that never moves has no such point.
    moves = jnp.isfinite(reach[rows])
    searched = moves & (value[rows, 0] > 0)

    def own_margins(normals: Array) -> Array:
        return jnp.take_along_axis(margins(normals), rows[None], axis=0)[0]

    # Hasofer and Lind's iteration: go to the point of the linearised limit nearest the mean.
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, last_defined, _, count = state
        value, pull = jax.vjp(own_margins, point)
        (slope,) = pull(jnp.ones_like(value))
        along = (jnp.sum(slope * point, axis=0) - value) / jnp.sum(slope**2, axis=0)
        move = along[None] * slope - point
        move *= jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(move, axis=0, keepdims=True))
        defined = jnp.isfinite(move).all(axis=0, keepdims=True)
        following = jnp.where(defined, point + move, (point + last_defined) / 2)
        distance = jnp.linalg.norm(following, axis=0)
        arrived = defined[0] & (jnp.linalg.norm(move, axis=0) < _ARRIVED)
        nearest = jnp.min(distance, where=arrived & searched, initial=jnp.inf)
        done = jnp.all(arrived | ~searched | (distance > nearest + _NEGLIGIBLE))
        return following, jnp.where(defined, point, last_defined), done, count + 1

    starts = 2 * jnp.concatenate([towards, -towards], axis=1)
    first = (starts, jnp.zeros_like(starts), jnp.array(False), jnp.array(0))
    points = jax.lax.while_loop(lambda state: ~state[2] & (state[3] < _SEARCH_STEPS), step, first)[
        0
    ]
    points = jnp.where(searched[None], points, 0)
    distance = jnp.linalg.norm(points, axis=0)
    points *= jnp.minimum(1, _FURTHEST / jnp.maximum(distance, 1))[None]
    likelihood = jax.nn.softmax(log_ndtr(-jnp.where(moves, distance, 2 * _FURTHEST)))
    shares = (1 - _UNMOVED - _EVEN) * likelihood + _EVEN / len(rows)
    return Focus(
        jnp.concatenate([points.T, jnp.zeros((1, dimension))]), jnp.append(shares, _UNMOVED)
    )


def _followed(event: TracedEvent, limits: int) -> int:
    return min(limits, math.prod(event.bounds.shape))
