"""Outcome and hazard summaries."""

import numpy as np
import pytest

from kcor_fast import Settings
from kcor_fast.inputs import read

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
        (OUTCOMES + "0,a,9,x,1,0\n0,a,9,x,1,0\n", {}, "row 3 repeats"),
        (OUTCOMES + "0,a,9,x,5,5\n", {}, "more deaths and exits (10) than people (9)"),
        (OUTCOMES + "0,a,9,x,<5,0\n", {}, "column 'n_events': '<5' is a suppressed count"),
        (OUTCOMES + "0.5,a,9,x,1,0\n", {}, "column 't': '0.5'"),
        (OUTCOMES + "999999999,a,9,x,1,0\n", {}, "column 't'"),
        (OUTCOMES + "0,a,9,x,1,0\n", {"end": "2021-24"}, "Add --enroll"),
        (OUTCOMES.replace("n_events", "events"), {}, "no column 'n_events'"),
        (HAZARDS + "0,a,x,-0.1\n", {}, "row 2: the hazard is -0.1"),
        (HAZARDS + "0,a,x,1.234\n", {}, "--decimal"),
        (HAZARDS, {}, "no rows"),
    ],
)
def test_bad_summaries(tmp_path, text, settings, expected):
    message = refusal(save(tmp_path / "s.csv", text), **settings)
    assert "s.csv" in message
    assert expected in message
