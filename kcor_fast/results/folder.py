"""The result folder: CSV tables, and run.json with the format's version and the columns' types."""

import json
from collections.abc import Collection, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import polars as pl

from ..core.errors import KcorError
from ..core.version import __version__

# Writing one table as Parquet, or as CSV whose text no spreadsheet runs as a formula.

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


FORMAT_VERSION = 4
RECORD = "run.json"

_TYPES = {
    "text": pl.String,
    "number": pl.Float64,
    "integer": pl.Int64,
    "boolean": pl.Boolean,
    "date": pl.Date,
}


def write_folder(
    folder: Path,
    tables: Mapping[str, pl.DataFrame],
    record: Mapping[str, Any],
    record_name: str = RECORD,
) -> None:
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    content = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        **record,  # a loaded record keeps the versions that wrote it
        "tables": {
            name: {
                "rows": len(table),
                "columns": {c: _type_name(t) for c, t in table.schema.items()},
            }
            for name, table in tables.items()
        },
    }
    (folder / record_name).write_text(json.dumps(content, indent=1, ensure_ascii=False), "utf-8")


def read_folder(
    folder: Path, record_name: str = RECORD, only: Collection[str] | None = None
) -> tuple[dict[str, pl.DataFrame], dict[str, Any]]:
    """The tables, or `only` those named, and the record."""
    path = folder / record_name
    try:
        record = json.loads(path.read_text("utf-8-sig"))
        record["format_version"] = version = int(record["format_version"])
        if version > FORMAT_VERSION:
            raise KcorError(
                f"{path} has format {version}, from a later release. Upgrade kcor-fast."
            )
        layouts = {
            name: ({x: _TYPES[kind] for x, kind in own["columns"].items()}, int(own["rows"]))
            for name, own in record.pop("tables").items()
        }
    except OSError as error:
        raise KcorError(
            f"{path}: cannot read it ({error.strerror}). Name a result folder."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise KcorError(
            f"{path} is damaged, or kcor did not write it. Run the analysis again."
        ) from None
    names = (name for name in layouts if only is None or name in only)
    return {name: _read(folder / f"{name}.csv", *layouts[name]) for name in names}, record


def _type_name(dtype: pl.DataType) -> str:
    if dtype.is_numeric():
        return "number" if dtype.is_float() else "integer"
    return next((name for name, each in _TYPES.items() if dtype == each), "text")


def _read(path: Path, schema: dict[str, Any], rows: int) -> pl.DataFrame:
    remedy = "Restore the file as kcor wrote it, or run the analysis again."
    try:
        content = path.read_bytes()
        table = pl.read_csv(content, schema_overrides=schema, infer_schema=False)[list(schema)]
    except OSError as error:
        raise KcorError(f"{path}: cannot read it ({error.strerror}). {remedy}") from None
    except pl.exceptions.PolarsError as error:
        raise KcorError(f"{path}: {str(error).splitlines()[0]}. {remedy}") from None
    if len(table) != rows:
        raise KcorError(f"{path} has {len(table):,} rows, not {rows:,}. {remedy}")
    is_protected = b"'" in content
    text = (name for name, dtype in schema.items() if dtype == pl.String and is_protected)
    return table.with_columns(unprotect(pl.col(name)).alias(name) for name in text)
