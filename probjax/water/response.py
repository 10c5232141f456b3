"""Concentrations as one matrix product."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from probjax.arrays import concrete, floats
from probjax.errors import InputError
from probjax.water.bases import Basis, Choice

_FEW_INPUTS = 8


class Response(eqx.Module):
    """Outputs that are affine in their inputs: `offset + matrix @ inputs`.

    Build one with `Response.of` or `Simulator.response`. Under `jax.vmap`, a batch of calls is one
    matrix product. A response may also depend on decay rates and on a scenario, which are then
    keyword arguments of the call.
    """

    _table: Float[Array, "*outputs terms columns"]
    _bases: tuple[Basis, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, function: Callable[[Array], Array], shape: int | tuple[int, ...]) -> "Response":
        """The response of `function`, which is affine in one array of the given shape.

        Raises:
            InputError: If a trial input shows that the function is not affine. Under `jit` or
                `grad` there are no numbers to try, and this is not checked.
        """
        size = shape if isinstance(shape, int) else math.prod(shape)
        trial = floats(1.7 * np.cos(1.0 + 2.4 * np.arange(size)))

        def flat(inputs: Array) -> Array:
            return function(inputs.reshape(shape))

        @jax.jit
        def build() -> tuple[Array, Array]:
            offset, slope = jax.linearize(flat, jnp.zeros_like(trial))
            columns = jax.lax.map(slope, jnp.eye(size, dtype=trial.dtype), batch_size=32)
            table = jnp.moveaxis(jnp.concatenate([offset[None], columns]), 0, -1)
            return table[..., None, :], flat(trial)

        table, tried = build()
        if (known := concrete(table)) is not None and (wanted := concrete(tried)) is not None:
            terms = known[..., 0, :] * np.append(1.0, trial).reshape((1,) * wanted.ndim + (-1,))
            allowed = np.sqrt(np.finfo(known.dtype).eps) * np.abs(terms).sum(-1).max(initial=0)
            if not np.all(np.abs(terms.sum(-1) - wanted) <= allowed):
                raise InputError(
                    "The function is not affine in its input, or not finite, so no matrix can "
                    "stand in for it. Call the function itself."
                )
        return cls(table)

    @classmethod
    def stack(cls, scenarios: Sequence["Response"]) -> "Response":
        """Join like responses, one for each hydraulic scenario. A call picks by `scenario=`."""
        first = scenarios[0]
        for each in scenarios:
            if each._table.shape != first._table.shape or each._bases != first._bases:
                raise InputError(
                    "The scenarios' responses differ in hours, nodes, sources or decay ranges. "
                    "Build them all with the same arguments."
                )
        table = jnp.concatenate([each._table for each in scenarios], axis=-2)
        return cls(table, (Choice("scenario", len(scenarios)), *first._bases))

    @property
    def table(self) -> Float[Array, "*outputs terms columns"]:
        """For each term in decay and scenario: the offset, and then a column for each input."""
        return self._table

    @property
    def offset(self) -> Float[Array, "*outputs"]:
        """The outputs when every input is zero."""
        return self._plain()[..., 0]

    @property
    def matrix(self) -> Float[Array, "*outputs inputs"]:
        """The outputs' change for one unit of each input."""
        return self._plain()[..., 1:]

    def __call__(self, inputs: ArrayLike = (), **parameters: Any) -> Float[Array, "*outputs"]:  # pyright: ignore[reportArgumentType]
        """The outputs for one set of inputs. A parameter outside its range gives NaN."""
        names = [basis.name for basis in self._bases]
        if set(parameters) != set(names):
            raise InputError(
                f"This response takes the keywords {names}, but was given {list(parameters)}."
            )
        inputs = floats(inputs, "inputs")
        if inputs.size != self._table.shape[-1] - 1:
            raise InputError(
                f"This response takes {self._table.shape[-1] - 1} inputs, not {inputs.size}. "
                "For a batch, use jax.vmap."
            )
        # With few inputs, a further pass to add the offset would cost as much as the product.
        if not self._bases and inputs.size > _FEW_INPUTS:
            # Reshaping the matrix and not the inputs leaves a batch on the axis where it came.
            matrix = self.matrix.reshape(*self.offset.shape, *inputs.shape)
            return self.offset + jnp.tensordot(matrix, inputs, inputs.ndim, precision="highest")
        features = jnp.append(1.0, inputs)
        for basis in reversed(self._bases):
            features = jnp.outer(basis(floats(parameters[basis.name])), features).ravel()
        table = self._table.reshape(-1, features.size)
        return jnp.matmul(table, features, precision="highest").reshape(self._table.shape[:-2])

    def given(self, inputs: ArrayLike) -> "Response":
        """Fix the last inputs, such as doses, so that each sample pays only for the others."""
        inputs = floats(inputs, "inputs").ravel()
        free = self._table.shape[-1] - inputs.size
        if free < 1:
            raise InputError(f"This response has only {self._table.shape[-1] - 1} inputs to fix.")
        fixed = jnp.matmul(self._table[..., free:], inputs, precision="highest")
        return Response(self._table[..., :free].at[..., 0].add(fixed), self._bases)

    def _plain(self) -> Array:
        if self._bases:
            names = " and ".join(basis.name for basis in self._bases)
            raise InputError(f"This response depends on {names}, so it has no one matrix. Call it.")
        return self._table[..., 0, :]
