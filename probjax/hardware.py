"""The devices that do the work, and how many samples each takes at once."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from probjax.errors import InputError

# Each device repeats the work that is not shared, and all must meet at every sum.
_MOST_CPU_DEVICES = 32
# XLA would end the process if, after a long count, one core waited 40 s for another.
_PATIENCE = [
    f"--xla_cpu_collective_{wait}timeout_seconds={7 * 86400}"
    for wait in ("", "call_warn_stuck_", "call_terminate_")
]
# A block takes this share of a GPU's memory, which leaves room for a gradient and the results.
_SHARE_OF_MEMORY, _MEMORY_IF_UNTOLD = 1 / 8, 8 * 2**30
_LARGEST_BLOCK = 2**20


def is_cpu() -> bool:
    """Whether code that is traced now will run on a CPU."""
    chosen = jax.config.values["jax_default_device"]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def cores() -> int:
    """Those that this process may use, under a batch system or in a container too."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count or 1, math.ceil(quota / period))
    return count or 1


def all_devices() -> Mesh:
    """A mesh of every GPU, or else of every CPU core, on every host.

    JAX can make a device of each core only before its first computation, so call this first.
    A number of devices that you have set yourself is kept.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_cpu_collective" not in flags:
        os.environ["XLA_FLAGS"] = " ".join([*_PATIENCE, flags])
    is_set = jax.config.values["jax_num_cpu_devices"] > 0
    if not is_set and "host_platform_device_count" not in flags:
        with suppress(RuntimeError):  # JAX has begun, and has the devices that it has.
            jax.config.update("jax_num_cpu_devices", min(cores(), _MOST_CPU_DEVICES))
    return Mesh(np.array(jax.devices("cpu" if is_cpu() else None)), ("samples",))


class Batching(NamedTuple):
    """Work of which `cached` samples suit a core's cache, and each takes so many `numbers`."""

    cached: int
    numbers: int

    def block(self) -> int:
        """How many samples to take at once: a power of two. PROBJAX_BLOCK overrides it."""
        if (chosen := _chosen_block()) is not None:
            return chosen
        if is_cpu():
            return self.cached
        room = _SHARE_OF_MEMORY * _device_memory() / (8 * self.numbers)
        return power_of_two(min(room, _LARGEST_BLOCK))


def power_of_two(most: float) -> int:
    return 2 ** (max(int(most), 1).bit_length() - 1)


def _chosen_block() -> int | None:
    if (chosen := os.environ.get("PROBJAX_BLOCK")) is None:
        return None
    if not chosen.strip().isdecimal() or not int(chosen):
        raise InputError(f"PROBJAX_BLOCK is {chosen!r}. Give a number of samples, such as 65536.")
    return power_of_two(int(chosen))


def _device_memory() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _MEMORY_IF_UNTOLD)
