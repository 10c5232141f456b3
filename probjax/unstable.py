"""Every use of an interface that JAX or Equinox may change without notice.

No other module imports `jax.core`, `jax.extend`, `jax.interpreters`, `jax.experimental`,
`jax._src` or `equinox.internal`. After an upgrade, `tests/test_unstable.py` shows what has broken.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from probjax.hardware import is_cpu

try:
    from equinox.internal import unvmap_any
    from jax._src.config import persistent_cache_min_compile_time_secs
    from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
    from jax.experimental import serialize_executable
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.extend.core import (
        ClosedJaxpr,
        Primitive,
        Var,
        get_opaque_trace_state,
        jaxpr_as_fun,
        jaxprs_in_params,
    )
    from jax.interpreters.ad import Zero, deflinear2, primitive_jvps
    from jax.interpreters.batching import primitive_batchers
    from jax.interpreters.mlir import lower_fun, register_lowering
    from jax.interpreters.partial_eval import dce_jaxpr, dce_rules
    from jaxlib.xla_client import get_topology_for_devices
except ImportError as error:
    raise ImportError(
        f"probjax does not work with jax {jax.__version__} and equinox {eqx.__version__}, which "
        f"lack an internal interface that it uses ({error}). Update probjax, or install the "
        'versions that it is tested with: pip install "jax==0.10.*" "equinox==0.13.*"'
    ) from error


def is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def is_outermost() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation encloses the caller."""
    state = get_opaque_trace_state()
    with eval_context():
        return state == get_opaque_trace_state()


def any_in_batch(condition: Array) -> Array:
    """Whether `condition` holds for any member of any enclosing `vmap`, as one unbatched value."""
    return unvmap_any(condition)


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which XLA does not fuse with what comes before or after.

    On a CPU it would fuse a chain of gathers into one loop that recomputes every operand for
    each use, many times slower. An optimisation barrier does not stop that; a call does.
    """
    if not is_cpu():
        return function(*arguments)
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


class Program(NamedTuple):
    """A traced function: `run(constants, *leaves of the arguments)` gives its results' leaves."""

    run: Callable[..., list[Array]]
    constants: list[Array]
    shapes: list[tuple[int, ...]]
    reads: list[bool]  # For each leaf of the arguments, whether a result depends on it.
    results: Any  # Their pytree's structure.


def trace(function: Callable[..., Any], *arguments: Any) -> Program:
    closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = closed.jaxpr
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
    return Program(
        lambda constants, *leaves: jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*leaves),
        list(closed.consts),
        [each.shape for each in closed.out_avals],
        [each in needed for each in jaxpr.invars],
        jax.tree.structure(results),
    )


def compile_uncached(lowered: Any) -> Any:
    """Leaving no entry in JAX's cache. On a CPU, code from there could not go into `to_bytes`."""
    with persistent_cache_min_compile_time_secs(float("inf")):
        return lowered.compile()


def to_bytes(compiled: Any) -> Any:
    """Compiled code from arrays to a list of arrays, as something that can be pickled."""
    places = [each.id for each in compiled.runtime_executable().local_devices()]
    return *serialize_executable.serialize(compiled), places


def from_bytes(kept: Any) -> Any:
    code, arguments, results, places = kept
    devices = {each.id: each for each in jax.devices()}
    # LAPACK's functions are looked up when a call to one is lowered, which kept code never is.
    _prepare_lapack()
    return serialize_executable.deserialize_and_load(
        code, arguments, results, execution_devices=[devices[each] for each in places]
    )


@functools.cache
def _prepare_lapack() -> None:
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), jnp.float32))


def devices_digest() -> str:
    """What compiled code depends on in this machine: its devices, down to a CPU's instructions."""
    devices = jax.devices()
    return f"{devices[0].client.platform_version} {get_topology_for_devices(devices).fingerprint()}"


def only_mode(function: Callable[..., Any], *arguments: Any) -> str | None:
    """The only mode, "forward" or "reverse", in which `function` may have a derivative."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    met: set[str] = set()
    _follow_tangents(jaxpr, [True] * len(jaxpr.invars), met)
    return "reverse" if "custom_vjp_call" in met else "forward" if "while" in met else None


def _follow_tangents(jaxpr: Any, carries: list[bool], met: set[str]) -> list[bool]:
    """Which results may carry a tangent. `met` gains the primitives that tangents go through."""
    moving = {var for var, flag in zip(jaxpr.invars, carries, strict=True) if flag}

    def moves(atom: Any) -> bool:
        kind = getattr(atom.aval, "dtype", bool)
        return isinstance(atom, Var) and atom in moving and jnp.issubdtype(kind, jnp.inexact)

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(moves, equation.invars))
        if name == "stop_gradient" or not any(inputs):
            continue
        met.add(name)
        outputs = [True] * len(equation.outvars)
        # All others that hold a function bring their own rule of differentiation.
        if name in ("jit", "closed_call", "remat2", "checkpoint", "scan", "cond", "while"):
            for inner in jaxprs_in_params(equation.params):
                is_call = name not in ("scan", "cond", "while")
                found = _follow_tangents(
                    inner, inputs if is_call else [True] * len(inner.invars), met
                )
                outputs = found if is_call else outputs
        moving.update(var for var, flag in zip(equation.outvars, outputs, strict=True) if flag)
    return list(map(moves, jaxpr.outvars))


def linear_primitive(
    name: str, apply: Callable[..., Array], shape: Any, transpose: Any, batch: Any
) -> Callable[[Array, Any], Array]:
    """`apply(x, operator)` as one step of a trace, for a hashable, linear `operator`.

    Args:
        name: What a printed trace calls it.
        apply: Is traced only when the program is lowered.
        shape: `shape(x, operator)` is that of the result.
        transpose: `transpose(operator)` is the transposed operator.
        batch: `batch(x, axis, operator)` gives the result and its batch axis.
    """
    primitive = Primitive(name)

    def bind(x: Array, operator: Any) -> Array:
        return primitive.bind(x, operator=operator)

    primitive.def_impl(jax.jit(apply, static_argnames="operator"))
    primitive.def_abstract_eval(lambda x, operator: x.update(shape=shape(x, operator)))
    register_lowering(primitive, lower_fun(apply, multiple_results=False))
    deflinear2(primitive, lambda cotangent, _, operator: [bind(cotangent, transpose(operator))])
    primitive_batchers[primitive] = lambda xs, axes, operator: batch(xs[0], axes[0], operator)
    return bind


_forget_mesh = Primitive("forget_mesh")
_forget_mesh.def_impl(lambda x: x)
_forget_mesh.def_abstract_eval(lambda x: ShapedArray(x.shape, x.dtype, x.weak_type))
register_lowering(_forget_mesh, lambda _, x: [x])
deflinear2(_forget_mesh, lambda cotangent, _: [cotangent])
primitive_batchers[_forget_mesh] = lambda xs, axes: (_forget_mesh.bind(*xs), axes[0])


def without_mesh(tree: Any) -> Any:
    """The same arrays, with no mesh in their types. With one, `shard_map` could not index them."""
    return jax.tree.map(_forget_mesh.bind, tree)


def call_primitive(name: str) -> Callable[[Any, Sequence[Array]], list[Array]]:
    """`call.run(*arguments)` as one step of a trace, for a hashable `call` with its own rules.

    `call.shapes(*types)` gives the types of the results, and `call.batch(arguments, axes)` the
    results under `vmap` with their axes. `call.differentiable(*arguments)` stands in for `run`
    under `jvp`, and `call.keeping(used)` is the call that gives only some of the results.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *arguments, call: call.run(*arguments))
    primitive.def_abstract_eval(lambda *types, call: call.shapes(*types))
    register_lowering(primitive, lower_fun(_run_pruned, multiple_results=True))
    primitive_batchers[primitive] = lambda arguments, axes, call: call.batch(arguments, axes)
    primitive_jvps[primitive] = _differentiate
    dce_rules[primitive] = _drop_unused
    return lambda call, arguments: primitive.bind(*arguments, call=call)


def _run_pruned(*arguments: Array, call: Any) -> list[Array]:
    """XLA would drop unused work too, but only after it had been planned and lowered."""
    closed = jax.make_jaxpr(call.run)(*arguments)
    pruned, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return eval_jaxpr(pruned, closed.consts, *arguments)


def _differentiate(primals: Any, tangents: Any, *, call: Any) -> tuple[list[Array], list[Any]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, Zero)]

    def partly(*values: Array) -> list[Array]:
        moved = dict(zip(moving, values, strict=True))
        return call.differentiable(*(dict(enumerate(primals)) | moved).values())

    results, slopes = jax.jvp(partly, [primals[i] for i in moving], [tangents[i] for i in moving])
    return results, [
        Zero(jax.typeof(x).to_tangent_aval()) if slope.dtype == jax.dtypes.float0 else slope
        for x, slope in zip(results, slopes, strict=True)
    ]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # JAX 0.12 passes another argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    outputs = [x for x, wanted in zip(equation.outvars, used, strict=True) if wanted]
    params = {"call": equation.params["call"].keeping(used)}
    return [True] * len(equation.invars), equation.replace(outvars=outputs, params=params)
