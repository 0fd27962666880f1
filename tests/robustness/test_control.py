from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from kcor_fast import CohortTable, KcorError, Settings, analyze, control, simulate
from kcor_fast.cohorts.bands import AGE_AT_ENTRY, age_stratum, map_weekly, select

from .calibrate import control_outcomes
from .made_up import SETTINGS, WEEKS, during, hazard_summary, registry

EVERY_CONTROL = {"age shift", "random split", "positive", "flat", "mirror"}


@pytest.fixture(scope="module")
def null():
    return control(registry(), SETTINGS, flat="2021-24")


def of_level(level, multiplier):
    return np.where(np.arange(3)[:, None] == level, multiplier, 1.0)


def test_no_control_fails_on_clean_data(null):
    assert set(null.summary["control"]) == EVERY_CONTROL and null.left_out.is_empty()
    judged = null.summary.filter(pl.col("control") != "mirror", stratum="pooled")
    assert set(judged["outcome"]) == {"passed"}
    assert null.summary["lower"].null_count() == null.summary["verdict"].null_count() == 0
    assert not null.summary.filter(control="mirror")["outcome"].count()


def test_the_age_shift_pairs_bands_within_each_level(null):
    rows = null.summary.filter(control="age shift")
    assert set(rows["stratum"]) == {"level 0", "level 1", "level 2", "all", "pooled"}
    assert set(rows.select("numerator", "denominator").rows()) == {
        ("1940-1949", "1930-1939"),
        ("1950-1959", "1940-1949"),
        ("1950-1959", "1930-1939"),
    }


def test_the_age_shift_fails_only_where_a_wave_strikes_one_band():
    multiplier = np.ones((6, 3, WEEKS))
    multiplier[:2, 1] = during(range(20, 40), 1.6)
    rows = control(registry(multiplier), SETTINGS).summary
    failed = rows.filter(pl.col("stratum").str.starts_with("level"), outcome="failed")
    assert failed.select("stratum", "denominator").rows() == [("level 1", "1930-1939")] * 2


def test_the_age_shift_takes_bands_of_age_at_entry(null):
    (born,) = select(registry(), SETTINGS).enrollments
    ages = tuple(age_stratum((2019 - x.births[1], 2019 - x.births[0]), ()) for x in born.strata)
    table = CohortTable((replace(born, strata=ages),), group_names=(AGE_AT_ENTRY,))
    rows, expected = (
        each.summary.filter(control="age shift", stratum="pooled")
        for each in (control(table, SETTINGS), null)
    )
    by_birth = {"60-69": "1950-1959", "70-79": "1940-1949", "80-89": "1930-1939"}
    pair = pl.col("numerator", "denominator")
    found = rows.select(pair.replace_strict(by_birth), "kcor", "outcome")
    assert_frame_equal(found, expected.select(found.columns), check_row_order=False)


def test_a_wave_correction_touches_no_pseudo_cohort(null):
    waved = control(registry(), SETTINGS.replace(wave="25:40", wave_factor=2), level=0)
    plain = control(registry(), SETTINGS, level=0)
    own = pl.col("control") != "mirror"
    assert_frame_equal(waved.curves.filter(own), plain.curves.filter(own))
    assert not waved.curves.filter(~own).equals(plain.curves.filter(~own))


def test_a_control_enrollment_fails_on_a_departure_that_is_over_by_the_reporting_week():
    passing = of_level(2, during(range(15, 25), 1.5) * during(range(25, 35), 0.5))
    rows = control(registry(passing), SETTINGS, flat="2021-24").summary
    first, second = rows.filter(control="flat", stratum="all").to_dicts()
    assert (first["outcome"], second["outcome"]) == ("passed", "failed")
    assert second["kcor"] == pytest.approx(1, abs=0.04) and 18 <= second["worst_t"] <= 28


@pytest.mark.parametrize("factor", [0.7, 1.5])
def test_the_positive_control_finds_what_was_injected(factor):
    table = registry(people=10**9)
    found = control(table, SETTINGS, level="0", inject_factor=factor, inject_weeks="20:44")
    row = found.summary.filter(control="positive", stratum="1950-1959").row(0, named=True)
    growth = np.exp(0.085 / 52 * np.arange(2, 53))
    truth = growth @ during(range(20, 45), factor)[2:53] / growth.sum()
    assert row["expected"] == pytest.approx(truth, rel=1e-3)
    curves = found.curves.filter(control="positive")
    np.testing.assert_allclose(curves["kcor"], curves["expected"], rtol=0.01)
    assert set(found.summary.filter(control="positive")["outcome"]) == {"passed"}


def test_the_positive_control_fails_where_the_injection_fills_a_quiet_window():
    found = control(registry(), SETTINGS, inject_factor=0.5, inject_weeks="55:85")
    row = found.summary.filter(control="positive", stratum="all").row(0, named=True)
    assert row["outcome"] == "failed" and row["t"] == 85 and "overlap a quiet" in row["note"]


def test_selection_shows_in_the_mirror_and_not_in_the_sum():
    moved = during(range(15, 45), 1.0) - during(range(15, 45), 0.8)
    table = registry(of_level(2, 1 + moved / 0.6) * of_level(1, 1 - moved / 0.8))
    rows = control(table, SETTINGS).summary.filter(control="mirror", stratum="pooled")
    new, source, together = rows.to_dicts()
    assert rows["numerator"].to_list() == ["2", "1", "1 and 2"]
    assert new["lower"] > 1.1 and source["upper"] < 0.92
    assert together["kcor"] == pytest.approx(1, abs=0.025)
    run = analyze(table, SETTINGS).summary.filter(stratum="pooled", numerator="2")
    assert new["kcor"] == pytest.approx(run["kcor"].item())


def test_a_few_stray_people_are_not_mirrored_by_default():
    (three,) = registry().enrollments
    four = map_weekly(three, lambda x: np.concatenate([x, x[:, :1] / 1000], axis=1))
    table = replace(registry(), enrollments=(replace(four, levels=("0", "1", "2", "3")),))
    for asked, together in ((None, "1 and 2"), (3, "2 and 3")):
        found = control(table, SETTINGS.replace(replicates=0), mirror=asked)
        assert found.summary["numerator"][-1] == together


@pytest.mark.parametrize(("people", "replicates"), [(300, 128), (2, 128), (400_000, 0)])
def test_nothing_passes_or_fails_without_evidence(people, replicates):
    found = control(registry(people=people), SETTINGS.replace(replicates=replicates))
    assert set(found.summary.filter(stratum="pooled")["outcome"].drop_nulls()) == {"inconclusive"}


def test_a_handful_of_deaths_in_the_anchor_fails_no_control():
    found = [control(registry(people=100, seed=seed), SETTINGS).summary for seed in range(4)]
    small = pl.concat(found).filter(~pl.col("stratum").is_in(["all", "pooled"]))
    assert small["lower"].count() > 30 and "failed" not in small["outcome"]


def test_controls_seldom_fail_under_the_null():
    outcomes = control_outcomes({"people": 1_000_000}, "mle", data_sets=15, replicates=128)
    assert sum(count for (_, outcome), count in outcomes.items() if outcome == "failed") <= 3
    assert outcomes["random split", "passed"] >= 12


def test_the_split_follows_the_seed_and_not_the_jobs(null):
    again, other = (
        control(registry(), SETTINGS.replace(**change), flat="2021-24").curves
        for change in ({"jobs": 2}, {"seed": 1})
    )
    assert_frame_equal(again, null.curves, check_exact=True)
    halves = (each.filter(control="random split")["kcor"] for each in (other, null.curves))
    assert not pl.Series.equals(*halves)


def test_what_does_not_apply_is_listed():
    table = hazard_summary()
    with pytest.raises(KcorError, match=r"No control applies.*no birth years.*no counts"):
        control(table, SETTINGS.replace(method="v6"))
    dated = replace(table, enrollments=(replace(table.enrollments[0], week=105_423),))
    found = control(dated, SETTINGS.replace(method="v6"), flat=dated.enrollments[0].label)
    assert set(found.left_out["analysis"]) == EVERY_CONTROL - {"flat"}
    wide = control(registry(), SETTINGS.replace(band=20), inject_weeks="200:210").left_out
    assert "10 years" in wide["variant"] and "positive" in wide["analysis"]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"level": 7}, "--level: .* no level 7.*0, 1, 2"),
        ({"mirror": "x"}, "--mirror"),
        ({"flat": "2020-01"}, "--flat: .*2021-24"),
        ({"flat": "soon"}, "--flat: 'soon' is not a week"),
        ({"inject_factor": 1}, "injects nothing"),
        ({"inject_factor": -2}, "--inject-factor"),
        ({"inject_weeks": "30:20"}, "--inject-weeks"),
    ],
)
def test_bad_choices_are_named(choice, message):
    with pytest.raises(KcorError, match=message):
        control(registry(), SETTINGS, **choice)


def test_the_documented_czech_age_shift(reference_dir):
    settings = Settings(preset="czech", enroll="2021-24", replicates=0)
    rows = control(reference_dir / "data/czech_cohorts_2021_24.csv.gz", settings).summary
    pairs = [("1940-1949", "1930-1939"), ("1950-1959", "1930-1939"), ("1950-1959", "1940-1949")]
    found = [rows.filter(stratum="pooled", numerator=a, denominator=b)["kcor"][0] for a, b in pairs]
    assert found == pytest.approx([0.992, 1.020, 1.028], abs=6e-4)


def relabelled(table, *levels):
    return replace(table, enrollments=(replace(table.enrollments[0], levels=levels),))


def test_labels_and_a_reference_give_the_same_controls(null):
    table = relabelled(registry(), "former", "never", "smoker")
    found = control(table, SETTINGS.replace(reference="never", wave="25:40"), flat="2021-24")
    flat = found.summary.filter(control="flat", stratum="all")
    assert flat.select("numerator", "denominator").rows() == [
        ("former", "never"),
        ("smoker", "never"),
    ]
    halves = (each.summary.filter(control="positive")["kcor"] for each in (found, null))
    assert pl.Series.equals(*halves)
    assert "dose counts" in found.left_out.filter(analysis="mirror")["reason"].item()


@pytest.mark.parametrize(
    ("levels", "reference", "expected"),
    [
        (("0", "1/a", "1/b", "2/a"), None, ("1/a and 2/a", "0")),
        (("0", "1", "2", "3"), "1", ("2 and 3", "1")),
        (("0", "1", "2", "3"), "2", ("2 and 3", "0")),
    ],
)
def test_the_mirror_keeps_to_the_label_and_the_reference(levels, reference, expected):
    four = map_weekly(registry().enrollments[0], lambda x: x[:, [0, 1, 2, 2]])
    table = relabelled(replace(registry(), enrollments=(four,)), *levels)
    found = control(table, SETTINGS.replace(replicates=0, reference=reference))
    assert found.summary.select("numerator", "denominator").row(-1) == expected


def test_controls_allow_for_own_shocks_and_not_for_shared_ones():
    def stretch(**shocks):
        table = simulate({"base": "registry-null", "people": 10**6, "shocks": shocks})
        found = control(table, SETTINGS.replace(quiet_windows=["2:14", "45:70"]), flat="2021-24")
        (row,) = found.summary.filter(control="flat").to_dicts()
        assert found.curves.filter(control="flat", t=row["t"])["wide_upper"][0] == row["wide_upper"]
        assert row["outcome"] != "failed"
        return np.log(row["wide_upper"] / row["wide_lower"]) / np.log(row["upper"] / row["lower"])

    assert stretch(shared=0.1) < 1.2 and stretch(own=0.1) > 2.5
