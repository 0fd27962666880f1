"""KCOR_CMR tables."""

import numpy as np
import openpyxl
import polars as pl
import pytest

from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read

from .helpers import assert_same, counted, csv_text, refusal, save

TABLE = """\
ISOweekDied,YearOfBirth,Sex,Dose,Dead,Dead_COVID,Alive
2020-51,1940,F,0,9,0,99999
2020-52,1940,F,0,10,4,12000
2020-53,1940,F,0,20,0,11990
2021-01,1940,F,0,30,0,11970
2020-52,1940,M,0,1,0,500
2020-53,1940,M,0,2,0,499
2021-01,1940,M,0,3,0,497
2020-52,1945,M,2,1,0,2
2020-53,1945,M,2,1,0,1
2020-52,-1,M,3,0,0,7
2020-52,-2,M,0,11,0,12500
"""
ROWS = [line.split(",") for line in TABLE.splitlines()]
ENROLL = {"enroll": "2020-52"}


def read_text(tmp_path, content, **settings):
    return read(save(tmp_path / "counts.csv", content), Settings(**{**ENROLL, **settings}))


def test_a_small_table(tmp_path):
    table = read_text(tmp_path, TABLE)
    (enrollment,) = table.enrollments
    assert [stratum.label for stratum in enrollment.strata] == ["1940-1944", "1945-1949"]
    assert enrollment.levels == ("0", "2", "3")
    counts = enrollment.counts
    assert counts.at_risk[0, 0].tolist() == [12500, 12489, 12467]
    assert counts.deaths[0, 0].tolist() == [11, 22, 33]
    assert counts.at_risk[1, 1].tolist() == [2, 1, 0]
    assert (counts.deaths.sum(), counts.exits.sum()) == (68, 0)
    assert all(x.flags.c_contiguous and x.flags.writeable for x in counts.arrays.values())
    rows = table.provenance
    assert (rows.rows_read, rows.rows_used, rows.warnings) == (11, 8, ())
    assert rows.left_out == {"before enrollment": 1, "total row": 1, "unknown birth year": 1}


def test_settings_choose_strata_weeks_and_outcome(tmp_path):
    settings = {"by": "sex", "end": 0, "birth_years": "1940:1944", "outcome": "non-covid"}
    at_risk, deaths, exits = counted(read_text(tmp_path, TABLE, **settings).enrollments[0])
    women, men = ("1940-1944/F", "0", 0), ("1940-1944/M", "0", 0)
    assert (at_risk, deaths, exits) == ({women: 12000, men: 500}, {women: 6, men: 1}, {women: 4})


@pytest.mark.parametrize(
    "write",
    [
        "{:,}".format,
        "{:.1f}".format,
        "{:.3f}".format,
        "{:,.2f}".format,
        "{:.4E}".format,
        lambda x: f"{x:,}".replace(",", "."),
        lambda x: f"{x:,}".replace(",", "\xa0"),
        lambda x: f"{x:,}".replace(",", "'"),
        lambda x: f"{x:.1f}".replace(".", ","),
        lambda x: f"{x:_.1f}".replace(".", ",").replace("_", "."),
    ],
)
def test_numbers_as_people_write_them(tmp_path, write):
    rows = [[x[0], write(int(x[1])), x[2], *(write(int(y)) for y in x[3:])] for x in ROWS[1:]]
    table = read_text(tmp_path, csv_text([ROWS[0], *rows], delimiter=";"))
    assert_same(table, read_text(tmp_path, TABLE))


def test_an_unclear_decimal_mark_needs_the_option(tmp_path):
    path = save(tmp_path / "counts.csv", TABLE.replace("11970", "11.970"))
    message = refusal(path, **ENROLL)
    assert "row 5, column 'Alive': '11.970'" in message
    assert "--decimal" in message
    assert_same(read(path, Settings(decimal="comma", **ENROLL)), read_text(tmp_path, TABLE))


def test_further_columns_are_summed_over_and_an_index_is_ignored(tmp_path):
    header = ["n", *ROWS[0][:2], "Region", *ROWS[0][3:]]
    rows = [header, *([number, *row] for number, row in enumerate(ROWS[1:]))]
    assert_same(read_text(tmp_path, rows), read_text(tmp_path, TABLE))
    repeated = save(tmp_path / "counts.csv", [*rows, [99, *ROWS[3]]])
    assert "row 13 repeats" in refusal(repeated, **ENROLL)


def test_a_risk_set_that_grows_passes_with_a_warning(tmp_path):
    table = read_text(tmp_path, TABLE.replace("11970", "11975"))
    assert table.enrollments[0].counts.at_risk[0, 0, 2] == 12472
    (warning,) = table.provenance.warnings
    assert "level 0 has 12472 people in week 2021-01, where 12467" in warning


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (",Alive", ",Alvie", "no column 'Alive'"),
        ("YearOfBirth", "Born", "no column 'YearOfBirth'"),
        (",20,", ",20000,", "running totals (cumulative deaths) in 'Dead', or person-years"),
        (",20,", ",-20,", "row 4, column 'Dead': the count is -20"),
        (",20,", ",twenty,", "row 4, column 'Dead': 'twenty' is not a number"),
        *(
            (",20,", f",{x},", f"'{x}' is a suppressed count")
            for x in ("<5", "≤ 9", "1-4", "*", "[c]")
        ),
        (",20,", ",,", "row 4, column 'Dead': the count is missing"),
        (",20,", ",NaN,", "row 4, column 'Dead': the count is missing"),
        (",11990", ",inf", "row 4, column 'Alive': the count is inf"),
        (",20,", ",20000,", "row 4: more deaths (20000) than people (11990)"),
        ("2021-01,1940,F", "2021-53,1940,F", "row 5, column 'ISOweekDied': '2021-53'"),
        ("2021-01,1940,F", ",1940,F", "row 5, column 'ISOweekDied': the empty cell"),
        ("F,0,20", "F,,20", "row 4, column 'Dose'"),
        ("2020-53,1940,F,0,20,0,11990\n", "", "row 3: this cohort has no row for week 2020-53"),
        ("2021-01,1940,M,0,3,0,497\n", "", "row 7: this cohort has no row for week 2021-01"),
        ("2020-53,1940,F", "2020-53,,F", "among the rows left out as unknown birth year (2)"),
        ("2020-52,1940,M,0,1,0,500\n", "", "no row for week 2020-52"),
        ("2020-53,1940,M", "2020-52,1940,M", "row 7 repeats the cohort and week of"),
        ("2021-01,1940,F", "2190-01,1940,F", "the limit is"),
        (TABLE[TABLE.index("\n") :], "", "no rows"),
    ],
)
def test_bad_tables(tmp_path, old, new, expected):
    message = refusal(save(tmp_path / "counts.csv", TABLE.replace(old, new)), **ENROLL)
    assert "counts.csv" in message
    assert expected in message
    assert "delete" not in message.lower()


def test_the_enrollment_must_be_known_and_followed(tmp_path):
    path = save(tmp_path / "counts.csv", TABLE)
    assert "Give one --enroll" in refusal(path)
    assert "Give one --enroll" in refusal(path, preset="czech")
    assert "before enrollment" in refusal(path, enroll="2022-01")
    assert "--end is 2020-50" in refusal(path, end="2020-50", **ENROLL)


def test_sheet_names_give_the_enrollments(tmp_path):
    book = openpyxl.Workbook()
    for title in ("2020_53", "2020_52", "2020_52_summary", "2020_52_MFG_D2"):
        sheet = book.create_sheet(title)
        for row in ROWS:
            sheet.append([int(cell) if cell.lstrip("-").isdecimal() else cell for cell in row])
    book.save(path := tmp_path / "counts.xlsx")
    assert [each.label for each in read(path).enrollments] == ["2020-52", "2020-53"]
    table = read(path, Settings(enroll=["2020-52", "2021-24"]))
    assert_same(table, read_text(tmp_path, TABLE))
    assert "2021-24 is left out" in table.provenance.warnings[0]
    assert table.provenance.left_out["other enrollment"] == 11
    assert "the input has 2020-52, 2020-53" in refusal(path, enroll="2021-24")


def warnings_for(weekly_risks, people=100_000, seed=0):
    random, rows = np.random.default_rng(seed), []
    for t, risk in enumerate(weekly_risks):
        rows.append((t, "0", people, "death", deaths := random.binomial(people, risk)))
        people -= deaths
    schema = ["t", "cohort_id", "n_at_risk", "outcome", "n_events"]
    return read(pl.DataFrame(rows, schema, orient="row")).provenance.warnings


def test_late_reporting_gets_a_warning_and_ordinary_weeks_do_not():
    calm = [0.002] * 80
    (warning,) = warnings_for([*calm, 0.001, 0.0006, 0.0001])
    assert "collapse from week 80" in warning
    assert "--end 79" in warning
    assert "collapse from week 80" in warnings_for([*calm, *[0] * 500])[0]
    assert not warnings_for([*calm, *[0.006] * 20, *calm[:4]])
    assert not any(warnings_for(calm, people, seed) for seed in range(5) for people in (900, 9000))
    assert "Nobody dies" in warnings_for([0] * 20)[0]


def test_the_national_table(reference_dir):
    path = reference_dir / "data/czech_cohorts_2021_24.csv.gz"
    table = read(path, Settings(preset="czech-reference", enroll="2021-24"))
    rows = pl.read_csv(path).filter(pl.col("YearOfBirth") > 0, pl.col("ISOweekDied") >= "2021-24")
    sums = rows.group_by("YearOfBirth", "Dose", "ISOweekDied").agg(pl.sum("Dead", "Alive"))
    sums = sums.sort(pl.nth(0, 1, 2))
    counts = table.enrollments[0].counts
    assert counts.deaths.ravel().tolist() == sums["Dead"].to_list()
    assert counts.at_risk.ravel().tolist() == sums["Alive"].to_list()
    brands, collapse = table.provenance.warnings
    assert "'brands' is for records" in brands
    assert "Deaths collapse" in collapse
    assert not read(path, Settings(preset="czech", enroll="2021-24")).provenance.warnings


def test_the_japanese_workbook_counts_no_total_twice(reference_dir):
    path = reference_dir / "data/japan_cohorts.xlsx"
    table = read(path)
    labels = [each.label for each in table.enrollments]
    assert labels == ["2021-44", "2022-17", "2022-44", "2023-05", "2023-31"]
    assert table.enrollments[0].strata[0].label == "1925-1934"
    rows = pl.read_excel(path, sheet_name="2022_17")
    known = rows.filter(pl.col("YearOfBirth") > 0, pl.col("ISOweekDied") >= "2022-17")
    assert table.enrollments[1].counts.deaths.sum() == known["Dead"].sum()
