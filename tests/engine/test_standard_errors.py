"""Each check's standard error, against the spread of its departure over simulated data sets."""

from dataclasses import replace

import numpy as np
import pytest

from kcor_fast.engine import plan as plan_changes
from kcor_fast.engine.cohort_checks import Residuals
from kcor_fast.engine.cohorts import gather
from kcor_fast.engine.fit import fit_cohorts
from kcor_fast.engine.influence import Influence, theta_error
from kcor_fast.engine.pair_checks import Refitter, censoring
from kcor_fast.engine.plan import make_plan
from kcor_fast.engine.verdict import diagnose
from kcor_fast.simulation.draw import draw_table
from kcor_fast.simulation.scenarios import parse_scenario
from tests import frail_classes
from tests.cohorts import settings

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

DATA_SETS = 600


def fitted(table, chosen):
    (enrollment,) = table.enrollments
    return fit_cohorts(gather(enrollment, chosen, derive=False), make_plan(chosen, enrollment))


def simulated(changed_scenario=(), **changes):
    """Large cohorts with θ far from 0, in which the first-order theory should hold."""
    given = {"base": "registry-null", "people": 5_000_000, "treated.frailty": 2}
    scenario = parse_scenario(given | dict(changed_scenario))
    return fitted(draw_table(scenario, DATA_SETS, 3), scenario.settings(**changes))


@pytest.fixture(scope="module")
def by_mle():
    return simulated(method="mle")


def spread_over_error(estimate):
    """[departure, level], over the fits whose θ was not reset."""
    residuals, kept = Residuals(Influence(estimate)), np.where(estimate.fully_fitted, 1, np.nan)
    both = residuals.levels, residuals.trends
    size = (np.vstack([each.size for each in both]) * kept).reshape(-1, DATA_SETS, 2)
    variance = (np.vstack([each.variance for each in both]) * kept).reshape(size.shape)
    return np.nanstd(size, axis=1) / np.sqrt(np.nanmean(variance, axis=1))


def test_the_error_of_a_residual_departure_carries_the_noise_of_the_fit():
    """Where k rests on four early weeks, its noise adds a third to a half to some errors."""
    ratios = spread_over_error(simulated(k_source="anchor", quiet_windows=["42:72", "90:140"]))
    np.testing.assert_allclose(np.delete(ratios, 1, axis=0), 1, atol=0.1)  # θ absorbs that level


def test_no_residual_departure_of_mle_spreads_more_than_its_error(by_mle):
    """Some spread less, since what the fit absorbs is never credited."""
    assert spread_over_error(by_mle).max() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["mle", "v7.5", "v6"])
def test_the_error_of_each_refit_is_its_spread(method):
    # v6 assumes a flat baseline without waves. The sign test of v7.5 would select among data sets.
    scenario = {"waves": [], "gamma": 0} if method == "v6" else {}
    base = simulated({"people": 100_000_000, **scenario}, method=method)
    base = base.refit(replace(base.plan, test_sign=False))
    plan, refitter = base.plan, Refitter(Influence(base))
    for change in (
        plan_changes.move_edges(plan, 4, 0),
        plan_changes.move_edges(plan, 0, -4),
        plan_changes.half_windows(plan, later=True),
        plan_changes.leave_out(plan, plan.runs[2]),
        plan_changes.change_skip(plan, 3),
        plan_changes.change_skip(plan, 8),
    ):
        _, z = refitter.change(change.plan)
        assert np.nanstd(z) == pytest.approx(1, abs=0.12), change.label


def test_the_errors_of_theta_are_their_spread(by_mle):
    spread = by_mle.theta.reshape(-1, 2).std(axis=0)
    np.testing.assert_allclose(theta_error(by_mle).reshape(-1, 2).mean(axis=0), spread, rtol=0.1)


def test_the_worst_departure_of_every_check_stays_within_its_noise(by_mle):
    """The fit absorbs most of `cumulative_fit`, and `shared_shocks` counts one direction only."""
    findings = diagnose(by_mle)
    tested = [x for x in findings.of_cohorts + findings.of_contrasts if x.z is not None]
    upper = {each.name: np.nanquantile(each.z, 0.95) for each in tested if each.name != "censoring"}
    assert len(upper) >= 12
    for name, z in upper.items():
        assert (0 if name in ("cumulative_fit", "shared_shocks") else 1.2) <= z < 3.1, name


def test_the_error_of_censoring_is_its_spread():
    rng, leaving = np.random.default_rng(0), np.full((150, 8), 0.01)
    people = np.full(DATA_SETS, 5000)
    levels = (frail_classes.drawn(rng, people, 1e-3, 1, None, leaving) for _ in range(2))
    check = censoring(fitted(frail_classes.table(*levels), settings()))
    assert np.sqrt(np.mean(check.z**2)) == pytest.approx(1, abs=0.1)
