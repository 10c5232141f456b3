"""Compiled code, kept between runs where no other user can change it."""

import os
import re
import stat
import sys
import time
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import jax

MAX_BYTES = 512 * 2**20

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
# Seconds, on the coarsest file systems.
_CLOCK_TICK = 2.0


def use_cache(wanted: bool) -> None:
    """Turn JAX's compilation cache on or off. Without a safe folder, the run is only slower."""
    choice = os.environ.get("PROBJAX_CACHE", "")
    folder = private_folder(choice) if wanted and choice.lower() not in ("off", "0") else None
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        prune(folder, MAX_BYTES)
        remove_damaged(folder)


def private_folder(choice: str) -> Path | None:
    try:
        folder = (Path(choice).expanduser() if choice else _user_cache() / "probjax").resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return None
        if _is_private(folder):
            return folder
    except (OSError, RuntimeError):
        return None
    warnings.warn(
        f"Other users could change {folder}, so no compiled code is kept there. "
        "Set PROBJAX_CACHE to a private folder, or to off.",
        stacklevel=2,
    )
    return None


def prune(folder: Path, most_bytes: int) -> None:
    """Remove the oldest entries beyond the size limit."""
    with suppress(OSError):
        entries = [(entry.stat(), entry) for entry in folder.glob("jit_*-cache")]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > most_bytes:
                entry.unlink()


def remove_damaged(folder: Path) -> None:
    """Check each entry once after it was written. JAX would never replace a damaged one."""
    stamp, now = folder / "checked", time.time()
    with suppress(OSError):
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        for entry in folder.glob("jit_*-cache"):
            if entry.stat().st_mtime >= since and not _unpacks(entry.read_bytes()):
                entry.unlink()
        stamp.touch()
        os.utime(stamp, (now, now - _CLOCK_TICK))


def is_about_damage(warning: str) -> bool:
    """If so, the entries that it may mean are removed, and the next run writes them anew."""
    found, folder = _UNREADABLE.match(warning), jax.config.values["jax_compilation_cache_dir"]
    if found is None or folder is None:
        return False
    with suppress(OSError):
        for entry in Path(folder).glob("jit_*-cache"):
            if entry.name.startswith(f"{found[1]}-"):
                entry.unlink()
    return True


def _unpacks(content: bytes) -> bool:
    if content.startswith(_ZSTANDARD):  # JAX prefers it where it is installed, and will tell.
        return True
    try:
        zlib.decompress(content)
    except zlib.error:
        return False
    return True


def _user_cache() -> Path:
    named = Path(
        os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    )
    if named.is_absolute():
        return named
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    """Whoever can write to the cache, or replace it, can run code as this user."""
    if sys.platform == "win32":
        return True
    own = folder.stat()
    if own.st_uid != os.getuid() or own.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return False
    for status in map(os.stat, folder.parents):
        is_own_group = status.st_gid == os.getgid() == os.getuid()
        is_shared = status.st_mode & (stat.S_IWOTH | (0 if is_own_group else stat.S_IWGRP))
        if status.st_uid not in (0, os.getuid()) or (
            is_shared and not status.st_mode & stat.S_ISVTX
        ):
            return False
    return True
