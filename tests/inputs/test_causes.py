"""Causes of death and the people who are left out, in count tables and through `aggregate`."""

import numpy as np
import polars as pl
import pytest

from kcor_fast import Settings
from kcor_fast.cohorts.bands import select
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_to_file, aggregate_with_min_count

from .helpers import assert_same, refusal

WEEKS = 12
ENROLLED = Settings(enroll="2021-10")


def weekly_rows(births=(1930, 1940), seed=0):
    random = np.random.default_rng(seed)
    rows = []
    for birth in births:
        for sex in "FM":
            for level in (0, 1):
                alive = 5000 + 1000 * level + (sex == "M") * 300
                for t in range(WEEKS):
                    heart, cancer, covid = random.poisson([9, 14, 5]).tolist()
                    dead = heart + cancer + covid
                    rows.append((birth, sex, level, t, alive, dead, heart, cancer, covid))
                    alive -= dead
    names = ["YearOfBirth", "Sex", "level", "t", "alive", "dead", "heart", "cancer", "covid"]
    return pl.DataFrame(rows, names, orient="row")


def cmr(rows):
    week = pl.format("2021-{}", pl.col("t") + 10)
    return rows.select(
        "YearOfBirth", "Sex", ISOweekDied=week, Dose="level", Alive="alive", Dead="dead",
        Dead_COVID="covid",
    )  # fmt: skip


def summary(rows, outcomes):
    return pl.concat(
        rows.select(
            "YearOfBirth", "Sex", "t", cohort_id="level", outcome=pl.lit(name),
            n_at_risk="alive", n_events=events,
        )
        for name, events in outcomes.items()
    )  # fmt: skip


def causes_of(table):
    return table.enrollments[0].counts.causes


def totals(table):
    return {cause: pytest.approx(deaths.sum()) for cause, deaths in causes_of(table).items()}


def test_dead_covid_splits_the_deaths_of_each_cohort_and_week():
    rows = weekly_rows()
    table = read(cmr(rows), ENROLLED)
    covid = rows["covid"].to_numpy().reshape(2, 2, 2, WEEKS).sum(axis=1)
    assert list(causes_of(table)) == ["covid", "non-covid"]
    np.testing.assert_array_equal(causes_of(table)["covid"], covid)
    deaths = table.enrollments[0].counts.deaths
    np.testing.assert_array_equal(causes_of(table)["non-covid"], deaths - covid)
    cut = select(table, ENROLLED.replace(band=50, end="5"))
    np.testing.assert_array_equal(causes_of(cut)["covid"][0], covid[..., :6].sum(axis=0))
    assert not causes_of(read(cmr(rows), ENROLLED.replace(outcome="non-covid")))


@pytest.mark.parametrize("cell", ["<5", "999", "-1", None])
def test_a_faulty_cause_column_is_not_used_and_stops_nothing(cell):
    rows = cmr(weekly_rows()).with_columns(pl.col("Dead_COVID").cast(pl.String))
    rows[3, "Dead_COVID"] = cell
    table = read(rows, ENROLLED)
    assert not causes_of(table)
    assert any("causes of death are not used" in note for note in table.provenance.notes)


def test_repeated_rows_sum_their_causes():
    rows = cmr(weekly_rows())
    table = read(rows.drop("Sex"), ENROLLED.replace(sum_repeats=True))
    assert totals(table)["covid"] == rows["Dead_COVID"].sum()


@pytest.mark.parametrize(
    ("outcomes", "expected"),
    [
        ({"COVID-19 death": "covid"}, {"covid": "covid", "non-covid": "heart+cancer"}),
        ({"a": "heart", "b": "cancer", "c": "covid"}, {"a": "heart", "b": "cancer", "c": "covid"}),
        (
            {"cardiac death": "heart", "myocarditis": "covid"},
            {"cardiac death": "heart", "other": "cancer+covid"},
        ),
        ({"myocarditis": "covid", "non-fatal stroke": "heart"}, {}),
        ({"covid": pl.col("dead") + 1}, {}),
    ],
)
def test_only_fatal_outcomes_of_a_summary_are_causes(outcomes, expected):
    rows = weekly_rows()
    table = read(summary(rows, {"all-cause": "dead", **outcomes}))
    sums = {
        cause: sum(rows[x].sum() for x in parts.split("+")) for cause, parts in expected.items()
    }
    assert totals(table) == sums


def test_causes_are_spread_over_weeks_with_the_deaths():
    rows = weekly_rows()
    table = read(summary(rows, {"all": "dead", "covid": "covid"}), Settings(time_unit="month"))
    counts = table.enrollments[0].counts
    np.testing.assert_allclose(sum(counts.causes.values()), counts.deaths)
    first_month = rows["covid"][0] / rows["dead"][0]
    np.testing.assert_allclose((counts.causes["covid"] / counts.deaths)[0, 0, :4], first_month)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("layout", ["counts", "outcomes"])
@pytest.mark.parametrize("outcomes", [{"covid": "covid"}, {"=Heart, death": "heart"}])
def test_causes_survive_aggregation(tmp_path, suffix, layout, outcomes):
    source = summary(weekly_rows(), {"all-cause": "dead", **outcomes})
    settings = ENROLLED.replace(by=("Sex",))
    written = aggregate_to_file(source, out := tmp_path / f"t.{suffix}", layout, settings)
    again = read(out, settings)
    assert len(causes_of(written)) == 2
    assert list(causes_of(again)) == list(causes_of(written))
    for cause, deaths in causes_of(written).items():
        np.testing.assert_array_equal(causes_of(again)[cause], deaths)


def test_min_count_writes_no_causes(tmp_path):
    masked = aggregate_with_min_count(cmr(weekly_rows()), tmp_path / "t.csv", 10, ENROLLED)
    assert causes_of(masked.exact)
    assert not causes_of(masked.merged)
    assert "covid" not in (tmp_path / "t.csv").read_text().lower()


@pytest.mark.parametrize("name", ["Sex", "Region"])
def test_people_left_out_are_counted_once_by_level(name):
    rows = weekly_rows((-1, 1930, 1940, 1950))
    sums = rows.group_by("YearOfBirth", "level", "t").agg(pl.exclude("Sex").sum())
    rows = pl.concat([rows, sums.with_columns(Sex=pl.lit("Total"))], how="diagonal")
    settings = ENROLLED.replace(birth_years=(1930, 1949))
    expected = {
        (reason, level): people
        for reason in ("unknown birth year", "outside the birth years")
        for level, people in (("0", 10_300), ("1", 12_300))
    }
    counts = cmr(rows).rename({"Sex": name})
    assert read(counts, settings).enrollments[0].left_out == expected
    assert select(read(counts, ENROLLED), settings).enrollments[0].left_out == expected
    outcomes = summary(rows, {"all-cause": "dead", "covid": "covid"})
    assert read(outcomes, settings).enrollments[0].left_out == expected


def test_outcomes_that_empty_the_risk_sets_are_summed_to_all_deaths():
    rows, parts = weekly_rows(), {"heart": "heart", "cancer": "cancer", "covid": "covid"}
    table = read(summary(rows, parts), Settings(causes=True))
    assert_same(table, read(summary(rows, {"all-cause": "dead"})))
    assert totals(table) == {name: rows[name].sum() for name in parts}
    assert not table.provenance.left_out
    assert "--causes" in refusal(summary(rows, parts))
    del parts["cancer"]
    assert "not the causes of all deaths" in refusal(summary(rows, parts), causes=True)


def test_the_outcome_covid_points_to_causes():
    rows = weekly_rows()
    assert "--causes" in refusal(cmr(rows), enroll="2021-10", outcome="COVID")
    table = read(summary(rows, {"all": "dead", "covid": "covid"}), Settings(outcome="covid"))
    assert any("--causes" in note for note in table.provenance.notes)
