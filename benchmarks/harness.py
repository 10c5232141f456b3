"""What every benchmark shares: options, the result row, and fair timing."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.profile import kernel_shares
from probjax import all_devices
from probjax.tuning import run_options

_PAUSE, _LEAST_TURN = 0.15, 0.15


@dataclass(frozen=True)
class Options:
    """`data` holds the folders `gaslib` and `epanet`; `quick` asks for a smoke run."""

    data: Path
    quick: bool = False
    dtype: str = "float64"
    profile: bool = False

    def cost(
        self, function: Callable[..., Any], *arguments: Any, quick_compile: bool | None = None
    ) -> dict[str, float | str]:
        """Compile time, the peak memory that XLA plans for one call, and a profile if asked for.

        With `quick_compile`, it is compiled as an outermost call of `probability` or `minimize` is.
        """
        jax.clear_caches()
        options = None if quick_compile is None else run_options(quick_compile)
        is_jitted = hasattr(function, "lower")
        jitted: Any = function if is_jitted else jax.jit(function, compiler_options=options)
        tracing, lowered = timed(lambda: jitted.lower(*arguments))
        seconds, compiled = timed(lowered.compile)
        memory = compiled.memory_analysis()
        peak = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        cost = {"trace_s": tracing, "compile_s": seconds, "peak_mb": peak / 1e6}
        return cost | (kernel_shares(compiled, *arguments) if self.profile else {})


@dataclass(frozen=True)
class Row:
    """One comparison. `value` is a ratio of two timings from one run, unless `unit` says not."""

    work: str
    against: str
    value: float
    target: float | None = None
    at_most: bool = False
    unit: str = "times"
    details: dict[str, float | str] = field(default_factory=dict)

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.value <= self.target if self.at_most else self.value >= self.target


@dataclass(frozen=True)
class Timing:
    """The first call (compilation included), the best later call, and the answer."""

    cold: float
    warm: float
    answer: Any


def on_all_devices(one: Callable[[jax.Array], Any], rows: np.ndarray) -> tuple[Any, jax.Array]:
    """`one` for each of `rows`, shared and compiled as the estimators do it; and those rows."""
    mesh, split = all_devices(), jax.P("samples")
    shared = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=split, out_specs=split)
    whole = rows[: len(rows) // mesh.size * mesh.size]
    placed = jax.device_put(whole, jax.NamedSharding(mesh, split))
    return jax.jit(shared, compiler_options=run_options(quick_compile=False)), placed


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = jax.block_until_ready(work())
    return time.perf_counter() - start, answer


def race(*sides: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """Run the sides in turn, so that a busy spell on the machine hits all of them."""

    def turn(side: Callable[[], Any]) -> float:
        time.sleep(_PAUSE)  # The other side's threads spin for a while after their work.
        times = [timed(side)[0]]
        while sum(times) < _LEAST_TURN:
            times.append(timed(side)[0])
        return min(times)

    first = [timed(side) for side in sides]
    later = np.array([[turn(side) for side in sides] for _ in range(rounds)])
    return [
        Timing(cold, float(warm), answer)
        for (cold, answer), warm in zip(first, later.min(axis=0), strict=True)
    ]


def check_agreement(ours: Any, theirs: Any, tolerance: Any, what: str) -> None:
    """A ratio means nothing unless both sides give the same answer."""
    gap = np.abs(np.asarray(ours) - np.asarray(theirs))
    if not np.all(gap <= tolerance):
        raise AssertionError(f"{what}: the two sides differ by {gap.max():.3g}")
