"""The laboratory: every study, a sweep on two workers, and Cox regression on counts."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml

from bench.measure import in_turns, kcor, timed
from kcor_fast.analysis.comparators import cox
from kcor_fast.runtime.threads import worker_count
from kcor_fast.simulation.catalog import STUDIES
from kcor_fast.simulation.sweep import BLOCK_REPETITIONS
from tests.simulation.test_comparators import as_rows, drawn

EXAMPLE = Path(__file__).parents[1] / "examples" / "grid.yaml"
CELLS, REPETITIONS = 12, 20 * BLOCK_REPETITIONS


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

    every_study = partial(kcor, "simulate", "all", "--out", tmp_path)
    ours, baseline = in_turns(benchmark, every_study, draw_a_million_cohorts, rounds=3)
    assert len(list(tmp_path.glob("*.png"))) == len(STUDIES)
    record(
        f"`kcor simulate all` with figures, whole process, {worker_count(None)} cores",
        ours,
        baseline,
        "`Generator.binomial` drawing a million cohorts of 120 weeks, one thread",
    )


@pytest.mark.skipif(worker_count(None) < 2, reason="needs two cores")
def test_a_sweep_on_two_workers(benchmark, record, compiled, tmp_path):
    """The limit is the same work in two processes that share nothing and wait for nothing."""
    example, numbers = yaml.safe_load(EXAMPLE.read_text()), count()

    def sweep(repetitions, jobs):
        out = tmp_path / str(next(numbers))  # a used folder would be resumed
        grid = out.with_suffix(".yaml")
        grid.write_text(yaml.safe_dump({**example, "repetitions": repetitions}))
        kcor("sweep", grid, "--out", out, "--jobs", jobs)
        return pl.read_csv(out / "summary.csv")["data_sets"].sum()

    def halves_at_once():
        with ThreadPoolExecutor(2) as pool:
            assert sum(pool.map(sweep, [REPETITIONS // 2] * 2, [1, 1])) == CELLS * REPETITIONS

    def on_two_workers():
        assert sweep(REPETITIONS, 2) == CELLS * REPETITIONS

    ours, limit = in_turns(benchmark, on_two_workers, halves_at_once, rounds=3)
    record(
        f"A sweep of {CELLS * REPETITIONS:,} data sets on two workers, whole process",
        ours,
        limit,
        "this machine's limit: two one-worker sweeps of half as many, at once",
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
    )
