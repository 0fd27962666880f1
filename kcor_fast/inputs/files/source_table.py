"""A table of cells, whatever file or frame it comes from, read one block of rows at a time."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...core import limits
from ...core.errors import KcorError, suggest
from ...runtime.progress import Advance
from .companions import Companion, find_companion

HEADER_SEARCH_ROWS = 100
# From this share of empty cells on, it pays to skip them.
_SPARSE = 0.75
_VALUE = re.compile(r"[-+]?\d[-\d.,/:_+ TWZ]*|\d\d?[- ]?[A-Za-z]{3}[- ]?\d\d[\d:]*")


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A column name without its letter case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def header_score(row: Iterable[str], known: Collection[str]) -> tuple[int, int]:
    """The header is the first row with the most known names, or else with the most cells."""
    keys = {name_key(cell) for cell in row} - {""}
    matches = len(keys.intersection(known))
    return matches, 0 if matches else len(keys)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:60]}...")


@dataclass(frozen=True)
class Request:
    """The columns that a reader needs, by position.

    Where a file has value labels, the `labelled` columns give them, and the others their codes.
    """

    columns: tuple[int, ...]
    keep_empty_rows: bool = False
    labelled: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        columns: Iterable[int | None],
        keep_empty_rows: bool = False,
        labelled: Iterable[int | None] = (),
    ) -> "Request":
        return cls(_positions(columns), keep_empty_rows, _positions(labelled))


def _positions(columns: Iterable[int | None]) -> tuple[int, ...]:
    return tuple(sorted({each for each in columns if each is not None}))


class SourceTable(ABC):
    """A text file, a worksheet, a Parquet file or a data frame.

    Rows are numbered as a spreadsheet shows them. Where the header is no row, data start at 1.
    """

    names_are_stored = False

    def __init__(self, name: str, header: Sequence[str], path: Path | None = None) -> None:
        if len(header) > limits.MAX_COLUMNS:
            raise KcorError(
                f"{name} has {len(header):,} columns, and the limit is {limits.MAX_COLUMNS:,}. "
                "Give a table with one row on each line."
            )
        self.name = name
        self.header = tuple(cell.strip() for cell in header)
        self.path = path
        self.inside: str | None = None
        self.title = ""
        self.empty_rows = 0
        self.warnings: list[str] = []
        self.notes: list[str] = []

    @abstractmethod
    def blocks(self, request: Request, advance: Advance) -> Iterator["RowBlock"]:
        """The rows under the header. `advance` is told each further share of the sheet."""

    def scan(self, request: Request) -> pl.LazyFrame | None:
        """The columns of `blocks` with every row, empty or not, if polars can scan the table."""
        return None

    def value_labels(self, column: int) -> dict[str, str]:
        """What a statistics package says that the column's codes stand for."""
        return {}

    @property
    def header_is_data(self) -> bool:
        """Whether the header may be someone's row, which no message should quote."""
        cells = [cell for cell in self.header if cell]
        values = [cell for cell in cells if _VALUE.fullmatch(cell)]
        return not self.names_are_stored and 3 * len(values) >= max(len(cells), 1)

    def companion(self) -> Companion | None:
        return find_companion(self.path, self.inside) if self.path else None

    def find(self, *names: str) -> int | None:
        """The position of the first of these columns that the sheet has."""
        for name in names:
            found = [i for i, cell in enumerate(self.header) if name_key(cell) == name_key(name)]
            if len(found) > 1:
                raise KcorError(
                    f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both named "
                    f"'{name}'. Remove or rename one."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, purpose: str, *aliases: str) -> int:
        column = self.find(name, *aliases)
        if column is None:
            hint = suggest(name, [cell[:60] for cell in self.header[:100] if cell])
            hint = hint.replace("Choose from:", "Add it, or check its name. The columns are:")
            raise KcorError(f"{self.name} has no column '{name}', {purpose}. {hint}")
        return column

    def name_cell(self, row: int, column: int | None = None) -> str:
        where = f"{self.name}, row {row}"
        return where if column is None else f"{where}, column '{self.header[column]}'"

    def _block(
        self, cells: pl.DataFrame, first_row: int, empty: pl.Series | None, request: Request
    ) -> "RowBlock":
        rows = np.arange(first_row, first_row + cells.height)
        if empty is not None and not request.keep_empty_rows:
            self.empty_rows += int(empty.sum())
            cells, rows = cells.filter(~empty), rows[~empty.to_numpy()]
        return RowBlock(self, cells, rows)


def empty_rows(cells: pl.DataFrame) -> pl.Series:
    def is_empty(name: str) -> pl.Expr:
        cell, dtype = pl.col(name), cells.schema[name]
        if dtype in (pl.String, pl.Categorical):
            return (cell.cast(pl.String).str.strip_chars(" \t\r\xa0\x1a") == "").fill_null(True)
        return cell.fill_nan(None).is_null() if dtype.is_float() else cell.is_null()

    return cells.select(pl.all_horizontal(map(is_empty, cells.columns))).to_series()


class Hashed(NamedTuple):
    """A column's hashes: of all its cells, or if few are filled, of the cells at `filled`."""

    hashes: NDArray[np.uint64]
    filled: NDArray[np.uint32] | None


@dataclass(frozen=True)
class RowBlock:
    """Some rows of a sheet. The columns of `cells` are named by their position in the sheet."""

    sheet: SourceTable
    cells: pl.DataFrame
    rows: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: int) -> pl.Series:
        return self.cells.get_column(str(column))

    @cached_property
    def hashed(self) -> dict[int, Hashed]:
        """All columns at once, because each call into polars has a high fixed cost."""
        sparse = [each.name for each in self.cells if each.null_count() > _SPARSE * len(self)]
        lists = self.cells.select_seq(
            pl.exclude(sparse).hash().implode(),
            pl.col(sparse).drop_nulls().hash().implode(),
            pl.col(sparse).is_not_null().arg_true().implode().name.prefix("filled "),
        )
        arrays = {each.name: each[0].to_numpy() for each in lists}
        return {int(x): Hashed(arrays[x], arrays.get(f"filled {x}")) for x in self.cells.columns}

    def error(self, index: int | np.integer, column: int, cause: str) -> KcorError:
        value = self[column][int(index)]
        cell = quoted(str(value)) if value is not None and str(value).strip() else "the empty cell"
        return KcorError(f"{self.sheet.name_cell(int(self.rows[index]), column)}: {cell} {cause}.")
