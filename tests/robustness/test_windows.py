from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from kcor_fast import KcorError, Settings, analyze, simulate, windows
from kcor_fast.cli import app
from kcor_fast.cohorts.bands import map_weekly
from kcor_fast.core.weeks import parse_week
from kcor_fast.report.draw.panel import QUIET_SHADE, Line, Shade
from kcor_fast.report.windows import charts

from .calibrate import waves, window_errors
from .made_up import WEEKS, during, hazard_summary, registry

WAVE = during(range(25, 41), 1.5)


def proposed_weeks(result):
    return set(result.weeks.filter(state="proposed")["t"])


@pytest.mark.parametrize("overdispersion", [1, 3])
def test_waves_are_avoided_and_the_rest_is_proposed(overdispersion):
    case = {"waves": waves(1.6), "overdispersion": overdispersion}
    any_wrong, _, kept = window_errors(case, data_sets=20)
    assert any_wrong == 0 and kept > 0.9


@pytest.mark.parametrize("people", [20_000, 10**7])
def test_noise_is_not_taken_for_waves(people):
    scenario = {"base": "registry-null", "waves": [], "overdispersion": 4, "people": people}
    found = [windows(simulate(scenario, seed=seed)) for seed in range(10)]
    assert np.mean([len(proposed_weeks(each)) for each in found]) > 0.92 * 150
    assert np.mean([each.run["dispersion"] for each in found]) == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("weeks", [range(30), range(60, WEEKS), range(15, 75)])
def test_a_long_wave_does_not_become_the_calm_level(weeks):
    found = proposed_weeks(windows(registry(during(weeks, 1.3))))
    assert not found & set(weeks) and len(found) > WEEKS - len(weeks) - 8


def test_of_seasons_only_the_troughs_are_proposed():
    season = 1.15 + 0.15 * np.cos(2 * np.pi * np.arange(WEEKS) / 45)
    found = sorted(proposed_weeks(windows(registry(season))))
    assert {22, 67} <= set(found) and season[found].max() < 1.1


def test_the_search_is_blind_to_exposure():
    table = registry(WAVE * np.array([[1], [1], [1.3]]))
    reversed_ = map_weekly(table.enrollments[0], lambda values: values[:, ::-1])
    other = windows(replace(table, enrollments=(reversed_,)), Settings(pairs="1:0", method="v6"))
    assert_frame_equal(other.summary, windows(table).summary)


def test_a_declared_wave_and_late_reports_are_never_proposed():
    result = windows(registry(during(range(84, WEEKS), 0.2)), Settings(wave="25:40"))
    assert proposed_weeks(result) == {*range(2, 25), *range(41, 71)}


def test_given_windows_are_assessed_but_change_no_proposal():
    table, given = registry(WAVE), ["2:20", "20:30", "50:60", "200:210"]
    result = windows(table, Settings(quiet_windows=given, wave="58:62"))
    rows = result.summary.filter(origin="given")
    assert rows["assessment"].to_list() == ["quiet", "not quiet", "not quiet", "unchecked"]
    assert rows["reasons"][1] == "2021-49:2022-02 is 50% above the calm level"
    assert rows["reasons"][2] == "3 of its weeks are in the declared wave"
    assert result.proposed == windows(table, Settings(wave="58:62")).proposed


@pytest.mark.parametrize("enroll", ["2021-24", None])
def test_the_proposals_are_ranked_and_can_be_used(enroll):
    table = registry(WAVE, enroll=enroll)
    result = windows(table)
    assert result.summary["rank"].to_list() == [1, 2] and result.summary["bound"].is_sorted()
    run = analyze(table, Settings(quiet_windows=result.proposed, replicates=0)).run
    assert run["enrollments"][0]["quiet_windows"] == [[2, 23], [42, 89]]


def test_no_later_enrollment_starts_with_a_stub_of_a_window():
    table = registry(WAVE)
    later = replace(
        map_weekly(table.enrollments[0], lambda x: x[..., 20:]), week=parse_week("2021-44")
    )
    result = windows(replace(table, enrollments=(later, *table.enrollments)))
    assert result.proposed[0] == "2021-26:2021-45"


def test_a_hazard_summary_needs_no_counts():
    table = hazard_summary()
    waved = map_weekly(table.enrollments[0], lambda values: values * WAVE)
    result = windows(replace(table, enrollments=(waved,)))
    assert result.proposed == ("2:23", "42:89") and not result.summary["deaths"].count()


def test_few_deaths_bring_a_warning_and_none_an_error():
    few = windows(registry(people=300), Settings(quiet_windows="10:13"))
    assert "could pass for quiet" in few.run["warnings"][0]
    assert few.summary.filter(origin="given")["assessment"].item() == "unclear"
    assert not windows(registry()).run["warnings"]
    for table, settings in ((registry(0.0), None), (registry(), Settings(end="5"))):
        with pytest.raises(KcorError, match="Too little to look at"):
            windows(table, settings)


def test_the_documented_czech_windows(reference_dir):
    path = reference_dir / "data/czech_cohorts_2021_24.csv.gz"
    result = windows(path, Settings(preset="czech", enroll="2021-24"))
    assert set(result.summary["assessment"]) == {"quiet"}
    assert " ".join(result.proposed) == (
        "2021-26:2021-40 2022-21:2022-27 2023-17:2023-39 2024-10:2024-16"
    )


@pytest.mark.parametrize("calendar", [{}, {"enroll": None, "waves": [], "quiet_windows": "2:9"}])
def test_the_figure_shades_the_proposed_weeks_and_marks_the_given_ones(calendar):
    table = simulate({"base": "registry-null", **calendar})
    result = windows(table, Settings(quiet_windows="20:30"))
    (panel,) = charts(result)[0].panels
    shades = [x for x in panel.marks if isinstance(x, Shade) and x.colour == QUIET_SHADE]
    shaded = {t for t in result.weeks["t"] if any(x.start < t < x.stop for x in shades)}
    assert shaded == proposed_weeks(result) != set()
    calm, rate, given = (x for x in panel.marks if isinstance(x, Line))
    assert rate.y == pytest.approx(1e5 * result.weeks["rate"].to_numpy())
    assert calm.y == pytest.approx(1e5 * result.weeks["calm_level"].to_numpy())
    assert given.x[:2].tolist() == [20, 30]


def test_the_command_writes_its_page_and_its_figure(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "2"
    given = ["windows", str(stored / "counts.csv"), "--config", str(stored / "settings.yaml")]
    assert CliRunner().invoke(app, [*given, "--figures", "svg"]).exit_code == 2
    for flags, drawn in (
        (["--figures", "svg"], ["windows.html", "windows.svg"]),
        (["--no-report"], []),
    ):
        CliRunner().invoke(app, [*given, "--out", str(tmp_path), *flags], catch_exceptions=False)
        assert sorted(x.name for x in tmp_path.glob("windows.*") if x.suffix != ".json") == drawn
        assert all("calm level" in (tmp_path / name).read_text("utf-8") for name in drawn)
