from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from kcor_fast import analyze
from kcor_fast.analysis.intervals import bootstrap
from kcor_fast.analysis.quick_summary import analyze_each
from kcor_fast.analysis.tables import enrollment
from kcor_fast.settings.methods import METHODS
from tests.cohorts import registry, settings, survivors, table_of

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
    chosen = settings(method=method, diagnostics=False)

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


def test_the_size_of_the_pieces_changes_nothing(monkeypatch):
    table, chosen = registry(strata=5), settings(replicates=100, comparators=True)
    whole = analyze(table, chosen)
    monkeypatch.setattr(bootstrap, "_TASK_SIZE", 1)
    monkeypatch.setattr(bootstrap, "_CALL_SIZE", 1)
    monkeypatch.setattr(enrollment, "_PIECE_COHORT_WEEKS", 600)
    pieces = analyze(table, chosen)
    for name in ("curves", "summary", "fits", "hazards", "comparators"):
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


@pytest.mark.parametrize("method", ["v7.5", "mle"])
@pytest.mark.parametrize("people", [5000, 10**9])
def test_the_replicates_looser_tolerance_leaves_the_limits_alone(method, people, monkeypatch):
    table, chosen = registry(people=people), settings(method=method, replicates=200)
    quick = analyze(table, chosen).curves
    monkeypatch.setitem(METHODS, method, replace(METHODS[method], replicate_tolerance=0))
    exact = analyze(table, chosen).curves
    width = (exact["upper"] / exact["lower"]).log()
    for limit in ("lower", "upper"):
        assert ((quick[limit] / exact[limit]).log().abs() / width).max() < 0.005
