"""Whole stages of a run, kept beside JAX's compiled code, and found again without tracing them.

JAX finds compiled code by its lowered form, and a stage takes seconds to trace and to lower. Here
the key is made of what would be traced: the package's source, and the shape of the arguments.
"""

import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import pickle
import tempfile
import types
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from probjax import unstable
from probjax.studies.running.sealed import Program

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
_VARIABLES = ("XLA_FLAGS", "PROBJAX_BLOCK")
_PLAIN = (types.NoneType, bool, int, float, str)


class _OpaqueError(Exception):
    """There is no telling whether another run has the same."""


def place_for(*stage: Any) -> Path | None:
    """The file for a function with its arguments, or None if it cannot be kept."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or not Path(folder).is_dir() or jax.process_count() > 1:
        return None
    context = _code(), unstable.devices_digest(), settings, [os.environ.get(k) for k in _VARIABLES]
    try:
        parts = [repr(context), *_words(stage, is_static=False)]
    except _OpaqueError:
        return None
    words = [each.digest if isinstance(each, Program) else each for each in parts]
    # Named like JAX's own entries, so that they are pruned and checked together.
    return Path(folder, f"jit_kept-{hashlib.sha256(repr(words).encode()).hexdigest()}-cache")


def load(place: Path) -> tuple[Any, Any] | None:
    """What `save` was given. A damaged entry is as good as none."""
    try:
        code, results = pickle.loads(zlib.decompress(place.read_bytes()))
        return unstable.from_bytes(code), results
    except Exception:  # Unpickling and XLA raise errors of many kinds.
        return None


def save(place: Path, compiled: Any, results: Any) -> None:
    with suppress(OSError, ValueError, NotImplementedError):
        content = zlib.compress(pickle.dumps((unstable.to_bytes(compiled), results)), 1)
        draft = {"dir": place.parent, "prefix": "jit_draft-", "suffix": "-cache", "delete": False}
        with tempfile.NamedTemporaryFile(**draft) as file:
            file.write(content)
        os.replace(file.name, place)


def _words(value: Any, is_static: bool) -> Iterator[str | Program]:
    """All that tracing can see of `value`. Of an array that is data, that is its type."""
    yield f"{type(value).__module__}.{type(value).__qualname__}" * (not eqx.is_array(value))
    if eqx.is_array(value):
        yield repr(jax.typeof(value)) + (np.asarray(value).tobytes().hex() if is_static else "")
    elif isinstance(value, (*_PLAIN, Mesh)):
        yield repr(value)
    elif isinstance(value, Program):
        yield from (value, str(value.results))
    elif isinstance(value, tuple | list | dict):
        yield str(len(value))
        for part in value.items() if isinstance(value, dict) else value:
            yield from _words(part, is_static)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            is_data = isinstance(value, eqx.Module) and not field.metadata.get("static")
            yield from _words(getattr(value, field.name), is_static or not is_data)
    elif isinstance(value, types.FunctionType) and _is_ours(value):
        yield f"{value.__module__}.{value.__qualname__}"
    else:
        raise _OpaqueError


def _is_ours(function: types.FunctionType) -> bool:
    return function.__module__.startswith("probjax.") and "<" not in function.__qualname__


@functools.cache
def _code() -> str:
    digest = hashlib.sha256(repr([importlib.metadata.version(k) for k in _LIBRARIES]).encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
