"""What `kcor sweep` prints and draws: coverage, and the power where there is an effect."""

import shutil
from pathlib import Path

import polars as pl
import pytest
import yaml
from typer.testing import CliRunner

from kcor_fast import KcorError
from kcor_fast.cli import app
from kcor_fast.report.draw.panel import Dots, Line
from kcor_fast.report.sweep import SweepReport

STORED = Path(__file__).parents[1] / "stored"


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def swept(folder, effects, people=(30_000,), **settings):
    grid = {
        "scenario": "registry-null",
        "settings": {"method": "mle", "interval": "delta", **settings},
        "vary": {"scenario.effects": effects, "scenario.people": list(people)},
        "repetitions": 128,
    }
    (folder / "grid.yaml").write_text(yaml.safe_dump(grid))
    printed = invoke("sweep", folder / "grid.yaml", "--out", folder / "out", "--jobs", 1)
    summary = pl.read_csv(folder / "out" / "summary.csv")
    return " ".join(printed.split()), summary, pl.read_parquet(folder / "out" / "results.parquet")


def pulse(factor, weeks="14:39"):
    return [{"weeks": weeks, "factor": factor}]


def test_power_counts_intervals_on_the_side_of_the_truth_among_all_data_sets(tmp_path):
    effects = [pulse(1.2), pulse(0.8), []]
    printed, summary, rows = swept(tmp_path, effects, people=(200, 30_000, 300_000))
    assert rows.filter(cell=0)["wide_lower"].null_count() > 0
    for cell in range(6):
        found = pl.col("wide_lower") > 1 if cell < 3 else pl.col("wide_upper") < 1
        hits = rows.filter(found, cell=cell)
        assert summary["power"][cell] == pytest.approx(len(hits) / 128)
        identified = len(hits.filter(verdict="identified"))
        assert summary["power_identified"][cell] == pytest.approx(identified / 128)
    assert summary["power"][0] < 0.1 < summary["power"][1] < 0.9 < summary["power"][2]
    assert summary["power"][6:].null_count() == 3
    assert f"{100 * summary['power'][1]:.1f} ± {100 * summary['power_se'][1]:.1f}%" in printed
    assert "no power" not in printed
    missing = 1 - summary["defined"].min() / 128
    assert f"Up to {missing:.1%} of a cell's data sets have no KCOR (cells: 0, 3, 6)" in printed


def test_an_effect_that_is_constant_from_the_start_has_no_power(tmp_path):
    printed, summary, _ = swept(tmp_path, [pulse(1.5, "0:151")], people=(10**7,))
    assert summary["true_kcor"].item() == pytest.approx(1) and summary["power"].item() < 0.12
    assert "no power at any size" in printed and "have no KCOR" not in printed


def test_without_an_effect_or_without_intervals_no_power_is_printed(tmp_path):
    for name, effects, settings in [
        ("null", [[], pulse(1)], {}),
        ("points", [pulse(1.2)], {"interval": "bootstrap", "replicates": 0}),
    ]:
        (tmp_path / name).mkdir()
        printed, summary, _ = swept(tmp_path / name, effects, **settings)
        assert summary["power"].count() == 0 and "power" not in printed.split("Wrote")[0]


def test_the_confidence_intervals_coverage_is_printed_and_drawn_against_what_varies(tmp_path):
    grid = {
        "scenario": {"base": "registry-null", "overdispersion": 4},
        "settings": {"method": "mle", "interval": "delta", "confidence": 0.9},
        "vary": {"scenario.people": [200_000, 50_000]},
        "repetitions": 128,
    }
    (tmp_path / "grid.yaml").write_text(yaml.safe_dump(grid))
    out = tmp_path / "out"
    printed = invoke("sweep", tmp_path / "grid.yaml", "--out", out, "--jobs", 1)
    summary = pl.read_csv(out / "summary.csv")
    assert summary["coverage"].max() < 0.75 < summary["wide_coverage"].min()
    for share, error in (100 * summary.select("wide_coverage", "wide_coverage_se")).rows():
        assert f"{share:.1f} ± {error:.1f}%" in printed

    (chart,) = SweepReport(out).charts()
    (panel,) = (each for each in chart.panels if each.title == "coverage, %")
    (dots,) = (each for each in panel.marks if isinstance(each, Dots))
    nominal, _, bars = (each.y for each in panel.marks if isinstance(each, Line))
    assert [name for _, name in panel.x.ticks] == ["50000", "200000"]
    assert list(dots.y) == pytest.approx(list(100 * summary["wide_coverage"][::-1]))
    assert bars[0] == pytest.approx(dots.y[0] - 200 * summary["wide_coverage_se"][1])
    assert list(nominal) == [90, 90]

    page = (out / "sweep.html").read_bytes()
    (out / "sweep.html").unlink()
    invoke("report", out, "--figures", "svg")
    assert (out / "sweep.html").read_bytes() == page and (out / "figures/sweep_1.svg").exists()
    (out / "summary.csv").write_text("cell,bias")
    with pytest.raises(KcorError, match="missing or damaged"):
        invoke("report", out)


def test_report_draws_an_earlier_releases_sweep_and_refuses_an_unfinished_one(tmp_path):
    for version in "12":
        shutil.copytree(STORED / version / "sweep", tmp_path / version)
    with pytest.raises(KcorError, match="unfinished"):
        invoke("report", tmp_path / "1")
    invoke("report", tmp_path / "2")
    assert "<svg" in (tmp_path / "2" / "sweep.html").read_text("utf-8")
    assert (tmp_path / "2" / "results.parquet").exists()
