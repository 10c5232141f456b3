"""An event together with the samples that one key gives it."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from probjax.estimators import slopes
from probjax.estimators.blocks import Blocks, Index, Valid
from probjax.estimators.traced_event import Limits, Outputs, TracedEvent
from probjax.traced import frozen
from probjax.uncertainty.points import PointKind, Points

_MOST_STORED_NUMBERS = 2**26


class WeightedNormals(NamedTuple):
    """Samples that are not all equally likely. The mean of their weights is about 1."""

    normals: Float[Array, "samples dimension"]
    weights: Float[Array, " samples"]


class Draws(eqx.Module):
    """Tables hold samples or outputs that were worked out ahead, a block a row.

    They carry no derivative. In a search (`searching`) only the decision is differentiated, and
    only once, so there they serve the slopes too. A `scattered` index picks single samples.
    `weighted` normals take the place of the points.
    """

    event: TracedEvent
    points: Points
    blocks: Blocks
    extremes: bool = eqx.field(static=True)
    weighted: WeightedNormals | None = None
    sample_table: PyTree = None
    output_table: Array | None = None
    searching: bool = eqx.field(static=True, default=False)
    scattered: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        event: TracedEvent,
        key: PRNGKeyArray,
        count: int,
        kind: PointKind = "random",
        mesh: Mesh | None = None,
        extremes: bool = False,
    ) -> "Draws":
        points = Points(key, kind, count, event.distribution.dimension)
        reduced = extremes and event.over_time == "extremes"
        return cls(event, points, Blocks(count, event.width, mesh), reduced)

    @property
    def outputs_in_group(self) -> int:
        shape = self.event.simulate.shape
        return 2 * shape[1] if self.extremes else math.prod(shape) // self.event.groups

    @property
    def limits_only(self) -> bool:
        """Whether a search has simulated all samples once and for all."""
        return self.searching and self.output_table is not None

    def normals(self, index: Index) -> Float[Array, "dimension block"]:
        if self.weighted is not None:
            return self.weighted.normals[index].T
        return self.points.take(index)[: self.event.distribution.dimension]

    def weights(self, index: Index, valid: Valid) -> Float[Array, " block"]:
        return jnp.where(valid, 1.0 if self.weighted is None else self.weighted.weights[index], 0)

    def samples(self, index: Index) -> PyTree:
        if self.sample_table is not None:
            return self._block(self.sample_table, index)
        return self.event.samples(self.normals(index))

    def outputs(self, x: PyTree, index: Index) -> Outputs:
        if self.output_table is None:
            return self.event.outputs(x, self.samples(index), self.extremes)
        return self._block(self.output_table, index)

    def one_sample(self, x: PyTree, index: Int[Array, ""]) -> Outputs:
        """The outputs of a single sample, as a block of one."""
        return dataclasses.replace(self, scattered=True).outputs(x, index[None])

    def limits(self, x: PyTree) -> Limits:
        return self.event.limits(x, self.extremes)

    def slope(
        self, work: Callable[["Draws", Index, Valid], PyTree], active: Bool[Array, "blocks block"]
    ) -> PyTree:
        """Zero, with the derivative of the sum of `work` over the active samples."""
        if self.searching:
            draws = dataclasses.replace(self, scattered=True)
            return slopes.first_slope(self.blocks, partial(work, draws), active)
        draws = dataclasses.replace(self, sample_table=None, output_table=None)
        return slopes.slope(self.blocks, partial(work, draws), active)

    def first(self, count: int) -> "Draws":
        """The leading samples alone. Every device works them out for itself."""
        blocks = Blocks(min(count, self.blocks.count), self.event.width)
        return dataclasses.replace(self, blocks=blocks)

    def with_outputs(self, x: PyTree) -> "Draws":
        """The same for this one decision, with a table of outputs if that fits."""
        if not self._fits(self.event.groups * self.outputs_in_group):
            return self
        still, x = frozen((self, x))
        _, table = self.blocks.sweep(lambda index, _: (None, still.outputs(x, index)))
        return dataclasses.replace(self, output_table=self.blocks.on_every_device(table))

    def for_many_decisions(self, x: PyTree) -> "Draws":
        """The same, having worked out once all that the decision does not move, if that fits."""
        if not self.event.simulate.uses_decision:
            return self.with_outputs(x)
        sample = jax.eval_shape(lambda: self.samples(jnp.zeros(1, jnp.int32)))
        if self._fits(self.blocks.copies * sum(leaf.size for leaf in jax.tree.leaves(sample))):
            _, table = self.blocks.sweep(lambda index, _: (None, self.samples(index)))
            return dataclasses.replace(self, sample_table=self.blocks.on_every_device(table))
        return self

    def _fits(self, numbers: int) -> bool:
        return numbers * self.blocks.count <= _MOST_STORED_NUMBERS

    def _block(self, table: PyTree, index: Index) -> PyTree:
        size = jax.tree.leaves(table)[0].shape[-1]
        row, column = index // size, index % size
        if self.scattered or size != self.blocks.size:
            return jax.tree.map(lambda rows: jnp.moveaxis(rows[row, ..., column], 0, -1), table)
        return jax.tree.map(lambda rows: rows[row[0]], table)
