"""The laboratory: every study, a sweep on one and two workers, and Cox regression on counts."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from bench.measure import kcor, timed
from kcor_fast.analysis.comparators import cox
from kcor_fast.runtime.threads import worker_count
from tests.simulation.test_comparators import as_rows, drawn

EXAMPLE = Path(__file__).parents[1] / "examples" / "grid.yaml"


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    out = tmp_path_factory.mktemp("compiled")
    kcor("simulate", "comparators", "--data-sets", 2, "--jobs", 1, "--no-report", "--out", out)


def test_every_study(benchmark, record, compiled, tmp_path):
    at_risk, deaths = (each[0] for each in drawn({"base": "gamma-null", "noise": False}))
    people, risks, rng = at_risk.astype(np.int64), deaths / at_risk, np.random.default_rng(0)

    def draw_a_million_cohorts():
        for _ in range(2500):
            rng.binomial(people, risks, (200, *people.shape))

    baseline, _ = timed(draw_a_million_cohorts)
    benchmark.pedantic(kcor, ("simulate", "all", "--out", tmp_path), rounds=1)
    assert len(list(tmp_path.glob("*.png"))) == 15
    record(
        f"`kcor simulate all` with figures, whole process, {worker_count(None)} cores",
        benchmark.stats["min"],
        baseline,
        "`Generator.binomial` drawing a million cohorts of 120 weeks, one thread",
        target="6×",
    )


@pytest.mark.skipif(worker_count(None) < 2, reason="needs two cores")
def test_a_sweep_on_two_workers(benchmark, record, compiled, tmp_path):
    grid = tmp_path / "grid.yaml"
    grid.write_text(yaml.safe_dump({**yaml.safe_load(EXAMPLE.read_text()), "repetitions": 3200}))
    one, two = (("sweep", grid, "--out", tmp_path / f"{n}", "--jobs", n) for n in (1, 2))
    baseline, _ = timed(kcor, *one)
    benchmark.pedantic(kcor, two, rounds=1)
    assert len({(tmp_path / n / "summary.csv").read_bytes() for n in "12"}) == 1
    record(
        "A sweep of 38,400 data sets on two workers, whole process",
        benchmark.stats["min"],
        baseline,
        "one worker",
        target="0.556× (1.8× faster)",
    )


def test_cox_on_counts(benchmark, record):
    from statsmodels.duration.hazard_regression import PHReg

    at_risk, deaths = drawn("cox-null")
    duration, died, arm = as_rows(at_risk[0], deaths[0])
    baseline, fit = timed(lambda: PHReg(duration, arm[:, None], died, ties="efron").fit())
    cox(at_risk, deaths, [0, 52], efron=True)  # compiles
    ours = benchmark(cox, at_risk, deaths, [0, 52], efron=True)
    assert [ours.values[0, 0], ours.errors[0, 0]] == pytest.approx([*fit.params, *fit.bse], 1e-6)
    record(
        f"Cox regression with Efron's ties, {len(arm):,} people as weekly counts",
        benchmark.stats["median"],
        baseline,
        "statsmodels on the same people as rows",
        target="1/1,000",
    )
