"""Options for XLA's CPU compiler. JAX takes them for an outermost `jit`, or for a process."""

import functools
import gc
import importlib.metadata
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def xla_options(quick_compile: bool) -> dict[str, Any]:
    """XLA leaves AVX-512 unused unless asked. Its older emitters compile in half the time."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    # Later versions have only the new emitters, and refuse the option.
    if quick_compile and importlib.metadata.version("jaxlib").startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def with_options(function: Callable[..., Any], *, quick_compile: bool) -> Any:
    """`eqx.filter_jit` for a call that is known to be outermost."""
    return eqx.filter_jit(function, compiler_options=xla_options(quick_compile))  # pyright: ignore[reportCallIssue]


def compiled(*, quick_compile: bool) -> Callable[[Function], Function]:
    """Like `eqx.filter_jit`. Choose `quick_compile` where compiling takes longer than running."""

    def decorate(function: Function) -> Any:
        inner = eqx.filter_jit(function)
        outermost = functools.cache(lambda: with_options(function, quick_compile=quick_compile))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return (outermost() if _is_outermost() else inner)(*arguments)

        return call

    return decorate


def tune_process() -> None:
    """For a program that mostly compiles, and has the process to itself. Call it first of all."""
    flags = [
        f"--{name}={str(value).lower()}" for name, value in xla_options(quick_compile=True).items()
    ]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Tracing makes millions of objects, and the collector would keep going through all of them.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


def _is_outermost() -> bool:
    state = get_opaque_trace_state()
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return state == get_opaque_trace_state()
