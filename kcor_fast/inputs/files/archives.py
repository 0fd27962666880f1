"""The bytes of a file, unpacked as they are read. Its content tells its kind, not its name."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import zstandard

from ...core.errors import KcorError

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, zstandard.ZstdError)


class _Zstandard(io.RawIOBase):
    """The library's own reader takes a truncated file for a complete one."""

    def __init__(self, packed: BinaryIO) -> None:
        self._pieces = self._unpack(packed)
        self._piece = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._piece = self._piece or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._piece))
        buffer[:size], self._piece = self._piece[:size], self._piece[size:]
        return size

    @staticmethod
    def _unpack(packed: BinaryIO) -> Iterator[bytes]:
        frame = None
        while data := (frame and frame.unused_data) or packed.read(4096):
            if frame is None or frame.eof:
                frame = zstandard.ZstdDecompressor().decompressobj()
            if piece := frame.decompress(data):
                yield piece
        if frame and not frame.eof:
            raise EOFError("it ends too early")


_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
    b"\x28\xb5\x2f\xfd": lambda packed: io.BufferedReader(_Zstandard(packed)),
}


@contextmanager
def file_errors(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if cause := getattr(error, "strerror", None):
            raise KcorError(f"{name}: cannot read it ({cause}). Check the path.") from error
        raise KcorError(f"{name} is damaged ({error}). Fetch or export it again.") from error


@dataclass(frozen=True)
class Member:
    """A file, or the file `inside` a zip archive."""

    path: Path
    magic: bytes
    inside: str | None = None

    @property
    def name(self) -> str:
        return f"{self.path}: {self.inside}" if self.inside else str(self.path)

    @property
    def is_packed(self) -> bool:
        return bool(self.inside) or self.magic.startswith(tuple(_UNPACKERS))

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
            stream = source
            for magic, unpack in _UNPACKERS.items():
                if self.magic.startswith(magic):
                    stream = stack.enter_context(unpack(source))
            yield stream, lambda: source.tell() / max(size, 1)


def open_zipped(archive: zipfile.ZipFile, inside: str, name: str) -> Any:
    try:
        return archive.open(inside)
    except RuntimeError as error:
        raise KcorError(
            f"{name} has a password or an unusual compression. Unpack it first."
        ) from error
