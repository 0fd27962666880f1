"""The hidden folder in which files are prepared. It also locks the folder that they go to."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..runtime import interrupts, locks

_PREFIX = ".kcor-partial-"


@contextmanager
def scratch_in(folder: Path, key: str) -> Iterator[Path]:
    """Give an empty folder inside `folder`. Wait while another process uses the same `key`."""
    scratch = folder / f"{_PREFIX}{key}"
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = None
    with interrupts.exit_on_termination():
        try:
            lock = locks.acquire(scratch, wait=True)
            locks.empty(scratch)
            locks.remove_abandoned(folder, _PREFIX, own=scratch)
            yield scratch
        finally:
            with interrupts.deferred():
                if lock is not None:
                    locks.release(scratch, lock)
                for path in (scratch, *created):
                    with suppress(OSError):  # it holds results, or the next writer's lock
                        path.rmdir()
