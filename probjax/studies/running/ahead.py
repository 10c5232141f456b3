"""Compiling the stages of a run side by side, while the next one is traced."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax

from probjax.compiling import with_options
from probjax.memory import check_fits

_SMALLER = "Give fewer `samples` in [sampling], or fewer limits, times or uncertain inputs."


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
        self._checked: set[Future] = set()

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
        version = self.start(*arguments)
        if version not in self._checked:
            self._checked.add(version)
            check_fits(_bytes_of(version.result()), "A stage of this run", _SMALLER)
        return version.result()(*arguments)


def _bytes_of(compiled: Any) -> int:
    """As XLA has planned them. Other devices have memory of their own, which XLA checks."""
    planned = getattr(compiled, "compiled", compiled).memory_analysis()
    if planned is None or jax.default_backend() != "cpu":
        return 0
    return planned.temp_size_in_bytes + planned.output_size_in_bytes


def compile_ahead(pool: Executor, function: Callable[..., Any], *example: Any) -> Compiled:
    """`function`, already compiling for arguments like `example`."""
    compiled = Compiled(pool, function)
    compiled.start(*example)
    return compiled
