from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from kcor_fast import analyze
from kcor_fast.engine import plan as plan_changes
from kcor_fast.engine.cohort_checks import THRESHOLDS
from kcor_fast.engine.fit import fit_cohorts
from kcor_fast.engine.influence import Influence
from kcor_fast.engine.verdict import diagnose
from kcor_fast.simulation.draw import draw_table
from kcor_fast.simulation.scenarios import parse_scenario
from tests.cohorts import fitted, prepared, registry, settings, survivors, table_of, waves
from tests.data_sets import analyze_each

METHODS = ["v7.5", "v7.5-reference", "v6", "mle"]


def simulated(data_sets=300, method="mle", replicates=0, **changes):
    scenario = parse_scenario({"base": "registry-null", **changes})
    chosen = scenario.settings(method=method, replicates=replicates)
    return analyze_each(draw_table(scenario, data_sets, 7), chosen)


def identified(batch):
    return (batch.summary["verdict"] == "identified").mean()


@pytest.mark.parametrize("overdispersion", [1, 3])
def test_clean_data_pass_and_distorted_data_fail(overdispersion):
    noise = {"overdispersion": overdispersion}
    clean = simulated(**noise)
    assert identified(clean) >= 0.9
    assert np.median(clean.cohorts.dispersion) == pytest.approx(overdispersion, rel=0.1)
    assert identified(simulated(base="fading-selection", **noise)) <= 0.1
    shock = {"treated.waves": [{"weeks": "2023-25:2023-28", "factor": 2}]}
    assert identified(simulated(**shock, **noise)) <= 0.1


@pytest.mark.parametrize("people", [20_000, 200_000])
def test_mle_intervals_cover_the_truth(people):
    summary = simulated(1000, replicates=128, people=people).summary
    assert 0.92 <= ((summary["lower"] < 1) & (summary["upper"] > 1)).mean() <= 0.98


def test_the_wide_interval_covers_overdispersed_data():
    summary = simulated(500, replicates=128, overdispersion=3).summary
    assert ((summary["lower"] < 1) & (summary["upper"] > 1)).mean() < 0.85
    assert 0.92 <= ((summary["wide_lower"] < 1) & (summary["wide_upper"] > 1)).mean() <= 0.98


@pytest.mark.parametrize(
    ("method", "source"), [(m, "auto") for m in METHODS] + [("v7.5", "anchor")]
)
def test_influence_agrees_with_finite_differences(method, source):
    factors = np.ones(150) if method == "v6" else waves()
    alive = survivors(1e6, 1e-3, 4, factors, gamma=0 if method == "v6" else 0.085 / 52)
    weeks = [2, 5, 7, 12, 30, 51, 110, 145]
    nudged = [alive * np.where(np.arange(151) > t, 1 - 1e-7, 1) for t in weeks]
    windows = ["2:12", "50:53", "99:120"] + ["143:146"] * (method != "v7.5-reference")
    estimate = fitted(
        [alive, *nudged], method=method, k_source=source, quiet_windows=windows, tolerance=1e-12
    )
    assert set(estimate.statuses) == {"OK"}
    with np.errstate(all="ignore"):
        derivative = estimate.by_cohort(Influence(estimate).of_kcor(estimate)[0])[0, weeks]
    numeric = estimate.log_reported()[1] / 1e-7
    np.testing.assert_allclose(derivative, numeric, atol=0.015 * np.abs(numeric).max())


def distorted(weeks, factor, people=2e6):
    factors = waves()
    factors[weeks] *= factor
    return table_of([survivors(people, 1e-3, 4), survivors(people, 1e-3, 0.5, factors)])


def failed(table, **changes):
    checks = analyze(table, settings(method="mle", **changes)).diagnostics
    return set(checks.filter(enforced=True, passed=False)["check"])


def test_every_enforced_check_can_fail():
    cases = [
        distorted(slice(0, 150), 1 - 0.75 * 2 ** (-np.arange(150) / 10)),
        distorted(slice(0, 13), np.linspace(2, 1, 13)),
        distorted(slice(99, 121), np.linspace(0.5, 1.5, 22)),
        distorted(slice(13, 17), 3),
        distorted(slice(99, 110), 3),
        distorted(slice(2, 7), 3),
    ]
    others = {"censoring", "shared_shocks"}  # they have tests of their own
    assert set().union(*map(failed, cases)) >= set(THRESHOLDS) - others
    assert not failed(distorted(slice(0), 1))


def test_waves_out_of_line_are_reported_but_refuse_nothing():
    """The treatment halves the hazard during the first wave."""
    result = analyze(distorted(slice(17, 41), 0.5), settings(method="mle"))
    failing = result.diagnostics.filter(check="shared_shocks", passed=False)
    assert failing["enforced"].to_list() == [False]
    assert result.summary["verdict"].to_list() == ["identified"]


def test_a_departure_must_be_both_large_and_beyond_noise():
    assert not failed(distorted(slice(50, 54), 1.03, people=1e9))
    assert not failed(distorted(slice(50, 54), 1.3, people=5000))
    assert "linearity" in failed(distorted(slice(50, 54), 1.3))


def test_an_effect_between_the_windows_fails_nothing():
    assert not failed(distorted(slice(20, 45), 1.3))


def test_a_risk_set_that_grows_or_leaks_is_not_identified():
    for change in (500, -500):
        table = distorted(slice(0), 1)
        table.enrollments[0].counts.at_risk[0, 1, 60:] += change
        (row,) = analyze(table, settings(method="mle", replicates=50)).summary.to_dicts()
        assert row["verdict"] == "not identified"
        assert "cohort 1: 500 people enter or leave" in row["reasons"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gets_every_check(method):
    checks = analyze(registry(people=2 * 10**6), settings(method=method)).diagnostics
    assert set(checks["check"]) >= {*THRESHOLDS, "rmse_h_good", "theta_by_age", "relative_rmse"}
    assert checks.filter(pl.col("cohort").is_null() == pl.col("pair").is_null()).is_empty()


def test_a_reset_is_never_identified_and_the_cross_check_says_what_to_try():
    (row,) = analyze(distorted(slice(17, 41), 0.3), settings()).summary.to_dicts()
    assert (row["verdict"], row["uncorrected"], row["theta_numerator"]) == (
        "not identified",
        True,
        0,
    )
    assert "θ = 0.5 in cohort 1: try --method mle" in row["cross_check"]
    mle = analyze(distorted(slice(17, 41), 0.3), settings(method="mle")).summary
    assert row["kcor_mle"] == pytest.approx(mle["kcor"][0])


def test_the_pooled_verdict_gives_its_identified_weight():
    clean = [survivors(2e6, 1e-3, theta) for theta in (4, 0.5)]
    tiny = [
        survivors(people, 1e-3, 1, np.where(np.arange(150) < 14, 1, 0)) for people in (2000, 2000)
    ]
    unsound = [clean[0], survivors(2e6, 1e-3, 0.5, waves() * np.linspace(1, 2, 150))]
    for other, verdict in ((tiny, "identified"), (unsound, "not identified")):
        summary = analyze(table_of([clean, other]), settings(method="mle")).summary
        pooled = summary.row(-1, named=True)
        assert pooled["identified_weight"] == pytest.approx(summary["pool_weight"][0])
        assert pooled["verdict"] == verdict
        assert f"{int(100 * pooled['identified_weight'])}% of its weight" in pooled["reasons"]


def test_the_steps_flag_a_side_that_depends_on_the_wave_or_the_anchor():
    lower = distorted(slice(17, 41), 0.95)
    (row,) = analyze(lower, settings(method="mle", wave="17:40")).summary.to_dicts()
    assert row["raw_ratio"] < row["wave_corrected_ratio"]
    assert row["kcor_without_wave"] < 1 < row["kcor"]
    assert (row["depends_on_wave"], row["depends_on_anchor"]) == (True, False)
    (row,) = analyze(distorted(slice(2, 10), 1.3), settings(method="mle")).summary.to_dicts()
    assert row["kcor"] < 1 < row["ratio"]
    assert (row["depends_on_wave"], row["depends_on_anchor"]) == (False, True)


def test_perturbations_change_one_thing_and_say_what_they_cut():
    _, plan = prepared(registry(), wave="15:40")
    later = plan_changes.move_edges(plan, 4, 0)
    assert (later.plan.k_source, later.plan.runs[0]) == ("joint", range(6, 13))
    assert "2022-22:2022-25 emptied" in later.caveat
    longer = plan_changes.move_edges(plan, 0, 4)
    assert (longer.plan.runs[0], longer.caveat) == (
        range(2, 15),
        "2021-26:2021-36 cut short at the wave",
    )
    assert plan_changes.leave_out(plan, plan.runs[0]).plan is None
    assert (
        plan_changes.leave_out(replace(plan, k_source="anchor"), plan.runs[0]).plan.runs
        == plan.runs[1:]
    )


def test_without_diagnostics_nothing_is_called_identified():
    summary = analyze(registry(), settings(method="mle", diagnostics=False)).summary
    assert set(summary["verdict"]) == {"unchecked"}


def test_windows_that_hardly_fix_theta_identify_nothing():
    assert failed(distorted(slice(0), 1, people=20_000), quiet_windows="2:12") == {
        "theta_precision"
    }
    assert not failed(distorted(slice(0), 1, people=20_000))


def test_an_enrollment_without_anybody_has_nothing_to_check():
    findings = diagnose(fit_cohorts(*prepared(table_of(np.zeros((2, 151))), method="mle")))
    assert findings.verdicts == [] and "window_edges" in [x.name for x in findings.of_contrasts]
