"""Refusing work that cannot fit, before the system has to end it."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from probjax.errors import InputError
from probjax.waiting import announce

GB = 10**9
# Below this nothing is checked, and above the next it is worth a word.
_ALWAYS_FITS, _LARGE = GB // 4, 4 * GB
_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


def free_bytes() -> float:
    """What this process can still take. PROBJAX_MEMORY, in GB, overrides it."""
    if (chosen := os.environ.get("PROBJAX_MEMORY")) is not None:
        try:
            return float(chosen.upper().removesuffix("GB")) * GB
        except ValueError:
            raise InputError(f"PROBJAX_MEMORY is {chosen!r}. Give a number of GB.") from None
    free, process = [psutil.virtual_memory().available], psutil.Process()
    used = process.memory_info()
    for most in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free.append(int(Path("/sys/fs/cgroup", most).read_text()) - used.rss)
    kind = getattr(psutil, "RLIMIT_AS", None)
    if kind is not None and (most := process.rlimit(kind)[0]) > 0:
        free.append(most - used.vms)
    return max(min(free), 0)


def check_fits(needed: float, what: str, remedy: str, how: str = "about") -> None:
    """`what` begins the sentence "... needs about 12 GB", and `remedy` is a whole one."""
    if needed < _ALWAYS_FITS:
        return
    if needed > (free := free_bytes()):
        raise InputError(
            f"{what} needs {how} {_in_gb(needed)} of memory, and {_in_gb(free)} are free. {remedy}"
        )
    if needed > _LARGE:
        announce(f"{what} takes {how} {_in_gb(needed)} of memory")


def _in_gb(size: float) -> str:
    return f"{size / GB:,.{int(size < 10 * GB)}f} GB"
