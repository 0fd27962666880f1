"""Writing tables as an Excel workbook in which text stays text."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl
import xlsxwriter

from ..runtime import progress

Sheets = Sequence[tuple[str, pl.DataFrame]]

SHEET_ROWS = 1_048_575  # under the header
_STEP_ROWS = 1000


def write_xlsx(
    sheets: Sheets, path: Path, hidden: Mapping[str, Collection[str]] | None = None
) -> None:
    """Write one sheet for each table. A very long table continues in `name_2`, `name_3`, ...

    `hidden` names, for each sheet's title, the columns that are written but hidden.
    """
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
