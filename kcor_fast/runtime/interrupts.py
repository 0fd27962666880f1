"""Holding signals back during work that must not be interrupted, and cleaning up after them."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_TERMINATION_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def ignored() -> AbstractContextManager[None]:
    """Ignore Ctrl-C. Processes started meanwhile inherit this."""
    return _handled_by(signal.SIG_IGN, [signal.SIGINT])


@contextmanager
def deferred() -> Iterator[None]:
    """Hold back Ctrl-C and the signals that end a process until the block is over."""
    received: list[int] = []
    try:
        with _handled_by(
            lambda number, frame: received.append(number), [signal.SIGINT, *_TERMINATION_SIGNALS]
        ):
            yield
    finally:
        for number in dict.fromkeys(received):
            signal.raise_signal(number)


def exit_on_termination() -> AbstractContextManager[None]:
    """Turn termination signals into SystemExit, so that `finally` blocks can clean up."""

    def raise_exit(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    return _handled_by(
        raise_exit, [x for x in _TERMINATION_SIGNALS if signal.getsignal(x) == signal.SIG_DFL]
    )


@contextmanager
def _handled_by(handler: Any, numbers: Iterable[int]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A program that embeds Python may have its own handler, which Python could not restore.
    replaceable = [number for number in numbers if signal.getsignal(number) is not None]
    previous = {number: signal.signal(number, handler) for number in replaceable}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
