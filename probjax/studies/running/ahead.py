"""Compiling the stages of a run side by side, while the next one is traced."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax

from probjax.compiling import with_options


@contextmanager
def compilers() -> Iterator[Executor]:
    """After an error, what has not begun to compile is dropped."""
    pool = ThreadPoolExecutor(2)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


class Compiled:
    """A function that compiles in the background, once for each shape of its arguments.

    Tracing stays in this thread, because JAX's settings and Python's warnings belong to it.
    """

    def __init__(self, pool: Executor, function: Callable[..., Any]) -> None:
        self._pool, self._jitted = pool, with_options(function, quick_compile=True)
        self._versions: list[tuple[Any, Future]] = []

    def start(self, *example: Any) -> Future:
        """Begin to compile for arguments like these."""
        leaves, structure = jax.tree.flatten(example)
        shape = structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
        for known, version in self._versions:
            if known == shape:
                return version
        version = self._pool.submit(self._jitted.lower(*example).compile)
        self._versions.append((shape, version))
        return version

    def __call__(self, *arguments: Any) -> Any:
        return self.start(*arguments).result()(*arguments)


def compile_ahead(pool: Executor, function: Callable[..., Any], *example: Any) -> Compiled:
    """`function`, already compiling for arguments like `example`."""
    compiled = Compiled(pool, function)
    compiled.start(*example)
    return compiled
