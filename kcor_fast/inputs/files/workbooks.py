"""The worksheets of an xlsx workbook."""

import re
import threading
import zipfile
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import fastexcel
import polars as pl

from ...core import limits
from ...core.errors import KcorError
from ...runtime.progress import Advance
from .archives import file_errors
from .source_table import (
    HEADER_SEARCH_ROWS,
    Request,
    RowBlock,
    SourceTable,
    empty_rows,
    header_score,
)

_DERIVED_SHEET = re.compile(r".*_summary|.*_MFG_.*", re.IGNORECASE)
_EXTENT = re.compile(rb'dimension ref="(?:\w+:)?([A-Z]{1,3})(\d{1,9})"')
_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^#]{0,2000}?)?<v>(#[^<]*)<')


def worksheets(path: Path, known: Collection[str]) -> Iterator[SourceTable]:
    """Each sheet that has cells, except those that the reference derives from others."""
    with file_errors(str(path)), _workbook_errors(str(path)), zipfile.ZipFile(path) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > limits.MAX_WORKBOOK_BYTES:
            raise KcorError(
                f"{path} unpacks to {unpacked:,} bytes, and the limit is "
                f"{limits.MAX_WORKBOOK_BYTES:,}. Save the table as CSV or Parquet."
            )
        parts = _sheet_parts(archive)
        book = fastexcel.read_excel(path.read_bytes())
        for title, part in parts.items():
            if not _DERIVED_SHEET.fullmatch(title):
                errors = _error_cells(archive, part, f"{path}, sheet '{title}'")
                cells = _Cells(book, title, errors)
                if cells.texts.height:
                    yield _Worksheet(path, cells, known)


@contextmanager
def _workbook_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (fastexcel.FastExcelError, ElementTree.ParseError, KeyError) as error:
        cause = str(error).partition("\n")[0]
        raise KcorError(f"{name} is damaged ({cause}). Save it again as xlsx.") from error


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where in the archive each worksheet is."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.attrib["Id"]: "xl/" + link.attrib["Target"].removeprefix("/xl/")
        for link in links
        if link.attrib["Type"].endswith("worksheet")
    }
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    return {
        sheet.attrib["name"]: targets[link]
        for sheet in sheets
        for attribute, link in sheet.attrib.items()
        if attribute.endswith("}id") and link in targets
    }


def _error_cells(archive: zipfile.ZipFile, part: str, name: str) -> dict[tuple[int, int], str]:
    """Cells like #VALUE! by column and row, which fastexcel would report as empty."""
    found = {}
    with archive.open(part) as xml:
        data = xml.read(1 << 12)
        extent = _EXTENT.search(data)
        if extent and (_column_index(extent[1]) + 1) * int(extent[2]) > limits.MAX_SHEET_CELLS:
            raise KcorError(
                f"{name} reaches to cell {(extent[1] + extent[2]).decode()}, past the limit of "
                f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
            )
        while data:
            if b't="e"' in data:
                for letters, row, text in _ERROR_CELL.findall(data):
                    found[_column_index(letters), int(row) - 1] = text.decode(errors="replace")
            more = xml.read(1 << 22)
            data = more and data[-(1 << 12) :] + more
    return found


def _column_index(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


class _Cells:
    """A worksheet from its first row, as `texts` whose columns are named by their position."""

    def __init__(
        self, book: fastexcel.ExcelReader, title: str, errors: dict[tuple[int, int], str]
    ) -> None:
        self.title = title
        self._load = partial(book.load_sheet, title, header_row=None)
        sheet = _interruptibly(partial(self._load, skip_rows=0, dtypes="string"))
        self._places = [column.absolute_index for column in sheet.selected_columns]
        columns = []
        for place, cells in zip(self._places, sheet.to_polars(), strict=True):
            wrong = {row: text for (column, row), text in errors.items() if column == place}
            columns.append(cells.scatter(list(wrong), list(wrong.values())) if wrong else cells)
        self.texts = pl.DataFrame({str(i): cells for i, cells in enumerate(columns)})

    def exact(self, column: int, skip_rows: int) -> pl.Series:
        """The column with all digits of its numbers, which `texts` rounds to nine places."""

        def load(**options: Any) -> pl.Series:
            place = self._places[column]
            options |= {"skip_rows": skip_rows, "use_columns": lambda x: x.absolute_index == place}
            return _interruptibly(partial(self._load, **options)).to_polars().to_series()

        texts = self.texts[str(column)].slice(skip_rows)
        typed = load(schema_sample_rows=None)
        if typed.dtype.is_numeric() and typed.null_count() == texts.null_count():
            return typed.alias(texts.name)
        numbers = load(dtypes="float")
        is_exact = (texts.cast(pl.Float64, strict=False) == numbers).fill_null(True)
        return texts.zip_with(is_exact, numbers.cast(pl.String))


def _interruptibly(load: Callable[[], Any]) -> Any:
    """Ctrl-C waits for a compiled call to return, unless that runs in another thread."""
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(load())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result.result()


class _Worksheet(SourceTable):
    def __init__(self, path: Path, cells: _Cells, known: Collection[str]) -> None:
        top = cells.texts.head(HEADER_SEARCH_ROWS).fill_null("").rows()
        index = max(range(len(top)), key=lambda row: header_score(top[row], known))
        super().__init__(f"{path}, sheet '{cells.title}'", top[index], path)
        self.title = cells.title
        self._cells = cells
        self._header_row = index + 1

    def blocks(self, request: Request, advance: Advance) -> Iterator[RowBlock]:
        body = self._cells.texts.slice(self._header_row)
        cells = body.select(map(str, request.columns))
        for column in request.columns:
            if cells[str(column)].str.contains(r"^-?\d+\.\d+$").any():
                with _workbook_errors(self.name):
                    cells = cells.with_columns(self._cells.exact(column, self._header_row))
        yield self._block(cells, self._header_row + 1, empty_rows(body), request)
        advance(1)
