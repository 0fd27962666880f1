"""How the intervals and the verdict behave where the truth is known.

python -m bench.calibrate [TABLE...] rewrites the tables of docs/calibration.md.
"""

import sys
from functools import partial

import numpy as np
import polars as pl

from bench import designs
from bench.publish import DOCS, fill
from kcor_fast.engine.cohort_checks import THRESHOLDS
from kcor_fast.settings.methods import DEFAULT_METHOD, LIKELIHOOD, METHODS
from tests.analysis import by_cause
from tests.simulation.known_truths import (
    AGE_MIXES,
    FLAGGED,
    IS_IDENTIFIED,
    NOISES,
    analysed,
    band_coverage,
    cities_combined,
    holds,
    of_six_decades,
    pooled_of,
    share,
    width_over_ideal,
)

DATA_SETS, FEWER, REGISTRIES, CITY_GROUPS = 1000, 400, 100, 200
REPLICATES = 200
EVERY_METHOD = list(dict.fromkeys([LIKELIHOOD, *METHODS]))
MISLEADS = IS_IDENTIFIED & ~holds()


def percent(value):
    return "–" if value is None else f"{100 * value:.1f}"


def percents(summary, *conditions):
    return [percent(share(summary, each)) for each in conditions]


def design_rows(scenarios):
    """The truth is the unanchored ratio, so an anchor that moves the curve counts as a miss."""
    for name, design in scenarios.items():
        scenario = {key: value for key, value in design.items() if key != "settings"}
        settings = {"replicates": REPLICATES, "anchor_search": True, **design.get("settings", {})}
        found = analysed(scenario, FEWER, selection=True, **settings)
        usual = analysed(scenario, FEWER, method=DEFAULT_METHOD, **settings).summary
        misleads = IS_IDENTIFIED & ~holds(value=pl.col("true_ratio"))
        unflagged = misleads & ~FLAGGED & ~pl.col("depends_on_wave").fill_null(False)
        yield [
            name,
            *percents(found.summary, misleads, unflagged, IS_IDENTIFIED),
            *(f"{found.summary[column].median():.2f}" for column in ("true_ratio", "kcor")),
            commonest_failure(found.findings),
            *percents(usual, misleads),
        ]


def commonest_failure(findings):
    """The enforced check that fails most often, if that is in 5% of the data sets."""
    shares = {
        check.name: np.reshape(check.failed, (FEWER, -1)).any(axis=1).mean()
        for check in findings.of_cohorts + findings.of_contrasts
        if check.enforced
    }
    name = max(shares, key=shares.get)
    return f"`{name}` {100 * shares[name]:.0f}" if shares[name] >= 0.05 else ""


def pooled_row(name, registries, design):
    rows = pooled_of(design, registries, replicates=REPLICATES)
    errors = (rows["kcor"] / rows["truth"]).log().drop_nulls()
    bias = f"{100 * np.expm1(errors.mean()):+.1f} ± {100 * errors.std() / len(errors) ** 0.5:.1f}"
    shares = percents(rows, MISLEADS, IS_IDENTIFIED, holds())
    return [name, f"{rows['strata'][0]:,}", registries, *shares, bias]


def pooled_rows():
    return (pooled_row(name, *x) for name, cases in designs.STRATIFIED.items() for x in cases)


def merged_count_rows(found=None):
    """Of the estimates that remain: the birth bands, `pooled` and `all`."""
    if found is None:
        found = pl.concat(cities_combined(designs.CITIES, seed) for seed in range(CITY_GROUPS))
    kind = pl.col("stratum").str.replace(r"^\d.*", "band")
    for (name,), rows in found.group_by("registry", maintain_order=True):
        cells = []
        for each in ("band", "pooled", "all"):
            left = rows.filter(kind == each, pl.col("wide_lower").is_not_null())
            cells += [len(left), *percents(left, holds(value=1))]
        yield [name, *cells]


def interval_rows():
    large, small = {"people": 300_000}, {"people": 20_000}
    cases = [(name, large | noise, {}) for name, noise in NOISES.items()] + [
        ("none, 20,000 an arm", small, {}),
        (f"none, `{DEFAULT_METHOD}`", large, {"method": DEFAULT_METHOD}),
        ("none, monthly counts", large, {"monthly": True}),
        ("none, monthly counts, 20,000 an arm", small, {"monthly": True}),
        ("threefold variance, monthly counts", large | {"overdispersion": 3}, {"monthly": True}),
    ]
    for name, scenario, settings in cases:
        found = analysed(scenario, DATA_SETS, replicates=REPLICATES, **settings)
        summary = found.summary
        yield [
            name,
            f"{summary['dispersion'].median():.2f}",
            *percents(summary, holds(""), holds()),
            f"{width_over_ideal(summary):.2f}",
            percent(band_coverage(found)),
            *percents(summary, IS_IDENTIFIED),
        ]


def null_rows():
    for overdispersion, week, people in (
        (1, 52, 20_000),
        (1, 52, 200_000),
        (1, 151, 200_000),
        (3, 52, 200_000),
    ):
        for method in EVERY_METHOD:
            scenario = {"people": people, "overdispersion": overdispersion}
            settings = {"method": method, "replicates": REPLICATES, "report_week": week}
            summary = analysed(scenario, DATA_SETS, **settings).summary
            conditions = (holds(), holds().filter(IS_IDENTIFIED), IS_IDENTIFIED, MISLEADS)
            shares = percents(summary, *conditions, pl.col("uncorrected"))
            yield [overdispersion, week, f"{people:,}", f"`{method}`", *shares]


def selection_rows():
    for name, scenario in designs.SELECTIONS.items():
        summary = analysed(scenario, FEWER, replicates=REPLICATES, selection=True).summary
        columns = ("truth", "kcor", "selection_kcor", "selection_lower", "selection_upper")
        medians = [f"{summary[column].median():.2f}" for column in columns]
        conditions = (holds("selection_"), ~holds("selection_", 1), FLAGGED, MISLEADS)
        shares = percents(summary, *conditions, MISLEADS & ~FLAGGED)
        yield [name, *medians[:2], "{} [{}, {}]".format(*medians[2:]), *shares]


def age_mix_rows():
    for mix in AGE_MIXES:
        for method in (LIKELIHOOD, DEFAULT_METHOD):
            summed, pooled = of_six_decades(mix, REGISTRIES, method=method, replicates=REPLICATES)
            medians = [f"{each['kcor'].median():.2f}" for each in (pooled, summed)]
            above = pl.col("wide_lower") > 1
            shares = percents(summed, above, IS_IDENTIFIED, IS_IDENTIFIED & above)
            yield [mix, f"`{method}`", *medians, *shares]


def distortion_rows():
    for name, scenario in designs.DISTORTIONS.items():
        first = analysed(scenario, FEWER, replicates=REPLICATES).summary
        others = [analysed({**scenario, "overdispersion": 3}, FEWER, replicates=0)]
        others += [analysed(scenario, FEWER, method=x, replicates=0) for x in EVERY_METHOD[1:]]
        summaries = [first, *(each.summary for each in others)]
        caught = [percent(share(each, ~IS_IDENTIFIED)) for each in summaries]
        yield [name, f"{first['kcor'].median():.2f}", *percents(first, MISLEADS), *caught]


def cause_rows():
    for name, rows in (
        (
            "One stratum, 200,000 an arm",
            by_cause.of_strata(DATA_SETS, 200_000, replicates=REPLICATES),
        ),
        (
            "One stratum, 20,000 an arm",
            by_cause.of_strata(DATA_SETS, 20_000, replicates=REPLICATES),
        ),
        (
            "`pooled` of four, 100,000 an arm in each",
            by_cause.of_pooled(DATA_SETS, 100_000, replicates=REPLICATES),
        ),
    ):
        yield [name, *map(percent, by_cause.coverage(rows).values())]


def threshold_rows():
    def findings(scenario):
        found = analysed(scenario, 2 * DATA_SETS, replicates=0).findings
        return {check.name: check for check in found.of_cohorts + found.of_contrasts}

    plain, censored = (
        [findings({**scenario, "overdispersion": each}) for each in (1, 3)]
        for scenario in ({}, designs.LEAVING_AT_RANDOM)
    )
    for name, (size, z) in THRESHOLDS.items():
        checks = [each[name] for each in (censored if name == "censoring" else plain)]
        flags = [*(check.z > z for check in checks), *(check.failed for check in checks)]
        yield [f"`{name}`", size, z, *(percent(np.mean(each)) for each in flags)]


TABLES = {
    "uncaught": partial(design_rows, designs.UNCAUGHT),
    "caught": partial(design_rows, designs.CAUGHT),
    "sound": partial(design_rows, designs.SOUND),
    "pooled": pooled_rows,
    "merged-counts": merged_count_rows,
    "intervals": interval_rows,
    "null": null_rows,
    "selection": selection_rows,
    "age-mix": age_mix_rows,
    "distortions": distortion_rows,
    "causes": cause_rows,
    "thresholds": threshold_rows,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        rows = [f"| {' | '.join(map(str, row))} |" for row in TABLES[name]()]
        fill(DOCS / "calibration.md", name, rows)
        print(name, *rows, sep="\n", flush=True)
