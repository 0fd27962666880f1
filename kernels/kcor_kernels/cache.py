"""Where compiled kernels are kept.

numba's own check sees only the file that defines a function, so it misses an edited callee. The
folder's name therefore carries a digest of every kernel source, the compiler and the processor.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

_PACKAGE = Path(__file__).parent
_LONGEST_WAIT = 60  # seconds, for another process that compiles the same kernel


class _Entries:
    """One file for each signature, led by its checksum. A file that is damaged counts as absent.

    numba's own index fails when it is damaged, and can cross two signatures saved at once.
    """

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, data = content[:32], content[32:]
        return pickle.loads(data) if checksum == hashlib.sha256(data).digest() else None

    def save(self, key: Any, compiled: Any) -> None:
        data, path = serialize.dumps(compiled), self._path(key)
        unfinished = path.with_suffix(f".{os.getpid()}")
        try:
            unfinished.write_bytes(hashlib.sha256(data).digest() + data)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")


class _ForgivingCache(FunctionCache):
    """Whatever goes wrong with the cache, the kernel just compiles."""

    def __init__(self, function: Any, folder: Path) -> None:
        super().__init__(function)
        self._cache_file = _Entries(folder / f"{function.__module__}.{function.__name__}")

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first set up the whole compiler, which takes half a second. Kernels link to
        # nothing that this provides.
        with suppress(Exception):
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def _compile_once(dispatcher: Any, signature: Any) -> Any:
    """Of the processes that lack a kernel, one compiles it. The others wait, and then load it."""
    with global_compiler_lock, ExitStack() as held:
        with suppress(Exception):  # without a lock, each process compiles for itself
            key = dispatcher._cache._index_key(signature, dispatcher.targetctx.codegen())
            if not (path := dispatcher._cache._cache_file._path(key)).exists():
                from filelock import FileLock

                held.enter_context(FileLock(path.with_suffix(".lock"), _LONGEST_WAIT))
        return type(dispatcher).compile(dispatcher, signature)


def enable_cache(dispatcher: Any) -> None:
    if (folder := cache_folder()) is None:
        return
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        with suppress(RuntimeError):  # numba finds no room for its own subfolder
            dispatcher._cache = _ForgivingCache(dispatcher.py_func, folder)
            dispatcher.compile = partial(_compile_once, dispatcher)
    finally:
        numba.config.CACHE_DIR = usual


@cache
def cache_folder() -> Path | None:
    """The first place that can be written, or None: then kernels compile in every process."""
    name = f"kernels-{_digest()}"
    for root in _roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
            return root / name
    return None


def _digest() -> str:
    toolchain = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
    processor = (llvmlite.binding.get_host_cpu_name(), numba.config.CPU_NAME)
    digest = hashlib.sha256(repr((toolchain, processor)).encode())
    for source in sorted(_PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "kcor-fast"
    yield _PACKAGE / "__pycache__"
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kcor-fast"
    if hasattr(os, "getuid"):
        with suppress(OSError):
            private = Path(tempfile.gettempdir()) / f"kcor-fast-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            # Cached code is executed, so a folder that others can write to will not do.
            state = private.lstat()
            if state.st_uid == os.getuid() and not state.st_mode & 0o077:
                yield private
