"""Ctrl-C reaches only the main thread. This passes it on, and any error too, to the threads that help it."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from typing import Any, Self

_POLL_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait without a limit


class _Own(threading.local):
    signals: tuple[threading.Event, ...] = ()  # of this thread's caller, and of that one's callers


_own = _Own()


def stop_if_interrupted() -> None:
    """Call this between the steps of long work. In a helper, it raises once the caller has given up."""
    for signal in _own.signals:
        if signal.is_set():
            raise CancelledError


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Numba turns a Ctrl-C during a kernel that returns arrays into a SystemError. This turns it back."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


class Interrupt:
    """Tells the helpers to stop when its `with` block ends."""

    def __init__(self) -> None:
        self._signals = (*_own.signals, threading.Event())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._signals[-1].set()

    def obeying(self, work: Callable[..., None], *arguments: Any) -> None:
        """Run work in a helper."""
        _own.signals = self._signals
        work(*arguments)

    def wait_for(self, future: "Future[None]") -> None:
        while not wait([future], _POLL_SECONDS).done:
            stop_if_interrupted()
        future.result()
