"""Options for XLA's CPU compiler, and settings for a process that probjax has to itself."""

import functools
import gc
import importlib.metadata
import os
from typing import Any

import jax


@functools.cache
def xla_options(quick_compile: bool) -> dict[str, Any]:
    """XLA leaves AVX-512 unused unless asked. Its older emitters compile in half the time."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    # Later versions have only the new emitters, and refuse the option.
    if quick_compile and importlib.metadata.version("jaxlib").startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def run_options(quick_compile: bool) -> dict[str, Any]:
    """Where each core is a device, to split one kernel among threads only costs their waking."""
    options = xla_options(quick_compile)
    if jax.config.values["jax_num_cpu_devices"] > 1:
        return options | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return options


def tune_process() -> None:
    """For a program that mostly compiles, and has the process to itself. Call it first of all."""
    options = xla_options(quick_compile=True)
    flags = [f"--{name}={str(value).lower()}" for name, value in options.items()]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Tracing makes millions of objects, and the collector would keep going through all of them.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)
    gc.enable()
