"""Scenarios with strata, and with people who leave."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kcor_fast
from kcor_fast import KcorError
from kcor_fast.simulation.draw import draw_tables
from kcor_fast.simulation.scenarios import parse_scenario

from .test_scenarios import counts_of

LEAVING = {"weeks": "5:12", "share": 0.7}


def simulated(scenario):
    return kcor_fast.simulate(scenario).enrollments[0].counts


@pytest.mark.parametrize("illness", [None, {"share": 0.6, "weeks": 4, "shape": 3, "treated": 0.1}])
def test_people_leave_as_if_each_had_been_offered_a_later_dose(illness):
    rng, people, weeks = np.random.default_rng(3), 1_000_000, 30
    death = rng.exponential(size=people) / (0.01 * rng.gamma(0.5, 2, people))
    offered = rng.integers(5, 13, people) + 1  # at the end of that week
    ill = (rng.random(people) < 0.6) & (rng.gamma(3, 4 / 3, people) > death - offered)
    chance = 0.7 * np.where(ill, 0.1 if illness else 1, 1)
    leaves = (rng.random(people) < chance) & (offered < death)
    seen = [np.histogram(x, np.arange(weeks + 1))[0] for x in (death[~leaves], offered[leaves] - 1)]

    scenario = {"people": people, "weeks": weeks, "k": 0.01, "frailty": 2}
    scenario["treated.censoring"] = {**LEAVING, "illness": illness}
    expected, drawn = counts_of({**scenario, "noise": False}), counts_of(scenario, 200)
    ours = np.array([expected.deaths[0, 1], expected.exits[0, 1]])
    assert ((ours > 0) == (np.array(seen) > 0)).all()
    assert stats.chi2.sf(((seen - ours)[ours > 0] ** 2 / ours[ours > 0]).sum(), weeks + 8) > 1e-3
    assert drawn.deaths.mean(axis=0) == pytest.approx(expected.deaths[0], rel=0.01)
    assert drawn.exits.mean(axis=0) == pytest.approx(expected.exits[0], rel=0.01)
    assert not drawn.exits[:, 0].any()


def test_censoring_strikes_both_arms_unless_one_has_its_own():
    scenario = {"k": 1e-9, "noise": False, "censoring": LEAVING}
    for changes, left in (({}, [70_000, 70_000]), ({"control.censoring": None}, [0, 70_000])):
        assert counts_of(scenario | changes).exits[0].sum(axis=1) == pytest.approx(left)


@given(
    st.fixed_dictionaries(
        {
            "people": st.sampled_from([1, 1000, 10**10]),
            "weeks": st.integers(1, 20),
            "k": st.sampled_from([1e-9, 0.01, 10]),
            "frailty": st.sampled_from(
                [0, 100, {"law": "shared", "variance": 1, "groups": 3, "group_variance": 1}]
            ),
            "censoring.weeks": st.sampled_from(["0:0", "0:9", "0:500"]),
            "censoring.share": st.sampled_from([0, 0.5, 1]),
            "censoring.illness": st.sampled_from([None, {}, {"share": 1, "treated": 0}]),
            "shocks": st.sampled_from([None, {"own": 1}]),
            "noise": st.booleans(),
            "overdispersion": st.sampled_from([1, 1000]),
            "strata": st.sampled_from([None, 3]),
        }
    )
)
@pytest.mark.filterwarnings("error")
def test_risk_sets_fall_by_deaths_and_exits_alone(scenario):
    counts = simulated(scenario)
    assert (counts.at_risk[..., 0] == scenario["people"]).all()
    assert min(each.min() for each in counts.arrays.values()) >= 0
    left = counts.at_risk - counts.deaths - counts.exits
    assert counts.at_risk[..., 1:] == pytest.approx(left[..., :-1], abs=1e-5)


def test_each_stratum_is_the_scenario_with_its_changes():
    whole = {"base": "registry-null", "noise": False}
    changes = {"k": 0.004, "treated.people": 7000, "waves.0.factor": 3}
    deaths = simulated({**whole, "strata": [2, {"count": 3, **changes}]}).deaths
    plain, changed = (simulated(whole | each).deaths[0] for each in ({}, changes))
    assert (deaths == [plain] * 2 + [changed] * 3).all()


def test_strata_share_their_shocks_and_nothing_else():
    def correlation(**changes):
        scenario = parse_scenario({"people": 10**7, "strata": [1, 1], **changes})
        counts = [each.enrollments[0].counts for each in draw_tables(scenario, 2, 1)]
        rates = np.concatenate([(each.deaths / each.at_risk)[:, 0] for each in counts])
        return np.corrcoef(rates)[0, 1:]  # with the other stratum, then with another data set

    assert correlation() == pytest.approx([0, 0, 0], abs=0.3)
    assert correlation(shocks={"own": 0.1}) == pytest.approx([1, 0, 0], abs=0.3)


def test_a_sweep_reports_pooled_beside_the_truth_that_it_weighs():
    effect = {"effects": {"weeks": "14:39", "factor": 1.5}}
    scenario = {"base": "registry-null", "people": 10**7, "frailty": 0, "noise": False}
    grid = {"settings": {"method": "mle", "replicates": 0}, "repetitions": 2}
    (alone, _), (first, second) = (
        kcor_fast.sweep({**grid, "scenario": scenario | changes}, jobs=1).iter_rows(named=True)
        for changes in (effect, {"strata": [3, effect]})
    )
    assert list(first) == list(alone) and first["kcor"] == second["kcor"]
    assert first["true_kcor"] == pytest.approx(alone["true_kcor"] ** 0.25, rel=1e-6)
    assert first["kcor"] == pytest.approx(first["true_kcor"], rel=0.005)
    assert first["verdict"] == "identified" and first["theta_treated"] is None
    assert parse_scenario({"strata": [3, effect]}).has_effect


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"strata": 1}, "strata: give 2 to 10,000 strata or none, not 1"),
        ({"strata": [10_000, 1]}, "not 10,001"),
        ({"strata": "many"}, "strata.0.count: 'many' is not a whole number"),
        ({"strata": [2, {"weeks": 50}]}, "strata.1: all strata share `weeks`"),
        ({"strata": [2, {"treated.k": -1}]}, "strata.1.treated.k: '-1' is not"),
        ({"censoring": {"weeks": "5:9"}}, "censoring: the key 'share' is missing"),
        ({"treated.censoring": 0.7}, "treated.censoring: expected lines"),
        ({"censoring": {"weeks": "500:509", "share": 1}}, "censoring.weeks: .* outside follow-up"),
        ({"censoring": {**LEAVING, "illness": {"week": 3}}}, "illness: unknown key 'week'"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_place(scenario, message):
    with pytest.raises(KcorError, match=message):
        kcor_fast.simulate(scenario)


def test_a_sweep_of_strata_refuses_comparators():
    grid = {"scenario": {"strata": 2}, "settings": {"comparators": True}, "repetitions": 1}
    with pytest.raises(KcorError, match="`pooled` has no comparators"):
        kcor_fast.sweep(grid, jobs=1)
