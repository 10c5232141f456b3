"""Make `jax.vmap` hand a function its samples as columns, in blocks that fit the cache.

Left alone, `vmap` puts samples on the first axis, where a CPU cannot vectorise over them.
`custom_vmap` could change that, but has no reverse mode; hence a primitive.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from probjax.gas.stationary.sparse import apart

_VECTOR = 8
_FEW_BLOCKS, _FEW_SAMPLES = 16, 1024  # Cutting up so little costs more than it saves.


@dataclass(frozen=True)
class _Call:
    function: Callable[..., list[Array]]
    outputs: tuple[tuple[int, Any], ...]  # The rows and the type of each.
    kept: tuple[int, ...]
    block: int
    axis: int = 1  # Where the arguments and the results have their samples.

    def at_once(self, *arguments: Array, transpose: Any = jnp.transpose) -> list[Array]:
        samples = _samples(arguments, self.axis)
        results = self.function(*(jnp.moveaxis(x, self.axis, 1) for x in arguments))
        results = [jnp.broadcast_to(results[i], (self.outputs[i][0], samples)) for i in self.kept]
        return results if self.axis else [transpose(x) for x in results]

    def in_blocks(self, *arguments: Array) -> list[Array]:
        samples, axis = _samples(arguments, self.axis), self.axis
        if samples <= min(_FEW_BLOCKS * self.block, _FEW_SAMPLES) or jax.default_backend() != "cpu":
            return self.at_once(*arguments)
        steps = -(-samples // self.block)
        size = min(self.block, _VECTOR * -(-samples // (_VECTOR * steps)))

        def step(number: Array, results: list[Array]) -> list[Array]:
            first = jnp.minimum(number * size, samples - size)  # The last block may overlap.
            parts = [
                jax.lax.dynamic_slice_in_dim(x, first, size, axis) if x.shape[axis] > 1 else x
                for x in arguments
            ]
            # Fused with a transposition, the arithmetic before it would not be vectorised.
            pairs = zip(results, self.at_once(*parts, transpose=_transpose_apart), strict=True)
            return [jax.lax.dynamic_update_slice_in_dim(*pair, first, axis) for pair in pairs]

        widest = next(x for x in arguments if x.shape[axis] == samples)
        shapes = _shapes(*map(jax.typeof, arguments), call=self)
        empty = [jnp.zeros_like(widest, each.dtype, each.shape) for each in shapes]
        return jax.lax.fori_loop(0, steps, step, empty)


def columnwise(function: Callable[..., Any], arguments: Any, outputs: Any, block: int) -> Any:
    """`function(*arguments)`, such that every enclosing `vmap` only adds columns.

    Args:
        function: Treats each column alone, and closes over no traced value.
        arguments: Pytrees of matrices, with a column for each sample or one for all.
        outputs: The results' pytree, with a `ShapeDtypeStruct` of one column at each leaf.
        block: The most columns that `function` gets at once on a CPU, unless differentiated.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes, result_structure = jax.tree.flatten(outputs)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    described = tuple((each.shape[0], each.dtype) for each in shapes)
    call = _Call(flat, described, tuple(range(len(shapes))), block)
    return jax.tree.unflatten(result_structure, _columns_p.bind(*leaves, call=call))


def _transpose_apart(x: Array) -> Array:
    return apart(jnp.transpose, x) if len(x) > 1 else x.T


def _samples(arguments: Any, axis: int) -> int:
    return next((x.shape[axis] for x in arguments if x.shape[axis] != 1), 1)


def _run(*arguments: Array, call: _Call) -> list[Array]:
    return call.in_blocks(*arguments)


def _run_pruned(*arguments: Array, call: _Call) -> list[Array]:
    """XLA would drop unused work too, but only after it had been planned and lowered."""
    traced = jax.make_jaxpr(call.in_blocks)(*arguments)
    pruned, _ = pe.dce_jaxpr(traced.jaxpr, [True] * len(call.kept), instantiate=True)
    return jax.core.eval_jaxpr(pruned, traced.consts, *arguments)


def _shapes(*arguments: Any, call: _Call) -> list[Any]:
    samples = _samples(arguments, call.axis)
    widest = next(x for x in arguments if x.shape[call.axis] == samples)
    return [
        widest.update(
            shape=(rows, samples) if call.axis else (samples, rows), dtype=dtype, weak_type=False
        )
        for rows, dtype in (call.outputs[i] for i in call.kept)
    ]


def _batch(arguments: Any, axes: Any, *, call: _Call) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arguments, axes, strict=True))
    largest, its_axis = max(((x, at) for x, at in pairs if at is not None), key=lambda p: p[0].size)
    added = largest.shape[its_axis]
    # From here on an argument is (added, samples, rows), with 1 for what it does not have.
    cubes = [x[None] if at is None else jnp.moveaxis(x, at, 0) for x, at in pairs]
    cubes = [jnp.swapaxes(x, 1, 2) if call.axis else x for x in cubes]
    samples = _samples(cubes, 1)
    # Keep the caller's layout: a transposition is cheap only inside a block.
    axis = call.axis if samples != 1 else int(its_axis != 0)

    def merge(x: Array) -> Array:
        if x.shape[:2] != (1, 1):
            x = jnp.broadcast_to(x, (added, samples, x.shape[2]))
        return jax.lax.collapse(jnp.moveaxis(x, 2, 0), 1) if axis else jax.lax.collapse(x, 0, 2)

    results = _columns_p.bind(*map(merge, cubes), call=replace(call, axis=axis))
    if axis:
        return [x.reshape(x.shape[0], added, samples) for x in results], [1] * len(results)
    results = [x.reshape(added, samples, x.shape[1]) for x in results]
    return [jnp.swapaxes(x, 1, 2) if call.axis else x for x in results], [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, call: _Call) -> tuple[list[Array], list[Any]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def partly(*values: Array) -> list[Array]:
        moved = dict(zip(moving, values, strict=True))
        return call.at_once(*(dict(enumerate(primals)) | moved).values())

    results, slopes = jax.jvp(partly, [primals[i] for i in moving], [tangents[i] for i in moving])
    return results, [
        ad.Zero(jax.typeof(x).to_tangent_aval()) if slope.dtype == jax.dtypes.float0 else slope
        for x, slope in zip(results, slopes, strict=True)
    ]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # JAX 0.12 passes another argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    call = equation.params["call"]
    kept = tuple(i for i, wanted in zip(call.kept, used, strict=True) if wanted)
    outputs = [x for x, wanted in zip(equation.outvars, used, strict=True) if wanted]
    smaller = equation.replace(outvars=outputs, params={"call": replace(call, kept=kept)})
    return [True] * len(equation.invars), smaller


_columns_p = Primitive("columnwise")
_columns_p.multiple_results = True
_columns_p.def_impl(_run)
_columns_p.def_abstract_eval(_shapes)
mlir.register_lowering(_columns_p, mlir.lower_fun(_run_pruned, multiple_results=True))
batching.primitive_batchers[_columns_p] = _batch
ad.primitive_jvps[_columns_p] = _jvp
pe.dce_rules[_columns_p] = _drop_unused
