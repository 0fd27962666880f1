"""Sums over all weeks, and notes, under a count table."""

import polars as pl
import pytest

from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read

from ..helpers import assert_same, refusal, save

CMR = "EnrollmentDate,ISOweekDied,YearOfBirth,Dose,Alive,Dead\n" + "".join(
    f"2021-24,2021-{24 + t},1940,{dose},{900 - 3 * t},3\n" for dose in (0, 1) for t in range(20)
)
SUMMARY = "t,cohort_id,n_at_risk,outcome,n_events\n" + "".join(
    f"{t},{dose},{900 - 3 * t},all,3\n" for dose in (0, 1) for t in range(20)
)


@pytest.mark.parametrize(
    ("text", "footer", "left_out"),
    [
        (CMR, "Total,,,,34860,120\n", {"total row": 1}),
        (CMR, ",Grand Total:,,,,120\n", {"total row": 1}),
        (CMR, "2021-24,Total,1940,0,,60\n2021-24,Total,1940,1,,60\n", {"total row": 2}),
        (CMR, "Celkem,,77600,20,34860,120\nSource: the registry\n", {"total row": 1, "note": 1}),
        (SUMMARY, "Total,,34860,,120\n", {"total row": 1}),
        (SUMMARY, "380,TOTAL,34860,,120\n", {"total row": 1}),
    ],
)
def test_a_footer_is_left_out_and_counted(tmp_path, text, footer, left_out):
    clean = read(save(tmp_path / "clean.csv", text), Settings())
    table = read(path := save(tmp_path / "footer.csv", text + footer), Settings())
    assert_same(table, clean)
    assert table.provenance.left_out == left_out
    assert any("row 42 looks like a sum over all weeks" in x for x in table.provenance.warnings)
    if "note" not in left_out:
        pl.read_csv(path).write_excel(book := tmp_path / "footer.xlsx")
        assert_same(read(book, Settings()), clean)


@pytest.mark.parametrize(
    ("text", "last"),
    [(CMR, "2021-24,,1940,1,840,3\n"), (CMR, "2021-2"), (SUMMARY, ",1,840,all,3\n")],
)
def test_a_row_that_merely_lacks_its_week_is_still_refused(tmp_path, text, last):
    assert "row 42" in refusal(save(tmp_path / "counts.csv", text + last))
