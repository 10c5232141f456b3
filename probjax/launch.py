"""Imported before all else: if this process is the command, Ctrl-C ends it at once from here on.

Python's own handler would print a traceback while JAX loads, and later wait for compiled code.
A program that imports probjax is left as it is.
"""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # While `python -m` still looks for the module.
        return sys.orig_argv[-len(sys.argv)] in ("probjax", "-mprobjax")
    return os.path.basename("".join(sys.argv[:1])) in ("probjax", "probjax.exe")


def _has_pythons_handler() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@contextmanager
def interruptible() -> Iterator[None]:
    """For a call of `main` from another program, whose handler comes back afterwards."""
    if not _has_pythons_handler():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back, so that no draft of a file stays behind."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) != signal.SIG_DFL:
        yield
        return
    pressed = []
    signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if pressed:
            signal.raise_signal(signal.SIGINT)


if _is_the_command() and _has_pythons_handler():
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.disable()  # Imports leave no garbage. `tune_process` turns it on again.
