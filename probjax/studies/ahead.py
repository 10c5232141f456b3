"""Compiling the stages of a run side by side, while the next one is traced."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from probjax.compiling import with_options


@contextmanager
def compilers() -> Iterator[Executor]:
    """After an error, what has not begun to compile is dropped."""
    pool = ThreadPoolExecutor(2)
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
    compiled = pool.submit(with_options(function, quick_compile=True).lower(*example).compile)
    return lambda *arguments: compiled.result()(*arguments)
