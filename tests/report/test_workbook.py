import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from kcor_fast import Result
from kcor_fast.results import table_files
from tests.report.shapes import LABELS, result_of


def sheets_of(path):
    book = openpyxl.load_workbook(path)
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    return {sheet.title: list(sheet.values) for sheet in book}


def column(rows, name):
    return [row[rows[0].index(name)] for row in rows[1:]]


@pytest.mark.parametrize(
    ("shape", "loaded"),
    [("ordinary", False), ("hazard summary", False), ("hazard summary", True), ("tiny", True)],
)
def test_the_sheets_hold_the_tables(shape, loaded, saved, tmp_path):
    result = Result.load(saved(shape)) if loaded else result_of(shape)
    result.save(tmp_path, xlsx=True)
    sheets = sheets_of(tmp_path / "results.xlsx")
    tables = {
        "summary": result.summary,
        "dose_pairs": result.curves,
        "by_dose": result.hazards,
        "theta0_diagnostics": result.fits,
    }
    for title, table in tables.items():
        written = pl.DataFrame({x: column(sheets[title], x) for x in table.columns}, table.schema)
        assert_frame_equal(written, table, rel_tol=1e-14, abs_tol=0)
    assert not any(isinstance(each, str) for each in column(sheets["by_dose"], "date"))
    verdicts = dict(result.summary.select("stratum", "verdict").rows())
    assert column(sheets["dose_pairs"], "verdict") == [
        verdicts[x] for x in result.curves["stratum"]
    ]
    assert set(column(sheets["summary"], "quality_flag")) == {bool(result.quality_flag)}
    assert "What KCOR cannot tell" in column(sheets["about"], "item")
    assert ("comparators" in sheets) == (shape == "ordinary")


def test_the_plain_limits_are_hidden_and_later_columns_come_last(tmp_path):
    result_of("ordinary").save(tmp_path, xlsx=True)
    book = openpyxl.load_workbook(tmp_path / "results.xlsx")

    def shown(title):
        sheet = book[title]
        hidden = [range(x.min, x.max + 1) for x in sheet.column_dimensions.values() if x.hidden]
        return [x.value for x in sheet[1] if not any(x.column in each for each in hidden)]

    for title in ("summary", "dose_pairs"):
        assert {"wide_lower", "ratio_wide_upper"} <= set(shown(title))
        assert not {"lower", "ratio_upper"} & set(shown(title))
    assert "lower" in shown("comparators")
    assert [cell.value for cell in book["dose_pairs"][1]][11:13] == ["ratio_upper", "verdict"]
    assert [cell.value for cell in book["summary"][1]][34:36] == ["dropped_strata", "quality_flag"]


def test_labels_stay_text(tmp_path):
    result_of("labelled").save(tmp_path, xlsx=True)
    strata = pl.read_excel(tmp_path / "results.xlsx", sheet_name="summary")["stratum"]
    assert {label for label in LABELS if label.isprintable()} < set(strata)
    assert "=1+1" in column(sheets_of(tmp_path / "results.xlsx")["by_dose"], "stratum")
    assert ",'=1+1," in (tmp_path / "summary.csv").read_text("utf-8")


def test_a_long_table_goes_on_in_further_sheets(tmp_path, monkeypatch):
    monkeypatch.setattr(table_files, "SHEET_ROWS", 2)
    table = pl.DataFrame({"x": [1.5, float("inf"), float("nan"), 4.0, 5.0], "y": range(5)})
    table_files.write_xlsx([("long", table)], tmp_path / "book.xlsx")
    sheets = sheets_of(tmp_path / "book.xlsx")
    assert list(sheets) == ["long", "long_2", "long_3"]
    assert [x for rows in sheets.values() for x in column(rows, "x")] == [1.5, "inf", None, 4, 5]
    assert [path.name for path in tmp_path.iterdir()] == ["book.xlsx"]
