"""Writing one table as Parquet, or as CSV whose text no spreadsheet runs as a formula."""

from io import BytesIO
from pathlib import Path

import polars as pl

# Text that a spreadsheet would run as a formula, even after apostrophes. Plain numbers are safe.
_FORMULA = r"^'*[=+\-@\t\r]"
_NUMBER = r"^'*[+-]\d+(\.\d+)?$"
_FORMULA_STARTS = set("'=+-@\t\r")
_SLICE_ROWS = 250_000


def write_parquet(frame: pl.DataFrame, path: Path) -> None:
    # polars reports a full disk with an error of its own, so Python writes the bytes.
    frame.write_parquet(content := BytesIO())
    path.write_bytes(content.getbuffer())


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    """Write a table with NaN as empty, and an apostrophe before text that looks like a formula."""
    # Writing in slices limits the memory used, and lets Ctrl-C interrupt.
    with path.open("wb") as file:
        for start in range(0, max(len(frame), 1), _SLICE_ROWS):
            _protected(frame.slice(start, _SLICE_ROWS)).write_csv(file, include_header=not start)


def _protected(frame: pl.DataFrame) -> pl.DataFrame:
    names = [name for name, dtype in frame.schema.items() if dtype in (pl.String, pl.Categorical)]
    changed = [pl.selectors.float().fill_nan(None)]
    for name in names:
        if _FORMULA_STARTS.intersection(
            label[:1] for label in frame[name].unique().to_list() if label
        ):
            text = pl.col(name).cast(pl.String)
            changed.append(
                pl.when(_looks_like_formula(text)).then("'" + text).otherwise(text).alias(name)
            )
    return frame.with_columns(changed)


def unprotect(text: pl.Expr) -> pl.Expr:
    """Undo what `write_csv` did to a text column."""
    return pl.when(_looks_like_formula(text)).then(text.str.strip_prefix("'")).otherwise(text)


def _looks_like_formula(text: pl.Expr) -> pl.Expr:
    return text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
