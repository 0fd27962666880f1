"""Tables whose columns have types: polars and pandas frames, and Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from ...core.errors import KcorError
from ...runtime.progress import Advance
from .source_table import Request, RowBlock, SourceTable, empty_rows

BLOCK_ROWS = 250_000


@contextmanager
def polars_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise KcorError(f"{name} cannot be read ({cause}). Fetch or export it again.") from error


class FrameTable(SourceTable):
    def __init__(self, name: str, frame: pl.DataFrame | pl.LazyFrame, path: Path | None) -> None:
        self.name = name
        try:
            header = frame.collect_schema().names()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise self._unreadable(error) from error
        super().__init__(name, header, path)
        self._frame = frame.rename({name: str(column) for column, name in enumerate(header)})

    def scan(self, request: Request) -> pl.LazyFrame:
        schema = self._frame.collect_schema()
        return self._frame.lazy().select(self._plain(i, schema[str(i)]) for i in request.columns)

    def blocks(self, request: Request, advance: Advance) -> Iterator[RowBlock]:
        frame, wanted = self._frame.lazy(), self.scan(request)
        try:
            height = frame.select(pl.len()).collect().item()
            start = 0
            for cells in self._batches(wanted, height):
                empty = None
                if empty_rows(cells).any():
                    empty = empty_rows(frame.slice(start, cells.height).collect())
                yield self._block(cells, start + 1, empty, request)
                start += cells.height
                advance(cells.height / height)
        except (pl.exceptions.PolarsError, OSError) as error:
            raise self._unreadable(error) from error

    def _batches(self, wanted: pl.LazyFrame, height: int) -> Iterator[pl.DataFrame]:
        if isinstance(self._frame, pl.DataFrame):
            return (wanted.slice(i, BLOCK_ROWS).collect() for i in range(0, height, BLOCK_ROWS))
        return wanted.collect_batches(chunk_size=BLOCK_ROWS)

    def _plain(self, column: int, dtype: pl.DataType) -> pl.Expr:
        cell = pl.col(str(column))
        if dtype.is_nested() or dtype in (pl.Object, pl.Duration):
            raise KcorError(
                f"{self.name}, column '{self.header[column]}': values of type {dtype} cannot be "
                "read. Convert them to text, numbers or dates."
            )
        if dtype == pl.Datetime:
            return cell.dt.date()
        return cell if dtype.is_numeric() or dtype == pl.Date else cell.cast(pl.String)

    def _unreadable(self, error: Exception) -> KcorError:
        cause = str(error).partition("\n")[0]
        return KcorError(f"{self.name} cannot be read ({cause}). Fetch or export it again.")


def is_pandas(source: object) -> bool:
    return any(
        base.__name__ == "DataFrame" and base.__module__.startswith("pandas")
        for base in type(source).__mro__
    )


class PandasTable(SourceTable):
    """Converts only the columns that are needed, through NumPy, so that pyarrow is not."""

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
    if column.dtype.kind in "iuf":
        return pl.Series(column.to_numpy(dtype=float, na_value=float("nan")), nan_to_null=True)
    codes, values = column.factorize()
    # A missing value has the code -1, and so takes the last text.
    return pl.Series([*map(str, values), None], dtype=pl.String).gather(codes)
