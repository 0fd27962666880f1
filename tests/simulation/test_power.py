"""The power that `kcor sweep` gives where a scenario has an effect."""

import polars as pl
import pytest
import yaml
from typer.testing import CliRunner

from kcor_fast.cli import app


def swept(folder, effects, people=(30_000,), **settings):
    grid = {
        "scenario": "registry-null",
        "settings": {"method": "mle", "interval": "delta", **settings},
        "vary": {"scenario.effects": effects, "scenario.people": list(people)},
        "repetitions": 128,
    }
    (folder / "grid.yaml").write_text(yaml.safe_dump(grid))
    arguments = ["sweep", str(folder / "grid.yaml"), "--out", str(folder / "out"), "--jobs", "1"]
    printed = CliRunner().invoke(app, arguments, catch_exceptions=False).output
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


def test_an_effect_that_is_constant_from_the_start_has_no_power(tmp_path):
    printed, summary, _ = swept(tmp_path, [pulse(1.5, "0:151")], people=(10**7,))
    assert summary["true_kcor"].item() == pytest.approx(1) and summary["power"].item() < 0.12
    assert "no power at any size" in printed


def test_without_an_effect_or_without_intervals_no_power_is_printed(tmp_path):
    for name, effects, settings in [
        ("null", [[], pulse(1)], {}),
        ("points", [pulse(1.2)], {"interval": "bootstrap", "replicates": 0}),
    ]:
        (tmp_path / name).mkdir()
        printed, summary, _ = swept(tmp_path / name, effects, **settings)
        assert summary["power"].count() == 0 and "power" not in printed.split("Wrote")[0]
