"""Which encoding a text file has."""

import codecs
import re
import sys
from functools import cache, partial
from typing import BinaryIO

from ...core.errors import KcorError
from .archives import stream_of

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_UNDECODED = re.compile("[\udc80-\udcff]")
# No code page uses these characters as part of another.
_CELL = re.compile('[^,;\t"\n]+')
# Where iconv, which pyreadstat uses, knows an encoding by another name than Python does.
_ICONV_NAMES = {
    "utf-8-sig": "UTF-8",
    "mac-roman": "MACINTOSH",
    "mac-latin2": "MAC-CENTRALEUROPE" if sys.platform == "linux" else "MACCENTRALEUROPE",
    "mac-cyrillic": "MACCYRILLIC",
    "shift_jis": "SHIFT_JIS",
    "big5hkscs": "BIG5-HKSCS",
    "kz1048": "RK1048",
    "ptcp154": "PT154",
}


def iconv_name(asked: str) -> str:
    """The name that iconv has for an encoding. A name that Python lacks may be iconv's own."""
    try:
        name = codecs.lookup(asked).name
    except (LookupError, ValueError):
        return asked
    return _ICONV_NAMES.get(name) or re.sub(r"^ISO(?=\d)", "ISO-", name.upper().replace("_", "-"))


def declared_encoding(start: bytes, asked: str | None) -> str:
    """The encoding that a file's first bytes show, else the one asked for, else UTF-8."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if asked:
        try:
            "".encode(asked)
        except (LookupError, ValueError):
            raise KcorError(
                f"--encoding {asked} is not a text encoding. Name one like cp1250 or shift_jis."
            ) from None
        return codecs.lookup(asked).name
    for encoding, high_bytes in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"


def as_utf8(stream: BinaryIO, encoding: str) -> BinaryIO:
    if encoding == "utf-8":
        return stream
    texts = codecs.iterdecode(iter(partial(stream.read, 1 << 16), b""), encoding)
    return stream_of(text.encode() for text in texts)


class LegacyDecoder:
    """Decodes cells as UTF-8, and any other cells by a code page that is guessed once.

    If most of the text is valid UTF-8, the invalid bytes are decoded one by one.
    """

    def __init__(self) -> None:
        self.code_page: str | None = None
        self._is_mostly_utf8 = False

    def decode(self, data: bytes) -> str:
        text = data.decode(errors="surrogateescape")
        if not (first := _UNDECODED.search(text)):
            return text
        if self.code_page is None:
            sample = text[max(first.start() - (1 << 16), 0) : first.start() + (1 << 16)]
            foreign = [cell for cell in _CELL.findall(sample) if not cell.isascii()]
            legacy = list(filter(_UNDECODED.search, foreign))
            self._is_mostly_utf8 = 4 * len(legacy) < len(foreign)
            self.code_page = _CODE_PAGES[0] if self._is_mostly_utf8 else _guess_code_page(legacy)
        mend = cache(partial(_decode_cell, code_page=self.code_page))
        if self._is_mostly_utf8:
            return _UNDECODED.sub(lambda byte: mend(byte[0]), text)
        return "\n".join(
            line if line.isascii() else _CELL.sub(lambda cell: mend(cell[0]), line)
            for line in text.split("\n")
        )


def _decode_cell(cell: str, code_page: str) -> str:
    if not _UNDECODED.search(cell):
        return cell
    return cell.encode(errors="surrogateescape").decode(code_page, "replace")


def _guess_code_page(cells: list[str]) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(
        " ".join(cells).encode(errors="surrogateescape"), cp_isolation=_CODE_PAGES
    ).best()
    return best.encoding if best else _CODE_PAGES[0]
