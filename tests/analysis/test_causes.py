"""kcor by cause of death."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from kcor_fast import KcorError, Result, Settings, analyze, read
from tests.analysis import by_cause
from tests.cohorts import registry, settings

Z = 1.959964
LIMITS = ["kcor", "wide_lower", "wide_upper"]
CAUSES = settings(method="mle", causes=True, replicates=200)


@pytest.fixture(scope="module")
def table():
    return by_cause.drawn(0, ks=(0.003, 0.001))


@pytest.fixture(scope="module")
def result(table):
    return analyze(table, CAUSES)


def share_by_loop(result, table, stratum, level, cause):
    hazards = result.hazards.filter(stratum=str(stratum), cohort=str(level))
    deaths = table.enrollments[0].counts.causes[cause][stratum, level]
    own = 0
    for t in range(2, 53):
        own += hazards["neutralized_hazard"][t] * deaths[t] / hazards["deaths"][t]
    return own / hazards["neutralized"][52], deaths[2:53].sum(), hazards["deaths"][2:53].sum()


def widened(row, factor, variance):
    kcor, lower, upper = (row[name].item() for name in LIMITS)
    below, above = (np.hypot(np.log(x / kcor), Z * np.sqrt(variance)) for x in (lower, upper))
    return kcor * factor * np.exp([0, -below, above])


@pytest.mark.parametrize("cause", ["epidemic", "rare"])
def test_the_split_follows_its_formulas(result, table, cause):
    above = below = r = s = spread = 0
    for stratum in (0, 1):
        (s_b, b, n_b), (s_a, a, n_a) = (
            share_by_loop(result, table, stratum, level, cause) for level in (0, 1)
        )
        found = result.causes.filter(stratum=str(stratum), cause=cause)
        variance = 1 / a - 1 / n_a + 1 / b - 1 / n_b
        expected = widened(result.summary.filter(stratum=str(stratum)), s_a / s_b, variance)
        assert found.select(LIMITS).row(0) == pytest.approx(expected, rel=1e-6)
        assert found.select("deaths_numerator", "deaths_denominator").row(0) == (a, b)
        n = n_a + n_b
        above, below = above + s_a * n_a * n_b / n, below + s_b * n_a * n_b / n
        r, s = r + a * n_b / n, s + b * n_a / n
        spread += (n_a * n_b * (a + b) - a * b * n) / n**2
    expected = widened(result.summary.filter(stratum="pooled"), above / below, spread / (r * s))
    found = result.causes.filter(stratum="pooled", cause=cause)
    assert found.select(LIMITS).row(0) == pytest.approx(expected, rel=1e-6)


def test_a_wave_correction_changes_no_cause_and_its_deaths_are_counted(result, table):
    waved = analyze(table, CAUSES.replace(wave="17:40", wave_factor=1.25))
    shared = [*LIMITS, "selection_kcor", "selection_lower", "selection_upper"]
    np.testing.assert_allclose(waved.causes[shared], result.causes[shared], rtol=1e-5)
    np.testing.assert_allclose(result.causes.filter(cause="all")[shared], result.summary[shared])
    assert (waved.summary["kcor"] > 1.05 * result.summary["kcor"]).all()
    counts, pooled = table.enrollments[0].counts, waved.causes.filter(stratum="pooled")
    assert pooled["wave_removed"][0] == pytest.approx(0.2 * counts.deaths[:, 0, 17:41].sum())
    assert pooled["wave_deaths"][1] == counts.causes["epidemic"][:, 0].sum()
    assert result.causes.select(pl.col("^wave_.*$").count()).row(0) == (0, 0)


def test_a_cause_that_a_cohort_lacks_has_no_value(table):
    (enrollment,) = table.enrollments
    rare = enrollment.counts.causes["rare"].copy()
    rare[0, 1] = 0
    lacking = replace(enrollment, counts=enrollment.counts.with_causes({"rare": rare}))
    rows = by_cause.split(replace(table, enrollments=(lacking,))).filter(cause="rare")
    assert rows["kcor"].is_null().to_list() == [True, False, False, False]


def test_the_intervals_cover_the_truth():
    covered = by_cause.coverage(by_cause.of_strata(400, 100_000, interval="delta"))
    assert len(covered) == 4
    assert all(0.92 <= share <= 0.98 for share in covered.values()), covered


def test_causes_are_mentioned_unasked_and_stored_when_asked(result, table, tmp_path):
    plain = analyze(table, settings())
    assert plain.causes is None
    assert plain.run["causes_in_input"] == ["epidemic", "other", "rare"]
    result.save(tmp_path)
    assert Result.load(tmp_path).causes.equals(result.causes)


def test_causes_need_an_input_that_has_them():
    with pytest.raises(KcorError, match=r"no causes of death.*cause=NAME"):
        analyze(registry(), CAUSES)
    with pytest.raises(KcorError, match="splits all deaths"):
        analyze(registry(), CAUSES.replace(outcome="non-covid"))


def test_the_national_table(reference_dir):
    chosen = Settings(preset="czech", enroll="2021-24", method="mle", pairs="2:0", causes=True)
    result = analyze(read(reference_dir / "data" / "czech_cohorts_2021_24.csv.gz", chosen), chosen)
    expected = {
        "1930-1939": ([0.95, 0.33, 1.06], [0.77, 0.26, 0.86], 1249, 1453),
        "1940-1949": ([0.99, 0.34, 1.11], [0.78, 0.26, 0.88], 1461, 1733),
        "1950-1959": ([1.15, 0.46, 1.25], [0.84, 0.32, 0.92], 1088, 1085),
    }
    for stratum, (kcor, faded, removed, covid) in expected.items():
        rows = result.causes.filter(stratum=stratum)
        assert rows["kcor"].to_list() == pytest.approx(kcor, abs=0.005)
        assert rows["selection_kcor"].to_list() == pytest.approx(faded, abs=0.005)
        assert (round(rows["wave_removed"][0]), rows["wave_deaths"][1]) == (removed, covid)
    unknown = result.run["people"]["2021-24"]["left_out"]["unknown birth year"]
    assert unknown == {"people": 1_587_167, "by_level": {"0": 1_587_166, "1": 1}}


def test_where_sparse_strata_are_merged_the_shares_and_risks_come_from_the_strata():
    table = by_cause.drawn(3, 2000, 0.004 / 1.05 ** np.arange(40))
    chosen = settings(method="mle", interval="delta", selection=False, causes=True)
    result = analyze(table, chosen)
    pooled = result.summary.filter(stratum="pooled").row(0, named=True)
    assert pooled["merged_strata"]
    kcors = dict(result.causes.filter(stratum="pooled").select("cause", "kcor").rows())
    assert kcors["all"] == pytest.approx(pooled["kcor"])

    counts = table.enrollments[0].counts
    every, own = (x[..., 2:53].sum(axis=2).T for x in (counts.deaths, counts.causes["epidemic"]))
    above, below = (own * every[::-1] / every.sum(axis=0)).sum(axis=1)[::-1]
    # Shares of H0 differ a little from shares of deaths.
    assert kcors["epidemic"] == pytest.approx(pooled["kcor"] * above / below, rel=0.03)
    risks = result.summary.head(40)["risk_numerator"]
    assert pooled["risk_numerator"] == pytest.approx(risks.mean())


def test_a_constant_effect_on_one_cause_fails_the_anchor_of_each():
    """×0.6 on one of two equal causes is anchored away, and would make the other look harmed."""
    table, rng = registry(strata=2), np.random.default_rng(0)
    (enrollment,) = table.enrollments
    deaths = enrollment.counts.deaths.astype(int)

    def split(share, **changes):
        first = rng.binomial(deaths, np.array([[0.5], [share]])) * 1.0
        counts = enrollment.counts.with_causes({"first": first, "rare": first * (first > 1e9)})
        changed = replace(table, enrollments=(replace(enrollment, counts=counts),))
        found = by_cause.split(changed, **{"diagnostics": True, **changes})
        return found.filter(pl.col("cause").is_in(["first", "other"])), found, first

    found, whole, first = split(0.375)
    assert set(found["verdict"]) == {"not identified"} and not found["cause_anchor_passed"].any()
    assert found["reasons"].str.starts_with("the anchor of all causes does not suit").all()
    shares = first[0, :, 2:10].sum(axis=1) / deaths[0, :, 2:10].sum(axis=1)
    assert found["cause_anchor"][0] == pytest.approx(shares[1] / shares[0])
    unchecked = whole.filter(pl.col("cause").is_in(["all", "rare"]))
    assert unchecked["cause_anchor_passed"].count() == 0
    assert set(unchecked["verdict"]) == set(split(0.5)[0]["verdict"]) == {"identified"}
    assert set(split(0.375, diagnostics=False)[0]["verdict"]) == {"unchecked"}
