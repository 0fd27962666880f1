"""Which encoding a text file has."""

import codecs

from ..errors import KcorError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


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


class LegacyDecoder:
    """Decodes lines as UTF-8, and those that are not by a code page, guessed once."""

    def __init__(self) -> None:
        self.code_page: str | None = None

    def decode(self, data: bytes) -> str:
        try:
            return data.decode()
        except UnicodeDecodeError:
            lines = data.splitlines(keepends=True)
        self.code_page = self.code_page or _guess([line for line in lines if not _is_utf8(line)])
        return "".join(
            line.decode("utf-8" if _is_utf8(line) else self.code_page, "replace") for line in lines
        )


def _is_utf8(line: bytes) -> bool:
    return line.isascii() or line.decode(errors="ignore").encode() == line


def _guess(lines: list[bytes]) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(b"".join(lines[:1000]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else _CODE_PAGES[0]
