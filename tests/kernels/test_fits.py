import numpy as np
import pytest

from kcor_fast import analyze
from kcor_fast.cohorts.table import CohortTable, Enrollment, Stratum
from kcor_kernels import status
from tests import twins
from tests.cohorts import GAMMA, RUNS, fitted, settings, survivors, waves

METHODS = ["v7.5", "v7.5-reference", "v6", "mle"]
ESTIMATORS = [(method, "auto") for method in METHODS] + [("v7.5", "anchor")]


def assert_agrees(alive, method, source="auto", runs=RUNS, **changes):
    ours = fitted(alive, method=method, k_source=source, **changes)
    compared = 0
    for i, cohort in enumerate(alive):
        at_risk, deaths = cohort[:-1], -np.diff(cohort)
        h = twins.hazards(at_risk, deaths)
        lived = np.isfinite(h).sum()
        own = [range(run.start, min(run.stop, lived)) for run in runs if run.start < lived]
        twin = twins.fit(method, at_risk, deaths, h[:lived], own, 2, ours.plan.k_source)
        if twin.status == "NOT_CONVERGED":
            continue  # plain alternation can swing for ever around the fixed point
        compared += 1
        assert ours.statuses[i] == twin.status, i
        assert ours.k[i] == pytest.approx(twin.k, rel=2e-6), i
        # What matters of θ is its product with H.
        slack = 2e-5 / np.nanmax(ours.cumulative[i])
        assert ours.theta[i] == pytest.approx(twin.theta, rel=2e-5, abs=slack), i
        if twin.status == "OK" and twin.offsets:
            offsets = ours.by_cohort(ours.fit.offsets)[i, : len(twin.offsets)]
            np.testing.assert_allclose(offsets, twin.offsets, rtol=1e-4, atol=1e-6)
    assert compared >= 0.7 * len(alive)


@pytest.mark.parametrize(("method", "source"), ESTIMATORS)
def test_noisy_cohorts_agree_with_the_twin(method, source):
    rng = np.random.default_rng(1)
    cases = [(n, k, theta) for n in (30_000, 10**6) for k in (3e-4, 2e-3) for theta in (0, 1, 8)]
    assert_agrees([survivors(*case, rng=rng) for case in cases * 2], method, source)


@pytest.mark.parametrize(("method", "source"), ESTIMATORS)
def test_edges_agree_with_the_twin(method, source):
    rng = np.random.default_rng(2)
    alive = [
        survivors(1e6, 1e-3, 1e-7),  # θ near 0
        survivors(1e6, 4e-3, 40),  # large θ·H
        survivors(10**9, 1e-3, 2, rng=rng),
        survivors(10**9, 1e-6, 0, rng=rng),
        survivors(3000, 0.07, 0, rng=rng),  # dies out between the windows
    ]
    assert_agrees(alive, method, source)


@pytest.mark.parametrize("method", METHODS)
def test_weekly_risks_near_one_agree_with_the_twin(method):
    alive = [survivors(1e40, k, theta, np.ones(16)) for k, theta in ((3, 0.01), (4, 0.05))]
    assert_agrees(alive, method, runs=[range(2, 14)], quiet_windows="2:13")


def test_a_first_theta_at_the_bound_is_no_fixed_point():
    """A steep start puts step 1 at θ = 100, where the later windows stop pulling on θ."""
    factors = waves()
    factors[2:13] = 1.3 / (1 + 0.2 * np.arange(11))
    alive = [survivors(1e6, 1e-3, 0.5, factors)] * 2
    ours = fitted(alive)
    assert ours.fit.trace[0, 0, 0] == 100
    assert ours.statuses[0] == "OK"
    assert_agrees(alive, "v7.5")


def test_the_linear_trend_of_v6_agrees_with_the_twin():
    alive = survivors(10**6, 2e-3, 3, np.ones(150), np.random.default_rng(3))
    ours = fitted([alive, alive], method="v6", baseline_trend=0.05)
    h = twins.hazards(alive[:-1], -np.diff(alive))
    twin = twins.flat_baseline(h[2:], [range(r.start - 2, r.stop - 2) for r in RUNS], 2, 0.05)
    assert (ours.k[0], ours.theta[0]) == pytest.approx((twin.k, twin.theta), rel=1e-5)


GRID = [(-np.log1p(-rate / 100) / 52, theta) for rate in range(1, 21) for theta in range(1, 21)]
RECOVERY = {"skip": 0, "quiet_windows": ["0:9", "18:29", "36:155"], "min_quiet_deaths": 0}


def recovery_waves():
    factors = np.ones(156)
    factors[10:18], factors[30:36] = 1.8, 2.5
    return factors


def test_the_delta_iteration_recovers_theta_from_its_own_model():
    k, theta = np.array(GRID).T[:, :, None]
    baseline = k * np.exp(GAMMA * np.arange(156)) * recovery_waves()
    hazards = baseline / (1 + theta * (baseline.cumsum(axis=1) - baseline))
    levels = tuple(map(str, range(len(GRID))))
    table = CohortTable((Enrollment(None, (Stratum(),), levels, hazards=hazards[None]),))
    fits = analyze(table, settings(**RECOVERY, pairs="1:0")).fits
    assert set(fits["status"]) == {"OK"}
    np.testing.assert_allclose(fits["theta"], theta[:, 0], rtol=1e-6)


def test_the_likelihood_recovers_theta_from_the_exact_curve():
    alive = [survivors(1e6, k, theta, recovery_waves()) for k, theta in GRID]
    ours = fitted(alive, method="mle", **RECOVERY)
    assert set(ours.statuses) == {"OK"}
    np.testing.assert_allclose(ours.theta, [theta for _, theta in GRID], rtol=1e-6)
    np.testing.assert_allclose(ours.k, [k for k, _ in GRID], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_does_not_depend_on_its_neighbours(method):
    rng = np.random.default_rng(4)
    alive = [survivors(50_000, 1e-3, theta, rng=rng) for theta in rng.uniform(0, 10, 70)]
    together, apart = fitted(alive, method=method), fitted(alive[-2:], method=method)
    np.testing.assert_array_equal(together.fit.values[:, 1, 4:6], apart.fit.values[:, 0, :2])


def reason(estimate, cohort):
    return status.STATUS_AND_REASON[estimate.code[cohort]]


@pytest.mark.parametrize("method", METHODS)
def test_cohorts_without_enough_deaths_get_their_status(method):
    early = np.concatenate([[5, 5, 5, 4], np.zeros(147)])
    ours = fitted([np.zeros(151), np.full(151, 9.0), survivors(300, 1e-3, 1), early], method=method)
    no_deaths = "NO_ANCHOR_DEATHS" if method.startswith("v7.5") else "FEW_QUIET_DEATHS"
    reasons = [reason(ours, i)[1] for i in range(4)]
    assert reasons == ["EMPTY_COHORT", no_deaths, "FEW_QUIET_DEATHS", "FEW_QUIET_WEEKS"]
    assert not ours.theta.any()


@pytest.mark.parametrize("method", METHODS)
def test_running_out_of_iterations_resets_theta(method):
    windows = ["2:12", "50:53"] if method.startswith("v7.5") else "90:149"
    ours = fitted(
        [survivors(1e6, 2e-3, 8)] * 2, method=method, max_iterations=2, quiet_windows=windows
    )
    assert (ours.statuses[0], ours.theta[0]) == ("NOT_CONVERGED", 0)
    assert ours.theta_raw[0] > 0


def test_a_short_first_window_identifies_nothing():
    ours = fitted([survivors(1e6, 2e-3, 1)] * 2, quiet_windows=["0:3", "50:80"])
    assert reason(ours, 0) == ("NOT_IDENTIFIED", "FEW_QUIET_WEEKS")


def test_a_negative_offset_resets_theta_unless_the_first_window_is_kept():
    factors = np.ones(150)
    factors[17:41] = 0.5
    alive = [survivors(1e6, 2e-3, 3, factors)] * 2
    reset, kept = fitted(alive), fitted(alive, negative_offset="first-window")
    assert reason(reset, 0) == reason(kept, 0) == ("INSUFFICIENT_SIGNAL", "DELTA_INAPPLICABLE")
    assert reset.theta[0] == 0
    assert kept.theta[0] == reset.theta_raw[0] == pytest.approx(3, rel=0.02)


def test_theta_at_its_bound_stays_for_mle_only():
    alive = [survivors(1e7, 2e-3, 200), survivors(1e9, 1e-5, 900)]
    delta, mle = (
        fitted(alive, method=method, skip=0, quiet_windows="0:12") for method in ("v7.5", "mle")
    )
    assert [reason(delta, i)[1] for i in (0, 1)] == ["DEGENERATE", "GOMPERTZ_UNIDENTIFIABLE"]
    assert (list(delta.theta), list(mle.theta)) == ([0, 0], [100, 100])
    assert mle.statuses == ["AT_BOUND"] * 2


def test_a_week_without_deaths_is_a_bad_fit_for_the_reference_only():
    factors = waves()
    factors[8] = 0
    alive = [survivors(1e6, 1e-3, 2, factors)] * 2
    assert reason(fitted(alive, method="v7.5-reference", quiet_windows="2:12"), 0)[1] == "BAD_FIT"
    assert fitted(alive, quiet_windows="2:12").statuses[0] == "OK"


@pytest.mark.parametrize(
    ("windows", "source"),
    [("2:9", "joint"), ("5:12", "joint"), ("2:8", "anchor"), ("6:60", "anchor")],
)
def test_auto_takes_k_from_an_early_long_window(windows, source):
    assert fitted([survivors(1e6, 1e-3, 2)] * 2, quiet_windows=windows).plan.k_source == source
