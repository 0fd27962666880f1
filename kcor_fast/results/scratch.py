"""The hidden folder in which files are prepared. Holding it is also the lock on their place.

The system releases the lock of a process that is killed, so the next writer can tell its
leftovers from work in progress.
"""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import KcorError
from ..runtime import interrupts

_PREFIX, _LOCK = ".kcor-partial-", "lock"


@contextmanager
def scratch_in(folder: Path, key: str) -> Iterator[Path]:
    """An empty folder inside `folder`, once no other writer has the one for `key`."""
    scratch = folder / f"{_PREFIX}{key}"
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = None
    with interrupts.unwinding():
        try:
            lock = _acquire(scratch, wait=True)
            _empty(scratch)
            for other in folder.glob(f"{_PREFIX}*"):
                if other != scratch and not other.is_symlink():
                    with suppress(OSError, KcorError):  # it is in use, or another user's
                        _release(other, _acquire(other, wait=False))
            yield scratch
        finally:
            with interrupts.deferred():
                if lock is not None:
                    _release(scratch, lock)
                for path in (scratch, *created):
                    with suppress(OSError):  # it holds results, or the next writer's lock
                        path.rmdir()


def _acquire(scratch: Path, wait: bool) -> int:
    if scratch.is_symlink():
        scratch.unlink()
    while True:
        existed = scratch.exists()
        scratch.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):  # its last holder has just removed it
            lock = os.open(scratch / _LOCK, os.O_CREAT | os.O_RDWR, 0o666)
            try:
                if not _lock(lock, scratch.parent, wait) and existed:
                    raise KcorError(
                        f"Another kcor command is writing to {scratch.parent}. Wait for it, or "
                        f"if it was killed, remove {scratch}."
                    )
                if os.path.samestat(os.fstat(lock), (scratch / _LOCK).stat()):
                    return os.dup(lock)
            finally:
                os.close(lock)


def _lock(file: int, folder: Path, wait: bool) -> bool:
    """False where the system or the disk has no such locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        if not wait:
            raise
        logging.getLogger(__name__).warning("Waiting for another kcor command in %s.", folder)
        fcntl.flock(file, fcntl.LOCK_EX)
    except (ImportError, OSError):
        return False
    return True


def _release(scratch: Path, lock: int) -> None:
    with suppress(OSError):
        _empty(scratch)
    try:
        (scratch / _LOCK).unlink(missing_ok=True)
    except PermissionError:  # Windows removes no open file
        os.close(lock)
        (scratch / _LOCK).unlink(missing_ok=True)
    else:
        os.close(lock)
    with suppress(OSError):
        scratch.rmdir()


def _empty(scratch: Path) -> None:
    for path in scratch.iterdir():
        if path.name != _LOCK:
            shutil.rmtree(path, ignore_errors=True)
