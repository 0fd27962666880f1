"""What depends on the insides of polars: its Arrow buffers, and features it marks as unstable."""

import os
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray


class Part(NamedTuple):
    """The `rows` of a column that lie together, as the kernels take them."""

    rows: slice
    cells: NDArray[Any]
    filled: NDArray[np.uint8]
    offset: int
    array: Any


def parts_of(cells: pl.Series) -> Iterator[Part]:
    """Without a copy. The cells are 32-bit or 64-bit numbers, or two words for each text."""
    import nanoarrow

    is_text, start = cells.dtype == pl.String, 0
    dtype = np.uint64 if is_text else np.int32 if cells.dtype in (pl.Int32, pl.Date) else np.int64
    for array in nanoarrow.c_array_stream(cells):
        if not (count := array.length):
            continue
        view, first = array.view(), array.offset
        own = np.frombuffer(view.buffer(1), dtype)[first << is_text : first + count << is_text]
        if array.null_count:
            filled = np.frombuffer(view.buffer(0), np.uint8)
        else:
            filled, first = _all_filled(count.bit_length()), 0
        yield Part(slice(start, start + count), own, filled, first, view)
        start += count


@lru_cache
def _all_filled(power: int) -> NDArray[np.uint8]:
    return np.frombuffer(b"\xff" * (2**power // 8 + 1), np.uint8)


def as_whole_numbers(cells: pl.Series) -> pl.Series | None:
    """Dates and integers in one of the widths that `parts_of` takes. None for other types."""
    dtype = cells.dtype
    if dtype in (pl.Date, pl.Int32, pl.Int64):
        return cells
    is_narrow = dtype.is_integer() and dtype not in (pl.Int128, pl.UInt128)
    return cells.cast(pl.Int64, wrap_numerical=True) if is_narrow else None


def keys_of(cells: pl.Series) -> NDArray[np.uint64]:
    """A number is its own key, and a text has the one that it has in a delimited file."""
    from kcor_kernels.records import lookup

    if cells.dtype.is_float():
        return cells.cast(pl.Float64).to_numpy(writable=True).view(np.uint64)
    if (numbers := as_whole_numbers(cells)) is not None:
        numbers = numbers.to_physical().cast(pl.Int64).fill_null(lookup.NO_NUMBER)
        return numbers.to_numpy(writable=True).view(np.uint64)
    keys = np.empty(len(cells), np.uint64)
    texts = cells if cells.dtype == pl.String else cells.cast(pl.String)
    for rows, views, filled, offset, array in parts_of(texts):
        is_long = lookup.key_views(views, filled, offset, keys[rows]) > lookup.IN_VIEW
        buffer = 0 if is_long else lookup.NO_BUFFER
        while buffer != lookup.NO_BUFFER:
            data = np.frombuffer(array.buffer(2 + buffer), np.uint8)
            buffer = lookup.key_long_views(views, filled, offset, buffer, data, keys[rows])
    return keys


# The features of polars that may change in any of its releases.

# Otherwise polars refuses a whole file for one column of intervals, as DuckDB writes them.
os.environ.setdefault("POLARS_IMPORT_INTERVAL_AS_STRUCT", "1")
pl.Config.reload_env_vars()


def scan_parquet(path: Path) -> pl.LazyFrame:
    """Time stamps are read in microseconds, since INT96's 9999-12-31 overflows nanoseconds."""
    scan = partial(pl.scan_parquet, path, glob=False, hive_partitioning=False)
    stored = (frame := scan()).collect_schema()
    wider = {
        name: pl.Datetime("us", dtype.time_zone)
        for name, dtype in stored.items()
        if isinstance(dtype, pl.Datetime) and dtype.time_unit == "ns"
    }
    if not wider:
        return frame
    downcast = pl.ScanCastOptions(datetime_cast="nanosecond-downcast")
    return scan(schema={**stored, **wider}, cast_options=downcast)


def row_groups(frame: pl.LazyFrame) -> list[int]:
    """The lengths of the parts in which polars reads a frame. No cell is decoded for this."""
    marks = frame.with_row_index("row").select(pl.col("row").is_null())
    return marks.collect().to_series().chunk_lengths()


def batches_of(frame: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    return frame.collect_batches(chunk_size=rows)


class Extension(NamedTuple):
    name: str
    metadata: str
    stored_as: Any

    @classmethod
    def of(cls, dtype: Any) -> "Extension | None":
        if not isinstance(dtype, pl.BaseExtension):
            return None
        return cls(dtype.ext_name(), dtype.ext_metadata() or "", dtype.ext_storage())

    @staticmethod
    def stored(cell: pl.Expr) -> pl.Expr:
        return cell.ext.storage()
