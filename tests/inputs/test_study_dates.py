"""Days written as one number with the year last, and the first and last day of a study."""

from datetime import date, timedelta

import polars as pl
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.inputs.dispatch import read

from .helpers import ENROLL, as_day, assert_same, krf_rows, refusal, some_people
from .test_cells import days


@pytest.mark.parametrize(("order", "form"), [("dmy", "%d%m%Y"), ("mdy", "%m%d%Y")])
@pytest.mark.parametrize("kind", [str, int, float])
def test_every_day_is_read_with_its_year_last(order, form, kind):
    every = [date(year, 1, 1) + timedelta(n) for year in (1999, 2000, 2020) for n in range(365)]
    cells = [kind(day.strftime(form)) for day in [*every[:730], date(9999, 12, 31)]]
    assert days(cells, date_order=order)[0] == [*every[:730], None]
    assert days([kind(f"{day:%Y%m%d}") for day in every[730:]], date_order=order)[0] == every[730:]


def test_births_and_placeholders_with_the_year_last():
    header, *cells = krf_rows(some_people(), lambda week: f"{as_day(week):%d%m%Y}")
    people = pl.DataFrame(cells, header, orient="row").with_columns(
        pl.col("DeathDate").replace("", "01011900"), YearOfBirth="0307" + pl.col("YearOfBirth")
    )
    header, *cells = krf_rows(some_people(), as_day)
    clean = read(pl.DataFrame(cells, header, orient="row"), Settings(enroll=ENROLL))
    assert_same(
        read(people, Settings(enroll=ENROLL, date_order="dmy", missing="1900-01-01")), clean
    )
    with pytest.raises(KcorError, match="may be ddmmyyyy or mmddyyyy"):
        days(["03072022"])


END = date(2025, 12, 31)
DEATHS = [END - timedelta(20 * n) for n in range(85)]


def study(end, deaths=DEATHS):
    died = [*deaths, *[None] * 2000]
    dosed = [date(2020, 9, 2) + timedelta(n % 250) if n % 4 else None for n in range(len(died))]
    rows = pl.DataFrame({"died": died, "dosed": dosed})
    return rows.with_columns(dead=pl.col("died").is_not_null(), last=pl.col("died").fill_null(end))


@pytest.mark.parametrize("roles", [{"event": "dead"}, {"death": "died"}])
def test_a_study_may_end_on_31_december_if_deaths_lead_up_to_it(roles):
    settings = {"enroll": "2021-20", "columns": {"dose1": "dosed", "exit": "last", **roles}}
    counts = read(study(END), Settings(**settings)).enrollments[0].counts
    assert (counts.deaths.sum(), counts.at_risk[..., -1].sum()) == (85, 2001)
    assert "'2029-12-31' fills" in refusal(study(date(2029, 12, 31)), **settings)


def test_the_end_of_the_study_is_no_date_of_death_for_the_living():
    message = refusal(study(END), enroll="2021-20", columns={"dose1": "dosed", "death": "last"})
    assert "'2025-12-31' fills" in message
