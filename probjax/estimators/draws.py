"""A model together with the samples that one key gives it."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from probjax.estimators.blocks import Blocks, Index, Valid
from probjax.estimators.model import Limits, Model, Outputs
from probjax.traced import frozen
from probjax.uncertainty.points import PointKind, Points

_MOST_STORED_NUMBERS = 2**26


class Draws(eqx.Module):
    """Tables hold samples or outputs that were worked out ahead, a block a row.

    They carry no derivative. With `limits_only` none is wanted, as only the limits move.
    """

    model: Model
    points: Points
    blocks: Blocks
    extremes: bool = eqx.field(static=True)
    sample_table: PyTree = None
    output_table: Array | None = None
    limits_only: bool = eqx.field(static=True, default=False)
    without_nan: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        model: Model,
        key: PRNGKeyArray,
        count: int,
        kind: PointKind = "random",
        mesh: Mesh | None = None,
        extremes: bool = False,
    ) -> "Draws":
        points = Points(key, kind, count, model.distribution.dimension)
        reduced = extremes and model.over_time == "extremes"
        return cls(model, points, Blocks(count, model.width, mesh), reduced)

    @property
    def outputs_in_group(self) -> int:
        shape = self.model.simulate.shape
        return 2 * shape[1] if self.extremes else math.prod(shape) // self.model.groups

    def samples(self, index: Index) -> PyTree:
        if self.sample_table is not None:
            return self._block(self.sample_table, index)
        return self.model.samples(self.points.take(index)[: self.model.distribution.dimension])

    def outputs(self, x: PyTree, index: Index) -> Outputs:
        if self.output_table is None:
            return self.model.outputs(x, self.samples(index), self.extremes)
        outputs = self._block(self.output_table, index)
        return jnp.where(jnp.isnan(outputs), 0, outputs) if self.without_nan else outputs

    def one_sample(self, x: PyTree, index: Int[Array, ""]) -> Outputs:
        """The outputs of a single sample, as a block of one."""
        column = index % self.blocks.size
        if self.limits_only:
            return self.outputs(x, index[None])[..., column, None]
        if self.sample_table is None:
            return self.outputs(x, index[None])
        sample = jax.tree.map(lambda block: block[..., column, None], self.samples(index[None]))
        return self.model.outputs(x, sample, self.extremes)

    def limits(self, x: PyTree) -> Limits:
        return self.model.limits(x, self.extremes)

    def slope(
        self, work: Callable[["Draws", Index, Valid], PyTree], active: Bool[Array, "blocks block"]
    ) -> PyTree:
        """Zero, with the derivative of the sum of `work` over the active samples."""
        if self.limits_only:  # so cheap that picking out the active samples would not pay
            draws = dataclasses.replace(self, without_nan=True)
            return self.blocks.slope_in_place(partial(work, draws), active)
        draws = dataclasses.replace(self, sample_table=None, output_table=None)
        return self.blocks.slope(partial(work, draws), active)

    def first(self, count: int) -> "Draws":
        """The leading samples alone. Every device works them out for itself."""
        blocks = Blocks(min(count, self.blocks.count), self.model.width)
        return dataclasses.replace(self, blocks=blocks)

    def with_outputs(self, x: PyTree) -> "Draws":
        """The same for this one decision, with a table of outputs if that fits."""
        if not self._fits(self.model.groups * self.outputs_in_group):
            return self
        still, x = frozen((self, x))
        _, table = self.blocks.sweep(lambda index, _: (None, still.outputs(x, index)))
        return dataclasses.replace(self, output_table=self.blocks.on_every_device(table))

    def for_many_decisions(self, x: PyTree) -> "Draws":
        """The same, having worked out once all that the decision does not move, if that fits."""
        if not self.model.simulate.uses_decision:
            stored = self.with_outputs(x)
            return dataclasses.replace(stored, limits_only=stored.output_table is not None)
        sample = jax.eval_shape(lambda: self.samples(jnp.zeros(1, jnp.int32)))
        if self.blocks.mesh is None and self._fits(
            sum(leaf.size for leaf in jax.tree.leaves(sample))
        ):
            _, table = self.blocks.sweep(lambda index, _: (None, self.samples(index)))
            return dataclasses.replace(self, sample_table=table)
        return self

    def _fits(self, numbers: int) -> bool:
        return numbers * self.blocks.count <= _MOST_STORED_NUMBERS

    def _block(self, table: PyTree, index: Index) -> PyTree:
        """The row that holds `index[0]`. Only sweeps, whose blocks are rows, may use all of it."""
        return jax.tree.map(lambda rows: rows[index[0] // self.blocks.size], table)
