"""This process's private folder in `TMPDIR`, for unpacked inputs and results on their way.

It exists only while something uses it. What a killed process leaves is removed by the next one
that needs such a folder.
"""

import os
import tempfile
import threading
import weakref
from pathlib import Path

from . import locks

_PREFIX = "kcor-temporary-"


class TemporaryFolder:
    """`path` and all in it are removed when the last reference to this object goes."""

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
    """All users share one folder, so that a thousand unpacked files do not need as many locks."""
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
