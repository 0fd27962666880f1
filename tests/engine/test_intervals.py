import threading
import time
from dataclasses import replace
from importlib import import_module

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from kcor_fast import analyze
from kcor_fast.analysis import steps
from kcor_fast.engine.intervals import Draws, Intervals
from kcor_fast.runtime import progress
from kcor_fast.runtime.threads import run_side_by_side
from kcor_kernels.lanes import LANES, from_lanes
from kcor_kernels.resample import draw
from tests.cohorts import prepared, registry, settings, survivors, table_of
from tests.data_sets import analyze_each

bootstrap = import_module("kcor_fast.engine.intervals")

LIMITS = ["lower", "upper", "ratio_lower", "ratio_upper"]


def resample_people(alive, exits, replicates, rng):
    """Draw the same number of people, one by one with replacement. Gives [replicate, t + 1]."""
    weeks = len(exits)
    cells = np.concatenate([-np.diff(alive) - exits, exits, alive[-1:]]).astype(int)
    people = np.repeat(np.arange(len(cells)), cells)
    drawn = [
        np.bincount(rng.choice(people, len(people)), minlength=len(cells))
        for _ in range(replicates)
    ]
    died, left = np.array(drawn)[:, :weeks], np.array(drawn)[:, weeks:-1]
    return len(people) - np.pad((died + left).cumsum(axis=1), ((0, 0), (1, 0))), left


@pytest.fixture(scope="module")
def resampled():
    """Two strata with exits, and 2,000 resamples of them as [replicate, stratum, level, t]."""
    rng = np.random.default_rng(5)
    alive = np.array(
        [[survivors(10_000, k, theta, rng=rng) for theta in (3, 1)] for k in (4e-3, 2e-3)]
    )
    exits = np.zeros((2, 2, 150))
    exits[..., 30] = 1500
    alive[..., 31:] -= 1500
    draws = [[resample_people(alive[s, i], exits[s, i], 2000, rng) for i in (0, 1)] for s in (0, 1)]
    again = (
        np.array([[x[part] for x in row] for row in draws]).transpose(2, 0, 1, 3) for part in (0, 1)
    )
    return table_of(alive, exits=exits), *again


@pytest.mark.parametrize("method", ["v7.5", "v7.5-reference", "v6", "mle"])
def test_the_bootstrap_agrees_with_resampling_people(method, resampled):
    table, alive, exits = resampled
    chosen = settings(method=method, diagnostics=False, selection=False)

    def results(alive, exits):
        summary = analyze_each(table_of(alive, exits=exits), chosen).summary
        return np.log(summary.select("ratio", "kcor").to_numpy())

    by_stratum = [results(alive[:, s], exits[:, s]) for s in (0, 1)]
    weights = (alive[..., 2] - alive[..., 6]).sum(axis=2).T[..., None]
    pooled = (weights * by_stratum).sum(axis=0) / weights.sum(axis=0)
    people = [*by_stratum, results(alive.sum(axis=1), exits.sum(axis=1)), pooled]
    for confidence in (0.95, 0.5):
        ours = analyze(table, chosen.replace(replicates=8000, confidence=confidence)).summary
        tail = (1 - confidence) / 2
        for row, logs in zip(np.log(ours.select(LIMITS).to_numpy()), people, strict=True):
            shares = (logs[:, [1, 1, 0, 0]] < row).mean(axis=0)
            error = np.sqrt(tail * (1 - tail) * (1 / 2000 + 1 / 8000))
            np.testing.assert_allclose(shares, [tail, 1 - tail] * 2, atol=4 * error)


@pytest.mark.parametrize("replicates", [100, 4500])
def test_one_seed_gives_one_result_for_any_number_of_workers(replicates):
    table = registry(strata=5)
    one, *more = (analyze(table, settings(replicates=replicates, jobs=n)) for n in (1, 2, 7))
    for other in more:
        assert_frame_equal(one.curves, other.curves, check_exact=True)
        assert_frame_equal(one.summary, other.summary, check_exact=True)
        assert one.run == other.run
    assert not analyze(table, settings(replicates=replicates, seed=1)).curves.equals(one.curves)


def test_enrollments_side_by_side_give_the_tables_of_one_worker():
    each = [registry(seed, enroll=f"2021-{20 + seed}") for seed in range(3)]
    table = replace(each[0], enrollments=tuple(x.enrollments[0] for x in each))
    one, four = (analyze(table, settings(replicates=100, jobs=n)) for n in (1, 4))
    assert one.summary["enrollment"].unique(maintain_order=True).len() == 3
    for name, rows in one._tables.items():
        assert_frame_equal(rows, four._tables[name], check_exact=True)
    assert one.run == four.run


def test_an_interrupt_ends_the_tasks_that_run_side_by_side():
    started, ended = threading.Event(), []

    def interrupted():
        started.wait()
        raise KeyboardInterrupt

    def long():
        started.set()
        with progress.track("", None) as advance:
            for _ in range(2000):
                time.sleep(0.005)
                advance(1)
        ended.append(True)

    with pytest.raises(KeyboardInterrupt):
        run_side_by_side([interrupted, long], 2, "")
    assert not ended


def test_the_size_of_the_pieces_changes_nothing(monkeypatch):
    table, chosen = registry(strata=5), settings(replicates=100, comparators=True)
    whole = analyze(table, chosen)
    monkeypatch.setattr(bootstrap, "_TASK_SIZE", 1)
    monkeypatch.setattr(bootstrap, "_CALL_SIZE", 1)
    monkeypatch.setattr(steps, "_PIECE_COHORT_WEEKS", 600)
    pieces = analyze(table, chosen)
    for name in ("curves", "summary", "fits", "hazards", "comparators", "selection"):
        assert_frame_equal(getattr(whole, name), getattr(pieces, name))
    assert_frame_equal(whole.diagnostics, pieces.diagnostics, check_row_order=False, abs_tol=1e-6)


def test_the_delta_interval_is_close_to_the_bootstrap():
    table = registry(people=10**7)
    delta, drawn = (
        analyze(table, settings(method="mle", interval=kind, replicates=10_000)).curves
        for kind in ("delta", "bootstrap")
    )
    for lower, upper in (LIMITS[:2], LIMITS[2:]):
        width = (pl.col(upper) / pl.col(lower)).log()
        ratios = (delta.select(width) / drawn.select(width)).to_numpy()
        np.testing.assert_allclose(ratios, 1, rtol=0.05)
        assert ratios.mean() == pytest.approx(1, abs=0.015)


def test_replicates_without_a_value_and_with_a_reset_are_counted():
    sparse = 500.0 - np.cumsum(np.isin(np.arange(151), [3, 60]))
    table = table_of([sparse, survivors(1e6, 1e-3, 1).round()])
    (row,) = analyze(table, settings(method="mle", replicates=4000)).summary.to_dicts()
    # The anchor hangs on one death, which a replicate misses with probability 1/e.
    assert row["replicates_missing"] == pytest.approx(4000 / np.e, rel=0.07)
    assert row["replicates_reset"] == 4000


def test_the_point_anchor_has_no_width():
    curves = analyze(registry(), settings(method="v6", replicates=100)).curves
    assert set(curves.filter(t=5).select("kcor", "lower", "upper").rows()) == {(1, 1, 1)}


def test_a_cohort_without_deaths_gets_no_interval_of_zero_width():
    table = table_of([survivors(1e5, 1e-3, 1), np.full(151, 40.0)])
    curves = analyze(table, settings(replicates=100)).curves
    assert set(curves.select("ratio", *LIMITS).rows()) == {(0, None, None, None, None)}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["v7.5", "v6", "mle"])
@pytest.mark.parametrize("people", [600, 5000, 10**10])
def test_the_replicates_cheaper_arithmetic_moves_no_limit(method, people, monkeypatch):
    # Tiny strata are the hardest case for the arithmetic, so they are pooled as they are.
    monkeypatch.setattr("kcor_fast.analysis.steps.sparse_groups", lambda *_: [])
    """Against the same draws, analysed as data sets in double precision and to full tolerance."""
    table, chosen = registry(people=people), settings(method=method, replicates=3 * LANES)
    cohorts, plan = prepared(table, method=method, diagnostics=False, selection=False)
    draws = Draws(cohorts, chosen.seed)
    drawn = np.empty((2, 3 * len(cohorts), plan.weeks, LANES))
    draw(*draws.cells, draws.keys, 0, *drawn)
    at_risk, deaths = (from_lanes(x, len(x) * LANES).reshape(3, 2, -1, plan.weeks) for x in drawn)
    logs = []
    for stratum in range(3):
        alive = np.dstack([at_risk[stratum], (at_risk - deaths)[stratum, ..., -1:]]).swapaxes(0, 1)
        again = analyze_each(table_of(alive), plan.settings)
        logs.append(np.log([again.kcor, again.ratio]))
    strata = np.array(logs[:2])
    early = np.maximum(deaths[:2, ..., 2:6].sum(axis=(1, 3)), 0.01)
    weights = early[:, None, :, None] * np.isfinite(strata)
    logs.append(np.where(weights > 0, weights * strata, 0).sum(axis=0) / weights.sum(axis=0))
    exact = np.nanquantile(np.exp(logs)[..., 10:], [0.025, 0.975], axis=2, method="weibull")
    ours = analyze(table, chosen).curves.filter(pl.col("t") >= 10).select(LIMITS).to_numpy()
    ours = ours.reshape(4, -1, 2, 2).transpose(3, 0, 2, 1)
    assert np.abs(np.log(ours / exact) / np.log(exact[1] / exact[0])).max() < 0.01


def test_the_band_is_the_multiplier_times_each_weeks_deviation(resampled):
    table, alive, exits = resampled
    chosen = settings(method="mle", diagnostics=False, selection=False)
    logs = np.log(analyze_each(table_of(alive[:, 0], exits=exits[:, 0]), chosen).kcor[:, 10:])
    largest = (np.abs(logs - logs.mean(axis=0)) / logs.std(axis=0)).max(axis=1)
    result = analyze(table, chosen.replace(replicates=4000))
    curves = result.curves.filter(stratum="1930-1939")
    assert curves["band_lower"].is_null().to_list() == [t < 10 for t in curves["t"]]
    half_width = (curves["band_upper"] / curves["band_lower"]).log().to_numpy()[8:] / 2
    stretch = max(result.summary["dispersion"][0], 1) ** 0.5
    expected = np.quantile(largest, 0.95) * logs.std(axis=0) * stretch
    np.testing.assert_allclose(half_width, expected, rtol=0.07)


def test_the_band_holds_the_wide_interval_and_both_stretch_by_the_dispersion():
    limits = np.broadcast_to(np.exp([-0.1, 0.5])[:, None, None, None], (2, 2, 2, 1))
    one = np.ones((2, 1))
    columns = Intervals(limits, 0.3 * one, one, one).columns(one, one, np.array([4, 0.5]))
    logs = {name: np.log(values[:, 0]).round(9).tolist() for name, values in columns.items()}
    assert (logs["wide_lower"], logs["wide_upper"]) == ([-0.2, -0.1], [1, 0.5])
    assert (logs["band_lower"], logs["band_upper"]) == ([-0.6, -0.3], [1, 0.5])


def test_pooling_one_stratum_gives_its_own_interval():
    late = 900.0 - np.cumsum(np.isin(np.arange(151), [7, 8, 9, 10, 40]))
    alive = [[late, late - (np.arange(151) > 3)]]
    summary = analyze(table_of(alive), settings(method="mle", replicates=500)).summary
    own, _, pooled = summary.select("lower", "upper", "replicates_missing").rows()
    assert pooled == pytest.approx(own, rel=1e-3)
