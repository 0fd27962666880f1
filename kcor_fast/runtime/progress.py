"""Progress reports of long tasks. They are shown only if a caller has installed a display."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]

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
