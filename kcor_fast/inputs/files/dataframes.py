"""Tables whose columns have types: polars and pandas frames, Parquet and Arrow files."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import polars as pl

from ...core.errors import KcorError
from ...runtime.progress import Advance
from .archives import Member, file_errors
from .arrow_types import is_readable, plain_cells
from .read_ahead import read_ahead
from .source_table import Request, RowBlock, SourceTable, empty_rows

BLOCK_ROWS = 150_000
# A row group on the border of two slices is unpacked twice.
_BLOCKS_A_SLICE = 2
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@contextmanager
def polars_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise KcorError(f"{name} cannot be read ({cause}). Fetch or export it again.") from error


def scan_parquet(member: Member) -> pl.LazyFrame:
    """Time stamps are read in microseconds, since INT96's 9999-12-31 overflows nanoseconds."""
    scan = partial(pl.scan_parquet, member.plain_file, glob=False, hive_partitioning=False)
    with polars_errors(member.name):
        stored = scan().collect_schema()
    wider = {
        name: pl.Datetime("us", dtype.time_zone)
        for name, dtype in stored.items()
        if isinstance(dtype, pl.Datetime) and dtype.time_unit == "ns"
    }
    if not wider:
        return scan()
    downcast = pl.ScanCastOptions(datetime_cast="nanosecond-downcast")
    return scan(schema={**stored, **wider}, cast_options=downcast)


class FrameTable(SourceTable):
    names_are_stored = True

    def __init__(
        self, name: str, frame: pl.DataFrame | pl.LazyFrame, member: Member | None = None
    ) -> None:
        with polars_errors(name):
            self._schema = frame.collect_schema()
        super().__init__(name, self._schema.names(), member)
        self._frame = frame

    def blocks(self, request: Request, advance: Advance) -> Iterator[RowBlock]:
        with polars_errors(self.name), closing(read_ahead(self._decode(request))) as blocks:
            for block, share in blocks:
                for start in range(0, len(block), BLOCK_ROWS):
                    yield block.take(slice(start, start + BLOCK_ROWS))
                advance(share)

    def _decode(self, request: Request) -> Generator[tuple[RowBlock, float], None, None]:
        plain = [self._plain(column, column in request.timed) for column in request.columns]
        wanted, start = self._columns(request.columns).select(plain), 0
        height = wanted.select(pl.len()).collect().item()
        for cells in self._batches(wanted, height):
            if cells.height:
                empty = self._empty_rows(cells, partial(self._load, start, cells.height), request)
                yield self._block(cells, start + 1, empty, request), cells.height / height
                start += cells.height

    def _batches(self, wanted: pl.LazyFrame, height: int) -> Iterator[pl.DataFrame]:
        # polars can seek in Parquet, and its stream would hold many whole row groups at once.
        is_parquet = self.member is not None and self.member.magic.startswith(b"PAR1")
        if is_parquet or isinstance(self._frame, pl.DataFrame):
            step = _BLOCKS_A_SLICE * BLOCK_ROWS
            return (self._collect(wanted.slice(start, step)) for start in range(0, height, step))
        return wanted.collect_batches(chunk_size=BLOCK_ROWS)

    def _collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        # polars maps a file into memory, and can panic if it has changed since its index was read.
        if self.member:
            self.member.state.require_unchanged()
        return query.collect()

    def _columns(self, columns: Sequence[int]) -> pl.LazyFrame:
        return self._frame.lazy().select(pl.nth(i).alias(str(i)) for i in columns)

    def _load(self, start: int, size: int, columns: Sequence[int]) -> pl.DataFrame:
        return self._collect(self._columns(columns).slice(start, size))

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

    def blocks(self, request: Request, advance: Advance) -> Iterator[RowBlock]:
        for start in range(0, len(self._frame), BLOCK_ROWS):
            part = self._frame.iloc[start : start + BLOCK_ROWS]
            cells = pl.DataFrame({str(i): _from_pandas(part.iloc[:, i]) for i in request.columns})
            empty = empty_rows(cells)
            if empty.any():
                empty &= pl.Series(
                    (part.isna() | part.eq("").fillna(False).astype(bool)).all(axis=1).to_numpy()
                )
            yield self._block(cells, start + 1, empty, request)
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
