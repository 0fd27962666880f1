from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from kcor_fast import KcorError, analyze, read, sensitivity, simulate
from kcor_fast.core.weeks import monday_of, parse_week

from .made_up import SETTINGS, during, hazard_summary, registry

CONTRAST = ["stratum", "numerator", "denominator"]
WAVED = SETTINGS.replace(wave="25:40", replicates=64, pairs="2:0", diagnostics=False)
QUICK = SETTINGS.replace(replicates=0, diagnostics=False)
EVERY_ANALYSIS = {
    "as given", "grid", "skip", "window left out", "wave factor", "gamma", "hazard", "bins",
    "bands", "method", "v6 trend", "thinning", "next dose", "skip and wave",
}  # fmt: skip


@pytest.fixture(scope="module")
def table():
    return registry(during(range(25, 41), 1.5))


@pytest.fixture(scope="module")
def result(table):
    return sensitivity(table, WAVED)


@pytest.mark.parametrize(
    ("variant", "changes"),
    [
        ("as given", {}),
        ("normalization 7 weeks, starts +4 weeks",
         {"normalization_weeks": 7, "quiet_windows": ["6:14", "59:85"], "replicates": 0}),
        ("skip 5", {"skip": 5}),
        ("without 2021-26:2021-38", {"quiet_windows": "55:85"}),
        ("wave factor 1.75", {"wave_factor": 1.75}),
        ("skip 6, wave factor 1.4", {"skip": 6, "wave_factor": 1.4, "replicates": 0}),
        ("skip 5, wave factor 1", {"skip": 5, "wave": None, "replicates": 0}),
        ("γ 0.115", {"gamma": 0.115}),
        ("hazard midpoint", {"hazard": "midpoint"}),
        ("5-year bands", {"band": 5}),
        ("20-year bands", {"band": 20}),
        ("method v7.5-reference", {"method": "v7.5-reference"}),
        ("v6, trend +5% a year", {"method": "v6", "baseline_trend": 0.05}),
    ],
)  # fmt: skip
def test_a_variant_equals_a_run_with_that_setting(table, result, variant, changes):
    columns = [*CONTRAST, "kcor", "lower", "upper", "ratio", "uncorrected", "wide_upper"]
    expected = analyze(table, WAVED.replace(**changes)).summary.select(columns)
    assert_frame_equal(result.variants.filter(variant=variant).select(columns), expected)


def test_ranges_hold_only_the_same_contrast(result):
    variants = result.variants
    outside = variants.filter(~pl.col("in_range"))
    assert set(outside["analysis"]) == {"thinning", "bands"}
    assert not outside.filter(analysis="bands")["relative"].count()
    assert (
        result.ranges["stratum"].to_list()
        == variants.filter(variant="as given")["stratum"].to_list()
    )
    for row in result.ranges.to_dicts():
        own = variants.filter("in_range", stratum=row["stratum"]).sort("kcor")
        assert (row["lowest"], row["highest"]) == (own["kcor"][0], own["kcor"][-1])
        assert own.filter(variant=row["highest_variant"])["kcor"].item() == row["highest"]
        assert row["variants_reset"] == own["uncorrected"].sum()


def test_a_reset_theta_is_counted_and_kept_out_of_the_second_range():
    scenario = {"base": "registry-null", "people": 20_000}
    windows = ["2021-26:2021-36", "2022-22:2022-25", "2023-19:2023-40"]
    found = sensitivity(simulate(scenario), QUICK.replace(quiet_windows=windows, method="v7.5"))
    row, rows = found.ranges.row(0, named=True), found.variants.filter("in_range")
    assert 0 < row["variants_reset"] < row["variants"]
    assert row["highest_without_reset"] == rows.filter(~pl.col("uncorrected"))["kcor"].max()


def test_smaller_samples_scatter_more(result):
    rows = result.thinning.filter(stratum="all")
    widths = (rows["high"] / rows["low"]).log()
    assert rows["fraction"].to_list() == [0.5, 0.25, 0.1, 0.01] and widths.is_sorted()
    assert rows["median"][0] == pytest.approx(
        result.ranges.filter(stratum="all")["kcor"][0], rel=0.02
    )


def test_the_acute_ratio_is_that_of_the_raw_hazards(table, result):
    counts = table.enrollments[0].counts
    deaths, at_risk = (each.sum(axis=0)[:, :2] for each in (counts.deaths, counts.at_risk))
    hazards = -np.log1p(-deaths / at_risk).sum(axis=1)
    row = result.acute.filter(stratum="all").row(0, named=True)
    assert row["ratio"] == pytest.approx(hazards[2] / hazards[0])
    assert row["lower"] < row["ratio"] < row["upper"]
    assert (row["deaths_numerator"], row["deaths_denominator"]) == tuple(deaths.sum(axis=1)[[2, 0]])


def test_draws_follow_the_seed_and_not_the_jobs(table, result):
    again = sensitivity(table, WAVED.replace(jobs=2))
    assert_frame_equal(again.variants, result.variants, check_exact=True)
    assert_frame_equal(again.thinning, result.thinning, check_exact=True)
    other = sensitivity(table, WAVED.replace(seed=1, replicates=0))
    assert not other.thinning["median"].equals(result.thinning["median"])


@pytest.mark.parametrize(
    ("source", "left_out"),
    [
        (hazard_summary(), {"hazard", "thinning", "bands", "method mle", "wave factor"}),
        (registry(width=10), {"5-year bands", "wave factor", "next dose"}),
        (registry(people=3), {"next dose"}),
    ],
)
def test_every_analysis_is_made_or_left_out_with_a_reason(source, left_out):
    found = sensitivity(source, QUICK.replace(method="v7.5"))
    assert {*found.variants["analysis"], *found.left_out["analysis"]} == EVERY_ANALYSIS
    assert left_out <= set(found.left_out.select(pl.coalesce("variant", "analysis")).to_series())
    assert found.left_out["reason"].str.len_chars().min() > 10


def test_a_hazard_summary_in_bins_keeps_its_result():
    found = sensitivity(hazard_summary(), QUICK.replace(method="v7.5", skip=0))
    assert found.variants.filter(analysis="bins")["relative"].to_numpy() == pytest.approx(
        1, abs=0.002
    )
    assert found.acute.is_empty() and "acute" in found.left_out["analysis"]


def test_records_are_also_censored_at_the_next_dose():
    rng, start = np.random.default_rng(0), parse_week("2021-24")
    dates = pl.Series([monday_of(start + t) for t in range(-1, 90)] + [None])
    death, second = (np.minimum(rng.geometric(p, 20_000), 91) for p in (0.01, 0.02))
    first = np.where(np.arange(20_000) % 2, 0, 91)
    second = np.where((first == 0) & (second < death), second, 91)
    columns = {"death": death, "dose1": first, "dose2": second}
    people = pl.DataFrame({name: dates.gather(at) for name, at in columns.items()})
    settings = QUICK.replace(enroll="2021-24", columns={name: name for name in columns})
    found = sensitivity(people, settings)
    row = found.variants.filter(analysis="next dose").row(0, named=True)
    assert not row["in_range"] and "different estimand" in row["caveat"]
    assert row["kcor"] != found.ranges["kcor"][0] and row["ratio"] == pytest.approx(1, abs=0.15)
    unread = sensitivity(read(people, settings), settings).left_out.filter(analysis="next dose")
    assert "records themselves" in unread["reason"].item()


def test_enrollments_do_not_affect_each_other():
    early, late = registry(width=10), registry(width=10, seed=2, enroll="2021-30")
    both = sensitivity(replace(early, enrollments=early.enrollments + late.enrollments), QUICK)
    assert_frame_equal(
        both.variants.filter(enrollment="2021-30"), sensitivity(late, QUICK).variants
    )


def test_settings_must_be_settings(table):
    with pytest.raises(KcorError, match="Settings"):
        sensitivity(table, {"method": "mle"})


def test_the_exponent_is_varied_in_place_of_the_factor(table):
    settings = QUICK.replace(wave="25:40", wave_alpha=1.2, pairs="2:0")
    found = sensitivity(table, settings)
    for variant, changes in (("wave α 1.35", {"wave_alpha": 1.35}), ("skip 4", {"skip": 4})):
        run = analyze(table, settings.replace(selection=False, **changes)).summary
        assert found.variants.filter(variant=variant)["kcor"].equals(run["kcor"])
    assert found.variants.filter(analysis="wave alpha", stratum="all")["kcor"].n_unique() == 5
    assert "wave factor" in found.left_out["analysis"]
    assert found.run["settings"]["selection"]


def test_labels_and_a_reference_give_the_same_variants():
    table = registry(width=10)
    (enrollment,) = table.enrollments
    named = replace(table, enrollments=(replace(enrollment, levels=("a:b", "2/CO01", "smoker")),))
    found, plain = (
        sensitivity(source, QUICK.replace(wave="25:40", reference=reference))
        for source, reference in ((named, "2/CO01"), (table, "1"))
    )
    assert set(found.variants["denominator"]) == {"2/CO01"}
    assert found.variants["kcor"].equals(plain.variants["kcor"])
    assert found.thinning["median"].equals(plain.thinning["median"])


def test_bins_do_not_make_noisy_data_look_calm():
    table = simulate({"base": "registry-null", "weeks": 400, "overdispersion": 4})
    settings = SETTINGS.replace(quiet_windows=["2:14", "45:70"], diagnostics=True, replicates=40)
    bins = sensitivity(table, settings).variants.filter(analysis="bins")
    stretch = (bins["wide_upper"] / bins["wide_lower"]).log() / (
        bins["upper"] / bins["lower"]
    ).log()
    assert stretch.to_list() == pytest.approx([2, 2, 2], rel=0.2)
    assert set(bins["verdict"]) == {"identified"}
