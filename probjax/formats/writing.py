"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from probjax.errors import InputError
from probjax.formats.text import FilePath
from probjax.launch import uninterrupted


def check_writable(path: FilePath) -> None:
    """Refuse a bad destination before the work, rather than after it."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise InputError(f"Cannot write {path}: there is no folder {folder}. Create it first.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not all(os.access(each, os.W_OK) for each in (folder, target) if os.path.exists(each)):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another place.")


def write_text(path: FilePath, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


@uninterrupted()
def write_bytes(path: FilePath, content: bytes) -> None:
    """Write beside the destination, then rename. A failure leaves the old file as it was."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Close it in other programs, or choose "
            "another place."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
