"""What a distribution is, and how several combine."""

import abc
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from probjax.arrays import concrete, floats
from probjax.errors import InputError
from probjax.uncertainty.points import Points


class Distribution(eqx.Module):
    """A map from standard normals to one sample. Subclass it to bring your own."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many standard normals make one sample."""

    @abc.abstractmethod
    def transform(self, normal: Float[Array, " dimension"]) -> PyTree:
        """One sample."""

    def sample(self, key: PRNGKeyArray, count: int) -> PyTree:
        """`count` independent samples along the first axis: those that `MonteCarlo` draws."""
        return _sample(self, key, count)


@eqx.filter_jit
def _sample(distribution: Distribution, key: PRNGKeyArray, count: int) -> PyTree:
    normals = Points(key, "random", count, distribution.dimension).take(jnp.arange(count))
    return jax.vmap(distribution.transform, in_axes=-1)(normals)


def _is_distribution(value: object) -> bool:
    return isinstance(value, Distribution)


class Independent(Distribution):
    """Independent distributions side by side.

    Args:
        parts: A dict, tuple or other pytree of distributions. A sample has the same structure.
    """

    parts: PyTree[Distribution]

    def __check_init__(self) -> None:
        leaves = jax.tree.leaves(self.parts, is_leaf=_is_distribution)
        if not leaves or not all(map(_is_distribution, leaves)):
            raise InputError("Independent takes a dict or tuple of one or more distributions.")

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in jax.tree.leaves(self.parts, is_leaf=_is_distribution))

    def transform(self, normal: Float[Array, " dimension"]) -> PyTree:
        parts, structure = jax.tree.flatten(self.parts, is_leaf=_is_distribution)
        cuts = list(itertools.accumulate(part.dimension for part in parts))[:-1]
        pieces = zip(parts, jnp.split(normal, cuts), strict=True)
        return jax.tree.unflatten(structure, [part.transform(piece) for part, piece in pieces])


def vector(value: ArrayLike, name: str, size: int | None = None, finite: bool = True) -> Array:
    """A parameter with one entry for each variable; a scalar stands for all `size` of them."""
    array = floats(value, name)
    if array.ndim > 1 or array.size == 0 or (size is not None and array.size not in (1, size)):
        wanted = "a vector" if size is None else f"a number or a vector of length {size}"
        raise InputError(f"The {name} has shape {array.shape}. Give {wanted}.")
    known = concrete(array)
    if known is None:
        return jnp.broadcast_to(array, (size or array.size,))
    bad = np.flatnonzero(~np.isfinite(known) if finite else np.isnan(known))
    if bad.size:
        raise InputError(f"Entry {bad[0]} of the {name} is {known.flat[bad[0]]}. Give a number.")
    return floats(np.broadcast_to(known, (size or array.size,)))


def spread(value: ArrayLike, name: str, size: int) -> Array:
    """A vector of standard deviations or scales."""
    array = vector(value, name, size)
    known = concrete(array)
    if known is not None and (known < 0).any():
        raise InputError(f"Entry {known.argmin()} of the {name} is negative. Give 0 or more.")
    return array


def record(rows: ArrayLike, least: int = 2) -> np.ndarray:
    """Observations as a matrix with one row each."""
    table = np.asarray(rows, dtype=float)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) < least or table.size == 0:
        raise InputError(
            f"The record has shape {table.shape}. Give a matrix of at least {least} row(s), "
            "with one row an observation."
        )
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(
            f"Row {row}, column {column} of the record is {table[row, column]}. "
            "Fill it in or drop the row."
        )
    return table
