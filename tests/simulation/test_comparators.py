"""The comparators on counts, against slow twins and against libraries that take people as rows."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from kcor_fast import analyze
from kcor_fast.analysis.comparators import Side, compare
from kcor_fast.simulation.draw import draw_table
from kcor_fast.simulation.scenarios import parse_scenario
from tests.cohorts import settings, survivors, table_of


def drawn(scenario, data_sets=1, seed=1):
    counts = draw_table(parse_scenario(scenario), data_sets, seed).enrollments[0].counts
    return counts.at_risk, counts.deaths


def compared(at_risk, deaths, **options):
    """Counts are [contrast, arm, t]. The neutralized hazards are the observed ones."""
    with np.errstate(divide="ignore", invalid="ignore"):
        cumulative = -np.log1p(-deaths / at_risk).cumsum(axis=2)
    sides = [Side(at_risk[:, arm], deaths[:, arm], cumulative[:, arm]) for arm in (1, 0)]
    return compare(*sides, **options)


def row(frame, comparator):
    return frame.row(by_predicate=pl.col("comparator") == comparator, named=True)


def as_rows(at_risk, deaths):
    """Duration, death and arm of each person. Those who leave alive do so at the week's end."""
    leaving = at_risk - deaths - np.pad(at_risk[:, 1:], ((0, 0), (0, 1)))
    cells = np.stack([leaving, deaths]).astype(int)
    died, arm, t = (np.repeat(index.ravel(), cells.ravel()) for index in np.indices(cells.shape))
    return t + 1.0, died, arm


@pytest.fixture(scope="module")
def censored():
    """Two arms of 60 weeks in which people also leave alive."""
    rng = np.random.default_rng(3)
    at_risk, deaths = np.zeros((2, 2, 60))
    alive = np.array([1500, 900])
    for t in range(60):
        at_risk[:, t], deaths[:, t] = alive, rng.binomial(alive, [0.02, 0.04 - t / 2500])
        alive = rng.binomial(alive - deaths[:, t].astype(int), [0.99, 0.98])
    return at_risk, deaths


@pytest.mark.parametrize(("comparator", "ties"), [("cox", "efron"), ("cox-breslow", "breslow")])
def test_cox_agrees_with_statsmodels(censored, comparator, ties):
    from statsmodels.duration.hazard_regression import PHReg

    duration, died, arm = as_rows(*censored)
    fit = PHReg(duration, arm[:, None], died, ties=ties).fit()
    ours = row(compared(*(each[None] for each in censored), confidence=0.9), comparator)
    assert ours["estimate"] == pytest.approx(np.exp(fit.params[0]), rel=1e-8)
    assert [ours["lower"], ours["upper"]] == pytest.approx(np.exp(fit.conf_int(0.1)[0]), rel=1e-8)
    assert ours["p_value"] == pytest.approx(fit.pvalues[0], rel=1e-6, abs=0)


def test_piecewise_cox_agrees_with_statsmodels_on_each_period(censored):
    from statsmodels.duration.hazard_regression import PHReg

    duration, died, arm = as_rows(*censored)
    frame = compared(*(each[None] for each in censored), skip=2)
    periods = frame.filter(comparator="piecewise-cox").select("first_t", "last_t", "estimate")
    assert periods.drop("estimate").rows() == [(2, 27), (28, 53), (54, 59)]
    for first, last, estimate in periods.rows():
        kept = duration > first
        events = died[kept] * (duration[kept] <= last + 1)
        fit = PHReg(duration[kept], arm[kept, None], events, ties="efron").fit()
        assert estimate == pytest.approx(np.exp(fit.params[0]), rel=1e-8)


@pytest.mark.parametrize(
    ("comparator", "ties"),
    [("cox", "efron"), ("cox-breslow", "breslow"), ("piecewise-cox", "efron")],
)
def test_pooled_cox_is_stratified_as_in_statsmodels(comparator, ties):
    from statsmodels.duration.hazard_regression import PHReg

    # The exposed are older, and have half the hazard at any age. Level 2 is the reverse.
    rng = np.random.default_rng(0)
    sizes = {0.002: (1500, 200, 300), 0.02: (300, 1200, 300)}
    alive = [
        [survivors(n, k * ratio, 0, rng=rng) for n, ratio in zip(people, (1, 0.5, 2), strict=True)]
        for k, people in sizes.items()
    ]
    table = table_of(alive)
    found = analyze(table, settings(comparators=True)).comparators.filter(comparator=comparator)
    counts = table.enrollments[0].counts
    for level in (1, 2):
        ours = found.filter(stratum="pooled", numerator=str(level)).row(-1, named=True)
        weeks = slice(ours["first_t"], ours["last_t"] + 1)
        rows = [
            as_rows(at_risk[[0, level], weeks], deaths[[0, level], weeks])
            for at_risk, deaths in zip(counts.at_risk, counts.deaths, strict=True)
        ]
        duration, died, arm = np.hstack(rows)
        strata = np.repeat([0, 1], [len(each[0]) for each in rows])
        fit = PHReg(duration, arm[:, None], died, strata=strata, ties=ties).fit()
        expected = np.exp([fit.params[0], *fit.conf_int()[0]])
        assert [ours["estimate"], ours["lower"], ours["upper"]] == pytest.approx(expected, rel=1e-7)
    crude, pooled = (found.filter(stratum=x, numerator="1")["estimate"] for x in ("all", "pooled"))
    assert pooled[0] < 1 < crude[0]


def test_rmst_agrees_with_lifelines_and_greenwood(censored):
    from lifelines import KaplanMeierFitter
    from lifelines.utils import restricted_mean_survival_time

    at_risk, deaths = censored
    duration, died, arm = as_rows(at_risk, deaths)
    fits = [KaplanMeierFitter().fit(duration[arm == a], died[arm == a]) for a in (0, 1)]
    control, treated = (restricted_mean_survival_time(fit, t=60) for fit in fits)
    survival = np.cumprod(1 - deaths / at_risk, axis=1)
    variance = sum(
        survival[a, t:-1].sum() ** 2 * deaths[a, t] / at_risk[a, t] / (at_risk - deaths)[a, t]
        for a, t in np.ndindex(2, 60)
    )
    frame = compared(at_risk[None], deaths[None])
    ours = row(frame, "rmst")
    assert ours["estimate"] == pytest.approx(treated - control, rel=1e-7)
    assert ours["upper"] - ours["estimate"] == pytest.approx(1.959964 * variance**0.5, rel=1e-6)
    assert row(frame, "rmst-neutralized")["estimate"] == pytest.approx(ours["estimate"])


def twin_efron_score(beta, at_risk, deaths):
    score = deaths[1].sum()
    for people, dead in zip(at_risk.T, deaths.T, strict=True):
        for j in range(int(dead.sum())):
            control, treated = (people - dead * j / dead.sum()) * [1, np.exp(beta)]
            score -= treated / (control + treated)
    return score


@st.composite
def small_arms(draw):
    """Counts in which arms may be empty, have no deaths, or die out at once."""
    alive = np.array([draw(st.integers(0, 60)), draw(st.integers(0, 60))])
    at_risk, deaths = np.zeros((2, 2, draw(st.integers(1, 6))))
    for t in range(at_risk.shape[1]):
        dead = [draw(st.integers(0, int(people))) for people in alive]
        at_risk[:, t], deaths[:, t], alive = alive, dead, alive - dead
    return at_risk, deaths


@given(small_arms())
def test_cox_is_the_root_of_efrons_score_or_missing_if_there_is_none(arms):
    frame = compared(*(each[None] for each in arms))
    estimate = row(frame, "cox")["estimate"]
    if twin_efron_score(-20, *arms) > 1e-3 and twin_efron_score(20, *arms) < -1e-3:
        root = optimize.brentq(twin_efron_score, -20, 20, args=arms)
        assert np.log(estimate) == pytest.approx(root, abs=1e-8)
    else:
        assert estimate is None
    assert frame.filter(pl.col("lower") > pl.col("upper")).is_empty()


def twin_frailty_deviance(parameters, at_risk, deaths):
    """In the usual parameters: log r, log θ and the log of each week's baseline hazard."""
    ratio, theta, *baseline = np.exp(parameters)
    loads = np.outer([1, ratio], np.append(0, np.cumsum(baseline)))
    survival = (1 + theta * loads) ** (-1 / theta)
    risk = 1 - survival[:, 1:] / survival[:, :-1]
    return -(deaths * np.log(risk) + (at_risk - deaths) * np.log1p(-risk)).sum()


def test_frailty_cox_agrees_with_a_general_optimiser():
    from statsmodels.tools.numdiff import approx_hess

    effect = {"weeks": "0:7", "factor": 3}
    scenario = {"people": 20_000, "weeks": 8, "k": 0.08, "frailty": 2, "effects": effect}
    at_risk, deaths = drawn(scenario)
    counts = (at_risk[0], deaths[0])
    start = np.log([2, 1, *[0.05] * 8])
    best = optimize.minimize(twin_frailty_deviance, start, counts, "BFGS", "3-point").x
    error = np.linalg.inv(approx_hess(best, twin_frailty_deviance, args=counts))[0, 0] ** 0.5
    ours = row(compared(at_risk, deaths), "frailty-cox")
    assert [ours["estimate"], ours["theta"]] == pytest.approx(np.exp(best[:2]), rel=1e-3)
    assert np.log(ours["upper"] / ours["estimate"]) == pytest.approx(1.96 * error, rel=0.02)


@pytest.mark.parametrize(("ratio", "theta"), [(2, 4), (0.5, 1), (1.5, 0)])
def test_frailty_cox_recovers_the_truth_where_cox_does_not(ratio, theta):
    scenario = {"k": 0.004, "frailty": theta, "effects": {"weeks": "0:119", "factor": ratio}}
    exact = compared(*drawn({**scenario, "noise": False}))
    assert row(exact, "frailty-cox")["estimate"] == pytest.approx(ratio, rel=1e-3)
    assert row(exact, "frailty-cox")["theta"] == pytest.approx(theta, abs=0.01)
    assert (abs(row(exact, "cox")["estimate"] / ratio - 1) > 0.05) == (theta > 0)
    noisy = compared(*drawn(scenario, 400)).filter(comparator="frailty-cox")
    assert 0.91 < ((noisy["lower"] < ratio) & (ratio < noisy["upper"])).mean() < 0.985


def test_a_billion_people_cost_no_accuracy():
    effect = {"weeks": "0:119", "factor": 1.3}
    frame = compared(*drawn({"people": 10**9, "k": 1e-4, "effects": effect, "noise": False}))
    assert row(frame, "cox")["estimate"] == pytest.approx(1.3, rel=1e-6)
    assert row(frame, "frailty-cox")["estimate"] == pytest.approx(1.3, rel=1e-4)


@pytest.mark.parametrize("skip", [0, 2, 10])
def test_an_empty_arm_or_no_weeks_give_missing_values(skip):
    at_risk, deaths = drawn({"weeks": 10})
    if skip < 10:
        at_risk[:, 1] = deaths[:, 1] = 0
    frame = compared(at_risk, deaths, skip=skip)
    assert frame["comparator"].n_unique() == 6
    assert frame["estimate"].null_count() == frame.height
    assert compared(at_risk[:0], deaths[:0]).schema == frame.schema
