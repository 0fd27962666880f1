"""A table of cells from any file or data frame, read one block of rows at a time."""

import re
import threading
import unicodedata
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import chain
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...core import limits
from ...core.errors import KcorError, suggest
from ...runtime.progress import Advance
from ...settings.files import read_yaml
from .archives import Member, file_errors, open_zipped
from .arrow import keys_of

# Finding the files that describe a table: its YAML file and its SAS catalog.

YAML_SUFFIXES = (".sidecar.yaml", ".sidecar.yml", ".yaml", ".yml")
# The YAML file of a summary may have one of these words after the table's name.
_LOOSE_NAMES = ("meta", "metadata", "companion", "manifest")
_AnyPath = TypeVar("_AnyPath", bound=PurePath)


class Companion(NamedTuple):
    """Each value of `content` is text, None, or a list or mapping of those."""

    name: str
    content: dict[str, Any]


def find_companion(path: Path, inside: str | None, loosely: bool = True) -> Companion | None:
    """For a member of a zip, a companion within the zip is preferred to one beside it."""
    if inside:
        with file_errors(str(path)), zipfile.ZipFile(path) as archive:
            for name in map(str, _candidates(PurePosixPath(inside), loosely)):
                if name in archive.namelist():
                    open_zipped(archive, name, str(path)).close()
                    content = read_yaml(cast(Path, zipfile.Path(archive, name)))
                    return Companion(f"{path}: {name}", content)
    beside = next(filter(Path.is_file, _candidates(path, loosely)), None)
    return Companion(str(beside), read_yaml(beside)) if beside else None


def find_catalog(path: Path, inside: str | None) -> Member | None:
    """The catalog with a SAS table's value labels: NAME.sas7bcat, or else formats.sas7bcat."""
    if inside:
        with file_errors(str(path)), zipfile.ZipFile(path) as archive:
            for name in map(str, _catalog_names(PurePosixPath(inside))):
                if name in archive.namelist():
                    return Member(path, name)
    beside = next(filter(Path.is_file, _catalog_names(path)), None)
    return Member(beside) if beside else None


def _catalog_names(data: _AnyPath) -> list[_AnyPath]:
    return [data.with_name(f"{stem}.sas7bcat") for stem in (*_stems(data), "formats")]


def _stems(data: PurePath) -> list[str]:
    """For people.csv.gz, these are people.csv.gz, people.csv and people."""
    return [data.name, data.stem, PurePath(data.stem).stem]


def _candidates(data: _AnyPath, loosely: bool) -> list[_AnyPath]:
    stems = _stems(data)
    if loosely:
        stems += [stem + mark + word for stem in stems for mark in "._-" for word in _LOOSE_NAMES]
        stems += ["metadata", "companion"]
    return [data.with_name(stem + suffix) for stem in stems for suffix in YAML_SUFFIXES]


Keys = NDArray[np.uint64]
Rows = NDArray[np.integer]
# A part of a table, whose rows are read only as it is iterated. Any thread may do that.
Piece = Iterable["RowBlock"]

HEADER_SEARCH_ROWS = 100
_DATE = r"\d{4}[-/._]W?\d\d[-/.\d]*|\d\d?[-/. ]{0,2}([A-Za-z]{3}|\d\d?[-/.])[-/. ]?\d{2,4}"
_DATE_CELL = re.compile(rf"({_DATE})([T :][\d:.+Z]+)?")
_NUMBER_CELL = re.compile(r"[-+]?\d[\d.,]*")
BLANKS = " \t\r\xa0\x1a"


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A column name without its letter case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def looks_like_data(row: Iterable[str]) -> bool:
    """Whether the cells hold a date, or more numbers than a header would."""
    cells = [cell.strip() for cell in row if cell.strip()]
    if len(cells) == 1:
        cells = re.split(r"[\s,;|]+", cells[0])
    numbers = sum(bool(_NUMBER_CELL.fullmatch(cell)) for cell in cells)
    return 4 * numbers >= max(len(cells), 1) or any(map(_DATE_CELL.fullmatch, cells))


def header_score(row: Sequence[str], known: Collection[str]) -> tuple[int, bool, int]:
    """The header is the first row with the most known names, or else with the most names."""
    keys = {name_key(cell) for cell in row} - {""}
    if matches := len(keys.intersection(known)):
        return matches, True, 0
    return 0, len(keys) > 1 and not looks_like_data(row), len(keys)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:60]}...")


@dataclass(frozen=True)
class Request:
    """The columns that a reader needs, by position.

    Where a file has value labels, the `labelled` columns give them, and the others their codes.
    Where it has time stamps as a type, the `timed` columns keep them, and the others give dates.
    """

    columns: tuple[int, ...]
    keep_empty_rows: bool = False
    labelled: tuple[int, ...] = ()
    timed: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        columns: Iterable[int | None],
        keep_empty_rows: bool = False,
        labelled: Iterable[int | None] = (),
        timed: Iterable[int | None] = (),
    ) -> "Request":
        return cls(_positions(columns), keep_empty_rows, _positions(labelled), _positions(timed))


def _positions(columns: Iterable[int | None]) -> tuple[int, ...]:
    return tuple(sorted({each for each in columns if each is not None}))


class SourceTable(ABC):
    """A text file, a worksheet, a Parquet file or a data frame.

    Rows are numbered as a spreadsheet shows them. Where the header is no row, data start at 1.
    """

    names_are_stored = False
    # The day from which a spreadsheet counts.
    day_zero = date(1899, 12, 30)

    def __init__(self, name: str, header: Sequence[str], member: Member | None = None) -> None:
        if len(header) > limits.MAX_COLUMNS:
            raise KcorError(
                f"{name} has {len(header):,} columns, and the limit is {limits.MAX_COLUMNS:,}. "
                "Give a table with one row on each line."
            )
        self.name = name
        self.header = tuple(cell.strip() for cell in header)
        self.member = member
        self.title = ""
        self.empty_rows = 0
        self._counting = threading.Lock()
        self.warnings: list[str] = []
        self.notes: list[str] = []

    @abstractmethod
    def pieces(self, request: Request, advance: Advance) -> Iterator[Piece]:
        """The rows under the header. `advance` is told each further share of the sheet.

        A piece may wait for those before it, so each that is taken must be read.
        """

    def blocks(self, request: Request, advance: Advance) -> Iterator["RowBlock"]:
        return chain.from_iterable(self.pieces(request, advance))

    def row_warnings(self, notes: Collection[int]) -> Iterator[str]:
        """After reading: signs that rows were split or joined. `notes` are rows of no person."""
        return iter(())

    def can_read(self, column: int) -> bool:
        """Whether `blocks` would give the column, and not refuse it."""
        return True

    def value_labels(self, column: int) -> dict[str, str]:
        """What a statistics package says that the column's codes stand for."""
        return {}

    @property
    def header_is_data(self) -> bool:
        """Whether the header may be a person's record, which no message should quote."""
        return not self.names_are_stored and looks_like_data(self.header)

    def no_header(self) -> KcorError:
        return KcorError(
            f"{self.name} has no header: its first row has dates or numbers in place of column "
            "names. Add a first row that names the columns."
        )

    def companion(self, loosely: bool = False) -> Companion | None:
        member = self.member
        return find_companion(member.path, member.inside, loosely) if member else None

    def find(self, name: str) -> int | None:
        """The position of the column, if the sheet has it."""
        found = [i for i, cell in enumerate(self.header) if name_key(cell) == name_key(name)]
        if len(found) > 1:
            raise KcorError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"'{name}'. Remove or rename one."
            )
        return found[0] if found else None

    def require(self, name: str, purpose: str) -> int:
        column = self.find(name)
        if column is None:
            if self.header_is_data:
                raise self.no_header()
            hint = suggest(name, [cell[:60] for cell in self.header[:100] if cell])
            hint = hint.replace("Choose from:", "Add it, or check its name. The columns are:")
            raise KcorError(f"{self.name} has no column '{name}', {purpose}. {hint}")
        return column

    def name_column(self, column: int) -> str:
        return f"{self.name}, column '{self.header[column]}'"

    def name_cell(self, row: int, column: int | None = None) -> str:
        where = f"{self.name}, row {row}"
        return where if column is None else f"{where}, column '{self.header[column]}'"

    def _empty_rows(
        self, cells: pl.DataFrame, load: Callable[[Sequence[int]], pl.DataFrame], request: Request
    ) -> pl.Series | None:
        """The rows that are empty in the other columns too, which `load` gives only if need be."""
        if request.keep_empty_rows:
            return None
        empty = empty_rows(cells)
        others = [column for column in range(len(self.header)) if str(column) not in cells.columns]
        # The first column is usually an ID, which shows at once that a row is not empty.
        for columns in (others[:1], others[1:4], others[4:]):
            if columns and empty.any():
                empty &= empty_rows(load(columns))
        return empty if empty.any() else None

    def _block(
        self, cells: pl.DataFrame, first_row: int, empty: pl.Series | None, request: Request
    ) -> "RowBlock":
        block = RowBlock(self, cells, np.arange(first_row, first_row + cells.height))
        if empty is None or request.keep_empty_rows:
            return block
        return self._without_empty(block, empty.to_numpy())

    def _without_empty(self, block: "RowBlock", is_empty: NDArray[np.bool_]) -> "RowBlock":
        if not is_empty.any():
            return block
        with self._counting:
            self.empty_rows += int(is_empty.sum())
        return block.take(np.flatnonzero(~is_empty))


def empty_rows(cells: pl.DataFrame) -> pl.Series:
    """Looks at the fullest column first, and at the others only where that one is empty."""
    fullest, *others = sorted(cells, key=lambda x: (x.null_count(), x.dtype == pl.String))
    empty = _is_empty(fullest)
    if not others or not empty.any():
        return empty
    rows = empty.arg_true()
    for column in others:
        rows = rows.filter(_is_empty(column.gather(rows)))
        if rows.is_empty():
            break
    return pl.repeat(False, cells.height, eager=True).scatter(rows, True)


def _is_empty(cells: pl.Series) -> pl.Series:
    if cells.dtype in (pl.Categorical, pl.Enum):
        texts = cells.unique().drop_nulls().cast(pl.String)
        blanks = texts.filter(_is_empty(texts)).to_list()
        return cells.is_in(blanks).fill_null(True) if blanks else cells.is_null()
    # A quick test for text that is empty or starts with a space of any kind.
    if cells.dtype == pl.String and not cells.is_between(pl.lit("!"), pl.lit("\x7f")).all():
        return (cells.str.strip_chars(BLANKS) == "").fill_null(True)
    return cells.fill_nan(None).is_null() if cells.dtype.is_float() else cells.is_null()


class CellError(KcorError):
    row: int


class RowBlock:
    """Some rows of a sheet. The columns of `cells` are named by their position in the sheet."""

    def __init__(self, sheet: SourceTable, cells: pl.DataFrame, rows: NDArray[np.int64]) -> None:
        self.sheet = sheet
        self.rows = rows
        self._cells = cells

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: int) -> pl.Series:
        return self._cells.get_column(str(column))

    @property
    def cells(self) -> pl.DataFrame:
        return self._cells

    def texts(self, column: int) -> list[str]:
        return self[column].cast(pl.String).fill_null("").to_list()

    def dtype(self, column: int) -> pl.DataType:
        return self[column].dtype

    def keys(self, column: int) -> Keys:
        """A number for each cell, equal for equal cells. A text has the same in any file."""
        return keys_of(self[column])

    def take(self, rows: Rows | slice) -> "RowBlock":
        return RowBlock(self.sheet, self._cells[rows], self.rows[rows])

    def error(self, index: int | np.integer, column: int, cause: str) -> CellError:
        cells = self.take(slice(index, index + 1))[column]
        if cells.dtype == pl.Datetime:
            cells = cells.dt.date()
        # NumPy can write dates that are too far for Python.
        is_date = cells.dtype == pl.Date and not cells.has_nulls()
        value = cells.to_numpy()[0] if is_date else cells.item()
        cell = quoted(str(value)) if value is not None and str(value).strip() else "the empty cell"
        if is_date and abs(cells.to_physical().item()) > limits.FARTHEST_DAYS // 2:
            cell = "a day thousands of years away"
        if isinstance(value, str) and value.strip() == self.sheet.header[column]:
            cause = "repeats the header, as where files were pasted together. Give them one by one"
        error = CellError(f"{self.sheet.name_cell(int(self.rows[index]), column)}: {cell} {cause}.")
        error.row = int(self.rows[index])
        return error
