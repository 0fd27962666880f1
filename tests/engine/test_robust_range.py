"""The robust range, against a slow twin, known truths and the national tables."""

from dataclasses import replace
from math import exp, log, sqrt

import numpy as np
import polars as pl
import pytest

from kcor_fast import Settings, analyze, read
from kcor_fast.analysis.tables import summary_of
from kcor_fast.results.columns import LATE, RANGE
from kcor_fast.settings.methods import METHODS
from tests import frail_classes
from tests.cohorts import GAMMA, prepared, registry, settings, survivors, table_of, waves
from tests.engine.test_false_verdicts import with_a_long_row

Z = 1.959964
DELTA = {"method": "mle", "interval": "delta", "selection": False}
NUMBERS = [*RANGE, *LATE, "wave_shift"]


def summary(table, **changes):
    return summary_of(*prepared(table, **DELTA | changes), with_range=True)


def parts_by_loop(base, stratum, report, late_weeks):
    """log late, its binomial variance, and log b."""
    fits = {x["cohort"]: x for x in base.fits.filter(stratum=stratum).to_dicts()}
    weeks = {x: base.hazards.filter(stratum=stratum, cohort=x).to_dicts() for x in "01"}
    late = variance = 0
    for level, sign in (("1", 1), ("0", -1)):
        whole = sum(weeks[level][t]["hazard"] for t in range(2, report + 1))
        late += sign * log(whole / sum(weeks[level][t]["hazard"] for t in late_weeks))
        variance += 1 / sum(weeks[level][t]["deaths"] for t in late_weeks)
    line = fits["0"]["k"] * sum(exp(GAMMA * s) for s in range(report - 1))
    excess = max(weeks["0"][report]["neutralized"] / line - 1, 0)
    a, b = (fits[x]["k"] * (1 + fits[x]["theta"]) for x in "10")
    return np.array([late, variance, log((1 + excess) / (1 + (a / b) ** 0.35 * excess))])


def range_by_loop(parts, base, own):
    late, variance, shift = parts
    reach = Z * sqrt(max(own["dispersion"], 1) * variance)
    lower = min(base["wide_lower"], exp(late - reach)) * min(exp(shift), 1)
    upper = max(base["wide_upper"], exp(late + reach)) * max(exp(shift), 1)
    limits = min(lower, own["wide_lower"]), max(upper, own["wide_upper"])
    return [*limits, *np.exp([late, late - reach, late + reach, shift])]


@pytest.mark.parametrize(
    ("method", "report", "late_weeks"),
    [
        *((method, 52, range(50, 54)) for method in METHODS),
        ("mle", 54, [51, 52, 53, 99]),
        ("mle", 30, range(50, 54)),
        ("mle", 149, range(143, 147)),
    ],
)
def test_the_range_agrees_with_its_twin(method, report, late_weeks):
    table = registry(seed=report)
    for values in table.enrollments[0].counts.arrays.values():
        values[0, 1] *= 2
    base = analyze(table, settings(**DELTA, report_week=report))
    changes = {"method": method, "interval": "bootstrap", "replicates": 50, "wave": "17:40"}
    *own, pooled = summary(table, report_week=report, **changes).to_dicts()
    *strata, pooled_base = base.summary.to_dicts()
    parts = [parts_by_loop(base, each["stratum"], report, late_weeks) for each in strata]
    for found, plain, part in zip(own[:2], strata, parts, strict=False):
        assert [found[x] for x in NUMBERS] == pytest.approx(range_by_loop(part, plain, found))
    weights = base.summary["pool_weight"].to_numpy()[:2, None] ** [1, 2, 1]
    expected = range_by_loop((weights * parts[:2]).sum(axis=0), pooled_base, pooled)
    assert [pooled[x] for x in NUMBERS] == pytest.approx(expected)


def test_the_late_weeks_grow_to_whole_intervals():
    table = registry(strata=1)
    (enrollment,) = table.enrollments
    lengths = np.ones_like(enrollment.counts.deaths)
    lengths[0, 1, 45:51] = lengths[0, 0, 53:59] = 6
    coarse = replace(enrollment, counts=enrollment.counts.with_intervals(lengths))
    late = parts_by_loop(analyze(table, settings(**DELTA)), "1930-1939", 52, range(45, 59))[0]
    assert summary(replace(table, enrollments=(coarse,)))["late_kcor"][0] == pytest.approx(
        exp(late)
    )


def null_with(rng, treated, people=100_000, data_sets=60, leaving=None):
    size = np.full(data_sets, people)
    control = frail_classes.drawn(rng, size, 0.002, 3)
    return frail_classes.table(
        control, frail_classes.drawn(rng, size, 0.001, 1, waves() * treated, leaving)
    )


def test_the_range_holds_where_the_interval_misses_and_still_shows_a_passing_effect():
    rng, t = np.random.default_rng(0), np.arange(150)
    fading = summary(null_with(rng, 1 - 0.45 * 0.5 ** (t / 8))).head(60)
    assert (fading["wide_lower"] > 1).mean() > 0.9
    assert ((fading["robust_lower"] < 1) & (fading["robust_upper"] > 1)).mean() > 0.92
    harm = summary(null_with(rng, np.where((t >= 14) & (t < 40), 1.8, 1))).head(60)
    assert (harm["robust_lower"] > 1).mean() > 0.92


def reasons(table, **changes):
    found = summary(table, diagnostics=False, **changes)
    assert (found["no_range"].is_null() == found["robust_lower"].is_not_null()).all()
    assert all(found[x].count() == found["robust_lower"].count() for x in NUMBERS)
    return found["no_range"].fill_null("")


def test_no_range_without_intervals_or_late_quiet_weeks():
    assert set(reasons(registry())) == {""}
    for replicates in (0, 20):
        found = reasons(registry(), interval="bootstrap", replicates=replicates)
        assert set(found) == {"there is no confidence interval"}
    assert reasons(registry(), quiet_windows="2:28").str.contains("second half").all()
    assert set(reasons(registry(), quiet_windows="2:29")) == {""}
    assert reasons(registry(), quiet_windows=["2:12", "50:52"]).str.contains("second half").all()


def test_a_stratum_without_a_value_drops_out_of_pooled():
    alive = np.array([[survivors(2e5, 0.002, 1)] * 2] * 2)
    alive[0, 1, 50:55] = alive[0, 1, 50]
    found = summary(table_of(alive))
    assert (
        found["no_range"].to_list()
        == ["a cohort has no death in the late quiet weeks"] + [None] * 3
    )
    reach = (found["late_upper"] / found["late_kcor"]).log() / found["dispersion"].clip(1).sqrt()
    assert reach[-1] == pytest.approx(reach[1])
    assert found["late_kcor"][-1] == pytest.approx(found["late_kcor"][1])
    coarse = reasons(with_a_long_row(registry(), 60))
    assert (coarse[0], coarse[-1]) == ("kcor has no value", "")


def test_no_range_where_risk_sets_are_wrong_or_the_mix_of_ages_moves_all():
    table = registry()
    table.enrollments[0].counts.at_risk[0, 1, 60:] += 5
    assert reasons(table).str.starts_with("people enter").to_list() == [True, False, True, True]
    old, young = ((0.002, 1, waves() ** 2), (0.0005, 1, np.ones(150)))
    alive = [[survivors(n, *old) for n in (5e4, 5e5)], [survivors(n, *young) for n in (1e6, 1e5)]]
    assert reasons(table_of(alive)).str.contains("mix").to_list() == [False, False, True, False]


@pytest.mark.parametrize(
    ("week", "share", "outlasting", "is_withheld"),
    [
        (0, 0.33, False, True),
        (20, 0.27, False, False),
        (52, 0.5, False, True),
        (53, 0.5, False, False),
        (20, 0.5, True, False),
    ],
)
def test_no_range_after_heavy_censoring(week, share, outlasting, is_withheld):
    leaving = np.zeros((150, 1))
    leaving[week] = share
    table = null_with(np.random.default_rng(0), 1, data_sets=2, leaving=leaving)
    (enrollment,) = table.enrollments
    counts = replace(enrollment.counts, outlasting=enrollment.counts.exits * outlasting)
    found = reasons(replace(table, enrollments=(replace(enrollment, counts=counts),)))
    assert set(found.str.contains("30% to censoring")) == {is_withheld}


def test_pooled_counts_the_censoring_of_the_summed_strata():
    alive = np.array([[survivors(n, 0.002, 1)] * 2 for n in (1e5, 4e5)])
    exits = np.zeros((2, 2, 150))
    exits[0, 1, 20] = alive[0, 1, 21] / 2
    alive[0, 1, 21:] /= 2
    found = reasons(table_of(alive, exits=exits))
    assert found.str.contains("censoring").to_list() == [True, False, False, False]


@pytest.mark.parametrize(
    ("enrollment", "pair", "expected"),
    [
        ("2021-24", "2:0", (1.00, 0.75, 1.12, 0.71, 1.17)),
        ("2022-06", "3:0", (1.40, 0.71, 1.10, 0.67, 1.61)),
        ("2022-47", "4:2", (1.20, 0.87, 1.03, 0.80, 1.31)),
    ],
)
def test_the_national_tables(reference_dir, enrollment, pair, expected):
    chosen = Settings(preset="czech", enroll=enrollment, pairs=pair, wave=None, **DELTA)
    path = reference_dir / "data" / f"czech_cohorts_{enrollment.replace('-', '_')}.csv.gz"
    pooled = analyze(read(path, chosen), chosen).summary.filter(pl.col("stratum") == "pooled")
    found = pooled.select("kcor", "late_kcor", "wave_shift", *RANGE).row(0)
    assert found == pytest.approx(expected, abs=0.02)
