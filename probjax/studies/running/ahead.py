"""Compiling the stages of a run side by side, while the next one is traced."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax

from probjax.hardware import cores, is_cpu
from probjax.memory import check_fits
from probjax.studies.running import kept
from probjax.tuning import run_options
from probjax.unstable import compile_uncached

_SMALLER = "Give fewer `samples` in [sampling], or fewer limits, times or uncertain inputs."
_MOST_COMPILERS = 4  # Tracing does not keep more of them busy.


@contextmanager
def compilers() -> Iterator[Executor]:
    """After an error, what has not begun to compile is dropped."""
    pool = ThreadPoolExecutor(min(max(cores(), 2), _MOST_COMPILERS))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


class _Version(NamedTuple):
    """Code from arrays to arrays, and a pytree like its results."""

    code: Any
    results: Any

    def __call__(self, arguments: Any) -> Any:
        found = self.code(*_arrays(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.results), found)

    @property
    def bytes(self) -> int:
        """As XLA has planned them. Other devices have memory of their own, which XLA checks."""
        if not is_cpu() or (planned := self.code.memory_analysis()) is None:
            return 0
        devices = len(self.code.runtime_executable().local_devices())
        return devices * (planned.temp_size_in_bytes + planned.output_size_in_bytes)


class Compiled:
    """A function that compiles in the background, once for each shape of its arguments.

    Tracing stays in this thread, because JAX's settings and Python's warnings belong to it.
    """

    def __init__(self, pool: Executor, function: Callable[..., Any]) -> None:
        self._pool, self._function = pool, function
        self._versions: list[tuple[Any, Future[_Version]]] = []
        self._checked: set[Future] = set()

    def start(self, *example: Any) -> Future[_Version]:
        """Begin to compile for arguments like these."""
        leaves, structure = jax.tree.flatten(example)
        shape = structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
        for known, version in self._versions:
            if known == shape:
                return version
        place = kept.place_for(self._function, example)
        if place is not None and (found := kept.load(place)) is not None:
            version = self._pool.submit(_Version, *found)
        else:
            version = self._pool.submit(_compile, *self._lowered(example, place), place)
        self._versions.append((shape, version))
        return version

    def __call__(self, *arguments: Any) -> Any:
        version = self.start(*arguments)
        if version not in self._checked:
            self._checked.add(version)
            check_fits(version.result().bytes, "A stage of this run", _SMALLER)
        return version.result()(arguments)

    def _lowered(self, example: tuple, place: Path | None) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(example)
        results = []

        def stage(*arrays: Any) -> list[Any]:
            given = iter(arrays)
            filled = [next(given) if eqx.is_array(leaf) else leaf for leaf in leaves]
            found = self._function(*jax.tree.unflatten(structure, filled))
            results.append(jax.tree.map(lambda _: 0, found))
            return jax.tree.leaves(found)

        # The name is a part of JAX's key, so kept code never comes from JAX's own cache.
        stage.__name__ = "kept_stage" if place else "study_stage"
        jitted = jax.jit(stage, compiler_options=run_options(quick_compile=True))
        return jitted.lower(*_arrays(example)), results[0]


def _compile(lowered: Any, results: Any, place: Path | None) -> _Version:
    if place is None:
        return _Version(lowered.compile(), results)
    version = _Version(compile_uncached(lowered), results)
    kept.save(place, *version)
    return version


def _arrays(tree: Any) -> list[Any]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


def compile_ahead(pool: Executor, function: Callable[..., Any], *example: Any) -> Compiled:
    """`function`, already compiling for arguments like `example`."""
    compiled = Compiled(pool, function)
    compiled.start(*example)
    return compiled
