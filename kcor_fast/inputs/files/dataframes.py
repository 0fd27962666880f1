"""Tables whose columns have types: polars and pandas frames, Parquet and Arrow files."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import ceil
from typing import Any

import polars as pl

from ...core.errors import KcorError
from ...core.limits import FARTHEST_DAYS
from ...runtime.progress import Advance
from . import arrow
from .archives import Member, file_errors
from .source_table import Piece, Request, SourceTable, empty_rows
from .stat_dates import MONTHS, Decode, dates_from, periods_from

# Turning the types of Parquet, Arrow and polars columns into numbers, dates and text.

_TICKS_A_DAY = {"ms": 86_400_000, "us": 86_400_000_000}
_SAMPLE = 1_000
_UUID_BYTES = 16
_PERIOD = "pandas.period"
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_days = dates_from("1970-01-01", 1)


def _weeks_ending_on(weekday: int) -> Decode:
    """Gives a week's middle day, which lies in the ISO week that holds most of its days."""
    return lambda number: _days(7 * (number - 1) + weekday)


# pandas stores a period as its number since 1970, and the frequency beside the column.
_PERIODS = {
    "D": _days,
    **{f"W-{name}": _weeks_ending_on(weekday) for weekday, name in enumerate(_WEEKDAYS)},
    "M": periods_from(1970, "{part} {year}", MONTHS),
    "Q-DEC": periods_from(1970, "{year}Q{part}", range(1, 5)),
    **dict.fromkeys(["Y-DEC", "A-DEC"], lambda number: number + 1970),
}


def is_readable(dtype: Any) -> bool:
    if extension := arrow.Extension.of(dtype):
        if extension.name == _PERIOD:
            return _frequency(extension) in _PERIODS
        return is_readable(extension.stored_as)
    return not dtype.is_nested() and dtype != pl.Object


def plain_cells(frame: pl.LazyFrame, name: str, dtype: Any, keep_times: bool) -> pl.Expr:
    """The column `name` of `frame` in a type that the readers take. It must be readable."""
    cell = pl.col(name)
    if extension := arrow.Extension.of(dtype):
        cell, dtype = extension.stored(cell), extension.stored_as
        if extension.name == _PERIOD:
            return _PERIODS[_frequency(extension)](cell).alias(name)
    if isinstance(dtype, pl.Datetime):
        if far := FARTHEST_DAYS * _TICKS_A_DAY.get(dtype.time_unit, 0):
            cell = cell.to_physical().clip(-far, far).cast(dtype)
        return cell if keep_times else cell.dt.date()
    if dtype == pl.Duration:
        return pl.format("{} days", cell.dt.total_seconds() // 86_400).alias(name)
    if dtype == pl.Binary:
        sample = frame.select(cell.drop_nulls().head(_SAMPLE)).collect().to_series()
        return _bytes_as_text(cell, sample.to_list())
    is_kept = dtype.is_numeric() or dtype in (pl.Date, pl.Categorical, pl.Enum)
    return cell if is_kept else cell.cast(pl.String)


def _within_calendar(cells: pl.Series) -> pl.Series:
    """polars panics at very far dates. To clip every column would take longer than to decode it."""
    parts = arrow.parts_of(cells) if cells.dtype == pl.Date else ()
    if all(x.cells.min() >= -FARTHEST_DAYS and x.cells.max() <= FARTHEST_DAYS for x in parts):
        return cells
    return cells.to_physical().clip(-FARTHEST_DAYS, FARTHEST_DAYS).cast(pl.Date)


def _frequency(extension: arrow.Extension) -> str:
    try:
        return str(json.loads(extension.metadata)["freq"])
    except (ValueError, LookupError, TypeError):
        return ""


def _bytes_as_text(cell: pl.Expr, sample: list[bytes]) -> pl.Expr:
    """Some writers store text as bytes. Other bytes are IDs, and are written as a CSV has them."""
    if all(map(_is_text, sample)):
        return cell.cast(pl.String)
    digits = cell.bin.encode("hex")
    if all(len(each) == _UUID_BYTES for each in sample):
        return digits.str.replace(r"^(.{8})(.{4})(.{4})(.{4})", "${1}-${2}-${3}-${4}-")
    return digits


def _is_text(data: bytes) -> bool:
    try:
        return "".join(data.decode().split()).isprintable()
    except UnicodeDecodeError:
        return False


BLOCK_ROWS = 125_000
_BLOCKS_A_SLICE = 2
_UNKNOWN_TYPE = re.compile("time zone|not yet implemented|LogicalType|precision must|not import")
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@contextmanager
def polars_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause, remedy = str(error).partition("\n")[0], "Fetch or export it again"
        if _UNKNOWN_TYPE.search(cause):
            cause = re.sub(r'.*ErrString\("|\. (?:Please|Hint).*', "", cause)
            remedy = (
                "polars does not know the type of one of its columns, and then reads none. "
                "Export the table without the columns that are not needed"
            )
        raise KcorError(f"{name} cannot be read ({cause}). {remedy}.") from error


def scan_parquet(member: Member) -> pl.LazyFrame:
    with polars_errors(member.name):
        return arrow.scan_parquet(member.plain_file)


def _slices(groups: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Their starts and lengths. A row group on the border of two would be unpacked twice."""
    most, start, rows = _BLOCKS_A_SLICE * BLOCK_ROWS, 0, 0
    for group in groups:
        if rows and rows + group > most:
            yield start, rows
            start, rows = start + rows, 0
        rows += group
        while rows > most:
            yield start, most
            start, rows = start + most, rows - most
    if rows:
        yield start, rows


class FrameTable(SourceTable):
    names_are_stored = True

    def __init__(
        self, name: str, frame: pl.DataFrame | pl.LazyFrame, member: Member | None = None
    ) -> None:
        with polars_errors(name):
            self._schema = frame.collect_schema()
        super().__init__(name, self._schema.names(), member)
        self._frame = frame

    def pieces(self, request: Request, advance: Advance) -> Iterator[Piece]:
        with polars_errors(self.name):
            plain = [self._plain(column, column in request.timed) for column in request.columns]
            wanted, start = self._columns(request.columns).select(plain), 0
            height = wanted.select(pl.len()).collect().item()
            for part, rows in self._parts(wanted, height):
                yield self._piece(part, start, request)
                advance(rows / height)
                start += rows

    def _parts(self, wanted: pl.LazyFrame, height: int) -> Iterator[tuple[pl.LazyFrame, int]]:
        # polars can seek in Parquet, and its stream would hold many whole row groups at once.
        is_parquet = self.member is not None and self.member.magic.startswith(b"PAR1")
        if is_parquet or isinstance(self._frame, pl.DataFrame):
            slices = _slices(arrow.row_groups(wanted) if is_parquet else [height])
            return ((wanted.slice(start, rows), rows) for start, rows in slices)
        return ((x.lazy(), x.height) for x in arrow.batches_of(wanted, BLOCK_ROWS) if x.height)

    def _piece(self, part: pl.LazyFrame, start: int, request: Request) -> Piece:
        with polars_errors(self.name):
            cells = pl.DataFrame([_within_calendar(each) for each in self._collect(part)])
            empty = self._empty_rows(cells, partial(self._load, start, cells.height), request)
        block = self._block(cells, start + 1, empty, request)
        # Equal blocks mostly end where a row group does, and so lie together in memory.
        size = ceil(cells.height / ceil(cells.height / BLOCK_ROWS))
        for first in range(0, len(block), size):
            yield block.take(slice(first, first + size))

    def _collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        # polars maps a file into memory, and can panic if it has changed since its index was read.
        if self.member:
            self.member.state.require_unchanged()
        return query.collect()

    def _columns(self, columns: Sequence[int]) -> pl.LazyFrame:
        return self._frame.lazy().select(pl.nth(i).alias(str(i)) for i in columns)

    def _load(self, start: int, size: int, columns: Sequence[int]) -> pl.DataFrame:
        """Columns that are not in use. Those that polars cannot decode count as filled."""
        try:
            return self._collect(self._columns(columns).slice(start, size))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return pl.select(pl.repeat(1, size))

    def can_read(self, column: int) -> bool:
        return is_readable(self._schema.dtypes()[column])

    def _plain(self, column: int, keep_times: bool) -> pl.Expr:
        dtype = self._schema.dtypes()[column]
        if not is_readable(dtype):
            raise KcorError(
                f"{self.name}, column '{self.header[column]}': values of type {dtype} cannot be "
                "read. Convert them to text, numbers or dates."
            )
        return plain_cells(self._columns([column]), str(column), dtype, keep_times)


class ArrowStream(FrameTable):
    """An Arrow stream has no index, so polars loads the whole of each wanted column."""

    def __init__(self, member: Member) -> None:
        self._path = member.plain_file
        self._loaded: dict[int, pl.Series] = {}
        with polars_errors(member.name):
            top = pl.read_ipc_stream(self._path, n_rows=1)
        super().__init__(member.name, top, member)
        with file_errors(self.name), self._path.open("rb") as file:
            file.seek(-len(_END_OF_STREAM), 2)
            if file.read() != _END_OF_STREAM:
                raise EOFError("the mark that ends an Arrow stream is missing")

    def _columns(self, columns: Sequence[int]) -> pl.LazyFrame:
        if new := sorted(set(columns).difference(self._loaded)):
            with polars_errors(self.name):
                loaded = pl.read_ipc_stream(self._path, columns=new)
            self._loaded.update(zip(new, loaded, strict=True))
        return pl.LazyFrame({str(column): self._loaded[column] for column in columns})


def is_pandas(source: object) -> bool:
    return any(
        base.__name__ == "DataFrame" and base.__module__.startswith("pandas")
        for base in type(source).__mro__
    )


class PandasTable(SourceTable):
    """Converts only the columns in use, and does so through NumPy, so pyarrow is not needed."""

    names_are_stored = True

    def __init__(self, name: str, frame: Any) -> None:
        if named := [level for level in frame.index.names if level and level not in frame.columns]:
            frame = frame.reset_index(named)
        super().__init__(name, [str(column) for column in frame.columns])
        self._frame = frame

    def pieces(self, request: Request, advance: Advance) -> Iterator[Piece]:
        for start in range(0, len(self._frame), BLOCK_ROWS):
            part = self._frame.iloc[start : start + BLOCK_ROWS]
            cells = pl.DataFrame({str(i): _from_pandas(part.iloc[:, i]) for i in request.columns})
            empty = empty_rows(cells)
            if empty.any():
                empty &= pl.Series(
                    (part.isna() | part.eq("").fillna(False).astype(bool)).all(axis=1).to_numpy()
                )
            yield [self._block(cells, start + 1, empty, request)]
            advance(len(part) / len(self._frame))


def _from_pandas(column: Any) -> pl.Series:
    # A float would round a long ID.
    if column.dtype.kind in "iu" and not column.hasnans:
        return pl.Series(column.to_numpy(dtype=f"{column.dtype.kind}8"))
    if column.dtype.kind == "f":
        # Singles stay singles, so that a rounded ID can be told.
        dtype = "f4" if str(column.dtype).lower() == "float32" else "f8"
        return pl.Series(column.to_numpy(dtype=dtype, na_value=float("nan")), nan_to_null=True)
    codes, values = column.factorize()
    # A missing value has the code -1, and so takes the last text.
    return pl.Series([*map(str, values), None], dtype=pl.String).gather(codes)
