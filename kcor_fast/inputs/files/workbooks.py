"""The worksheets of an xlsx workbook."""

import re
import threading
import zipfile
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import date
from functools import partial
from string import ascii_letters, digits
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import polars as pl
from fastexcel import ExcelReader, FastExcelError, read_excel

from ...core import limits
from ...core.errors import KcorError
from ...runtime.progress import Advance
from .archives import Member, file_errors
from .contents import Contents
from .source_table import (
    HEADER_SEARCH_ROWS,
    Piece,
    Request,
    SourceTable,
    empty_rows,
    header_score,
    name_key,
)

# Reading from a worksheet's XML what fastexcel hides: its size, and cells without a value.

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


def _unreadable_cells(
    xml: IO[bytes], name: str
) -> tuple[dict[int, dict[int, str]], dict[int, list[int]]]:
    """By column, the error values in rows from 0, and the rows from 1 with unsaved formulas.

    fastexcel reports both as empty. A sheet whose real size is too large is refused.
    """
    errors: dict[int, dict[int, str]] = {}
    unsaved: dict[int, list[int]] = {}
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
                column, row = _place(attributes, name)
                errors.setdefault(column, {})[row] = text.decode(errors="replace")
            for attributes, _ in _UNSAVED.findall(data):
                if not _SAVED_AS_EMPTY_TEXT.search(attributes):
                    column, row = _place(attributes, name)
                    unsaved.setdefault(column, []).append(row + 1)
    most = min(max(limits.MAX_SPARSE_SHEET_CELLS, 50 * filled), limits.MAX_SHEET_CELLS)
    if columns * rows > most:
        raise KcorError(
            f"{name} reaches to row {rows:,} and column {columns:,}, past the limit of {most:,} "
            f"cells for a sheet with {filled:,} filled. Delete stray cells, or save it as CSV."
        )
    return errors, unsaved


def _whole_rows(xml: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while data := xml.read(_PIECE):
        whole, end, rest = (rest + data).rpartition(b"row>")
        yield whole + end
    yield rest


def _place(attributes: bytes, name: str) -> tuple[int, int]:
    if not (place := _CELL_WITH_PLACE.search(attributes + b">")):
        raise KcorError(
            f"{name} has an error value or a formula without a saved value. "
            "Open the workbook in a spreadsheet program, and save it again."
        )
    return _column_index(place[1]), int(place[2]) - 1


def _column_index(letters: bytes) -> int:
    places = enumerate(reversed(letters[:9].upper()))
    return sum((letter - 64) * 26**place for place, letter in places) - 1


_DERIVED_SHEET = re.compile(r"(.*)_(?:summary|MFG_.*)", re.IGNORECASE)
_WEEK_SHEET = re.compile(r"\d{4}[-_]W?\d\d")
_DERIVED = "derived from other sheets"


class _Part(NamedTuple):
    """A worksheet's place in the archive."""

    path: str
    is_hidden: bool


def worksheets(member: Member, known: Collection[str], contents: Contents) -> Iterator[SourceTable]:
    """The sheets that the setting names, else those that are visible and repeat no others."""
    name, path = member.name, member.plain_file
    with file_errors(name), _workbook_errors(name), zipfile.ZipFile(path) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > limits.MAX_WORKBOOK_BYTES:
            raise KcorError(
                f"{name} unpacks to {unpacked:,} bytes, and the limit is "
                f"{limits.MAX_WORKBOOK_BYTES:,}. Save the table as CSV or Parquet."
            )
        index = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        parts = _sheet_parts(archive, index)
        options = index.iterfind("{*}workbookPr")
        is_1904 = any(each.get("date1904") in ("1", "true") for each in options)
        book = read_excel(path.read_bytes())
        titles = _titles_to_read(member, parts, contents)
        for title in titles:
            with archive.open(parts[title].path) as xml:
                sheet = _Worksheet(member, book, title, xml, known)
            if is_1904:
                sheet.day_zero = date(1904, 1, 1)
            has_counts = "alive" in map(name_key, sheet.header)
            may_repeat = len(titles) > 1 and not contents.is_named(title)
            if not sheet.header:
                contents.skip(sheet.name, "empty")
            elif _DERIVED_SHEET.fullmatch(title) and has_counts and may_repeat:
                contents.skip(sheet.name, _DERIVED)
            else:
                yield sheet


def _sheet_name(member: Member, title: str) -> str:
    return f"{member.name}, sheet '{title}'"


def _titles_to_read(member: Member, parts: dict[str, _Part], contents: Contents) -> list[str]:
    named = [title for title in parts if contents.is_named(title)]
    inside = member.inside
    is_named_whole = inside and contents.is_named(inside, inside.split("/")[-1])
    titles = []
    for title, part in parts.items():
        name, derived = _sheet_name(member, title), _DERIVED_SHEET.fullmatch(title)
        if title in named:
            titles.append(title)
        elif named or (contents.wanted and not is_named_whole):
            contents.skip(name, "not named by --sheet")
        elif part.is_hidden:
            contents.skip(name, "it is hidden", True, "--sheet chooses the sheets.")
        elif derived and derived[1] in parts and _WEEK_SHEET.fullmatch(derived[1]):
            contents.skip(name, _DERIVED)
        else:
            titles.append(title)
    if not named:
        contents.warn_of_copies(titles, member.name)
    return titles


@contextmanager
def _workbook_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (FastExcelError, ElementTree.ParseError, KeyError) as error:
        cause = str(error).partition("\n")[0]
        raise KcorError(f"{name} is damaged ({cause}). Save it again as xlsx.") from error


def _sheet_parts(archive: zipfile.ZipFile, index: ElementTree.Element) -> dict[str, _Part]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.attrib["Id"]: "xl/" + link.attrib["Target"].removeprefix("/xl/")
        for link in links
        if link.attrib["Type"].endswith("worksheet")
    }
    return {
        sheet.attrib["name"]: _Part(targets[link], sheet.get("state", "visible") != "visible")
        for sheet in index.iterfind(".//{*}sheet")
        for attribute, link in sheet.attrib.items()
        if attribute.endswith("}id") and link in targets
    }


def _interruptibly(load: Callable[[], Any]) -> Any:
    """Run compiled code in another thread, so that Ctrl-C need not wait for it to return."""
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(load())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result.result()


class _Worksheet(SourceTable):
    def __init__(
        self, member: Member, book: ExcelReader, title: str, xml: IO[bytes], known: Collection[str]
    ) -> None:
        errors, self._unsaved = _unreadable_cells(xml, _sheet_name(member, title))
        self._load = partial(book.load_sheet, title, header_row=None)
        sheet = _interruptibly(partial(self._load, skip_rows=0, dtypes="string"))
        self._places = [column.absolute_index for column in sheet.selected_columns]
        columns = []
        for place, cells in zip(self._places, sheet.to_polars(), strict=True):
            wrong = errors.get(place)
            columns.append(cells.scatter(list(wrong), list(wrong.values())) if wrong else cells)
        texts = pl.DataFrame({str(i): cells for i, cells in enumerate(columns)})
        top = texts.head(HEADER_SEARCH_ROWS).fill_null("").rows() or [()]
        index = max(range(len(top)), key=lambda row: header_score(top[row], known))
        super().__init__(_sheet_name(member, title), top[index], member)
        self.title, self._header_row, self._body = title, index + 1, texts.slice(index + 1)

    def pieces(self, request: Request, advance: Advance) -> Iterator[Piece]:
        cells = self._body.select(map(str, request.columns))
        if any(self._header_row in rows for rows in self._unsaved.values()):
            raise self._no_saved_value(self._header_row)
        for column in request.columns:
            unsaved = self._unsaved.get(self._places[column], ())
            if rows := [row for row in unsaved if row > self._header_row]:
                raise self._no_saved_value(rows[0], column)
            if cells[str(column)].str.contains(r"^-?\d+\.\d+$").any():
                with _workbook_errors(self.name):
                    cells = cells.with_columns(self._exact(cells[str(column)], column))
        yield [self._block(cells, self._header_row + 1, empty_rows(self._body), request)]
        advance(1)

    def _exact(self, texts: pl.Series, column: int) -> pl.Series:
        """The column with all digits of its numbers, which `texts` has to nine places."""

        def load(**options: Any) -> pl.Series:
            place, skip_rows = self._places[column], self._header_row
            options |= {"skip_rows": skip_rows, "use_columns": lambda x: x.absolute_index == place}
            return _interruptibly(partial(self._load, **options)).to_polars().to_series()

        typed = load(schema_sample_rows=None)
        if typed.dtype.is_numeric() and typed.null_count() == texts.null_count():
            return typed.alias(texts.name)
        numbers = load(dtypes="float")
        is_exact = (texts.cast(pl.Float64, strict=False) == numbers).fill_null(True)
        return texts.zip_with(is_exact, numbers.cast(pl.String))

    def _no_saved_value(self, row: int, column: int | None = None) -> KcorError:
        return KcorError(
            f"{self.name_cell(row, column)}: a formula has no saved value. "
            "Open the workbook in a spreadsheet program, let it calculate, and save it again."
        )
