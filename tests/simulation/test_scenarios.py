"""Scenarios: their checking, their survival curves, and the counts drawn from them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import kcor_fast
from kcor_fast import KcorError
from kcor_fast.simulation.draw import cumulative_loads, draw_table, expected_alive, true_curves
from kcor_fast.simulation.scenarios import SCENARIOS, parse_scenario


def counts_of(scenario, data_sets=1, seed=0):
    return draw_table(parse_scenario(scenario), data_sets, seed).enrollments[0].counts


def weekly_hazard(scenario, level):
    return np.diff(cumulative_loads(parse_scenario(scenario), level)[1.0])


def lognormal_tails(rng, shape):
    """A lognormal law's two 15% tails, over their exact mean."""
    scores = stats.norm.ppf(rng.uniform(0, 0.15, shape)) * rng.choice([-1, 1], shape)
    edge = stats.norm.ppf(0.15)
    mean = np.exp(0.32) * (stats.norm.cdf(edge - 0.8) + stats.norm.cdf(edge + 0.8)) / 0.3
    return np.exp(0.8 * scores) / mean


def two_classes(rng, shape):
    return rng.choice([1, 6], shape, p=[0.7, 0.3]) / 2.5


def in_subgroups(rng, shape):
    shared = rng.gamma(2, 0.5, (shape[0], 4)).repeat(shape[1] // 4, axis=1)
    return shared * rng.gamma(1, 1, shape)


LAWS = {
    "none": ({"law": "none"}, lambda rng, shape: np.ones(shape)),
    "gamma": (3, lambda rng, shape: rng.gamma(1 / 3, 3, shape)),
    "lognormal": (
        {"law": "lognormal", "sigma": 0.8},
        lambda rng, shape: rng.lognormal(-0.32, 0.8, shape),
    ),
    "two-point": ({"law": "two-point", "ratio": 6, "share": 0.3}, two_classes),
    "bimodal": (
        {"law": "bimodal", "ratio": 6, "share": 0.3, "sigma": 0.5},
        lambda rng, shape: two_classes(rng, shape) * rng.lognormal(-0.125, 0.5, shape),
    ),
    "discrete": (
        {"law": "discrete", "values": [0.5, 1, 4], "weights": [2, 1, 1]},
        lambda rng, shape: rng.choice([0.5, 0.5, 1, 4], shape),
    ),
    "tails": (
        {"law": "lognormal", "sigma": 0.8, "quantiles": ["0:0.15", "0.85:1"]},
        lognormal_tails,
    ),
    "shared": ({"law": "shared", "variance": 1, "groups": 4, "group_variance": 0.5}, in_subgroups),
}


@pytest.mark.parametrize("name", LAWS)
def test_counts_are_distributed_as_if_people_were_simulated_one_by_one(name):
    law, sample = LAWS[name]
    data_sets, people, weeks = 1500, 400, 12
    scenario = {
        "people": people,
        "weeks": weeks,
        "k": 0.03,
        "gamma": 1,
        "frailty": law,
        "waves": {"weeks": "3:5", "factor": 3, "power": 1.35},
        "effects": {"weeks": "5:8", "factor": 2},
    }
    rng = np.random.default_rng(5)
    z = sample(rng, (data_sets, people))
    threshold, accumulated, alive = rng.exponential(size=z.shape), 0.0, []
    for t in range(weeks):
        baseline = 0.03 * np.exp(t / 52) * (2 if 5 <= t <= 8 else 1)
        accumulated = accumulated + baseline * (z + (2 * z**1.35 if 3 <= t <= 5 else 0))
        alive.append((accumulated < threshold).sum(axis=1))
    theirs = -np.diff(np.transpose(alive), prepend=people)

    ours = counts_of(scenario, data_sets).deaths[:, 1]
    assert stats.ttest_ind(ours, theirs).pvalue.min() > 1e-4
    assert stats.ks_2samp(ours.sum(axis=1), theirs.sum(axis=1)).pvalue > 1e-3
    assert ours.std(axis=0) == pytest.approx(theirs.std(axis=0), rel=0.15)
    expected = counts_of({**scenario, "noise": False}).deaths[0, 1]
    assert stats.ttest_1samp(theirs, expected[None]).pvalue.min() > 1e-4
    frailty = parse_scenario(scenario).arms[1].frailty
    assert frailty.theta == pytest.approx(z.var() / z.mean() ** 2, rel=0.06, abs=1e-9)


@pytest.mark.parametrize("variance", [1e-4, 0.5, 4, 20, 100])
def test_the_quadrature_matches_the_gamma_laws_closed_form(variance):
    scenario = {"k": 0.01, "weeks": 200, "frailty": variance}
    whole = {**scenario, "frailty": {"variance": variance, "quantiles": "0:1"}}
    exact = 100_000 * (1 + variance * 0.01 * np.arange(201)) ** (-1 / variance)
    assert expected_alive(parse_scenario(scenario), 0) == pytest.approx(exact, rel=1e-10)
    assert expected_alive(parse_scenario(whole), 0) == pytest.approx(
        exact, rel=2e-3 if variance > 4 else 1e-6
    )


def test_the_quadrature_matches_adaptive_integration():
    scenario = parse_scenario({"k": 0.01, "frailty": {"law": "lognormal", "sigma": 1.5}})
    exact = integrate.quad(
        lambda x: stats.norm.pdf(x) * np.exp(-1.2 * np.exp(1.5 * x - 1.125)), -12, 12
    )
    assert expected_alive(scenario, 0)[-1] == pytest.approx(100_000 * exact[0], rel=1e-8)


def test_the_first_order_law_divides_by_the_baseline_so_far():
    counts = counts_of({"frailty": {"law": "gamma-first-order", "variance": 5}, "noise": False})
    hazard = -np.log1p(-counts.deaths / counts.at_risk)[0, 0]
    assert hazard == pytest.approx(0.002 / (1 + 5 * 0.002 * np.arange(120)), rel=1e-9)


@pytest.mark.parametrize("multiple", [1, 3])
def test_overdispersion_multiplies_the_variance_and_nothing_else(multiple):
    counts = counts_of({"weeks": 20, "overdispersion": multiple}, 2000)
    risk = -np.expm1(-0.002)
    scores = (counts.deaths - counts.at_risk * risk) / np.sqrt(counts.at_risk * risk * (1 - risk))
    assert scores.mean() == pytest.approx(0, abs=0.02)
    assert scores.var() == pytest.approx(multiple, rel=0.02)
    assert (scores[:, 0] * scores[:, 1]).mean() == pytest.approx(0, abs=0.05)
    assert (scores[..., 1:] * scores[..., :-1]).mean() == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("shape", "inside"),
    [
        ("step", [3, 3, 3, 3]),
        ("ramp", [1.5, 2, 2.5, 3]),
        ("bump", [1.2929, 2.7071, 2.7071, 1.2929]),
    ],
)
def test_effects_have_their_shape_and_strike_the_treated_alone(shape, inside):
    scenario = {"k": 1, "weeks": 7, "effects": {"weeks": "2:5", "factor": 3, "shape": shape}}
    assert weekly_hazard(scenario, 1) == pytest.approx([1, 1, *inside, 1], abs=1e-4)
    assert weekly_hazard(scenario, 0) == pytest.approx(np.ones(7))


def test_calendar_weeks_count_from_enrollment_across_week_53():
    scenario = {
        "enroll": "2020-52",
        "k": 1,
        "weeks": 5,
        "waves": {"weeks": "2021-01:2021-02", "factor": 2},
    }
    assert weekly_hazard(scenario, 0) == pytest.approx([1, 1, 2, 2, 1])


def test_fading_selection_moves_deaths_between_the_arms():
    control, treated = (weekly_hazard("fading-selection", level) for level in (0, 1))
    baseline = 0.001 * np.exp(0.085 / 52 * np.arange(152))
    assert (treated / baseline)[[0, 10, 20]] == pytest.approx([0.25, 0.625, 0.8125])
    assert 0.8 * treated + 0.2 * control == pytest.approx(baseline)


def test_the_truth_has_effects_and_shared_waves_but_no_distortions():
    scenario = {
        "weeks": 5,
        "waves": {"weeks": "3:3", "factor": 2},
        "effects": {"weeks": "3:4", "factor": 1.5},
        "selection": {"half_life": 2},
        "treated": {"k": 0.004, "frailty": 7, "waves": {"weeks": "1:2", "factor": 9}},
    }
    ratio, kcor = true_curves(parse_scenario(scenario), 1, range(1, 3))
    assert kcor == pytest.approx([np.nan, 1, 1, 5 / 4, 6.5 / 5], nan_ok=True)
    assert ratio == pytest.approx(2 * kcor, nan_ok=True)
    assert np.isnan(true_curves(parse_scenario(scenario), 1, range(0))[1]).all()


@given(
    st.fixed_dictionaries(
        {
            "people": st.sampled_from([1, 3, 1000, 10**10]),
            "weeks": st.integers(1, 60),
            "k": st.sampled_from([1e-9, 0.01, 10]),
            "gamma": st.sampled_from([-1, 0, 1]),
            "frailty": st.sampled_from([100, *(law for law, _ in LAWS.values())]),
            "waves": st.sampled_from([[], [{"weeks": "0:9", "factor": f} for f in (0, 1000)]]),
            "noise": st.booleans(),
            "overdispersion": st.sampled_from([1, 1.0001, 1000]),
        }
    )
)
@pytest.mark.filterwarnings("error")
def test_any_scenario_gives_consistent_counts(scenario):
    counts = counts_of(scenario, 3)
    assert (counts.at_risk[..., 0] == scenario["people"]).all()
    assert ((counts.deaths >= 0) & (counts.deaths <= counts.at_risk)).all()
    assert counts.at_risk[..., 1:] == pytest.approx(
        (counts.at_risk - counts.deaths)[..., :-1], abs=1e-5
    )


@pytest.mark.parametrize("name", SCENARIOS)
def test_simulate_repeats_for_a_seed_and_feeds_analyze(name):
    first, again, other = (kcor_fast.simulate(name, seed=seed) for seed in (1, 1, 2))
    deaths = [table.enrollments[0].counts.deaths for table in (first, again, other)]
    assert (deaths[0] == deaths[1]).all()
    assert (deaths[0] != deaths[2]).any()
    settings = parse_scenario(name).settings(replicates=0, diagnostics=False, method="mle")
    summary = kcor_fast.analyze(first, settings).summary
    strata = [*map(str, range(len(deaths[0]))), "all", "pooled"] if len(deaths[0]) > 1 else ["all"]
    assert summary["stratum"].to_list() == strata
    assert summary.select("numerator", "denominator").unique().rows() == [("1", "0")]
    assert summary["kcor"][-1] > 0.5


def test_dotted_keys_change_a_copy_of_the_base():
    changes = {"treated.people": 7, "treated": {"frailty": 2}, "waves.1.factor": 3}
    scenario = parse_scenario({"base": "registry-null", **changes})
    assert [(arm.people, arm.frailty.theta) for arm in scenario.arms] == [(200_000, 4), (7, 2)]
    assert [wave.factor for wave in scenario.waves] == [1.6, 3]
    assert [wave.factor for wave in parse_scenario("registry-null").waves] == [1.6, 1.6]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("registry-nul", "Did you mean 'registry-null'"),
        (5, "scenario: expected lines"),
        ({"peeple": 5}, "unknown key 'peeple'. Did you mean 'people'"),
        ({"0": 5}, "unknown key '0'"),
        ({"people": -1}, "scenario.people: '-1' is not a whole number"),
        ({"k": "nan"}, "scenario.k: 'nan' is not a number"),
        (
            {"treated": {"frailty": {"law": "lognormal"}}},
            "treated.frailty: the key 'sigma' is miss",
        ),
        ({"frailty": {"law": "gama"}}, "frailty.law: .* Did you mean 'gamma'"),
        ({"frailty": {"law": "discrete", "values": [1, 2], "weights": [1]}}, "and weights differ"),
        ({"frailty": {"variance": 1, "quantiles": ["0:0.5", "0.4:1"]}}, "overlap"),
        ({"frailty": {"variance": 100, "quantiles": "0:0.0001"}}, "the frailty is 0 in this range"),
        ({"waves": {"weeks": "2021-41:2022-12", "factor": 2}}, "waves.0.weeks: .* `enroll`"),
        ({"effects": {"weeks": "200:210", "factor": 2}}, "outside follow-up"),
        ({"waves": {"weeks": "2:5", "factor": 0.5, "power": 2}}, "no excess"),
        ({"base": "positive", "effects.factor": 2}, "like effects.0.factor"),
        ({"base": "positive", "effects.1.factor": 2}, "no item 1"),
        ({"base": "gamma-null", "treated.frailty.sigma": 2}, "cannot be set inside 1.0"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_place(scenario, message):
    with pytest.raises(KcorError, match=message):
        kcor_fast.simulate(scenario)


def test_illness_sorts_people_as_if_each_had_been_offered_the_treatment():
    rng, people, weeks = np.random.default_rng(3), 2_000_000, 30
    death = rng.exponential(size=people) / (0.004 * rng.gamma(0.5, 2, people))
    ill = (rng.random(people) < 0.6) & (rng.gamma(3, 8 / 3, people) > death)
    treated = rng.random(people) < 0.75 * np.where(ill, 0.1, 1)
    scenario = {
        "weeks": weeks,
        "k": 0.004,
        "frailty": 2,
        "treated.people": 1_500_000,
        "control.people": 500_000,
        "illness": {"share": 0.6, "weeks": 8, "shape": 3, "treated": 0.1},
    }
    expected = counts_of({**scenario, "noise": False})
    drawn = counts_of(scenario, 200).deaths.mean(axis=0)
    assert drawn == pytest.approx(expected.deaths[0], rel=0.01)
    for level, members in enumerate((~treated, treated)):
        seen = np.histogram(death[members], np.arange(weeks + 1))[0]
        ours = expected.deaths[0, level] / expected.at_risk[0, level, 0] * members.sum()
        assert stats.chi2.sf(((seen - ours) ** 2 / ours).sum(), weeks) > 1e-3
    assert expected.deaths[0, 1, 0] < expected.deaths[0, 0, 0]


def test_shared_shocks_cancel_between_the_arms_and_own_shocks_do_not():
    scenario = {"people": 10**9, "weeks": 40, "shocks": {"shared": 0.1, "own": 0.05}}
    counts = counts_of(scenario, 200)
    control, treated = np.log(counts.deaths / counts.at_risk / 0.002).transpose(1, 0, 2)
    assert np.exp(control).mean() == pytest.approx(1, abs=0.005)
    assert control.std() == pytest.approx(np.hypot(0.1, 0.05), rel=0.03)
    assert (treated - control).std() == pytest.approx(0.05 * 2**0.5, rel=0.03)
    assert control.std(axis=0).min() > 0.08 and control.std(axis=1).min() > 0.06


def test_a_lasting_effect_builds_up_and_stays():
    effect = {"weeks": "2:5", "factor": 1.4, "shape": "lasting"}
    multiplier = weekly_hazard({"weeks": 8, "effects": effect}, 1) / 0.002
    assert multiplier == pytest.approx([1, 1, 1.1, 1.2, 1.3, 1.4, 1.4, 1.4])


def test_a_negative_depth_makes_the_treated_start_sicker_within_what_is_possible():
    sicker = {"selection": {"half_life": 5, "depth": -0.2, "uptake": 0.75}}
    first = [weekly_hazard(sicker, level)[0] / 0.002 for level in (0, 1)]
    assert first == pytest.approx([0.4, 1.2])
    with pytest.raises(KcorError, match="more than all of the deaths"):
        parse_scenario({**sicker, "selection.depth": -0.5})
