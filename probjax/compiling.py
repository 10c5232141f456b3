"""`jit` with XLA's options, which JAX takes only for an outermost call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx

from probjax.tuning import run_options
from probjax.unstable import is_outermost

Function = TypeVar("Function", bound=Callable[..., Any])


def with_options(function: Callable[..., Any], *, quick_compile: bool) -> Any:
    """`eqx.filter_jit` for a call that is known to be outermost."""
    return eqx.filter_jit(function, compiler_options=run_options(quick_compile))  # pyright: ignore[reportCallIssue]


def compiled(*, quick_compile: bool) -> Callable[[Function], Function]:
    """Like `eqx.filter_jit`. Choose `quick_compile` where compiling takes longer than running."""

    def decorate(function: Function) -> Any:
        inner = eqx.filter_jit(function)
        outermost = functools.cache(lambda: with_options(function, quick_compile=quick_compile))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return (outermost() if is_outermost() else inner)(*arguments)

        return call

    return decorate
