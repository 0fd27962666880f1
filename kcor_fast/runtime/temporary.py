"""This process's private folder in `TMPDIR`, for unpacked inputs and unsaved results.

It exists only while it is in use. If a process is killed, the next process that needs such a folder
removes the old one.
"""

import os
import tempfile
import threading
import weakref
from pathlib import Path

from . import locks

_PREFIX = "kcor-temporary-"


class TemporaryFolder:
    """`path` and its contents are removed when this object is garbage-collected."""

    def __init__(self, parent: Path) -> None:
        remove_abandoned_folders()
        folder = parent / f"{_PREFIX}{os.urandom(8).hex()}"
        lock = locks.acquire(folder, wait=True, mode=0o700)
        self.remove = weakref.finalize(self, locks.release, folder, lock)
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
    locks.remove_abandoned(Path(tempfile.gettempdir()), _PREFIX)
