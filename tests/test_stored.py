"""What users stored with each format version still opens. Never regenerate tests/stored."""

import hashlib
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from kcor_fast import KcorError, Result, Settings, analyze, combine, read, sweep
from kcor_fast.cli import app

VERSIONS = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "stored"))


def test_counts_and_settings_give_the_stored_result(stored):
    settings, result = Settings(config=stored / "settings.yaml"), Result.load(stored / "result")
    protocol = stored / "protocol.yaml"  # the same settings, with the defaults decided
    assert result.settings == (Settings(config=protocol) if protocol.exists() else settings)
    fresh = analyze(read(stored / "counts.csv", settings), settings)
    columns = ["stratum", "numerator", "week", "kcor", "ratio"]
    assert_frame_equal(fresh.curves.select(columns), result.curves.select(columns))
    for name, table in result._tables.items():
        assert set(table.columns) <= set(fresh._tables[name].columns)


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda path: path.name)
def test_verdicts_limits_and_the_reading_if_selection_fades_are_the_stored_ones(folder):
    settings, stored = Settings(config=folder / "settings.yaml"), Result.load(folder / "result")
    fresh = analyze(read(folder / "counts.csv", settings), settings)
    for name in stored._stored[0].keys() - {"diagnostics"}:
        columns = pl.read_csv(folder / "result" / f"{name}.csv", n_rows=0).columns
        ours, theirs = (
            without_pooled_widths(getattr(each, name).select(columns)) for each in (fresh, stored)
        )
        if name == "comparators" and "pooled" not in theirs["stratum"]:  # it follows the others
            assert set(ours["stratum"][len(theirs) :]) <= {"pooled"}
            ours = ours.head(len(theirs))
        assert_frame_equal(ours, theirs, rel_tol=1e-5, abs_tol=1e-9)
    assert (fresh.summary["dispersion"] >= stored.summary["dispersion"] - 1e-9).all()
    assert stored.summary["selection_lower"].null_count() == 0
    # Formats 1 to 3 enforced shared_shocks.
    is_same = pl.col("check").is_in(set(stored.diagnostics["check"]) - {"shared_shocks"})
    ours, theirs = (each.diagnostics.filter(is_same) for each in (fresh, stored))
    assert_frame_equal(ours, theirs, check_row_order=False, abs_tol=1e-6)


def without_pooled_widths(table):
    """Before format 4, the dispersion of `pooled` missed the noise that strata share."""
    is_pooled = pl.col("stratum") == "pooled" if "stratum" in table else pl.lit(True)
    widths = pl.selectors.matches("^(dispersion|(wide|band|relative|risk_difference)_(low|upp)er)$")
    return table.with_columns(pl.when(~is_pooled).then(widths))


@pytest.mark.parametrize("folder", VERSIONS[:3], ids=lambda path: path.name)
def test_an_older_folder_gets_its_estimates_and_dates_but_no_range(folder):
    settings, stored = Settings(config=folder / "settings.yaml"), Result.load(folder / "result")
    fresh = analyze(read(folder / "counts.csv", settings), settings)
    same = pl.exclude("^(ci|robust|selection)_.*$")
    assert_frame_equal(stored.estimates.select(same), fresh.estimates.select(same))
    assert stored.estimates["robust_lower"].count() == 0 and stored.baseline is None
    assert stored.summary["no_range"].str.contains("release").all()
    assert stored.estimates["selection_upper"].equals(stored.summary["selection_upper"])
    # Format 1's limits are widened afresh by the pair's dispersion.
    widened_by = fresh if folder.name == "1" else stored
    expected = (widened_by.summary["wide_upper"] / widened_by.summary["upper"])[0]
    assert stored.estimates["ci_upper"][0] / stored.summary["upper"][0] == pytest.approx(expected)
    for name in ("curves", "hazards"):
        assert getattr(stored, name)["date"].equals(getattr(fresh, name)["date"])
    if folder.name == "3":
        risks = (each.summary["risk_if_kcor_1"].to_list() for each in (stored, fresh))
        assert next(risks) == pytest.approx(next(risks))


def test_a_stored_result_is_migrated_to_the_present_columns_and_keys(stored):
    settings, result = Settings(config=stored / "settings.yaml"), Result.load(stored / "result")
    fresh = analyze(read(stored / "counts.csv", settings), settings)
    for name in result._tables:
        assert getattr(result, name).schema == getattr(fresh, name).schema
    assert result.run.keys() >= fresh.run.keys() - {"digests"}
    reported = result.curves.filter(t=result.summary["t"][0])
    assert_frame_equal(reported.select("wide_upper"), result.summary.select("wide_upper"))


@pytest.mark.parametrize("folder", VERSIONS[:2], ids=lambda path: path.name)
def test_in_an_older_folder_the_wave_is_given_and_its_cohort_follows_the_reference(folder):
    settings = Result.load(folder / "result").settings
    assert settings.replace(reference="other").wave_cohort == "other"
    assert settings.replace(outcome="non-covid").wave == "2021-35:2021-37"


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda path: path.name)
def test_a_table_of_merged_weeks_keeps_its_people_and_deaths(folder):
    settings = Settings(config=folder / "settings.yaml")
    merged, exact = (read(folder / f"{name}.csv", settings) for name in ("merged", "counts"))
    ours, theirs = merged.enrollments[0].counts, exact.enrollments[0].counts
    filled = theirs.at_risk[0, :, 0] > 0
    assert ours.at_risk[0, :, 0] == pytest.approx(theirs.at_risk[0, filled, 0])
    assert ours.deaths[0].sum(axis=1) == pytest.approx(theirs.deaths[0, filled].sum(axis=1))
    quick = settings.replace(replicates=0, selection=False, causes=False)
    flags = (set(analyze(each, quick).estimates["merged_counts"]) for each in (merged, exact))
    assert list(flags) == [{True}, {False}]


def test_a_stored_result_can_be_drawn(stored):
    Result.load(stored / "result").save(stored / "again", report=True, xlsx=True, jobs=1)
    assert "1930-1939" in (stored / "again" / "report.html").read_text("utf-8")


def test_stored_causes_subgroups_and_doses_are_drawn_again(tmp_path):
    folder = shutil.copytree(VERSIONS[2] / "result", tmp_path / "result")
    assert CliRunner().invoke(app, ["report", str(folder)]).exit_code == 0
    page = (folder / "report.html").read_text("utf-8")
    assert [x for x in ("non-covid", "subgroup", "Crossover") if x not in page] == []


@pytest.mark.parametrize("folder", VERSIONS[3:], ids=lambda path: path.name)
def test_a_stored_protocol_has_no_departures_and_stored_estimates_combine(folder):
    settings, stored = Settings(config=folder / "protocol.yaml"), Result.load(folder / "result")
    fresh = analyze(read(folder / "counts.csv", settings), settings)
    digest = hashlib.sha256((folder / "protocol.yaml").read_bytes()).hexdigest()
    assert fresh.run["protocol"] == stored.run["protocol"]
    assert digest in stored.run["protocol"].values()
    assert_frame_equal(combine([folder / "result" / "estimates.csv"]), combine([fresh]))


def test_the_stored_steps_of_a_full_run_are_drawn_again(tmp_path):
    folder = shutil.copytree(VERSIONS[3] / "result", tmp_path / "result")
    done = CliRunner().invoke(app, ["report", str(folder)])
    page = (folder / "report.html").read_text("utf-8")
    assert done.exit_code == 0
    assert [x for x in ("2 quiet", "0.86 to 1.46", "5 inconclusive") if x not in page] == []


def test_a_later_format_is_refused(stored):
    record = stored / "result" / "run.json"
    record.write_text(
        record.read_text("utf-8").replace('"format_version": ', '"format_version": 9'), "utf-8"
    )
    with pytest.raises(KcorError, match="Upgrade"):
        Result.load(stored / "result")


def test_a_record_with_damaged_layouts_is_named(stored):
    record = stored / "result" / "run.json"
    record.write_text(record.read_text("utf-8").replace('"columns": {', '"names": {'), "utf-8")
    with pytest.raises(KcorError, match=r"run\.json is damaged"):
        Result.load(stored / "result")


def test_a_stored_sweep_resumes(stored):
    kept, lost = sorted((stored / "sweep" / "checkpoints").rglob("*.parquet"))
    expected = pl.concat(pl.read_parquet(each)["kcor"] for each in (kept, lost))
    written = kept.stat().st_mtime_ns
    lost.unlink()
    rows = sweep(stored / "grid.yaml", out=stored / "sweep", jobs=1)
    assert list(rows["kcor"]) == pytest.approx(list(expected))
    assert kept.stat().st_mtime_ns == written
