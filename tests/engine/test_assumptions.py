"""The wave correction, the reference level, the mix of strata, and searched windows."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import chi2_contingency

from kcor_fast import KcorError, Settings, analyze, windows
from kcor_fast.cohorts.table import Counts, Provenance, spread_interval
from kcor_fast.engine.assumptions import FACTORS, factor_at_one
from kcor_fast.engine.fit import pair_dispersion
from tests.cohorts import registry, settings, survivors, table_of, waves
from tests.data_sets import analyze_each

PAIR = np.array([[0], [1]])


def harder_wave(factor, people=1e6):
    """Level 0 has that much more of the wave in weeks 17 to 40."""
    harder = waves()
    harder[17:41] *= factor
    return [survivors(people, 1e-3, 2, harder), survivors(people, 1e-3, 0.5)]


@pytest.mark.parametrize("method", ["v7.5", "v7.5-reference", "mle"])
def test_kcor_is_one_at_the_wave_factor_at_one(method):
    table = table_of([harder_wave(1.3), harder_wave(1.5)])
    chosen = settings(method=method, wave="16:40", selection=False)
    factors = analyze(table, chosen).summary["wave_factor_at_one"]
    assert factors.null_count() == 0
    for row, factor in enumerate(factors):
        kcor = analyze(table, chosen.replace(wave_factor=factor)).summary["kcor"][row]
        assert kcor == pytest.approx(1, abs=1e-4)
    for changes in ({"wave": None}, {"wave_alpha": 1.2}):
        assert (
            analyze(table, chosen.replace(**changes)).summary["wave_factor_at_one"].is_null().all()
        )


def test_a_jump_across_one_is_no_factor_at_one():
    rising = np.log(FACTORS / 2.5) / 4
    jumping = rising + 0.3 * (FACTORS > 1.4)
    falling_back = rising + 0.3 * (np.abs(FACTORS - 1.5) < 0.1)
    found = factor_at_one(np.array([rising, jumping, falling_back, rising + 1]).T)
    np.testing.assert_allclose(found, [2.5, np.nan, 2.5, np.nan], rtol=1e-4)


def test_the_exponent_is_a_step_of_its_own_and_reaches_the_bootstrap():
    table, chosen = (
        table_of(np.round(harder_wave(1.5, 1e8))),
        settings(replicates=200, wave="16:40"),
    )
    plain, one, steep = (
        analyze(table, chosen.replace(**changes)).summary.row(0, named=True)
        for changes in ({"wave": None}, {"wave_alpha": 1}, {"wave_alpha": 1.5})
    )
    assert one["kcor"] == pytest.approx(plain["kcor"], rel=1e-9)
    assert plain["upper"] < steep["lower"] < steep["kcor"] < steep["upper"]
    assert steep["kcor_without_wave"] == plain["kcor"]
    assert steep["wave_corrected_ratio"] > steep["raw_ratio"] == plain["raw_ratio"]
    assert steep["selection_kcor"] > plain["selection_kcor"]


def test_a_table_of_non_covid_deaths_takes_no_presets_correction():
    table = replace(registry(), read_with=Settings(), provenance=Provenance(outcome="non-covid"))
    chosen = Settings(preset="czech", enroll="2021-24", pairs="1:0", replicates=0)
    result = analyze(table, chosen)
    assert result.summary["kcor"].equals(result.summary["kcor_without_wave"])
    assert any("leaves out COVID deaths" in each for each in result.run["warnings"])
    asked = analyze(table, chosen.replace(wave_factor=1.27)).summary
    assert (asked["kcor"] > asked["kcor_without_wave"]).all()


def test_relabelled_levels_give_the_same_results_and_quality_flag():
    failing = survivors(1e6, 1e-3, 0, 1 / waves())
    numbered = table_of([[failing, survivors(1e6, 1e-3, 1)]])
    (enrollment,) = numbered.enrollments
    labelled = replace(numbered, enrollments=(replace(enrollment, levels=("none", "any")),))
    first = analyze(numbered, settings(wave="17:40"))
    assert first.quality_flag[None][0]["cohort"] == "0"
    for changes in ({"reference": "none"}, {"pairs": "any:none", "wave_cohort": "none"}):
        second = analyze(labelled, settings(wave="17:40", **changes))
        assert second.summary["kcor"].equals(first.summary["kcor"])
        assert second.quality_flag[None][0]["cohort"] == "none"
    turned = analyze(numbered, settings(reference=1))
    assert (turned.summary["denominator"][0], turned.quality_flag) == ("1", {})
    with pytest.raises(KcorError, match="--reference names level 7"):
        analyze(numbered, settings(reference=7))


def test_the_pairs_dispersion_is_the_mean_of_pearsons_statistics():
    deaths = np.random.default_rng(0).poisson([[0.8], [2]], (2, 60)) * 1.0
    tables = [deaths[:, t : t + 2] for t in range(3, 59)]
    twin = [
        chi2_contingency(each, correction=False).statistic * (1 - 1 / each.sum())
        for each in tables
        if each.sum(axis=0).all() and each.sum(axis=1).all()
    ]
    assert len(twin) < len(tables)
    counts = Counts(deaths + 100, deaths, 0 * deaths)
    assert pair_dispersion(counts, PAIR, 3) == pytest.approx([np.mean(twin)])
    spread = counts.map(lambda values: np.repeat(values / 4, 4, axis=1)).with_intervals(4.0)
    assert pair_dispersion(spread, PAIR, 12) == pytest.approx([np.mean(twin)])
    days = np.repeat(deaths / 30, 30, axis=1)[:, : 257 * 7]
    weekly = days.reshape(2, -1, 7).sum(axis=2)
    months = Counts(weekly + 100, weekly, 0 * weekly).with_intervals(30 / 7)
    assert pair_dispersion(months, PAIR, 13) == pytest.approx([np.mean(twin)])


def in_bins(alive, weeks):
    """A table of [data set, level, t + 1] as it is read from intervals of so many weeks."""
    edges = np.array(alive)[..., ::weeks]
    at_risk, deaths = (
        each.reshape(*edges.shape[:2], -1)
        for each in spread_interval(edges[..., :-1], -np.diff(edges), weeks)
    )
    table = table_of(alive)
    counts = Counts(at_risk, deaths, 0 * deaths).with_intervals(float(weeks))
    return replace(table, enrollments=(replace(table.enrollments[0], counts=counts),))


def test_spread_weeks_are_not_independent_evidence():
    rng = np.random.default_rng(3)
    flat = np.ones(150)
    alive = [[survivors(200_000, 1e-3, x, flat, rng) for x in (2, 0.5)] for _ in range(300)]
    chosen = settings(method="mle", replicates=128, quiet_windows="2:149", selection=False)
    summary = analyze_each(in_bins(alive, 10), chosen).summary
    width = (summary["upper"] / summary["lower"]).log().mean()
    assert width / (2 * 1.96 * summary["kcor"].log().std()) == pytest.approx(1, abs=0.12)
    assert summary["dispersion"].mean() == pytest.approx(1, abs=0.1)
    assert (summary["verdict"] == "identified").mean() > 0.95
    (reasons,) = analyze_each(in_bins(alive[:1], 75), chosen).summary["reasons"]
    assert "only 2 of the input's intervals" in reasons


@pytest.mark.parametrize(("old_share", "passes"), [((0.5, 0.5), True), ((0.02, 0.9), False)])
def test_all_fails_where_the_mix_of_ages_alone_moves_it(old_share, passes):
    alive = [
        [survivors(3e5 * abs(young - share), k, 0, 1 + (waves() - 1) * wave) for share in old_share]
        for young, k, wave in ((0, 1e-3, 1.5), (1, 3e-4, 0))
    ]
    result = analyze(table_of(alive), settings(method="mle"))
    summed, pooled = result.summary.tail(2).to_dicts()
    assert (pooled["verdict"], pooled["kcor"]) == ("identified", pytest.approx(1, abs=0.01))
    check = result.diagnostics.row(by_predicate=pl.col("check") == "age_mix", named=True)
    assert (summed["verdict"] == "identified", check["passed"]) == (passes, passes)
    assert check["value"] == pytest.approx(summed["kcor"] - 1, abs=0.03)
    assert passes or "mix of ages" in summed["reasons"]


def test_all_needs_identified_strata_under_it():
    """The strata depart from the model in opposite directions, which cancels in their sum."""
    shifts = (np.where(np.arange(150) < 110, 1, factor) for factor in (0.7, 1.3))
    alive = [[survivors(1e6, 1e-3, 0, x) for x in (np.ones(150), shift)] for shift in shifts]
    summed = analyze(table_of(alive), settings(method="mle")).summary.filter(stratum="all")
    assert summed["status_numerator"][0] == summed["status_denominator"][0] == "OK"
    assert summed["verdict"][0] == "not identified"
    assert "it sums strata of which only" in summed["reasons"][0]


def test_auto_takes_the_proposal_and_records_the_search():
    table = registry()
    searched = analyze(table, settings(quiet_windows="auto"))
    proposed = windows(table, Settings(quiet_windows="auto")).proposed
    named = analyze(table, settings(quiet_windows=proposed))
    assert searched.settings.quiet_windows == proposed
    assert [each.run["quiet_windows_searched"] for each in (searched, named)] == [True, False]
    assert_frame_equal(searched.summary, named.summary)
    with pytest.raises(KcorError, match="--quiet-window auto"):
        analyze(table, Settings())
    with pytest.raises(KcorError, match="auto found no window"):
        analyze(registry(people=20), settings(quiet_windows="auto", min_quiet_deaths=1000))
