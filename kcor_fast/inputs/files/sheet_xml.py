"""Reading from a worksheet's XML what fastexcel hides: its size, and cells without a value."""

import re
from collections.abc import Iterator
from string import ascii_letters, digits
from typing import IO, NamedTuple

import polars as pl

from ...core import limits
from ...core.errors import KcorError

_PIECE = 1 << 22
_CELL_WITH_PLACE = re.compile(rb"""\sr=["']([A-Za-z]+)(\d+)["'][^>]*+(?<!/)>""")
_CELL_WITHOUT_PLACE = re.compile(rb"<(?:\w+:)?c(?![^>]*\sr=)[\s/>]")
_ROW_START = re.compile(rb"""<(?:\w+:)?row\b(?:[^>]*?\sr=["'](\d+))?""")
_FORMULA = rb"<(?:\w+:)?f\b[^>]*+(?:(?<=/)>|>[^<]*+</(?:\w+:)?f>)\s*+"
_VALUE = rb"<(?:\w+:)?v\b[^>]*+(?<!/)>([^<]+)"
_ERROR = re.compile(
    rb"""<(?:\w+:)?c(\s[^>]*?\bt=["']e["'][^>]*)>\s*(?:%s)?%s""" % (_FORMULA, _VALUE)
)
_UNSAVED = re.compile(rb"<(?:\w+:)?c(\s[^>]*+|)>\s*+%s(?!%s|<(?:\w+:)?is>)" % (_FORMULA, _VALUE))
_SAVED_AS_EMPTY_TEXT = re.compile(rb"""\bt=["']str["']""")
# These run in polars, which searches many times faster than `re`.
_FILLED_CELL = r"""\sr="[A-Za-z]+[0-9]+"([^>]*[^>/])?>"""
_MAY_LACK_PLACE = r"[<:]c(/?>|\s[^r])"
_MAY_BE_FLAWED = r'''[<:]f[\s/>]|"e"'''

Place = tuple[int, int]


class UnreadableCells(NamedTuple):
    """Cells that fastexcel reports as empty, by column and row from 0."""

    errors: dict[Place, str]
    unsaved_formulas: dict[int, list[int]]


def inspect_sheet(xml: IO[bytes], name: str) -> UnreadableCells:
    """Find the sheet's unreadable cells, and refuse it if its real size is too large."""
    found = UnreadableCells({}, {})
    columns = rows = filled = 0
    for data in _whole_rows(xml):
        text = pl.Series([data.replace(b"'", b'"').decode(errors="replace")])
        places = text.str.extract_all(_FILLED_CELL)[0].str.splitn('"', 3).struct[1]
        if len(places):
            letters = places.str.strip_chars_end(digits).unique()
            numbers = places.str.strip_chars_start(ascii_letters).str.head(18).cast(pl.Int64)
            columns = max(columns, *(_column_index(each.encode()) + 1 for each in letters))
            rows = max(rows, int(numbers.to_numpy().max()))
            filled += len(places)
        if text.str.contains(_MAY_LACK_PLACE).item() and _CELL_WITHOUT_PLACE.search(data):
            parts = _ROW_START.split(data)
            for number, row in zip(parts[1::2], parts[2::2], strict=True):
                cells = len(_CELL_WITHOUT_PLACE.findall(row))
                columns, filled = max(columns, cells), filled + cells
                rows = max(rows, int(number[:18])) if number else rows + 1
        if text.str.contains(_MAY_BE_FLAWED).item():
            for attributes, text in _ERROR.findall(data):
                found.errors[_place(attributes, name)] = text.decode(errors="replace")
            for attributes, _ in _UNSAVED.findall(data):
                if not _SAVED_AS_EMPTY_TEXT.search(attributes):
                    column, row = _place(attributes, name)
                    found.unsaved_formulas.setdefault(column, []).append(row)
    most = min(max(limits.MAX_SPARSE_SHEET_CELLS, 50 * filled), limits.MAX_SHEET_CELLS)
    if columns * rows > most:
        raise KcorError(
            f"{name} reaches to row {rows:,} and column {columns:,}, past the limit of {most:,} "
            f"cells for a sheet with {filled:,} filled. Delete stray cells, or save it as CSV."
        )
    return found


def _whole_rows(xml: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while data := xml.read(_PIECE):
        whole, end, rest = (rest + data).rpartition(b"row>")
        yield whole + end
    yield rest


def _place(attributes: bytes, name: str) -> Place:
    if not (place := _CELL_WITH_PLACE.search(attributes + b">")):
        raise KcorError(
            f"{name} has an error value or a formula without a saved value. "
            "Open the workbook in a spreadsheet program, and save it again."
        )
    return _column_index(place[1]), int(place[2]) - 1


def _column_index(letters: bytes) -> int:
    places = enumerate(reversed(letters[:9].upper()))
    return sum((letter - 64) * 26**place for place, letter in places) - 1
