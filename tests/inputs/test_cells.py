"""What dates and births mean: their spellings, placeholders, and months that look like weeks."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.inputs.cells.births import UNKNOWN_BIRTH, BirthColumn
from kcor_fast.inputs.cells.columns import Codebook, Column
from kcor_fast.inputs.cells.dates import DateColumn
from kcor_fast.inputs.checks.dates import check_dates
from kcor_fast.inputs.files.source_table import RowBlock, SourceTable
from kcor_kernels.records.people import NEVER_DAY

DAY = date(2021, 6, 14)
REAL = [str(DAY + timedelta(3 * i)) for i in range(200)]


class Sheet(SourceTable):
    def pieces(self, request, advance):
        raise NotImplementedError


def block(cells):
    frame = pl.DataFrame({"0": cells})
    return RowBlock(Sheet("x.csv", ["when"]), frame, np.arange(len(frame)) + 2)


def days(*columns, **settings):
    """The first column's dates, and the warnings about all."""
    readers = [DateColumn(0, Settings(**settings), days=True) for _ in columns]
    first, *_ = [each.read(block(x)).tolist() for each, x in zip(readers, columns, strict=True)]
    found = [None if x == NEVER_DAY else date(1900, 1, 1) + timedelta(x) for x in first]
    return found, check_dates(readers)


def births(cells, **settings):
    column = BirthColumn(0, Settings(**settings), codebook := Codebook())
    bands = [codebook.values[code] for code in column.read(block(cells))]
    return [None if band == UNKNOWN_BIRTH else band[0] for band in bands], column.check()


def refused(read, *columns, **settings):
    with pytest.raises(KcorError) as caught:
        read(*columns, **settings)
    assert "x.csv" in str(caught.value)
    assert "delete" not in str(caught.value).lower()
    return str(caught.value)


@pytest.mark.parametrize(
    "dtype", [pl.String, pl.Int32, pl.UInt64, pl.Float64, pl.Categorical, pl.Date]
)
@pytest.mark.parametrize("largest", [40, 30_000, 2_000_000])
def test_looking_up_equals_parsing_each_cell(dtype, largest):
    def parse(text):
        if dtype == pl.Date and text:
            return (date.fromisoformat(text) - date(1970, 1, 1)).days
        return int(float(text or -1))

    random, column = np.random.default_rng(0), Column(0, parse, np.int32)
    for top, gaps in ((9, 0.5), (largest, 0), (largest, 0.9), (9, 1)):
        numbers = np.where(random.random(6000) < gaps, -1, random.integers(0, top, 6000))
        cells = pl.Series(numbers).replace(-1, None)
        cells = cells.cast(pl.String if dtype == pl.Categorical else pl.Int64).cast(dtype)
        assert column.read(block(cells)).tolist() == numbers.tolist()


@pytest.mark.parametrize(
    ("cell", "settings"),
    [
        ("14JUN2021:13:05:00.000", {}),
        ("14JUN21:00:00", {}),
        ("14-Jun-21", {}),
        ("14.6.21", {}),
        ("2021年6月14日 10:00", {}),
        ("2021. 06. 14.", {}),
        (202124, {"date_order": "year-week"}),
        ("06/14/21", {}),
        ("2021-06-14 10:00:00.9999", {}),
        ("2021-06-14/2021-06-20", {}),
        ("22445", {"date_origin": "1960-01-01"}),
        (18792.75, {"date_origin": "1970-01-01"}),
        (-3, {"date_origin": "2021-06-17"}),
        (20210614, {"date_origin": "1960-01-01"}),
    ],
)
def test_spellings_of_a_day(cell, settings):
    assert days([cell], **settings) == ([DAY], [])


NO_DATES = [
    *(".a", ".Z", "9999", "9999-12-31", "9999-99-99", "31DEC9999:23:59:59", "01/02/9999"),
    *("9999-52", "99991231", 99999999, 2958465, date(9999, 12, 31)),
]


@pytest.mark.parametrize("cell", NO_DATES)
def test_what_stands_for_none(cell):
    assert days([cell]) == ([None], [])
    assert births([cell]) == ([None], [])


@pytest.mark.parametrize(
    ("cell", "missing"),
    [
        *((x, "1900-01-01") for x in ("1900-01-01 00:00:00", "01JAN1900", "1.1.1900", "01/01/00")),
        *((x, "1899-12-30") for x in ("30.12.1899", "0")),
        *((x, "1.1.1970") for x in ("19700101", "1970-01-01")),
        ("01JAN60", "1960-01-01"),
        ("1970-01", "1970-01"),
        ("2099-12-31", "31/12/2099"),
        ("1999-09-09", "1999-09-09"),
        ("0000-00-00", "0000-00-00"),
        ("-99.0", "-99"),
    ],
)
def test_a_pile_is_refused_until_it_is_declared(cell, missing):
    cells = [*[cell] * 30, *REAL]
    message = refused(days, cells)
    assert "--missing" in message
    assert cell in message
    found, warnings = days(cells, missing=missing)
    assert (found[29:31], warnings) == ([None, DAY], [])


def test_a_pile_is_found_late_in_a_large_file_and_beside_other_columns():
    assert "fills 99 cells" in refused(days, pl.Series([*REAL * 600, *["2000-01-01"] * 99]))
    assert "--missing 1970-01-01" in refused(days, ["1970-01-01"] * 900, REAL)
    assert "--missing 0" in refused(days, [0, *range(22300, 22400)], date_origin="1960-01-01")
    assert "--missing 1900" in refused(days, ["1900-01-01", "1900-01-02"] * 50 + REAL)


def test_the_t_of_october_starts_no_time_of_day():
    real = [date(2020 + i % 3, 10, 1 + i % 31) for i in range(6000)]
    cells = [f"{day:%d}OCT{day:%y}:09:{i // 60 % 60:02}:{i % 60:02}" for i, day in enumerate(real)]
    assert days(cells)[0] == real


def test_six_digits_are_a_week_only_if_that_is_said():
    assert "--date-order year-week" in refused(days, ["202106"])


def test_real_days_are_no_placeholders():
    typos = [f"{year}-05-05" for year in range(1920, 1990)]
    assert not days(pl.Series([*REAL * 600, *typos]))[1]
    assert not days(["2021-03-01"] * 5000, REAL)[1]
    assert not days(["2021-01-01"] * 5000 + ["2021-01-09"] + REAL, ["1921-05-05"])[1]
    assert not days([str(date(1965, 1, 1) + timedelta(i)) for i in range(3000)] * 3)[1]
    (warning,) = days(["2021-01-01"] * 99 + REAL)[1]
    assert "--missing 2021-01-01" in warning


def test_months_are_not_taken_for_weeks():
    months = [f"{year}-{month:02}" for year in (2021, 2022) for month in range(1, 13)]
    weeks = ["2021-30", "2022-03"]
    assert "holds months" in refused(days, months)
    assert "holds months" in refused(days, months, weeks)
    assert "holds months" in refused(days, months[11:13])
    assert "is a month" in refused(days, ["2021m6"])
    assert days(months, date_order="year-week")[0][5] == date(2021, 2, 8)
    assert "read as weeks" in days(months[:12])[1][0]
    assert not days(months[11:13], weeks)[1]
    assert not days([month.replace("-", "-W") for month in months])[1]
    assert "day 15 of its month" in days([f"{month}-15" for month in months])[1][0]


def test_refusals_name_the_remedy():
    assert "--date-origin" in refused(days, [22445])
    assert "not a week or a date" in refused(days, ["22,445"], date_origin="1960-01-01")
    assert "--column event=" in refused(days, ["yes"])
    assert "row 3" in refused(days, pl.Series([18000, 2**31 - 1]).cast(pl.Date))
    assert "start with a year" in refused(days, [x[2:] for x in REAL], date_order="dmy")


@pytest.mark.parametrize(
    ("cell", "settings"),
    [
        *((x, {}) for x in ("1944-10", "10/1944", "Oct 1944", 194410, "1944-W40", "1944.0")),
        ("1,944", {"date_origin": "1960-01-01", "missing": "1900-01-01"}),
        *((x, {"birth_years": "1920:2009"}) for x in ("44", "10/31/44", "31OCT44")),
        *((x, {"date_origin": "1960-01-01"}) for x in (-5541, 1944, "1944-10-31")),
    ],
)
def test_spellings_of_a_birth(cell, settings):
    assert births([cell], **settings) == ([1944], [])


def test_a_births_century_and_origin_are_settled_or_asked_for():
    assert births(["05", "15", "99"], birth_years="1920:2009")[0] == [2005, 2015, 1999]
    for settings in ({}, {"preset": "czech"}, {"birth_years": "1900:2020"}):
        assert "--birth-years" in refused(births, ["10/31/44"], **settings)
    counted = births([-5541, -1, 1944], date_origin="1960-01-01")[0]
    assert counted == [1944, 1959, 1965]
    assert "--date-origin" in refused(births, list(range(-5000, -4000, 100)))


def test_placeholders_among_births():
    real = [f"{year}-06-14" for year in range(1930, 1980)]
    for cell in ("1900-01-01", "30.12.1899", "1900"):
        assert f"--missing {cell}" in refused(births, [cell] * 9 + real)
        found, warnings = births([cell] * 9 + real, missing=cell)
        assert (found[8:10], warnings) == ([None, 1930], [])
    assert births(["1970-01-01"] * 5 + real) == ([1970] * 5 + list(range(1930, 1980)), [])
    assert not births([year for year in range(1900, 1980, 10) for _ in range(9)])[1]
    assert "far more" in births(["1970-01-01"] * 99 + real)[1][0]
    assert "also covers" in births(["1970-01-01", *real], missing="1970-01-01")[1][0]
