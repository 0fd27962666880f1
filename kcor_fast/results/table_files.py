"""Writing tables as Parquet, as CSV or as a workbook, so that text stays text."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import polars as pl

from ..runtime import progress

Sheets = Sequence[tuple[str, pl.DataFrame]]

SHEET_ROWS = 1_048_575  # under the header
_STEP_ROWS = 1000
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


def write_xlsx(
    sheets: Sheets, path: Path, hidden: Mapping[str, Collection[str]] | None = None
) -> None:
    """Write one sheet for each table. A very long table continues in `name_2`, `name_3`, ...

    `hidden` names, for each sheet's title, the columns that are written but hidden.
    """
    import xlsxwriter

    # xlsxwriter's temporary files go into the scratch folder, so they are removed with it.
    options = {"constant_memory": True, "tmpdir": path.parent, "use_zip64": True}
    book = xlsxwriter.Workbook(path, options | {"default_date_format": "yyyy-mm-dd"})
    bold = book.add_format({"bold": True})
    with progress.track("Writing", sum(len(table) for _, table in sheets)) as advance:
        for title, suffix, table in _parts(sheets):
            sheet = book.add_worksheet(title + suffix)
            hidden_columns = (hidden or {}).get(title, ())
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, len(table), table.width - 1)
            for column, name in enumerate(table.columns):
                sheet.set_column(
                    column, column, max(len(name) + 4, 12), None, {"hidden": name in hidden_columns}
                )
                sheet.write_string(0, column, name, bold)
            writers = [_writer(sheet, dtype) for dtype in table.dtypes]
            for number, row in enumerate(table.iter_rows(), 1):
                for column, value in enumerate(row):
                    if value is not None:
                        writers[column](number, column, value)
                if number % _STEP_ROWS == 0:
                    advance(_STEP_ROWS)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from error


def _parts(sheets: Sheets) -> Iterator[tuple[str, str, pl.DataFrame]]:
    for title, table in sheets:
        for number, start in enumerate(range(0, max(len(table), 1), SHEET_ROWS), 1):
            yield title, f"_{number}" if start else "", table.slice(start, SHEET_ROWS)


def _writer(sheet: Any, dtype: pl.DataType) -> Callable[[int, int, Any], None]:
    """Choose the writer by the column's type. The general `write` makes =A1 a formula."""

    def number(row: int, column: int, value: float) -> None:
        if math.isfinite(value):
            sheet.write_number(row, column, value)
        elif math.isinf(value):
            sheet.write_string(row, column, str(value))

    def text(row: int, column: int, value: object) -> None:
        written = str(value)
        if written.startswith("<r>"):  # the library would take it for its own rich-text XML
            sheet.write_rich_string(row, column, written[0], written[1], written[2:])
        else:
            sheet.write_string(row, column, written)

    if dtype == pl.Boolean:
        return sheet.write_boolean
    if dtype == pl.Date:
        return sheet.write_datetime
    return number if dtype.is_numeric() else text
