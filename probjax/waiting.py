"""How long work says how far it is, to whoever listens. Without a listener, this costs nothing."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar, runtime_checkable

T = TypeVar("T")


@runtime_checkable
class Listener(Protocol):
    def note(self, text: str) -> None:
        """Something to know now, rather than with the result."""

    def expect(self, seconds: float | None, is_rough: bool) -> None:
        """The time that the present stage has left, or None if it is not known."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_heard() -> bool:
    return _listener.get() is not None


def announce(text: str) -> None:
    if (listener := _listener.get()) is not None:
        listener.note(text)


def expect(seconds: float) -> None:
    """For one long call that cannot report, from an estimate of its work."""
    if (listener := _listener.get()) is not None:
        listener.expect(seconds, is_rough=True)


def steps(items: Sequence[T]) -> Iterator[T]:
    """The items, of which each takes about as long as the others."""
    listener, start = _listener.get(), time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if listener is not None:
            left = (time.monotonic() - start) / done * (len(items) - done)
            listener.expect(left if done < len(items) else None, is_rough=False)
