"""Outcome and hazard summaries."""

import numpy as np
import pytest

from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read

from .helpers import refusal, save

OUTCOMES = "t,cohort_id,n_at_risk,outcome,n_events,n_admin_censored\n"
HAZARDS = "t,cohort_id,outcome,hazard\n"


@pytest.fixture
def read_text(tmp_path):
    return lambda text, **settings: read(save(tmp_path / "s.csv", text), Settings(**settings))


def test_a_merged_interval_has_a_constant_hazard(read_text):
    table = read_text(OUTCOMES + "0,a,1000,death,100,\n1,a,900,death,171,29\n3,a,700,death,7,0\n")
    (enrollment,) = table.enrollments
    assert enrollment.week is None
    np.testing.assert_allclose(enrollment.counts.at_risk[0, 0], [1000, 900, 810, 700])
    np.testing.assert_allclose(enrollment.counts.deaths[0, 0], [100, 90, 81, 7])
    assert enrollment.counts.exits[0, 0].tolist() == [0, 0, 29, 0]
    (warning,) = table.provenance.warnings
    assert "more than one week: 1, such as" in warning


def test_equal_intervals_tell_the_length_of_the_last(read_text):
    text = OUTCOMES + "0,a,10000,death,1900,0\n2,a,8100,death,1539,0\n"
    deaths = read_text(text).enrollments[0].counts.deaths[0, 0]
    np.testing.assert_allclose(deaths, [1000, 900, 810, 729])
    (cut,) = read_text(text, enroll="2020-53", end="2020-53").enrollments
    assert cut.label == "2020-53"
    np.testing.assert_allclose(cut.counts.deaths[0, 0], [1000])


def test_the_rows_of_an_emptied_cohort_may_stop(read_text):
    rows = "0,a,9,death,1,0\n1,a,8,death,1,0\n2,a,7,death,1,0\n0,b,2,death,1,1\n"
    table = read_text(OUTCOMES + rows)
    assert table.enrollments[0].counts.at_risk[0, 1].tolist() == [2, 0, 0]
    assert not table.provenance.warnings


@pytest.mark.parametrize(
    ("other", "events"), [("covid", (3, 1)), ("All cause", (8, 3))], ids=["disjoint", "wider"]
)
def test_other_outcomes_leave_the_risk_set(read_text, other, events):
    rows = [(0, 100, "cancer", 5), (1, 92, "cancer", 2), (0, 100, other, events[0])]
    rows.append((1, 92, other, events[1]))
    text = OUTCOMES + "".join("{},a,{},{},{},0\n".format(*row) for row in rows)
    table = read_text(text, outcome="Cancer")
    counts = table.enrollments[0].counts
    assert (counts.deaths[0, 0].tolist(), counts.exits[0, 0].tolist()) == ([5, 2], [3, 1])
    assert (table.provenance.left_out, table.provenance.warnings) == ({"other outcome": 2}, ())


def test_all_deaths_are_the_default_outcome(read_text):
    text = OUTCOMES + "0,a,100,covid,3,0\n0,a,100,all_cause,8,0\n"
    assert read_text(text).enrollments[0].counts.deaths.sum() == 8


def test_other_columns_are_stratifiers_unless_some_are_named(read_text):
    text = ",sex,age,t,cohort_id,n_at_risk,outcome,n_events,n_switched\n" + "".join(
        f"{i},{sex},{age},0,none,10,death,{i},{i}\n"
        for i, (sex, age) in enumerate([("F", 100), ("F", 90), ("M", 100), ("M", 90)])
    )
    (enrollment,) = read_text(text).enrollments
    assert [x.label for x in enrollment.strata] == ["F/90", "F/100", "M/90", "M/100"]
    assert enrollment.levels == ("none",)
    (by_age,) = read_text(text, by="age").enrollments
    assert by_age.counts.deaths.ravel().tolist() == [4, 2]


def test_hazards_hold_until_the_next_row_and_are_otherwise_missing(read_text):
    rows = "1;a;d;0,001\n2;a;d;1,5E-3\n4;a;d;0,003\n0;b;d;0,1\n1;b;d;NA\n2;b;d;0\n"
    (enrollment,) = read_text(HAZARDS.replace(",", ";") + rows).enrollments
    assert enrollment.counts is None
    expected = [[np.nan, 0.001, 0.0015, 0.0015, 0.003], [0.1, np.nan, 0, np.nan, np.nan]]
    np.testing.assert_array_equal(enrollment.hazards, [expected])


def test_a_gap_in_the_hazards_gets_a_warning_but_an_early_end_does_not(read_text):
    rows = "0,a,d,0.1\n1,a,d,0.1\n2,a,d,0.1\n0,b,d,0.1\n1,b,d,\n2,b,d,{}\n"
    (warning,) = read_text(HAZARDS + rows.format(0.2)).provenance.warnings
    assert "gaps in 1 of the cohorts" in warning and "level b has none in week 1" in warning
    assert not read_text(HAZARDS + rows.format("")).provenance.warnings


def test_a_cohort_absent_from_a_stratum_has_no_hazards(read_text):
    text = "sex," + HAZARDS + "F,0,a,d,0.1\nF,0,b,d,0.2\nM,0,a,d,0.3\n"
    hazards = read_text(text).enrollments[0].hazards
    np.testing.assert_array_equal(hazards[..., 0], [[0.1, 0.2], [0.3, np.nan]])


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        (OUTCOMES + "0,a,9,x,1,0\n0,a,9,y,1,0\n", {}, "outcomes x, y. Choose one with --outcome"),
        (OUTCOMES + "0,a,9,death,1,0\n", {"outcome": "daeth"}, "Did you mean 'death'"),
        (OUTCOMES + "0,a,9,x,1,0\n0,b,9,y,1,0\n", {"outcome": "x"}, "row 3: this cohort has no"),
        (OUTCOMES + "1,a,9,x,1,0\n", {}, "no row for t = 0"),
        (OUTCOMES + "0,a,9,deth,1,0\n1,a,8,death,1,0\n", {}, "left out as other outcome (1)"),
        (OUTCOMES + "0,a,9,x,1,0\n0,a,9,x,1,0\n", {}, "row 3 repeats"),
        (OUTCOMES + "0,a,9,x,5,5\n", {}, "more deaths and exits (10) than people (9)"),
        (OUTCOMES + "0,a,9,x,<5,0\n", {}, "column 'n_events': '<5' is a suppressed count"),
        (OUTCOMES + "0.5,a,9,x,1,0\n", {}, "column 't': '0.5'"),
        (OUTCOMES + "999999999,a,9,x,1,0\n", {}, "column 't'"),
        (OUTCOMES + "0,a,9,x,1,0\n", {"end": "2021-24"}, "Add --enroll"),
        (OUTCOMES.replace("n_events", "events"), {}, "no column 'n_events'"),
        (OUTCOMES + "0,a,9,x,5,0\n1,a,9,x,5,0\n", {"first_events": True}, "not first events"),
        (OUTCOMES + "0,a,9,x,1,0\n", {"time_unit": "day"}, "less than a week"),
        (HAZARDS + "0,a,x,0.1\n0,a,x,0.1\n", {"sum_repeats": True}, "cannot be summed"),
        (HAZARDS + "0,a,x,-0.1\n", {}, "row 2: the hazard is -0.1"),
        (HAZARDS + "0,a,x,1.234\n", {}, "--decimal"),
        (HAZARDS, {}, "no rows"),
    ],
)
def test_bad_summaries(tmp_path, text, settings, expected):
    message = refusal(save(tmp_path / "s.csv", text), **settings)
    assert "s.csv" in message
    assert expected in message


def constant_risk(steps, days, weekly_risk=0.01, people=1e6):
    """Exact counts for steps of so many days."""
    alive = (people * (1 - weekly_risk) ** (np.arange(steps + 1) * days / 7)).tolist()
    return OUTCOMES + "".join(
        f"{t},a,{alive[t]!r},death,{alive[t] - alive[t + 1]!r},0\n" for t in range(steps)
    )


@pytest.mark.parametrize(
    ("unit", "days", "steps", "weeks"), [("day", 1, 72, 10), ("month", 365.25 / 12, 12, 52)]
)
def test_any_unit_gives_the_weekly_risk(read_text, unit, days, steps, weeks):
    table = read_text(constant_risk(steps, days), time_unit=unit)
    counts = table.enrollments[0].counts
    np.testing.assert_allclose(counts.at_risk[0, 0], 1e6 * 0.99 ** np.arange(weeks))
    np.testing.assert_allclose(counts.deaths, 0.01 * counts.at_risk)
    assert not table.provenance.warnings
    assert f"in {unit}s" in table.provenance.notes[0]
    assert "last whole week" in table.provenance.notes[1]
    if unit == "day":
        assert counts.interval_lengths is None
    else:
        np.testing.assert_allclose(counts.interval_lengths, days / 7)
    cut = read_text(constant_risk(steps, days), time_unit=unit, end=4)
    assert cut.enrollments[0].weeks == 5
    assert cut.provenance.rows_used == np.ceil(35 / days)

    text = HAZARDS + "".join(f"{t},a,d,{0.01 * days / 7!r}\n" for t in range(steps))
    hazards = read_text(text, time_unit=unit).enrollments[0].hazards
    np.testing.assert_allclose(hazards[0, 0], np.full(weeks, 0.01))


def test_days_are_summed_and_a_months_exits_leave_at_its_end(read_text):
    rows = "".join(f"{t},a,{100 - 3 * t},death,1,2\n" for t in range(14))
    days = read_text(OUTCOMES + rows, time_unit="day").enrollments[0].counts
    assert [x[0, 0].tolist() for x in days.arrays.values()] == [[100, 79], [7, 7], [14, 14]]
    table = read_text(OUTCOMES + rows, time_unit="month")
    assert np.flatnonzero(table.enrollments[0].counts.exits)[:3].tolist() == [4, 8, 13]
    assert not table.provenance.warnings


def test_merged_rows_are_marked_and_weekly_ones_are_not(read_text):
    rows = "0,a,90,death,9,0\n1,a,81,death,9,0\n4,a,72,death,9,0\n"
    counts = read_text(OUTCOMES + rows).enrollments[0].counts
    np.testing.assert_allclose(counts.interval_lengths[0, 0], [1, 3, 3, 3, 1])
    weekly = read_text(constant_risk(3, 7))
    assert weekly.enrollments[0].counts.interval_lengths is None
    assert "assumed to count weeks" in weekly.provenance.notes[0]


def test_an_empty_row_closes_the_last_interval(read_text):
    rows = "0,a,90,death,9,0\n1,a,81,death,17,64\n3,a,0,death,0,0\n"
    counts = read_text(OUTCOMES + rows).enrollments[0].counts
    np.testing.assert_allclose(counts.deaths[0, 0], [9, 9, 8])
    assert not counts.exits.any()


@pytest.mark.parametrize(
    ("yaml", "given", "weeks", "warning"),
    [
        ("time_unit: months", None, 13, None),
        ("time: {unit: Monthly}\nage_unit: years", None, 13, None),
        ("release: {timeStep: 1 month}", None, 13, None),
        ("time_unit: month", "week", 3, "--time-unit week is used"),
        ("age: {unit: months}", None, 3, "s.yaml is not used"),
        ("a: [", None, 3, "is not used"),
    ],
)
def test_a_companion_is_used_or_named(read_text, tmp_path, yaml, given, weeks, warning):
    save(tmp_path / "s.yaml", yaml)
    table = read_text(constant_risk(3, 7), time_unit=given)
    assert table.enrollments[0].weeks == weeks
    (said,) = table.provenance.warnings if warning else table.provenance.notes[:1]
    assert (warning or "s.yaml says") in said


@pytest.mark.parametrize("name", ["s.meta.yaml", "s_metadata.yml", "metadata.yaml"])
def test_a_companion_is_found_under_other_names(read_text, tmp_path, name):
    save(tmp_path / name, "time_unit: month")
    assert f"{name} says" in read_text(constant_risk(3, 7)).provenance.notes[0]


def test_a_unit_that_cannot_be_read_is_refused(tmp_path):
    save(tmp_path / "s.yaml", "t_unit: quarters")
    assert "counts t in quarters" in refusal(save(tmp_path / "s.csv", constant_risk(3, 7)))


def test_first_events_leave_the_risk_set(read_text):
    text = OUTCOMES + "0,a,1000,stroke,10,0\n1,a,996,stroke,20,1\n2,a,995,stroke,5,0\n"
    table = read_text(text, first_events=True)
    counts = table.enrollments[0].counts
    assert counts.at_risk[0, 0].tolist() == [1000, 986, 965]
    assert counts.exits[0, 0].tolist() == [4, 1, 0]
    assert (table.provenance.warnings, table.provenance.outcome) == ((), "stroke")
    warning = read_text(text).provenance.warnings[0]
    assert "first_events=true" in warning
    assert "recur" in warning

    fatal = read_text(constant_risk(3, 7), first_events=True)
    assert fatal.enrollments[0].counts.at_risk[0, 0, 1] == 990_000
    assert "changes nothing" in fatal.provenance.warnings[0]
    many_leave = OUTCOMES + "0,a,100,x,20,0\n1,a,100,x,0,50\n2,a,50,x,0,0\n"
    assert "twice" in read_text(many_leave, first_events=True).provenance.warnings[0]


def test_precision_columns_make_no_strata(read_text):
    text = (
        "sex,rounding,hazard_SE,wobble,"
        + HAZARDS
        + "".join(
            f"{sex},{rounding},0.1,{t // 2},{t},{cohort},d,0.01\n"
            for sex in "FM"
            for cohort, rounding in (("a", 3), ("b", 4))
            for t in range(3)
        )
    )
    table = read_text(text)
    assert [x.label for x in table.enrollments[0].strata] == ["F", "M"]
    assert "'rounding', 'hazard_SE', 'wobble'" in table.provenance.notes[1]
    strata = read_text(text, by="rounding").enrollments[0].strata
    assert [x.label for x in strata] == ["3/F", "3/M", "4/F", "4/M"]
