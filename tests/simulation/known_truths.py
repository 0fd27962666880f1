"""Data whose truth is known, and how the engine does on them: for tests and bench/calibrate.py."""

from dataclasses import replace

import numpy as np
import polars as pl

from kcor_fast import CohortTable, analyze, read
from kcor_fast.analysis.quick_summary import analyze_each
from kcor_fast.cohorts.table import Counts, Stratum
from kcor_fast.core.verdict import IDENTIFIED
from kcor_fast.settings.methods import LIKELIHOOD
from kcor_fast.simulation.scenarios.builtin import REGISTRY_WAVES
from kcor_fast.simulation.scenarios.draw import draw_alive, draw_table, expected_alive
from kcor_fast.simulation.scenarios.hazards import true_curves
from kcor_fast.simulation.scenarios.scenario import parse_scenario

# The thresholds of the checks were chosen on other seeds.
SEED = 2024
MONTH = 365.25 / 12 / 7

NOISES = {
    "none": {},
    "10% shared": {"shocks": {"shared": 0.1}},
    "8% in each arm alone": {"shocks": {"own": 0.08}},
    "10% shared and 5% alone": {"shocks": {"shared": 0.1, "own": 0.05}},
}
# The people of the control arm and of the treated, from the oldest decade to the youngest.
_OLD = np.array([480, 400, 280, 160, 80, 40]) * 1000
_YOUNG = _OLD[::-1]
AGE_MIXES = {
    "unlike": (_YOUNG, _OLD),
    "slightly unlike": ((_YOUNG + _OLD) // 2, _OLD),
    "like": (_OLD, _OLD),
}


def analysed(scenario, data_sets, monthly=False, **settings):
    """Many data sets of `registry-null` with changes, and their summary with the `truth`."""
    parsed = parse_scenario({"base": "registry-null", **scenario})
    settings = parsed.settings(**{"method": LIKELIHOOD, "jobs": 1, **settings})
    table = in_months(parsed, data_sets) if monthly else draw_table(parsed, data_sets, SEED)
    found = analyze_each(table, settings)
    truth = true_curves(parsed, found.plan.skip, found.plan.anchor)[1][found.plan.report]
    return replace(found, summary=found.summary.with_columns(truth=truth))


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
    tables = []
    for decade, (control, treated) in enumerate(zip(*AGE_MIXES[mix], strict=True)):
        factor = 1.7 - 0.12 * decade
        scenario = parse_scenario(
            {
                "base": "registry-null",
                "k": 0.003 * np.exp(-0.85 * decade),
                "control": {"people": int(control), "frailty": 1},
                "treated": {"people": int(treated), "frailty": 1},
                "waves": [{"weeks": weeks, "factor": factor} for weeks in REGISTRY_WAVES],
            }
        )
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
