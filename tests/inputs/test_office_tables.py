"""Count tables as statistical offices write them: their names, causes and deaths."""

import numpy as np
import polars as pl
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.cohorts.bands import select
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_to_file

from .helpers import assert_same, refusal, save
from .test_causes import ENROLLED, cmr, summary, totals, weekly_rows

ROWS = weekly_rows()
OFFICE = cmr(ROWS).rename(
    {"ISOweekDied": "Týden", "YearOfBirth": "born", "Dose": "status", "Alive": "pop", "Dead": "n"}
)
ROLES = {"week": "tyden", "birth": "born", "group": "status", "alive": "pop", "dead": "n"}


def named(**roles):
    return ENROLLED.replace(columns=roles)


@pytest.mark.parametrize(
    "roles",
    [
        ROLES,
        {"ISOweekDied": "Týden", "YearOfBirth": "born", "Dose": "status"}
        | {"n_at_risk": "pop", "Dead": "n"},
    ],
)
def test_column_names_the_columns_of_a_weekly_table(tmp_path, roles):
    path = save(tmp_path / "office.csv", "Deaths by week\n\n" + OFFICE.write_csv(separator=";"))
    table = read(path, named(**roles))
    assert_same(table, read(cmr(ROWS), ENROLLED))
    assert totals(table)["covid"] == ROWS["covid"].sum()
    assert not table.provenance.warnings


def test_a_named_column_beats_the_usual_one():
    by_sex = read(cmr(ROWS), named(group="Sex")).enrollments[0]
    assert by_sex.levels == ("F", "M")
    assert by_sex.counts.deaths[:, 0].sum() == ROWS.filter(Sex="F")["dead"].sum()
    born = read(cmr(ROWS).rename({"YearOfBirth": "born"}), named(birth="born"))
    assert_same(born, read(cmr(ROWS), ENROLLED))


def test_column_names_the_columns_of_summaries_which_then_need_no_outcome():
    rows = ROWS.drop("heart", "cancer", "covid").rename({"t": "since"})
    roles = {"t": "since", "group": "level"}
    table = read(rows, named(**roles, alive="alive", dead="dead"))
    assert_same(table, read(summary(ROWS, {"all-cause": "dead"}), ENROLLED))
    rates = rows.with_columns(rate=pl.col("dead") / 1000).drop("alive", "dead")
    hazards = read(rates, named(**roles, hazard="rate")).enrollments[0].hazards
    assert hazards.ravel().tolist() == rates["rate"].to_list()


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"alive": None}, "--column alive=NAME. The roles are week, group, alive, dead"),
        ({"birth": None}, "--column birth=NAME"),
        ({"dead": "deaths"}, "no column 'deaths', which --column gives for dead"),
        ({"death": "Sex"}, "Count tables have week, t, group, alive, dead"),
        ({"birth": None, "age": "born"}, "groups of age with --by NAME"),
        ({"people": "Sex"}, "Count tables have week, t, group, alive, dead"),
        ({"t": "Sex"}, "'outcome summary' has t, group, alive"),
        ({"alive": "n", "dead": "pop"}, "(cumulative deaths) in 'pop', or person-years in 'n'"),
        (dict.fromkeys(ROLES), "--column ROLE=NAME: week, t, group, alive, dead"),
    ],
)
def test_errors_list_the_roles_and_use_the_tables_own_names(changes, expected):
    roles = {role: name for role, name in (ROLES | changes).items() if name}
    assert expected in refusal(OFFICE, enroll="2021-10", columns=roles).replace("`", "")


def test_the_settings_of_records_still_read_their_counts():
    for roles in ({"birth": "born", "death": "died", "dose": "given"}, {"birth": "born"}):
        table = read(cmr(ROWS), named(**roles))
        assert_same(table, read(cmr(ROWS), ENROLLED))
        assert "--column names columns of records" in table.provenance.warnings[0]


CODES = {"I21.0": "heart", "C00-C97": "cancer", "u071": "covid"}
GROUPS = {"circulatory": "I00-I99", "tumours": "C00-D48"}
WITH_CAUSES = {
    "columns": cmr(ROWS)
    .drop("Dead_COVID")
    .with_columns(
        ROWS[name].alias(prefix + code)
        for prefix, (code, name) in zip(
            ["Cause:", "cause: ", "CAUSE :"], CODES.items(), strict=True
        )
    ),
    "outcomes": summary(ROWS, {"all-cause": "dead", **CODES}),
    "some outcomes": summary(ROWS, {"all-cause": "dead", "I21": "heart", "C34": "cancer"}),
    "outcomes alone": summary(ROWS, CODES),
}


@pytest.mark.parametrize("shape", WITH_CAUSES)
def test_causes_are_grouped_and_a_group_is_an_outcome(tmp_path, shape):
    source, settings = WITH_CAUSES[shape], ENROLLED.replace(cause_groups=GROUPS)
    parts = {"circulatory": "heart", "other": "covid", "tumours": "cancer"}
    expected = {group: ROWS[name].sum() for group, name in parts.items()}
    assert totals(read(source, settings)) == expected
    aggregate_to_file(source, out := tmp_path / "counts.csv", "counts", settings)
    assert totals(read(out, settings)) == expected

    for each in (source, out):
        table = read(each, settings.replace(outcome="Circulatory"))
        counts = table.enrollments[0].counts
        sums = counts.at_risk.sum(), counts.deaths.sum(), counts.exits.sum()
        assert sums == (
            *ROWS.select("alive", "heart").sum().row(0),
            expected["other"] + expected["tumours"],
        )
        assert (table.provenance.outcome, counts.causes) == ("Circulatory", {})
        assert not table.provenance.warnings


def test_a_cause_is_an_outcome_without_groups():
    table = read(WITH_CAUSES["columns"], ENROLLED.replace(outcome="I210"))
    assert table.enrollments[0].counts.deaths.sum() == ROWS["heart"].sum()
    assert "no outcome 'I22'" in refusal(WITH_CAUSES["columns"], enroll="2021-10", outcome="I22")


def test_a_range_of_causes_is_not_split_and_a_faulty_cause_is_no_outcome():
    with pytest.raises(KcorError, match="cuts through the input's cause 'C00-C97'"):
        read(WITH_CAUSES["columns"], ENROLLED.replace(cause_groups={"mouth": "C00-C14"}))
    faulty = WITH_CAUSES["columns"].with_columns(pl.lit("<5").alias("Cause:I21.0"))
    assert "suppressed count" in refusal(faulty, enroll="2021-10", outcome="I21.0")


def with_totals(rows):
    sums = rows.group_by("YearOfBirth", "level", "t").agg(pl.exclude("Sex").sum())
    return pl.concat([rows, sums.with_columns(Sex=pl.lit("Total"))], how="diagonal")


def test_each_death_that_is_left_out_has_its_reason():
    rows = with_totals(weekly_rows((-1, 1930, 1940, 1950)))
    settings = Settings(
        enroll="2021-12", end="2021-19", birth_years="1930:1949", outcome="non-covid"
    )
    (account,) = read(cmr(rows), settings).enrollments[0].accounts.values()
    expected, t, birth = {}, pl.col("t"), pl.col("YearOfBirth")
    for reason, gone in {
        "unknown birth year": birth < 0,
        "outside the birth years": birth > 1949,
        "before enrollment": t < 2,
        "after the end of follow-up": t > 9,
        "total row": pl.col("Sex") == "Total",
    }.items():
        expected[reason], rows = rows.filter(gone)["dead"].sum(), rows.remove(gone)
    assert account.left_out == {**expected, "another outcome": rows["covid"].sum()}
    assert account.counted == (rows["dead"] - rows["covid"]).sum()
    assert list(account.unexpected) == ["unknown birth year"]


@pytest.mark.parametrize("seed", range(12))
def test_the_account_holds_every_death_in_the_table(seed):
    random = np.random.default_rng(seed)
    rows = weekly_rows((-1, 1930, 1940), seed)
    rows = with_totals(rows) if seed % 3 else rows
    options = [{"end": "6"}, {"where": "Sex!=M"}, {"birth_years": "1940:1949"}, {"by": "Sex"}]
    if seed % 2:
        source, dead = cmr(rows), "Dead"
        source = pl.concat(
            source.with_columns(EnrollmentDate=pl.lit(x)) for x in ("2021-10", "2021-13")
        )
        options += [{"outcome": "non-covid"}, {"enroll": "2021-13"}]
    else:
        source, dead = summary(rows, {"all-cause": "dead", "covid": "covid"}), "n_events"
        options += [{"outcome": "covid"}, {"time_unit": ["day", "month"][seed % 4 // 2]}]
    chosen = {key: x for each in options if random.random() < 0.5 for key, x in each.items()}
    if "where" in chosen and seed % 3:
        chosen["where"] = "Sex=F"
    footer = pl.DataFrame({"Sex": "Sum", dead: "1,234"})
    table = read(pl.concat([source.cast(pl.String), footer], how="diagonal"), Settings(**chosen))
    narrower = Settings(end="0", birth_years="1940:1949")
    for each in (*table.enrollments, *select(table, narrower).enrollments):
        account = each.accounts["deaths"]
        assert account.total == pytest.approx(source[dead].sum() + 1234)
        assert account.counted == pytest.approx(each.counts.deaths.sum())
        assert min(account.left_out.values()) > -1e-6
        assert account.unexpected.keys() <= {"unknown birth year"}
