"""The studies: what they must show, and the command that runs them."""

from dataclasses import replace

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from kcor_fast.report.draw.svg import picture_of
from kcor_fast.report.simulation import measure_tables, published_tables, study_chart
from kcor_fast.settings.methods import METHODS
from kcor_fast.simulation.catalog import STUDIES
from kcor_fast.simulation.scenarios import parse_scenario
from kcor_fast.simulation.studies import run_studies
from kcor_fast.simulation.trials import run_trials


def run(name, data_sets, **changes):
    study = replace(STUDIES[name], **changes)
    return run_studies([study], seed=42, jobs=1, data_sets=data_sets)[0]


def test_cox_gives_the_published_ratios_under_the_null_while_kcor_stays_at_1():
    result = run("cox-null", 100, methods=("v7.5", "mle"), replicates=0)
    cox = result.published.filter(measure="cox")
    assert cox.height == 7
    one_data_set = cox["ours_se"] * 100**0.5
    assert ((cox["published"] - cox["ours"]).abs() < 2.5 * one_data_set).all()
    table = result.table
    assert table["kcor"].to_list() == pytest.approx([1] * 14, abs=0.01)
    assert table["ratio_at_true_theta"].to_list() == pytest.approx([1] * 14, abs=0.005)
    assert table["theta_treated"][-4:].to_list() == pytest.approx([10, 10, 20, 20], rel=0.01)


def test_kcor_tracks_an_effect_that_leaves_the_quiet_weeks_clear():
    cases = [case for case in STUDIES["positive"].cases if "after" in case.name]
    result = run("positive", 200, cases=cases, published=(), methods=("v7.5", "mle"), replicates=0)
    truths = [1 + change * 61 / 79 for change in (0.2, 0.2, -0.2, -0.2)]
    assert result.table["true_kcor"].to_list() == pytest.approx(truths)
    assert result.table["kcor"].to_list() == pytest.approx(truths, rel=0.02)
    curves = result.detail.filter(pl.col("t") >= 10)
    assert (curves["median"] / curves["true_kcor"] - 1).abs().max() < 0.035
    assert ((curves["low"] < curves["true_kcor"]) & (curves["true_kcor"] < curves["high"])).all()


def test_each_estimator_recovers_theta_on_its_own_model_only():
    worst = {
        (case, method): x
        for case, method, x, _ in run("theta-recovery", 2).measured("worst_error").rows()
    }
    for weeks in (104, 156, 208):
        own, exact = f"own model, {weeks} weeks", f"exact curve, {weeks} weeks"
        assert max(worst[own, "v7.5"], worst[exact, "mle"]) < 1e-4
        assert min(worst[own, "mle"], worst[exact, "v7.5"]) > 1e-3


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_measures_and_draws_what_it_declares(name):
    study = STUDIES[name]
    result = run(name, 4, methods=("mle",), replicates=64)
    assert result.table["case"].to_list() == [case.name for case in study.cases]
    assert result.published["ours"].drop_nulls().len() == len(study.published)
    # Each table follows its title.
    ours, theirs = (list(tables(result))[1::2] for tables in (measure_tables, published_tables))
    assert all(all(row.cells) for table in ours for row in table.rows)
    assert sum(len(table.rows) for table in theirs) == len(study.published)
    chart = study_chart(result)
    titles = " ".join(panel.title for panel in chart.panels)
    assert len([picture_of(chart, panel) for panel in chart.panels]) > len(study.shown)
    assert all(case.name in titles for case in study.cases if case.drawn)


def test_the_command_writes_what_one_worker_would_and_prints_the_published(kcor, tmp_path):
    done = kcor(
        "simulate", "gamma-null", "mixture-null", "--data-sets", 10, "--jobs", 2, "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert "drift a year, beside the published" in done.stdout
    alone = run("gamma-null", 10).table
    written = pl.read_csv(tmp_path / "gamma-null.csv", schema=alone.schema)
    assert_frame_equal(written, alone, rel_tol=1e-12)
    assert (tmp_path / "mixture-null.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<svg" in page and all(STUDIES[x].title in page for x in ("gamma-null", "mixture-null"))


def test_the_command_lists_the_studies_and_refuses_others(kcor, tmp_path):
    listed = kcor("simulate", "list").stdout
    assert all(name in listed for name in STUDIES)
    refused = kcor("simulate", "cox-nul", "--out", tmp_path / "out")
    assert (refused.returncode, "Did you mean 'cox-null'" in refused.stderr) == (2, True)
    assert not (tmp_path / "out").exists()
    assert kcor("simulate", "cox-null").returncode == 2


def test_methods_that_share_their_replicates_give_what_each_gives_alone():
    scenario = parse_scenario({"base": "registry-null", "people": 20_000})
    same = [scenario.settings(method=method, replicates=70) for method in METHODS]
    for variants in (same, [same[0], same[-1].replace(hazard="midpoint")]):
        for settings, shared in zip(variants, run_trials(scenario, variants, 30, [1]), strict=True):
            (alone,) = run_trials(scenario, [settings], 30, [1])
            assert_frame_equal(shared.rows, alone.rows, check_exact=True)
