"""Correlating standard normals, with singular matrices allowed."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import concrete, floats
from probjax.errors import InputError


class Mixing(eqx.Module):
    """A linear map that correlates: by a matrix `factor`, by one `common` correlation, or not."""

    size: int = eqx.field(static=True)
    factor: Float[Array, "size rank"] | None = None
    common: Float[Array, ""] | None = None

    @property
    def rank(self) -> int:
        return self.size if self.factor is None else self.factor.shape[1]

    @property
    def correlates(self) -> bool:
        return self.size > 1 and (self.factor is not None or self.common is not None)

    def __call__(self, normal: Float[Array, "rank ..."]) -> Float[Array, "size ..."]:
        if self.factor is not None:
            return jnp.tensordot(self.factor, normal, 1, precision="highest")
        if self.common is None or self.size == 1:
            return normal
        # The first normal moves all variables together, as Sobol points are best there.
        # A reflection turns the others into the directions at right angles to that.
        root = math.sqrt(self.size)
        is_first = along_first(np.arange(self.size) == 0, normal)
        sums = np.stack([is_first.ravel(), ~is_first.ravel()]).astype(normal.dtype)
        first, others = jnp.tensordot(sums, normal, 1, precision="highest")[:, None]
        across = jnp.where(is_first, others / root, normal - others / (self.size - root))
        together = jnp.sqrt(jnp.maximum(1 + (self.size - 1) * self.common, 0)) * first / root
        return together + jnp.sqrt(1 - self.common) * across


def along_first(vector: Any, like: Array) -> Any:
    """`vector`, shaped to broadcast along the first axis of `like`."""
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def from_correlation(correlation: "ArrayLike | Mixing | None", size: int) -> Mixing:
    """From nothing, one correlation for every pair, or a correlation matrix."""
    if isinstance(correlation, Mixing):
        return correlation
    if correlation is None:
        return Mixing(size)
    array = floats(correlation, "correlation")
    known = concrete(array)
    if array.ndim == 0:
        least = -1 / max(size - 1, 1)
        if known is not None and not least <= known <= 1:
            raise InputError(
                f"{size} variables cannot all have the correlation {known}. "
                f"Give a value from {least:.4g} to 1."
            )
        return Mixing(size, common=array)
    mixing = from_covariance(correlation, size, "correlation")
    if known is not None and not np.allclose(np.diag(known), 1, atol=1e-6):
        raise InputError("The correlation matrix must have ones on its diagonal. Rescale it.")
    return mixing


def from_covariance(covariance: ArrayLike, size: int, name: str = "covariance") -> Mixing:
    matrix = floats(covariance, name)
    if matrix.shape != (size, size) and not matrix.size == size == 1:
        raise InputError(
            f"The {name} has shape {matrix.shape}, but {size} variables need ({size}, {size}). "
            "For independent variables, give std= and no matrix."
        )
    known = concrete(covariance)
    if known is None:
        return Mixing(size, _traced_factor(matrix.reshape(size, size)))
    return Mixing(size, floats(_checked_factor(known.reshape(size, size), name)))


def from_record(centred: np.ndarray, scale: np.ndarray) -> Mixing:
    """The sample correlation of a centred record whose columns have the deviations `scale`."""
    standard = centred / np.where(scale > 0, scale, 1) / math.sqrt(len(centred) - 1)
    _, singular, axes = np.linalg.svd(standard, full_matrices=False)
    rank = max(1, int(np.sum(singular > 1e-10 * singular[0])))
    factor = np.where(scale[:, None] > 0, axes[:rank].T * singular[:rank], 0)
    return Mixing(centred.shape[1], floats(factor))


def _checked_factor(matrix: np.ndarray, name: str) -> np.ndarray:
    rounding = 1e-4 if matrix.dtype == np.float32 else 1e-8
    matrix = matrix.astype(float)
    if not np.isfinite(matrix).all():
        raise InputError(f"The {name} holds NaN or infinity. Give finite numbers.")
    variance = np.diag(matrix)
    if (variance < 0).any():
        raise InputError(
            f"The {name} has a negative variance at entry {variance.argmin()}. Give 0 or more."
        )
    # Judged as a correlation matrix, so that large variances do not hide small ones.
    scale = np.sqrt(np.where(variance > 0, variance, variance.max() or 1))
    unit = matrix / np.outer(scale, scale)
    if not np.allclose(unit, unit.T, rtol=0, atol=rounding):
        row, column = np.unravel_index(np.abs(unit - unit.T).argmax(), unit.shape)
        raise InputError(
            f"The {name} is not symmetric: entries ({row}, {column}) and ({column}, {row}) differ. "
            "Give the full symmetric matrix, not a triangle or a factor."
        )
    values, vectors = np.linalg.eigh(unit)
    if values[0] < -rounding * max(values[-1], 1):
        raise InputError(
            f"The {name} is not positive semi-definite: as a correlation matrix it has the "
            f"eigenvalue {values[0]:.3g}. Check its entries, or fit it with Gaussian.fit."
        )
    keep = values > 1e-12 * values[-1]
    if keep.all():
        return scale[:, None] * np.linalg.cholesky(unit)  # the same factor as when traced
    keep[-1] = True
    factor = vectors[:, keep] * np.sqrt(np.maximum(values[keep], 0))
    return np.sqrt(variance)[:, None] * factor[:, ::-1]


def _traced_factor(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Cholesky's method, passing over zero pivots. NaN if the matrix is no covariance."""
    variance = jax.lax.stop_gradient(jnp.abs(jnp.diag(matrix)))
    epsilon = jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, Array]:
        usable = rest[pivot, pivot] > 100 * epsilon * variance[pivot]
        column = jnp.where(usable, rest[pivot], 0) / jnp.sqrt(
            jnp.where(usable, rest[pivot, pivot], 1)
        )
        return rest - jnp.outer(column, column), column

    rest, columns = jax.lax.scan(eliminate, (matrix + matrix.T) / 2, jnp.arange(len(matrix)))
    allowed = epsilon ** (1 / 3) * jnp.sqrt(jnp.outer(variance, variance))
    is_covariance = jnp.all((jnp.abs(rest) <= allowed) & (jnp.abs(matrix - matrix.T) <= allowed))
    return jnp.where(is_covariance, columns.T, jnp.nan)
