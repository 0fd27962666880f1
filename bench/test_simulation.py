"""The laboratory: estimates on arrays, sweeps, every study, and Cox regression on counts."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml

from bench.measure import in_turns, kcor, timed
from bench.publish import SCALING
from kcor_fast import draw, estimate, sweep
from kcor_fast.analysis.comparators import cox
from kcor_fast.runtime.threads import worker_count
from kcor_fast.simulation.catalog import STUDIES
from kcor_fast.simulation.sweep import BLOCK_REPETITIONS
from tests.simulation.test_comparators import as_rows, drawn

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "grid.yaml"
PAIRS = 10_000
CELLS, REPETITIONS = 12, 20 * BLOCK_REPETITIONS


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    out = tmp_path_factory.mktemp("compiled")
    kcor("simulate", "comparators", "--data-sets", 2, "--jobs", 1, "--no-report", "--out", out)


@pytest.mark.quick
@pytest.mark.parametrize("work", ["points", "checks", "sweep"])
def test_against_merely_drawing_the_counts(benchmark, record, work):
    given, rng = draw("gamma-null", PAIRS), np.random.default_rng(0)
    people, risks = given.at_risk[..., 0].astype(np.int64), (given.deaths / given.at_risk).mean(0)

    def draw_week_by_week():
        alive = people
        for risk in risks.T:
            alive = alive - rng.binomial(alive, risk)

    def estimates(**changes):
        settings = given.settings.replace(method="mle", jobs=1, **changes)
        return partial(estimate, given.at_risk, given.deaths, settings)

    grid = {"scenario": "gamma-null", "settings": {"method": "mle", "interval": "delta"}}
    name, run = {
        "points": ("`estimate`, points only", estimates(replicates=0, diagnostics=False)),
        "checks": (
            "`estimate` with the delta interval, all checks and the robust range",
            estimates(interval="delta"),
        ),
        "sweep": (
            "A sweep of `gamma-null` with those",
            partial(sweep, grid | {"repetitions": PAIRS}, jobs=1),
        ),
    }[work]
    run()  # compiles
    ours, baseline = in_turns(benchmark, run, draw_week_by_week, rounds=5)
    record(
        f"{name}: {PAIRS:,} pairs of 120 weeks by `mle`, one thread "
        f"({float(f'{PAIRS / ours:.2g}'):,.0f} data sets a second)",
        ours,
        baseline,
        "NumPy drawing those counts week by week",
    )


def test_every_study(benchmark, record, tmp_path):
    """Against the last release, if KCOR_RELEASE_DIR names a checkout of it."""

    def simulate(root, *arguments):
        paths = os.pathsep.join(map(str, (root, Path(root, "kernels"))))
        place = {"cwd": root, "env": {**os.environ, "PYTHONPATH": paths}}
        kcor("simulate", *arguments, "--out", tmp_path / str(next(numbers)), **place)

    numbers, release = count(1), os.environ.get("KCOR_RELEASE_DIR")
    for root in filter(None, (ROOT, release)):  # compiles
        simulate(root, "all", "--data-sets", 2, "--no-report")
    benchmark.pedantic(simulate, (ROOT, "all"))
    assert len(list(tmp_path.glob("*/*.png"))) == len(STUDIES)
    record(
        f"`kcor simulate all` with figures, whole process, {worker_count(None)} cores",
        benchmark.stats["median"],
        *((timed(simulate, release, "all")[0], "the last release") if release else ()),
        group=SCALING,
    )


@pytest.mark.skipif(worker_count(None) < 2, reason="needs two cores")
def test_a_sweep_on_two_workers(benchmark, record, compiled, tmp_path):
    """The limit is the same work in two processes that share nothing and wait for nothing."""
    example, numbers = yaml.safe_load(EXAMPLE.read_text()), count()

    def swept(repetitions, jobs):
        out = tmp_path / str(next(numbers))  # a used folder would be resumed
        grid = out.with_suffix(".yaml")
        grid.write_text(yaml.safe_dump({**example, "repetitions": repetitions}))
        kcor("sweep", grid, "--out", out, "--jobs", jobs)
        return pl.read_csv(out / "summary.csv")["data_sets"].sum()

    def halves_at_once():
        with ThreadPoolExecutor(2) as pool:
            assert sum(pool.map(swept, [REPETITIONS // 2] * 2, [1, 1])) == CELLS * REPETITIONS

    def on_two_workers():
        assert swept(REPETITIONS, 2) == CELLS * REPETITIONS

    ours, limit = in_turns(benchmark, on_two_workers, halves_at_once, rounds=3)
    record(
        f"A sweep of {CELLS * REPETITIONS:,} data sets on two workers, whole process",
        ours,
        limit,
        "this machine's limit: two one-worker sweeps of half as many, at once",
        group=SCALING,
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
