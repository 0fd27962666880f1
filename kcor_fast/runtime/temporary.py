"""Folders for work in progress. One process holds each, through a lock on a file inside it.

The operating system releases the lock when a process is killed. So a later process can tell an
abandoned folder from one that is still in use. On a shared disk, other hosts may not see the
lock. So the file names its host, and only that host clears the folder.
"""

import logging
import os
import platform
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path

from ..core.errors import KcorError

_LOCK = "lock"
_PREFIX = "kcor-temporary-"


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
                    os.ftruncate(lock, os.write(lock, _host()))
                    return os.dup(lock)
            finally:
                os.close(lock)


def _host() -> bytes:
    return os.fsencode(platform.node())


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
    """Remove the folders with this prefix whose process ran on this host, and has ended."""
    for folder in parent.glob(f"{prefix}*"):
        if folder != own and not folder.is_symlink():
            with suppress(OSError, KcorError):  # it is in use, or it is another user's
                if (folder / _LOCK).read_bytes() == _host():
                    release(folder, acquire(folder, wait=False))


class TemporaryFolder:
    """This process's private folder in `TMPDIR`, for unpacked inputs and unsaved results.

    It is removed when this object is garbage-collected, or after a kill by the next process.
    """

    def __init__(self, parent: Path) -> None:
        remove_abandoned_folders()
        folder = parent / f"{_PREFIX}{os.urandom(8).hex()}"
        lock = acquire(folder, wait=True, mode=0o700)
        self.remove = weakref.finalize(self, release, folder, lock)
        self.path = folder / "files"
        self.path.mkdir()


_in_use: weakref.WeakValueDictionary[str, TemporaryFolder] = weakref.WeakValueDictionary()
_creating = threading.Lock()


def temporary_folder() -> TemporaryFolder:
    """The folder that all callers share, so that many unpacked files need only one lock."""
    parent = tempfile.gettempdir()
    with _creating:
        folder = _in_use.get(parent)
        if folder is None or not folder.path.exists():
            folder = _in_use[parent] = TemporaryFolder(Path(parent))
    return folder


def remove_own_folders() -> None:
    """For a process that is about to end without running Python's usual clean-up."""
    for folder in list(_in_use.values()):
        folder.remove()


def remove_abandoned_folders() -> None:
    remove_abandoned(Path(tempfile.gettempdir()), _PREFIX)
