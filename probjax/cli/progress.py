"""Signs of life on standard error, while compiled code runs without a word."""

import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from probjax.display import printable
from probjax.waiting import listening

SECONDS_BETWEEN_LINES = 15.0
_BAR = 20


class _Line:
    """The stage and, once its work is known, a bar with the time that it has left."""

    def __init__(self, stream: TextIO, stage: str) -> None:
        self._stream, self.is_terminal = stream, stream.isatty()
        self._writing = threading.Lock()
        self._start = self._stage_start = time.monotonic()
        self._stage, self._end, self._is_rough = stage, None, False

    def begin(self, stage: str) -> None:
        self._stage, self._stage_start, self._end = stage, time.monotonic(), None
        self.show()

    def expect(self, seconds: float | None, is_rough: bool) -> None:
        self._end = None if seconds is None else time.monotonic() + seconds
        self._is_rough = is_rough

    def note(self, text: str) -> None:
        self.write(f"{printable(text)}.", stays=True)

    def show(self) -> None:
        now, end = time.monotonic(), self._end
        if end is None:
            outlook = "..."
        elif now >= end:
            outlook = "... (longer than expected)" if self._is_rough else "..."
        else:
            done = int(_BAR * (now - self._stage_start) / (end - self._stage_start))
            left = f"{'roughly' if self._is_rough else 'about'} {_duration(end - now)} left"
            outlook = f"[{'#' * done:-<{_BAR}}] {left}"
        elapsed = f"[{now - self._start:3.0f} s] "
        room = self._width - len(elapsed) - len(outlook) - 1 if self.is_terminal else None
        self.write(f"{elapsed}{self._stage[:room]} {outlook}")

    def write(self, text: str, stays: bool = False) -> None:
        with self._writing:
            if self.is_terminal and not stays:  # A line that wraps could not be written over.
                self._stream.write(f"\r{text[: self._width]:<{self._width}}" + "\r" * (not text))
            else:
                self._stream.write(
                    f"\r{text:<{self._width}}\n" if self.is_terminal else f"{text}\n"
                )
            self._stream.flush()

    @property
    def _width(self) -> int:
        return max(shutil.get_terminal_size().columns - 1, 20)


@contextmanager
def progress(stream: TextIO, quiet: bool, stage: str = "") -> Iterator[Callable[[str], None]]:
    """A function that announces a stage. A terminal gets one running line, and a log a few.

    A first `stage` is shown only if it takes a while.
    """
    if quiet:
        yield lambda _: None
        return
    line, finished = _Line(stream, stage), threading.Event()

    def tick() -> None:
        while not finished.wait(0.5 if line.is_terminal else SECONDS_BETWEEN_LINES):
            line.show()

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        with listening(line):
            yield line.begin
    finally:
        finished.set()
        ticker.join()
        if line.is_terminal:
            line.write("")


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
