"""Turning the types of Parquet, Arrow and polars columns into numbers, dates and text."""

import json
from typing import Any

import polars as pl

from ...core.limits import FARTHEST_DAYS
from .stat_dates import MONTHS, Decode, dates_from, periods_from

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
    if isinstance(dtype, pl.BaseExtension):
        if dtype.ext_name() == _PERIOD:
            return _frequency(dtype) in _PERIODS
        return is_readable(dtype.ext_storage())
    return not dtype.is_nested() and dtype not in (pl.Object, pl.Duration)


def plain_cells(frame: pl.LazyFrame, name: str, dtype: Any, keep_times: bool) -> pl.Expr:
    """The column `name` of `frame` in a type that the readers take. It must be readable."""
    cell = pl.col(name)
    if isinstance(dtype, pl.BaseExtension):
        cell = cell.ext.storage()
        if dtype.ext_name() == _PERIOD:
            return _PERIODS[_frequency(dtype)](cell).alias(name)
        dtype = dtype.ext_storage()
    if isinstance(dtype, pl.Datetime):
        if far := FARTHEST_DAYS * _TICKS_A_DAY.get(dtype.time_unit, 0):
            cell = cell.to_physical().clip(-far, far).cast(dtype)
        return cell if keep_times else cell.dt.date()
    if dtype == pl.Date:
        return cell.to_physical().clip(-FARTHEST_DAYS, FARTHEST_DAYS).cast(pl.Date)
    if dtype == pl.Binary:
        sample = frame.select(cell.drop_nulls().head(_SAMPLE)).collect().to_series()
        return _bytes_as_text(cell, sample.to_list())
    is_kept = dtype.is_numeric() or dtype in (pl.Categorical, pl.Enum)
    return cell if is_kept else cell.cast(pl.String)


def _frequency(dtype: pl.BaseExtension) -> str:
    try:
        return str(json.loads(dtype.ext_metadata() or "")["freq"])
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
