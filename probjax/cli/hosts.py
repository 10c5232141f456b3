"""Joining the other processes of a run that was launched on several hosts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from probjax.errors import InputError

# What each launcher sets in its processes: a mark, and their number.
_LAUNCHERS = (
    ("SLURM_STEP_NODELIST", "SLURM_NTASKS"),
    ("OMPI_MCA_orte_hnp_uri", "OMPI_COMM_WORLD_SIZE"),
    ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES"),
)
_OUTPUT, _ERRORS = 1, 2


def join_others() -> None:
    """It waits for them. A process that was started alone is left so."""
    is_launched = any(mark in os.environ and (_number(size) or 1) > 1 for mark, size in _LAUNCHERS)
    if not is_launched or jax.distributed.is_initialized():
        return
    try:
        jax.distributed.initialize(
            num_processes=_number("JAX_NUM_PROCESSES"), process_id=_number("JAX_PROCESS_ID")
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"This process could not join the others of its launch: {error} Without a launcher, "
            "set JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID."
        ) from error


def is_first() -> bool:
    """Whether this is the one process that prints and writes."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


@contextmanager
def without_greetings() -> Iterator[None]:
    """The library that links the hosts prints to standard output, which belongs to the result."""
    if not jax.distributed.is_initialized():
        yield
        return
    own = os.dup(_OUTPUT)
    os.dup2(_ERRORS, _OUTPUT)
    try:
        yield
    finally:
        os.dup2(own, _OUTPUT)
        os.close(own)


def _number(name: str) -> int | None:
    if (text := os.environ.get(name)) is not None and not text.strip().isdecimal():
        raise InputError(f"{name} is {text!r}. Give a whole number.")
    return None if text is None else int(text)
