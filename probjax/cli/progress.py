"""Signs of life on standard error, while compiled code runs without a word."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def progress(stream: TextIO, quiet: bool) -> Iterator[Callable[[str], None]]:
    """A function that announces a stage. A terminal gets one running line, and a log a few."""
    if quiet:
        yield lambda _: None
        return
    start, stage, finished = time.monotonic(), "", threading.Event()
    is_terminal, writing = stream.isatty(), threading.Lock()

    def show(text: str = "") -> None:
        nonlocal stage
        with writing:
            stage = text or stage
            line = f"[{time.monotonic() - start:3.0f} s] {stage} ..."
            stream.write(f"\r{line:<70}" if is_terminal else f"{line}\n")
            stream.flush()

    def tick() -> None:
        while not finished.wait(0.5 if is_terminal else SECONDS_BETWEEN_LINES):
            show()

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield show
    finally:
        finished.set()
        ticker.join()
        if is_terminal:
            stream.write(f"\r{'':<70}\r")
