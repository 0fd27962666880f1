"""Designs without an effect that would otherwise give a wrong interval, called identified."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from kcor_fast import Settings, analyze, combine, read
from kcor_fast.cohorts.table import spread_interval
from kcor_fast.report.run.answer import next_step
from kcor_fast.report.view import views
from tests import frail_classes
from tests.cohorts import WINDOWS, registry, settings, survivors, table_of, waves
from tests.data_sets import analyze_each


def check_of(result, name):
    return result.diagnostics.filter(check=name)


def share_failed(batch, name):
    (check,) = (each for each in batch.findings.of_contrasts if each.name == name)
    return check.failed.mean()


@pytest.mark.parametrize(("deaths", "verdict"), [(9, "not identified"), (10, "identified")])
def test_each_cohort_needs_ten_deaths_by_the_end_of_the_anchor(deaths, verdict):
    small = survivors(1500, 1e-3, 0)
    weekly = -np.diff(small)
    weekly[2:10] = deaths / 8
    table = table_of([survivors(1e5, 1e-3, 0), 1500 - np.cumsum([0, *weekly])])
    result = analyze(table, settings(method="mle"))
    assert result.summary["verdict"].item() == verdict
    assert check_of(result, "anchor_deaths").filter(cohort="1")["value"].item() == deaths


def protected_in_an_early_wave(data_sets, wave=1.6, enroll="2022-06"):
    """Level 1 is spared a wave in weeks 0 to 12, and has no other effect."""
    rng, early = np.random.default_rng(0), waves()
    early[:13] = wave
    early[17:41] = 1
    spared = np.where(np.arange(150) < 13, 1, early)
    people = np.full(data_sets, 200_000)
    levels = (frail_classes.drawn(rng, people, 1e-3, 1, each) for each in (early, spared))
    return frail_classes.table(*levels, enroll=enroll)


def test_an_anchor_in_a_wave_fails_and_the_suggested_skip_mends_it():
    table, chosen = protected_in_an_early_wave(1), settings(method="mle", replicates=200)
    chosen = chosen.replace(quiet_windows=["20:40", "99:120"])
    result = analyze(table, chosen)
    row = result.summary.row(0, named=True)
    assert row["wide_lower"] > 1 and "2022-08:2022-15 are" in row["reasons"]
    assert check_of(result, "anchor_quiet")["value"][0] == 8
    assert result.run["enrollments"][0]["quiet_skip"] == 20
    assert next_step(views(result), []).changes == {"skip": "20"}
    mended = analyze(table, chosen.replace(skip=20))
    row = mended.summary.row(0, named=True)
    assert row["verdict"] == "identified" and row["wide_lower"] < 1 < row["wide_upper"]
    assert mended.run["enrollments"][0]["quiet_skip"] is None


@pytest.mark.parametrize("report_week", [None, "30"])
def test_a_quiet_window_near_or_after_the_reporting_week_moves_that_week_too(report_week):
    table = protected_in_an_early_wave(1)
    chosen = settings(method="mle", quiet_windows=["50:70", "99:120"], report_week=report_week)
    changes = next_step(views(analyze(table, chosen)), []).changes
    assert changes == {"skip": "50", "report_week": "102"}
    mended = analyze(table, chosen.replace(**changes))
    assert check_of(mended, "anchor_quiet")["passed"][0] and not mended.run["warnings"]


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        ({"skip": 44}, None),
        ({"skip": 45}, "a later --report-week"),
        ({"skip": 60}, "a later --report-week"),
        ({"end": "9", "quiet_windows": "2:9"}, "more follow-up"),
    ],
)
def test_a_reporting_week_that_is_not_after_the_anchor_gets_a_warning(changes, remedy):
    warnings = analyze(registry(), settings(selection=False, **changes)).run["warnings"]
    remedies = [x.rpartition("needs ")[2] for x in warnings if "not after the anchor" in x]
    assert remedies == ([f"{remedy}."] if remedy else [])


def test_without_a_calendar_only_the_declared_wave_is_known():
    table, chosen = protected_in_an_early_wave(1, enroll=None), settings(quiet_windows="20:120")
    passed, caveats = check_of(analyze(table, chosen), "anchor_quiet")["passed", "caveats"].row(0)
    assert passed and "no calendar" in caveats
    declared = check_of(analyze(table, chosen.replace(wave="9:12")), "anchor_quiet")
    assert declared["passed", "value"].row(0) == (False, 1)


def test_a_dip_is_no_wave():
    dip = waves()
    dip[:12] = 0.7
    table = table_of([survivors(1e6, 1e-3, theta, dip) for theta in (1, 1)], "2021-24")
    result = analyze(table, settings(quiet_windows=WINDOWS[1:]))
    assert check_of(result, "anchor_quiet")["passed", "caveats"].row(0) == (True, None)


def test_simulations_search_each_data_set_only_when_asked():
    chosen = settings(method="mle", quiet_windows=["20:40", "99:120"], selection=False)
    in_wave, calm = (protected_in_an_early_wave(10, wave) for wave in (1.6, 1))
    assert share_failed(analyze_each(in_wave, chosen), "anchor_quiet") == 0
    asked = chosen.replace(anchor_search=True)
    assert share_failed(analyze_each(in_wave, asked), "anchor_quiet") == 1
    assert share_failed(analyze_each(calm, asked), "anchor_quiet") == 0


def test_the_czech_enrollment_of_2022_47_is_anchored_in_a_wave(reference_dir):
    chosen = Settings(preset="czech", enroll="2022-47", pairs="4:2", method="mle", replicates=0)
    result = analyze(read(reference_dir / "data/czech_cohorts_2022_47.csv.gz", chosen), chosen)
    assert set(result.summary["verdict"]) == {"not identified"}
    assert "36% above the calm level" in check_of(result, "anchor_quiet")["note"][0]


def censored(data_sets, *totals):
    """Each level loses that share of all but its frailest class, in weeks 20 to 31."""
    rng, levels = np.random.default_rng(1), []
    for total in totals:
        leaving = np.zeros((150, 8))
        leaving[20:32, :-1] = 1 - (1 - total) ** (1 / 12)
        levels.append(frail_classes.drawn(rng, np.full(data_sets, 50_000), 1e-3, 1, None, leaving))
    return frail_classes.table(*levels)


def test_unequal_censoring_fails_and_equal_censoring_passes():
    chosen = settings(method="mle", selection=False)
    assert share_failed(analyze_each(censored(30, 0, 0.7), chosen), "censoring") == 1
    assert share_failed(analyze_each(censored(30, 0.7, 0.7), chosen), "censoring") == 0
    assert share_failed(analyze_each(censored(30, 0, 0.03), chosen), "censoring") == 0


def test_the_value_of_censoring_follows_its_definition():
    table = censored(1, 0.2, 0.7)
    at_risk, deaths, exits = (x[0] for x in table.enrollments[0].counts.arrays.values())
    values = []
    for level in (0, 1):
        f = np.cumprod([1, *(1 - exits[level] / (at_risk[level] - deaths[level]))])
        means = [np.average(f[2:end], weights=deaths[:, 2:end].sum(axis=0)) for end in (53, 10)]
        values.append(means[0] / means[1])
    found = check_of(analyze(table, settings()), "censoring")["value"][0]
    assert found == pytest.approx(1 - min(values) / max(values))


def test_the_end_of_the_data_is_no_censoring_with_own_index_dates():
    table = censored(1, 0, 0.7)
    (enrollment,) = table.enrollments
    counts = replace(enrollment.counts, outlasting=enrollment.counts.exits)
    table = replace(table, enrollments=(replace(enrollment, counts=counts),))
    assert check_of(analyze(table, settings()), "censoring")["passed"].all()


def test_a_result_depends_on_the_wave_if_only_its_interval_changes_sides():
    raised = waves()
    raised[17:41] *= 1.01
    table = table_of([survivors(3e5, 1e-3, 4), survivors(3e5, 1e-3, 0.5, raised)])
    chosen = settings(method="mle", wave="17:40", interval="delta")
    row = analyze(table, chosen).summary.row(0, named=True)
    assert 1 < row["kcor_without_wave"] < 1.02 < row["wide_lower"] and row["depends_on_wave"]
    assert not analyze(table, chosen.replace(wave_factor=1.01)).summary["depends_on_wave"].item()


@pytest.mark.parametrize(("confidence", "fewest"), [(0.95, 39), (0.9, 19), (0.999, 1999)])
def test_no_limits_are_given_where_the_replicates_cannot_reach_the_tails(confidence, fewest):
    chosen = settings(method="mle", confidence=confidence, end="60", selection=False)
    chosen = chosen.replace(quiet_windows=WINDOWS[:2])
    few, enough = (analyze(registry(), chosen.replace(replicates=n)) for n in (fewest - 1, fewest))
    limits = pl.selectors.ends_with("lower", "upper")
    assert few.curves.select(limits.count()).sum_horizontal().item() == 0
    assert f"at least {fewest:,} replicates" in few.run["warnings"][0]
    assert enough.summary["wide_lower"].null_count() == 0 and not enough.run["warnings"]


def with_a_long_row(table, stop, stratum=0):
    """Level 1 of that stratum has one row from t = 2 up to `stop`."""
    (enrollment,) = table.enrollments
    counts, row = enrollment.counts.map(np.copy), (stratum, 1, slice(2, stop))
    first, total = counts.at_risk[row][:1], counts.deaths[row].sum(keepdims=True)
    counts.at_risk[row], counts.deaths[row] = spread_interval(first, total, stop - 2)
    lengths = np.ones_like(counts.deaths)
    lengths[row] = stop - 2
    return replace(table, enrollments=(replace(enrollment, counts=counts.with_intervals(lengths)),))


@pytest.mark.parametrize("interval", ["bootstrap", "delta"])
@pytest.mark.parametrize(("stop", "first"), [(14, 2), (31, 51), (32, 53), (60, 109)])
def test_a_row_that_runs_far_beyond_the_anchor_gives_no_kcor(stop, first, interval):
    chosen = settings(method="mle", replicates=100, interval=interval)
    result = analyze(with_a_long_row(registry(), stop), chosen)
    own, other, _, pooled = result.summary.to_dicts()
    assert result.curves.filter(stratum="1930-1939").drop_nulls("kcor")["t"].min() == first
    assert own["ratio"] is not None
    if first > 52:
        assert (own["kcor"], own["wide_lower"], own["selection_kcor"]) == (None, None, None)
        assert "too long to tell the anchor from the reporting week" in own["reasons"]
        assert pooled["dropped_strata"] == "1930-1939"
        for name in ("kcor", "lower", "upper"):
            assert pooled[name] == pytest.approx(other[name], rel=1e-4)


def test_a_registry_whose_rows_are_too_long_gets_no_weight(tmp_path):
    chosen = settings(method="mle", replicates=100, selection=False)
    tables = [registry(seed, 20_000, strata=1) for seed in range(3)]
    tables[0] = with_a_long_row(tables[0], 60)
    folders = [tmp_path / name for name in "abc"]
    for table, folder in zip(tables, folders, strict=True):
        analyze(table, chosen).save(folder)
    assert combine(folders, tmp_path / "out").equals(combine(folders[1:]))
    assert combine(folders[0], tmp_path / "alone").is_empty()
