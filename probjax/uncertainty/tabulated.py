"""The quantiles of a log-concave density, as a table over the standard normal.

JAX has no inverse of the incomplete gamma or beta function, and no derivative of the latter in its
parameters. A table by quadrature has derivatives of every order, and a sample costs one look-up.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

# The table reaches about this many standard deviations each way, and goes on in a straight line.
_REACH = 10.0
# The error falls with the fourth power of the number of knots. A look-up grows with its logarithm.
_KNOTS = 1024
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class QuantileTable(eqx.Module):
    """Cubic Hermite interpolation from standard normals to values, for each variable."""

    normals: Float[Array, "size knots"]
    values: Float[Array, "size knots"]
    slopes: Float[Array, "size knots"]

    def __call__(self, normal: Float[Array, " size"]) -> Float[Array, " size"]:
        return jax.vmap(_interpolate)(self.normals, self.values, self.slopes, normal)


@partial(jax.jit, static_argnums=0)
def tabulate(log_density: Callable[..., Array], mode: Array, *parameters: Array) -> QuantileTable:
    """`log_density(value, *parameters)` is concave, greatest at `mode`, and need not be scaled."""

    def one_variable(mode: Array, *parameters: Array) -> QuantileTable:
        def relative(value: Array) -> Array:
            return log_density(value, *parameters) - log_density(mode, *parameters)

        knots = jax.lax.stop_gradient(_knots(relative, mode))
        half = jnp.diff(knots)[:, None] / 2
        nodes = knots[:-1, None] + half * (1 + _NODES[None])
        cells = jnp.sum(jnp.exp(relative(nodes)) * half * _WEIGHTS[None], axis=1)
        # Beyond the ends the density falls about exponentially.
        ends = jnp.stack([knots[0], knots[-1]])
        beyond = jnp.exp(relative(ends)) / jnp.abs(jax.vmap(jax.grad(relative))(ends))
        masses = jnp.concatenate([beyond[:1], cells, beyond[1:]])
        total = masses.sum()
        below, above = jnp.cumsum(masses)[:-1], jnp.cumsum(masses[::-1])[::-1][1:]
        in_lower_half = below < above
        size = ndtri(jnp.where(in_lower_half, below, above) / total)
        normals = jnp.where(in_lower_half, size, -size)
        return QuantileTable(
            normals, knots, total * jnp.exp(norm.logpdf(normals) - relative(knots))
        )

    return jax.vmap(one_variable)(mode, *parameters)


def _knots(relative: Callable[[Array], Array], mode: Array) -> Float[Array, " knots"]:
    """Where the density has fallen as far as the normal one has at evenly spaced points."""
    even = jnp.linspace(-_REACH, _REACH, _KNOTS)

    def at(log_distance: Array) -> Array:
        return mode + jnp.sign(even) * jnp.exp(log_distance)

    def halve(step: Array, log_distance: Array) -> Array:
        too_near = relative(at(log_distance)) > -(even**2) / 2
        return log_distance + jnp.where(too_near, 16.0, -16.0) * 0.5**step

    return at(jax.lax.fori_loop(0, 32, halve, jnp.zeros(_KNOTS)))


def _interpolate(normals: Array, values: Array, slopes: Array, normal: Array) -> Array:
    inside = jnp.clip(normal, normals[0], normals[-1])
    right = jnp.clip(jnp.searchsorted(normals, inside), 1, len(normals) - 1)
    left = right - 1
    width, rise = normals[right] - normals[left], values[right] - values[left]
    t = (inside - normals[left]) / width
    bulge = (1 - t) * (slopes[left] * width - rise) - t * (slopes[right] * width - rise)
    onward = (normal - inside) * jnp.where(normal < 0, slopes[0], slopes[-1])
    return values[left] + t * rise + t * (1 - t) * bulge + onward
