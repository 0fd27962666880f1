"""The kernels of the derivatives and of the checks, against their twins in NumPy."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from kcor_fast.engine import plan as plan_changes
from kcor_fast.engine.cohort_checks import THRESHOLDS, Residuals, worst_departure
from kcor_fast.engine.influence import Influence, log_variances
from kcor_fast.engine.pair_checks import theta_precision
from tests import twin_checks
from tests.cohorts import fitted, survivors

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

assert_close = partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-10)

VARIANTS = [
    {"method": "mle"},
    {"method": "mle", "skip": 0, "wave": "17:40", "anchor": "point", "report_week": 3},
    {"method": "v7.5", "wave": "17:40"},
    {"method": "v7.5", "k_source": "anchor", "skip": 0},
    {"method": "v7.5-reference", "wave": "17:40"},
    {"method": "v6"},
]


@pytest.fixture(scope="module", params=VARIANTS, ids=lambda each: "-".join(map(str, each.values())))
def estimate(request):
    """More cohorts than a block holds: large and sparse ones, an empty one, one that dies out."""
    rng = np.random.default_rng(0)
    alive = [
        survivors(int(people), 10 ** rng.uniform(-3.3, -2), rng.choice([0, 1, 6]), rng=rng)
        for people in np.geomspace(3e6, 3e3, 70)
    ]
    alive[5][:], alive[6][105:] = 0, 0
    return fitted(alive, **request.param)


def test_the_derivatives_of_the_fit(estimate):
    ours, twin = Influence(estimate), twin_checks.Influence(estimate)
    assert_close(estimate.by_cohort(ours.variance), twin.variance, atol=0)
    for found, expected in zip(ours.of_fit, twin.of_fit(estimate.plan), strict=True):
        scale = np.abs(expected).max(axis=1, keepdims=True)
        assert_close(estimate.by_cohort(found) / scale, expected / scale, atol=1e-7)
    through_theta = np.where(estimate.fully_fitted, twin.kcor_variance_through_theta(), np.nan)
    assert_close(theta_precision(ours).value ** 2, estimate.pair_variance(through_theta))


def test_the_variance_of_each_refit(estimate):
    influence, plan = Influence(estimate), replace(estimate.plan, report=52)
    for change in (
        plan_changes.move_edges(plan, 4, 0),
        plan_changes.half_windows(plan, later=True),
        plan_changes.leave_out(plan, plan.runs[2]),
        plan_changes.change_skip(plan, 1),
        plan_changes.change_skip(plan, 8),
    ):
        refit = estimate.refit(replace(change.plan, test_sign=False))
        found = influence.variance_of(influence.of_kcor(refit)[0] - influence.of_kcor(estimate)[0])
        assert np.isfinite(found).mean() > 0.8
        assert_close(found, twin_checks.variance_of_change(estimate, change.plan))


def test_the_delta_method_in_all_weeks_and_in_a_few(estimate):
    plan, expected = estimate.plan, twin_checks.log_variances(estimate)
    for weeks in (plan.accumulated, plan.key_weeks):
        has_value = np.isfinite(estimate.log_curves(weeks))
        assert has_value.mean() > 0.8
        found = log_variances(Influence(estimate), weeks)
        assert_close(found[has_value], expected[:, weeks - plan.skip][has_value])


def test_the_checks_of_the_residuals(estimate):
    ours, twin = Residuals(Influence(estimate)), twin_checks.Residuals(estimate)
    assert_close(ours.pearson, twin.pearson)
    weights = np.random.default_rng(0).normal(size=(4, ours.runs.shape[1])) * ours.runs
    found = ours._linear(weights, [])
    assert_close([found.size, found.variance], twin.linear(weights))

    quiet, checks = estimate.plan.quiet, {each.name: each for each in ours.checks()}
    blocks = [range(i, i + 4) for i in np.flatnonzero(quiet[3:] - quiet[:-3] == 3)]
    size, runs, correlation = twin.serial()
    for name, departures in {
        "residual_outliers": twin.excess(
            [[i] for i in range(len(quiet))] + blocks, ours.dispersion
        ),
        "residual_runs": (size, runs),
        "residual_autocorrelation": (size, correlation),
    }.items():
        expected = twin_checks.worst(*departures, THRESHOLDS[name])
        assert_close([checks[name].value, checks[name].z], expected, err_msg=name)


def test_the_worst_departure_ignores_those_without_a_value():
    rng = np.random.default_rng(0)
    sizes, z = rng.normal(size=(2, 3, 500)) * np.array([0.15, 5])[:, None, None]
    for each in (sizes, z):
        each[rng.random(each.shape) < 0.3] = np.nan
        each[rng.random(each.shape) < 0.05] = np.inf
    check = worst_departure("drift", sizes, z, "abc")
    size, errors = twin_checks.worst(sizes, z, THRESHOLDS["drift"])
    np.testing.assert_array_equal([check.value, check.z], [size, errors])
    np.testing.assert_array_equal(check.failed, (size > 0.1) & (errors > 3.5))
    assert [note is None for note in check.notes] == np.isnan(size).tolist()
