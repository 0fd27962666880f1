"""Folders for work in progress. One process holds each, through a lock on a file inside it.

The operating system releases the lock when a process is killed. So a later process can tell an
abandoned folder from one that is still in use.
"""

import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

from ..core.errors import KcorError

_LOCK = "lock"


def acquire(folder: Path, wait: bool, mode: int = 0o777) -> int:
    """Create the folder if necessary, and lock it. Return the open lock file, for `release`."""
    if folder.is_symlink():
        folder.unlink()
    while True:
        existed = folder.exists()
        folder.mkdir(mode, parents=True, exist_ok=True)
        with suppress(FileNotFoundError):  # its last holder has just removed it
            lock = os.open(folder / _LOCK, os.O_CREAT | os.O_RDWR, 0o666)
            try:
                if not _lock(lock, folder.parent, wait) and existed:
                    raise KcorError(
                        f"Another kcor command is writing to {folder.parent}. Wait for it, or "
                        f"if it was killed, remove {folder}."
                    )
                if os.path.samestat(os.fstat(lock), (folder / _LOCK).stat()):
                    return os.dup(lock)
            finally:
                os.close(lock)


def _lock(file: int, place: Path, wait: bool) -> bool:
    """Lock the file. Return False if the disk has no locks, as on some network shares."""
    from filelock import lock_descriptor

    try:
        if lock_descriptor(file, blocking=False):
            return True
    except OSError:
        return False
    if not wait:
        raise BlockingIOError(f"a folder in {place} is in use")
    logging.getLogger(__name__).warning("Waiting for another kcor command in %s.", place)
    return lock_descriptor(file)


def release(folder: Path, lock: int) -> None:
    """Remove the folder with all that is in it, and give up its lock."""
    with suppress(OSError):
        empty(folder)
    try:
        (folder / _LOCK).unlink(missing_ok=True)
    except PermissionError:  # Windows removes no file that is open, here or in a waiting process
        os.close(lock)
        with suppress(PermissionError):
            (folder / _LOCK).unlink(missing_ok=True)
    else:
        os.close(lock)
    with suppress(OSError):
        folder.rmdir()


def empty(folder: Path) -> None:
    """Remove the folders within a locked folder."""
    for path in folder.iterdir():
        if path.name != _LOCK:
            shutil.rmtree(path, ignore_errors=True)


def remove_abandoned(parent: Path, prefix: str, own: Path | None = None) -> None:
    """Remove the folders with this prefix whose process has ended."""
    for folder in parent.glob(f"{prefix}*"):
        if folder != own and not folder.is_symlink():
            with suppress(OSError, KcorError):  # it is in use, or it is another user's
                release(folder, acquire(folder, wait=False))
