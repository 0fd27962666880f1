"""Progress reports of long tasks: on a display that a caller has installed, or in the log."""

import logging
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]

LOG_SECONDS = 10.0

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(description: str, total: float | None) -> AbstractContextManager[Advance]:
    """Give a function to call with each amount of work done. Only the outermost task is shown."""
    display = _display.get()
    return _tracked(display, description, total) if display else nullcontext(lambda amount: None)


@contextmanager
def _tracked(display: Display, description: str, total: float | None) -> Iterator[Advance]:
    with display(description, total) as advance, shown_on(None):
        yield advance


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def logged(description: str, total: int) -> Iterator[Counter[str]]:
    """Give a count of what is `done` and what `failed`. Without a terminal, log it regularly."""
    tally: Counter[str] = Counter()
    start, stopped = time.monotonic(), threading.Event()

    def report() -> None:
        while not stopped.wait(LOG_SECONDS):
            done, failed = tally["done"], tally["failed"]
            line = f"{description}: {done:,} of {total:,} done, {failed:,} failed"
            if done:  # what fails takes little time, so it does not set the pace
                seconds = (time.monotonic() - start) * (total - done - failed) / done
                line += f", about {_duration(seconds)} left"
            logging.getLogger(__name__).info("%s.", line)

    if not (sys.stderr and sys.stderr.isatty()):
        threading.Thread(target=report, daemon=True).start()
    try:
        yield tally
    finally:
        stopped.set()


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
