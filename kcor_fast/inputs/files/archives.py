"""The bytes of a file, unpacked as they are read. The content shows the compression."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

import zstandard

from ...core.errors import KcorError
from ...runtime.temporary import temporary_folder

_READ_ERRORS = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError),
    *(zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError),
)
_MAGIC_BYTES = 80
# zstandard cannot limit the output of one call, so each call gets only a little input.
_PACKED_PIECE = 4096
# `zstd --long` uses a larger window than the decompressor allows by default.
_LONGEST_ZSTD_WINDOW = 1 << zstandard.WINDOWLOG_MAX


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._piece = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._piece = self._piece or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._piece))
        buffer[:size], self._piece = self._piece[:size], self._piece[size:]
        return size


def stream_of(pieces: Iterator[bytes]) -> BinaryIO:
    return io.BufferedReader(_Pieces(pieces))


def _unpacked(decompressor: Callable[[], Any], packed: BinaryIO) -> Iterator[bytes]:
    """Unpack compressed streams that follow each other, with or without zero padding.

    The libraries' own readers would mistake a damaged, padded or truncated stream for the file's
    end.
    """
    data = b""
    while data := data or packed.read(_PACKED_PIECE):
        if not (data := data.lstrip(b"\0")):
            continue
        stream = decompressor()
        bound = (1 << 20,) if hasattr(stream, "needs_input") else ()
        while not stream.eof:
            needs_data = not data and (not bound or stream.needs_input)
            if needs_data and not (data := packed.read(_PACKED_PIECE)):
                raise EOFError("it ends too early")
            yield stream.decompress(data, *bound)
            data = b""
        data = stream.unused_data


def unpacked_streams(decompressor: Callable[[], Any], packed: BinaryIO) -> BinaryIO:
    return stream_of(_unpacked(decompressor, packed))


def _zstd_decompressor() -> Any:
    return zstandard.ZstdDecompressor(max_window_size=_LONGEST_ZSTD_WINDOW).decompressobj()


@contextmanager
def _gzip(packed: BinaryIO) -> Iterator[Any]:
    try:
        from isal import igzip, igzip_lib
    except ImportError:  # isal is quicker, but it is not built for every platform
        with gzip.open(packed) as plain_stream:
            yield plain_stream
        return
    try:
        with igzip.open(packed) as stream:
            yield stream
    except igzip_lib.IsalError as error:  # type: ignore[misc]
        raise zlib.error(error) from error


_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": _gzip,
    rb"\xfd7zXZ": partial(unpacked_streams, lzma.LZMADecompressor),
    rb"BZh[1-9]": partial(unpacked_streams, bz2.BZ2Decompressor),
    # A zstd file starts with a frame of data, or with a frame that is to be skipped.
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(unpacked_streams, _zstd_decompressor),
}


@contextmanager
def file_errors(name: str) -> Iterator[None]:
    try:
        yield
    except _READ_ERRORS as error:
        if cause := getattr(error, "strerror", None):
            raise KcorError(f"{name}: cannot read it ({cause}). Check the path.") from error
        raise KcorError(f"{name} is damaged ({error}). Fetch or export it again.") from error


class FileState:
    """A file as it is now. One that is written meanwhile could be read in part, or as a mixture."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._state = self._now()

    def _now(self) -> tuple[int, ...] | None:
        with suppress(OSError):
            state = self._path.stat()
            return state.st_size, state.st_mtime_ns
        return None

    def require_unchanged(self) -> None:
        if self._now() != self._state:
            raise KcorError(
                f"{self._path} changed while it was read. "
                "Wait until it is written completely, or read a copy."
            ) from None


@contextmanager
def unchanged(paths: Iterable[Path]) -> Iterator[None]:
    """Refuse a file that changes meanwhile. That takes the place of any error that it caused."""
    states = list(map(FileState, paths))
    try:
        yield
    finally:
        if not isinstance(sys.exception(), KeyboardInterrupt):
            for state in states:
                state.require_unchanged()


class Member:
    """A file, or the file `inside` a zip archive."""

    def __init__(self, path: Path, inside: str | None = None) -> None:
        self.path = path
        self.inside = inside
        self.state = FileState(path)
        self.name = f"{path}: {inside}" if inside else str(path)
        self._unpack: Callable[[BinaryIO], Any] | None = None
        stored = self._first_bytes()
        self._unpack = next((x for magic, x in _UNPACKERS.items() if re.match(magic, stored)), None)
        self.magic = self._first_bytes() if self._unpack else stored

    @property
    def is_packed(self) -> bool:
        return bool(self.inside or self._unpack)

    @contextmanager
    def open(self) -> Iterator[tuple[BinaryIO, Callable[[], float]]]:
        """The unpacked bytes, and a function that tells which share of them has been read."""
        with file_errors(self.name), ExitStack() as stack:
            source: Any = stack.enter_context(self.path.open("rb"))
            size = self.path.stat().st_size
            if self.inside:
                archive = stack.enter_context(zipfile.ZipFile(source))
                size = archive.getinfo(self.inside).file_size
                source = stack.enter_context(open_zipped(archive, self.inside, self.name))
            stream = stack.enter_context(self._unpack(source)) if self._unpack else source
            yield stream, lambda: source.tell() / max(size, 1)

    @cached_property
    def plain_file(self) -> Path:
        """A path for readers that need to seek. An unpacked copy is deleted with this member."""
        if not self.is_packed:
            return self.path
        with self.open() as (stream, _):
            self._folder = temporary_folder()  # it stays for as long as this member does
            handle, name = tempfile.mkstemp(dir=self._folder.path)
            weakref.finalize(self, Path(name).unlink, missing_ok=True)
            with os.fdopen(handle, "wb") as copy:
                shutil.copyfileobj(stream, copy)
        return Path(name)

    def _first_bytes(self) -> bytes:
        with self.open() as (stream, _):
            return stream.read(_MAGIC_BYTES)


def open_zipped(archive: zipfile.ZipFile, inside: str, name: str) -> Any:
    try:
        return archive.open(inside)
    except RuntimeError as error:
        raise KcorError(
            f"{name} has a password or an unusual compression. Unpack it first."
        ) from error
