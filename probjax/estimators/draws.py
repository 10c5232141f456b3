"""A model together with the samples that one key gives it."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from probjax.estimators.blocks import Blocks, Index
from probjax.estimators.model import Limits, Model, Outputs
from probjax.uncertainty.points import PointKind, Points

_MOST_STORED_NUMBERS = 2**26


class Draws(eqx.Module):
    model: Model
    points: Points
    blocks: Blocks
    extremes: bool = eqx.field(static=True)
    stored_samples: PyTree = None
    stored_outputs: Array | None = None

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
        if self.stored_samples is not None:
            return jax.tree.map(lambda table: _rows(table, index), self.stored_samples)
        return self.model.samples(self.points.take(index))

    def outputs(self, x: PyTree, index: Index) -> Outputs:
        if self.stored_outputs is not None:
            return _rows(self.stored_outputs, index)
        return self.model.outputs(x, self.samples(index), self.extremes)

    def limits(self, x: PyTree) -> Limits:
        return self.model.limits(x, self.extremes)

    def first(self, count: int) -> "Draws":
        """The leading samples alone. Every device works them out for itself."""
        return dataclasses.replace(
            self, blocks=Blocks(min(count, self.blocks.count), self.model.width)
        )

    def stored(self, x: PyTree) -> "Draws":
        """The same, having worked out once all that the decision does not move, if that fits."""
        fits = _MOST_STORED_NUMBERS // self.blocks.count
        if not self.model.simulate.uses_decision and self.limits(x).lower.size <= fits:
            _, outputs = self.blocks.sweep(lambda index, _: (None, _by_row(self.outputs(x, index))))
            table = _joined(outputs)
            if self.blocks.mesh is not None:
                everywhere = NamedSharding(self.blocks.mesh, PartitionSpec())
                table = jax.lax.with_sharding_constraint(table, everywhere)
            return dataclasses.replace(self, stored_outputs=table)
        one_sample = jax.eval_shape(self.samples, jnp.zeros(1, jnp.int32))
        if (
            self.blocks.mesh is None
            and sum(leaf.size for leaf in jax.tree.leaves(one_sample)) <= fits
        ):
            _, samples = self.blocks.sweep(lambda index, _: (None, _by_row(self.samples(index))))
            return dataclasses.replace(self, stored_samples=_joined(samples))
        return self


def _by_row(block: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), block)


def _joined(blocks: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), blocks)


def _rows(table: Array, index: Index) -> Array:
    return jnp.moveaxis(jnp.take(table, index, axis=0, mode="clip"), 0, -1)
