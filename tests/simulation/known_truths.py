"""Data whose truth is known, and how the engine does on them: for tests and bench/calibrate.py."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from kcor_fast import CohortTable, analyze, combine, read
from kcor_fast.analysis.tables import pooled_summary
from kcor_fast.cohorts.table import IDENTIFIED, Counts, Stratum
from kcor_fast.engine.cohorts import gather
from kcor_fast.engine.plan import make_plan
from kcor_fast.inputs.export import merge_weeks, merged_rows
from kcor_fast.settings.methods import LIKELIHOOD
from kcor_fast.simulation.draw import draw_alive, draw_table, expected_alive, true_curves
from kcor_fast.simulation.scenarios import decades, parse_scenario
from kcor_fast.simulation.trials import rows_of_blocks
from tests import cohorts, frail_classes
from tests.data_sets import analyze_each

from .populations import SETTINGS, population, weekly_noise

# The thresholds of the checks were chosen on other seeds.
SEED = 2024
MONTH = 365.25 / 12 / 7

NOISES = {
    "none": {},
    "10% shared": {"shocks": {"shared": 0.1}},
    "8% in each arm alone": {"shocks": {"own": 0.08}},
    "10% shared and 5% alone": {"shocks": {"shared": 0.1, "own": 0.05}},
}
# The people of the control arm and of the treated, and the variances of their lognormal frailty.
_LOGNORMAL_ARMS = ((200_000, 3), (600_000, 1))
# The people of the control arm and of the treated, from the oldest decade to the youngest.
_OLD = np.array([480, 400, 280, 160, 80, 40]) * 1000
_YOUNG = _OLD[::-1]
AGE_MIXES = {
    "unlike": (_YOUNG, _OLD),
    "slightly unlike": ((_YOUNG + _OLD) // 2, _OLD),
    "like": (_OLD, _OLD),
}


def analysed(scenario, data_sets, monthly=False, **settings):
    """Many data sets, and their summary with the `truth`.

    They are of `registry-null` with changes, or from a `generator` of data without an effect.
    """
    if "generator" in scenario:
        table, windows = scenario["generator"](data_sets, np.random.default_rng(SEED))
        chosen = cohorts.settings(**{"method": LIKELIHOOD, "quiet_windows": windows, **settings})
        found = analyze_each(table, chosen)
        return replace(found, summary=found.summary.with_columns(truth=1.0, true_ratio=1.0))
    parsed = parse_scenario({"base": "registry-null", **scenario})
    settings = parsed.settings(**{"method": LIKELIHOOD, "jobs": 1, **settings})
    table = in_months(parsed, data_sets) if monthly else draw_table(parsed, data_sets, SEED)
    found = analyze_each(table, settings)
    plan = found.plan
    ratio, kcor = (each[plan.report] for each in true_curves(parsed, plan.skip, plan.anchor))
    return replace(found, summary=found.summary.with_columns(truth=kcor, true_ratio=ratio))


def slow_noise(sigma, correlation):
    """A design in which each arm's hazard has noise of its own that lasts for weeks."""

    def generator(data_sets, rng):
        arms = []
        for people, variance in _LOGNORMAL_ARMS:
            factors = cohorts.waves() * weekly_noise(rng, data_sets, sigma, correlation, 150)
            arms.append(frail_classes.drawn(rng, [people] * data_sets, 0.001, variance, factors))
        return frail_classes.table(*arms), cohorts.WINDOWS

    return {"generator": generator}


def entering_later(delay, spread=4):
    """A design with own index dates. Each arm enters over `spread` weeks, the untreated later.

    The waves keep to the calendar. The windows are the weeks t in which nobody is in a wave.
    """
    calendar = cohorts.waves(150 + delay + spread)
    met = np.array([[calendar[first + i :][:150] for i in range(spread)] for first in (delay, 0)])
    edges = np.flatnonzero(np.diff((met == 1).all(axis=(0, 1)), prepend=False, append=False))
    windows = [f"{first}:{stop - 1}" for first, stop in edges.reshape(-1, 2)]

    def generator(data_sets, rng):
        arms = []
        for (people, variance), by_entry in zip(_LOGNORMAL_ARMS, met, strict=True):
            sizes = [people // spread] * data_sets
            arms.append(sum(frail_classes.drawn(rng, sizes, 0.001, variance, x) for x in by_entry))
        return frail_classes.table(*arms), windows

    return {"generator": generator}


def pooled_of(design, registries, **settings):
    """`pooled` in many registries, of a scenario with strata or of a (people, regions, *noise)."""
    if isinstance(design, dict):
        scenario = parse_scenario(design)
        chosen = scenario.settings(method=LIKELIHOOD, **settings)
        (rows,) = rows_of_blocks(scenario, chosen, [(registries, [SEED])])
        return rows.with_columns(truth="true_kcor", strata=sum(n for _, n in scenario.strata))
    rows = []
    for seed in range(registries):
        rng = np.random.default_rng([SEED, seed])
        (enrollment,) = population(*design[:2], rng, design[2:]).enrollments
        chosen = SETTINGS.replace(seed=seed, **settings)
        rows.append(pooled_summary(gather(enrollment, chosen), make_plan(chosen, enrollment)))
    return pl.concat(rows).with_columns(truth=1.0, strata=len(enrollment.strata))


def cities_combined(sizes, seed):
    """Each city's limits from its counts after `--min-count 10`, and then their combination's."""
    rng, parts = np.random.default_rng([SEED, seed]), []
    settings = SETTINGS.replace(replicates=200, seed=seed)
    with TemporaryDirectory() as scratch:
        for people in sizes:
            table = population(people, 1, rng)
            shared = merged_rows(table, merge_weeks(table, 10, settings).rows, settings)
            result = analyze(read(shared, settings), settings)
            result.save(Path(scratch, str(people)))
            parts.append(result.summary.with_columns(registry=pl.lit(f"{people:,}")))
        combined = combine(sorted(Path(scratch).iterdir())).filter(scope="every")
    combined = combined.with_columns(registry=pl.lit("Combined"))
    parts.append(combined.rename({"lower": "wide_lower", "upper": "wide_upper"}))
    return pl.concat(parts, how="diagonal_relaxed")


def in_months(scenario, data_sets):
    """Deaths drawn by the month and read as an outcome summary, with a stratum for each set."""
    rng, edges = np.random.default_rng(SEED), np.arange(0, scenario.weeks, MONTH)
    parts = []
    for level, arm in enumerate(scenario.arms):
        weekly = np.log(expected_alive(scenario, level))
        risks = -np.expm1(np.diff(np.interp(edges, np.arange(len(weekly)), weekly)))
        alive = draw_alive(np.full(data_sets, arm.people), risks, scenario.overdispersion, rng)
        data_set, t = np.indices(alive[:, 1:].shape).reshape(2, -1)
        counts = {"n_at_risk": alive[:, :-1].ravel(), "n_events": -np.diff(alive).ravel()}
        rows = pl.DataFrame({"t": t, "data_set": data_set, **counts}).cast(pl.Int64)
        parts.append(rows.with_columns(cohort_id=level, outcome=pl.lit("death")))
    settings = scenario.settings(time_unit="month", by="data_set", enroll="2021-24")
    return read(pl.concat(parts), settings)


def of_six_decades(mix, data_sets, **settings):
    """The summaries of `all` and `pooled`, where waves strike the old harder and nothing acts."""
    ages = {"base": "unlike-ages", "strata": decades(*AGE_MIXES[mix], regions=1)}
    tables = []
    for decade, (scenario, _) in enumerate(parse_scenario(ages).strata):
        tables.append(draw_table(scenario, data_sets, [SEED, decade]).enrollments[0])
    strata = tuple(Stratum((year, year + 9)) for year in range(1930, 1990, 10))
    arrays = np.stack([list(each.counts.arrays.values()) for each in tables], axis=2)
    settings = scenario.settings(**{"method": LIKELIHOOD, "jobs": 1, **settings})
    enrollments = (
        replace(tables[0], strata=strata, counts=Counts(*arrays[:, index]))
        for index in range(data_sets)
    )
    rows = pl.concat(analyze(CohortTable((each,)), settings).summary for each in enrollments)
    return (rows.filter(stratum=name).with_columns(truth=1.0) for name in ("all", "pooled"))


def sized(treated):
    """That many treated, and a third as many who are not."""
    return {"treated.people": treated, "control.people": treated // 3}


def holds(kind="wide_", value=pl.col("truth")):  # noqa: B008
    """Whether that interval holds the value. An absent interval holds nothing."""
    inside = (pl.col(f"{kind}lower") <= value) & (pl.col(f"{kind}upper") >= value)
    return inside.fill_null(False)


IS_IDENTIFIED = pl.col("verdict") == IDENTIFIED
HAS_RANGE = pl.col("robust_lower").is_not_null()
FLAGGED = pl.col("depends_on_selection").fill_null(False)


def share(summary, condition):
    return summary.select(condition.mean()).item()


def width_over_ideal(summary):
    """The ideal interval is as wide as the middle 95% of a normal law with the estimates' SD."""
    width = (summary["wide_upper"] / summary["wide_lower"]).log().mean()
    return width / (2 * 1.96 * summary["kcor"].log().std())


def band_coverage(found):
    """The share of data sets whose band holds 1 in every week after the anchor."""
    lower, upper = found.band()[..., found.plan.anchor.stop :]
    return ((lower <= 1) & (upper >= 1)).all(axis=1).mean()
