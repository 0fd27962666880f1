import threading
from dataclasses import FrozenInstanceError, replace
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from kcor_fast import KcorError, Result, analyze
from kcor_fast.analysis import steps
from kcor_fast.cohorts.table import CohortTable, Enrollment, Stratum
from kcor_fast.settings.methods import METHODS
from tests import twins
from tests.cohorts import RUNS, registry, settings, survivors, table_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_a_small_example_in_exact_fractions():
    """Level 0 follows the delta iteration's model with k = 1/10, θ = 2 and a threefold wave."""
    k, theta, wave = Fraction(1, 10), 2, [1, 1, 1, 1, 3, 1, 1, 1]
    risks = [k * factor / (1 + theta * k * sum(wave[:s])) for s, factor in enumerate(wave)]
    assert risks == [Fraction(1, n) for n in (10, 12, 14, 16, 6, 24, 26, 28)]
    alive = [
        np.cumprod([10**6, *(1 - risk for risk in each)]) for each in (risks, [Fraction(1, 20)] * 8)
    ]
    chosen = settings(
        hazard="nelson-aalen", skip=0, gamma=0, k_source="joint", quiet_windows=["0:3", "5:7"],
        anchor_weeks=1, normalization_weeks=2,
    )  # fmt: skip
    result = analyze(table_of(alive), chosen)
    assert result.fits.select("k", "theta").to_numpy() == pytest.approx(
        np.array([[0.1, 2], [0.05, 0]]), abs=1e-7
    )
    assert result.offsets["offset"][0] == pytest.approx(float(2 * k))
    sums = np.cumsum(risks)
    assert sums[-1] == Fraction(13099, 21840)
    ratio = [
        (s + 1) / 20 / (np.expm1(float(theta * total)) / theta) for s, total in enumerate(sums)
    ]
    np.testing.assert_allclose(result.curves["ratio"], ratio, rtol=1e-7)
    np.testing.assert_allclose(result.curves["kcor"], ratio / np.mean(ratio[1:3]), rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_the_whole_pipeline_agrees_with_the_twin(method):
    table = registry(seed=3, people=10**6, strata=1)
    counts, reference = table.enrollments[0].counts, method == "v7.5-reference"
    neutralized = []
    for level, factor in enumerate([1.27, 1]):
        at_risk, deaths = counts.at_risk[0, level], counts.deaths[0, level]
        raw = twins.hazards(at_risk, deaths)
        h = twins.correct_wave(raw, 16, 40, factor, "excess" if reference else "whole")
        fit = twins.fit(method, at_risk, deaths, raw if reference else h, RUNS, 2)
        neutralized.append(twins.invert(h[2:].cumsum(), fit.theta))
    anchor = slice(4, 8) if method in ("v7.5", "mle") else slice(3, 4)
    curves = analyze(table, settings(method=method, wave="2021-40:2022-12")).curves
    ours = curves.filter(stratum="all").select("ratio", "kcor").to_numpy().T
    np.testing.assert_allclose(ours, twins.curves(*neutralized[::-1], anchor), rtol=2e-5)


def test_pooled_weighs_early_deaths_and_names_what_drops_out():
    full = registry(strata=2).enrollments[0].counts
    alive = np.concatenate([full.at_risk, (full.at_risk - full.deaths)[..., -1:]], axis=-1)
    table = table_of([*alive, [alive[0, 0], np.zeros(151)]])
    summary = analyze(table, settings(method="mle", replicates=50)).summary
    weights = full.deaths[..., 2:6].sum(axis=(1, 2))
    for curve in ("kcor", "ratio", "raw_ratio"):
        mean = np.exp(np.average(np.log(summary[curve][:2]), weights=weights))
        assert summary[curve][-1] == pytest.approx(mean, rel=1e-9)
    assert list(summary["stratum"]) == ["1930-1939", "1940-1949", "1950-1959", "all", "pooled"]
    assert summary["dropped_strata"][-1] == "1950-1959"
    assert (
        summary.row(2, named=True).items()
        >= {"kcor": None, "lower": None, "status_numerator": "NOT_IDENTIFIED"}.items()
    )


def test_a_cohort_that_dies_out_has_no_value_from_then_on():
    alive = survivors(1e5, 1e-3, 1).round()
    ended = np.where(np.arange(151) > 60, 0, alive)
    curves = analyze(table_of([alive, ended]), settings(method="mle", replicates=50)).curves
    assert list(curves.drop_nulls("kcor")["t"]) == list(range(2, 60))


def test_week_53_is_a_week_of_its_own():
    result = analyze(registry(enroll="2020-50"), settings(quiet_windows="2020-53:2021-10"))
    assert list(result.curves["week"][:3]) == ["2020-52", "2020-53", "2021-01"]
    assert result.run["enrollments"][0]["quiet_windows"] == [[3, 13]]
    assert result.summary["week"][0] == "2021-49"


def test_the_wave_factor_can_come_from_a_risk_ratio():
    run = analyze(registry(), settings(wave="17:40", wave_risk_ratio=2)).run
    assert run["enrollments"][0]["wave_factor"] == pytest.approx(1.277, abs=1e-3)


def test_the_excess_style_needs_the_waves_first_week():
    table, chosen = registry(), settings(quiet_windows="50:70", wave_style="excess")
    assert_frame_equal(
        analyze(table, chosen.replace(wave="2021-20:2022-12")).curves, analyze(table, chosen).curves
    )


@pytest.mark.parametrize(
    ("changes", "t"),
    [({}, 52), ({"end": "30"}, 30), ({"report_week": "999"}, 149), ({"report_week": "2021-30"}, 6)],
)
def test_the_reporting_week(changes, t):
    result = analyze(registry(), settings(replicates=40, **changes))
    at_week = result.curves.filter(t=t).drop("band_lower", "band_upper", "selection_hazard_ratio")
    assert_frame_equal(result.summary.select(at_week.columns[:-1]), at_week.drop("date"))


def test_bands_are_merged_and_years_cut():
    result = analyze(registry(strata=4), settings(band=20, birth_years="1930:1959"))
    enrolled = result.fits.filter(cohort="0").select("stratum", "enrolled").rows()
    assert enrolled == [("1930-1949", 400_000), ("1950-1959", 200_000), ("all", 600_000)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quiet_windows": []}, "--quiet-window"),
        ({"quiet_windows": "2030-01:2030-20"}, "No quiet week lies in follow-up"),
        ({"skip": 500}, "No quiet week lies in follow-up"),
        ({"wave": "10:20"}, "lies in the wave"),
        ({"pairs": "7:0"}, "names level 7"),
        ({"wave": "17:40", "wave_cohort": "none"}, "wave_cohort"),
        ({"end": "2020-01"}, "before enrollment"),
        ({"report_week": "1"}, "--report-week"),
        ({"enroll": "2021-25"}, "no enrollment 2021-25"),
        ({"birth_years": "2000:2009"}, "--birth-years"),
        ({"method": "v6", "baseline_trend": -0.9}, "baseline_trend"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(KcorError, match=message):
        analyze(registry(), settings(**changes))


def test_calendar_weeks_need_a_calendar():
    with pytest.raises(KcorError, match="--enroll"):
        analyze(registry(enroll=None), settings(quiet_windows="2021-26:2021-36"))


def test_an_enrollment_without_quiet_weeks_does_not_stop_the_others():
    table = CohortTable(registry().enrollments + registry(enroll="2022-06").enrollments)
    result = analyze(table, settings(quiet_windows="2021-26:2021-36", replicates=40))
    assert set(result.fits.filter(enrollment="2022-06")["reason"]) == {"FEW_QUIET_WEEKS"}
    assert "2022-06 has no quiet week" in result.run["warnings"][0]


@given(
    st.integers(0, 10**6),
    st.sampled_from(list(METHODS)),
    st.integers(3, 40),
    st.sampled_from([0, 3, 60, 10**4, 10**9]),
    st.sampled_from([0, 1e-4, 0.05, 0.9]),
)
def test_any_counts_give_a_whole_result(seed, method, weeks, people, risk):
    rng = np.random.default_rng(seed)
    alive = [np.array([[people, 50], [1, people]])]
    for _ in range(weeks):
        alive.append(alive[-1] - rng.binomial(alive[-1], risk * rng.random((2, 2))))
    chosen = settings(
        method=method, quiet_windows=["0:10", "20:30"], replicates=40, comparators=True
    )
    result = analyze(table_of(np.stack(alive, axis=-1)), chosen)
    assert result.fits["theta"].is_between(0, 100).all()
    assert result.fits.filter(~pl.col("status").is_in(["OK", "AT_BOUND"]))["theta"].sum() == 0
    assert (result.curves["lower"] <= result.curves["upper"]).all()
    assert not result.summary.filter(uncorrected=True, verdict="identified").height
    assert result.summary.filter(verdict="not identified")["reasons"].null_count() == 0


def test_a_hazard_summary_gives_the_same_curves_unchecked():
    table = registry(strata=2)
    counted = analyze(table, settings(method="v6", selection=False))
    (enrollment,) = table.enrollments
    hazards = -np.log1p(-enrollment.counts.deaths / enrollment.counts.at_risk)
    bare = CohortTable(
        (Enrollment(enrollment.week, enrollment.strata, enrollment.levels, hazards=hazards),)
    )
    result = analyze(bare, settings(method="v6", replicates=100))
    assert_frame_equal(
        result.curves, counted.curves.filter(pl.col("stratum").str.starts_with("19"))
    )
    assert set(result.summary["verdict"]) == {"unchecked"}
    with pytest.raises(KcorError, match="mle needs counts"):
        analyze(bare, settings(method="mle"))


def test_a_saved_result_loads_whole(tmp_path):
    (enrollment,) = registry(strata=3).enrollments
    strata = tuple(Stratum(groups=(label,)) for label in ("=1+1", "'@quoted", "-1"))
    table = CohortTable((Enrollment(None, strata, enrollment.levels, enrollment.counts),))
    result = analyze(table, settings(replicates=50, jobs=None, comparators=True))
    result.save(tmp_path)
    loaded = Result.load(tmp_path)
    for name in (
        "curves",
        "summary",
        "fits",
        "hazards",
        "diagnostics",
        "offsets",
        "convergence",
        "comparators",
    ):
        assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    assert loaded.settings == result.settings
    written = pl.read_csv(tmp_path / "summary.csv", infer_schema=False)["stratum"]
    assert list(written[:3]) == ["'=1+1", "''@quoted", "-1"]
    with pytest.raises(FrozenInstanceError):
        loaded._tables = {}


def test_merged_strata_come_in_order():
    (enrollment,) = registry(strata=3).enrollments
    strata = (
        Stratum((1930, 1934), ("10",)),
        Stratum((1935, 1939), ("9",)),
        Stratum((1935, 1939), ("10",)),
    )
    table = CohortTable(
        (Enrollment(None, strata, enrollment.levels, enrollment.counts),), first_birth_year=1930
    )
    assert list(analyze(table, settings()).summary["stratum"][:2]) == [
        "1930-1939/9",
        "1930-1939/10",
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quiet_windows": ["2:12", "2032-22:2032-25"]}, "2032-22:2032-25 lies after the end"),
        ({"wave_factor": 1.75}, "Without --wave"),
        ({"wave": "300:310"}, "nothing is corrected"),
        ({"wave": "17:40", "wave_factor": 1.5, "wave_risk_ratio": 2}, "wave_factor has no effect"),
        ({"report_week": "2030-01"}, "last week is reported"),
    ],
)
def test_a_setting_without_effect_gives_a_warning(changes, message):
    (warning,) = analyze(registry(), settings(**changes)).run["warnings"]
    assert message in warning


def test_what_reading_did_is_recorded_and_cannot_be_undone():
    done = {"outcome": "non-covid", "birth_years": (1930, 1949), "end": "149"}
    table = replace(registry(), read_with=settings(**done))
    recorded = analyze(table, settings()).settings
    assert {name: getattr(recorded, name) for name in done} == done
    assert analyze(table, settings(birth_years="1940:1949", end="60")).curves["t"].max() == 60
    for change in (
        {"outcome": "all-cause"},
        {"birth_years": "1920:1949"},
        {"end": "160"},
        {"by": "Sex"},
        {"brands": "CO01"},
    ):
        with pytest.raises(KcorError, match="Read the input again"):
            analyze(table, settings(**change))


def test_bands_that_cut_the_tables_own_are_named_by_what_they_hold():
    summary = analyze(registry(strata=3), settings(birth_years="1935:1959")).summary
    assert list(summary["stratum"]) == ["1940-1949", "1950-1959", "all", "pooled"]


def test_a_new_record_is_a_new_method_and_never_runs_as_another(monkeypatch):
    table, twin = registry(), replace(METHODS["mle"], anchor="point")
    monkeypatch.setitem(METHODS, "pointed", twin)
    monkeypatch.setitem(METHODS, "unwritten", replace(twin, solver="unwritten"))
    expected = analyze(table, settings(method="mle", anchor="point")).curves["kcor"]
    assert analyze(table, settings(method="pointed")).curves["kcor"].equals(expected)
    with pytest.raises(KeyError, match="unwritten"):
        analyze(table, settings(method="unwritten"))


def test_strata_and_subgroups_are_spread_over_threads_with_the_same_results(monkeypatch):
    table, threads = registry(strata=4), set()
    strata = tuple(Stratum((year, year + 9), (sex,)) for year in (1930, 1940) for sex in "FM")
    enrollment = replace(table.enrollments[0], strata=strata)
    table = replace(table, enrollments=(enrollment,), group_names=("sex",))

    def diagnose(*given, original=steps.diagnose, **options):
        threads.add(threading.current_thread())
        return original(*given, **options)

    monkeypatch.setattr(steps, "_PIECE_COHORT_WEEKS", 600)
    monkeypatch.setattr(steps, "diagnose", diagnose)
    spread = analyze(table, settings(replicates=40, wave="17:40", jobs=3))
    assert len(threads) > 1 and threading.current_thread() not in threads
    alone = analyze(table, settings(replicates=40, wave="17:40", jobs=1))
    for name in alone._tables:
        assert_frame_equal(getattr(spread, name), getattr(alone, name), check_exact=True)
