"""What a distribution is, and how several combine."""

import abc
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from probjax.arrays import concrete, floats, tangent_only
from probjax.errors import InputError
from probjax.uncertainty.points import Points


class Flow(NamedTuple):
    """Zeros, whose derivatives say how a discrete distribution answers to its parameters.

    Its samples do not move with them. The borders between its atoms do, among the normals, with
    this `velocity`; `divergence` is that of the velocity.
    """

    velocity: Float[Array, " dimension"]
    divergence: Float[Array, ""]


class Distribution(eqx.Module):
    """A map from standard normals to one sample. Subclass it to bring your own."""

    # Whether `transform` takes further axes after the first. Under `vmap` it would move them to
    # the front, and XLA does not vectorise what it fuses with a transposition.
    _takes_blocks: ClassVar[bool] = False
    _is_discrete: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "transform" in vars(cls) and "_takes_blocks" not in vars(cls):
            cls._takes_blocks = False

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

    def _flow(self, normal: Float[Array, " dimension"]) -> Flow:
        return Flow(jnp.zeros_like(normal), jnp.zeros(()))


def has_atoms(distribution: PyTree) -> bool:
    """Whether any part is discrete."""

    def is_discrete(part: object) -> bool:
        return isinstance(part, Distribution) and part._is_discrete

    return any(map(is_discrete, jax.tree.leaves(distribution, is_discrete)))


def is_wholly_discrete(distribution: Distribution) -> bool:
    inner = jax.tree.leaves(
        distribution, lambda part: _is_distribution(part) and part is not distribution
    )
    parts = list(filter(_is_distribution, inner))
    return all(map(is_wholly_discrete, parts)) if parts else distribution._is_discrete


def has_flow(distribution: Distribution) -> bool:
    """Whether `log_weights` can have a derivative. A record on its own has no such parameter."""
    if isinstance(distribution, Independent):
        return any(map(has_flow, jax.tree.leaves(distribution.parts, _is_distribution)))
    return has_atoms(distribution) and type(distribution)._flow is not Distribution._flow


def log_weights(
    distribution: Distribution, normals: Float[Array, "dimension block"]
) -> Float[Array, " block"]:
    """Zeros, with the derivative of each sample's log-likelihood that `transform` cannot show."""

    def of_one(normal: Array) -> Array:
        velocity, divergence = distribution._flow(normal)
        return divergence - jnp.sum(normal * velocity)

    return tangent_only(jax.vmap(of_one, in_axes=1)(normals))


def transform_block(distribution: Distribution, normals: Float[Array, "dimension ..."]) -> PyTree:
    """`transform`, with any further axes of `normals` at the end of each leaf."""
    if distribution._takes_blocks or normals.ndim == 1:
        return distribution.transform(normals)
    return jax.vmap(partial(transform_block, distribution), in_axes=-1, out_axes=-1)(normals)


@eqx.filter_jit
def _sample(distribution: Distribution, key: PRNGKeyArray, count: int) -> PyTree:
    normals = Points(key, "random", count, distribution.dimension).take(jnp.arange(count))
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 0), transform_block(distribution, normals)
    )


def _is_distribution(value: object) -> bool:
    return isinstance(value, Distribution)


class Independent(Distribution):
    """Independent distributions side by side.

    Attributes:
        parts: A dict, tuple or other pytree of distributions. A sample has the same structure.
    """

    parts: PyTree[Distribution]

    _takes_blocks: ClassVar[bool] = True

    def __check_init__(self) -> None:
        leaves = jax.tree.leaves(self.parts, is_leaf=_is_distribution)
        if not leaves or not all(map(_is_distribution, leaves)):
            raise InputError("Independent takes a dict or tuple of one or more distributions.")

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in jax.tree.leaves(self.parts, is_leaf=_is_distribution))

    def transform(self, normal: Float[Array, "dimension ..."]) -> PyTree:
        structure = jax.tree.structure(self.parts, is_leaf=_is_distribution)
        return jax.tree.unflatten(structure, itertools.starmap(transform_block, self._deal(normal)))

    def _flow(self, normal: Float[Array, " dimension"]) -> Flow:
        flows = [part._flow(own) for part, own in self._deal(normal)]
        divergence = jnp.stack([flow.divergence for flow in flows]).sum()
        return Flow(jnp.concatenate([flow.velocity for flow in flows]), divergence)

    def _deal(self, normal: Float[Array, "dimension ..."]) -> list[tuple[Distribution, Array]]:
        parts = jax.tree.leaves(self.parts, is_leaf=_is_distribution)
        cuts = list(itertools.accumulate(part.dimension for part in parts))[:-1]
        return list(zip(parts, jnp.split(normal, cuts), strict=True))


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


def vectors(**parameters: ArrayLike) -> list[Array]:
    """Parameters of one length: that of the longest."""
    size = max(floats(value, name).size for name, value in parameters.items())
    return [vector(value, f"parameter {name}", size) for name, value in parameters.items()]


def check_entries(
    parameter: Array, name: str, holds: Callable[[np.ndarray], np.ndarray], wanted: str
) -> None:
    known = concrete(parameter)
    if known is not None and (bad := np.flatnonzero(~holds(known))).size:
        raise InputError(
            f"Entry {bad[0]} of the parameter {name} is {known[bad[0]]:g}. Give {wanted}."
        )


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
