"""Compiling the later stages of a run on a second core, while the optimiser is still traced."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import equinox as eqx


@contextmanager
def second_core() -> Iterator[Executor]:
    """After an error, what has not begun to compile is dropped."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def compile_ahead(
    pool: Executor, function: Callable[..., Any], *example: Any
) -> Callable[..., Any]:
    """`function` for arguments like `example`. The first call waits for its compilation.

    Tracing stays in this thread, because JAX's settings and Python's warnings belong to it.
    """
    jitted: Any = eqx.filter_jit(function)
    compiled = pool.submit(jitted.lower(*example).compile)
    return lambda *arguments: compiled.result()(*arguments)
