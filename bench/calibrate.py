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
from kcor_fast.settings.methods import LIKELIHOOD, METHODS
from tests.analysis import by_cause
from tests.simulation.known_truths import (
    AGE_MIXES,
    HAS_RANGE,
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

DATA_SETS, FEWER, REGISTRIES, CITY_GROUPS = 1000, 400, 100, 100
REPLICATES = 200
EVERY_METHOD = list(dict.fromkeys([LIKELIHOOD, *METHODS]))
MISLEADS = IS_IDENTIFIED & ~holds()


def percent(value):
    return "–" if value is None else f"{100 * value:.1f}"


def percents(summary, *conditions):
    return [percent(share(summary, each)) for each in conditions]


def analysed_design(design, **changes):
    scenario = {key: value for key, value in design.items() if key != "settings"}
    settings = {"replicates": REPLICATES, "anchor_search": True, **design.get("settings", {})}
    return analysed(scenario, FEWER, **settings, **changes)


def range_cells(summary, condition):
    """The share of the robust ranges that meet the condition, and their median width."""
    given = summary.filter(HAS_RANGE)
    if given.is_empty():
        return ["no range", "–"]
    width = (given["robust_upper"] / given["robust_lower"]).median()
    return [*percents(given, condition), f"{width:.2f}"]


def design_rows(scenarios, *, with_failure=False):
    """The truth is the unanchored ratio, so an anchor that moves the curve counts as a miss."""
    truth = pl.col("true_ratio")
    for name, design in scenarios.items():
        found = analysed_design(design)
        summary = found.summary
        yield [
            name,
            *percents(summary, IS_IDENTIFIED, IS_IDENTIFIED & ~holds(value=truth)),
            commonest_failure(found.findings)
            if with_failure
            else f"{(summary['kcor'] / summary['true_ratio']).median():.2f}",
            *range_cells(summary, holds("robust_", truth)),
        ]


def effect_rows():
    for name, design in designs.EFFECTS.items():
        summary = analysed_design(design).summary
        shares = percents(summary, IS_IDENTIFIED, ~holds(value=1))
        excluding = range_cells(summary, ~holds("robust_", 1))[0]
        yield [name, f"{summary['truth'][0]:.2f}", *shares, excluding]


def commonest_failure(findings):
    """The enforced check that fails most often, if that is in 5% of the data sets."""
    shares = {
        check.name: np.reshape(check.failed, (FEWER, -1)).any(axis=1).mean()
        for check in findings.of_cohorts + findings.of_contrasts
        if check.enforced
    }
    name = max(shares, key=shares.get)
    return f"`{name}`" if shares[name] >= 0.05 else "–"


def pooled_row(name, design, rows=None):
    rows = pooled_of(design, FEWER, replicates=REPLICATES) if rows is None else rows
    bias = np.expm1((rows["kcor"] / rows["truth"]).log().mean())
    shares = percents(rows, holds(), holds("robust_").filter(HAS_RANGE))
    return [name, f"{rows['strata'][0]:,}", f"{100 * bias:+.1f}", *shares]


def pooled_rows():
    return (pooled_row(name, x) for name, cases in designs.STRATIFIED.items() for x in cases)


def merged_count_rows(found=None):
    """The coverage of the limits that remain, of the birth bands, `pooled` and `all`."""
    if found is None:
        found = pl.concat(cities_combined(designs.CITIES, seed) for seed in range(CITY_GROUPS))
    found = found.drop_nulls("wide_lower")
    kind = pl.col("stratum").str.replace(r"^\d.*", "band")
    for name, each in (("Birth bands", "band"), ("`pooled`", "pooled"), ("`all`", "all")):
        sizes = (
            found.filter(kind == each, registry=x)
            for x in found["registry"].unique(maintain_order=True)
        )
        yield [name, *(percent(share(rows, holds(value=1))) for rows in sizes)]


def interval_rows():
    large = {"people": 300_000}
    cases = [(name, large | noise, {}) for name, noise in NOISES.items()] + [
        ("threefold variance, monthly counts", large | {"overdispersion": 3}, {"monthly": True}),
    ]
    for name, scenario, settings in cases:
        found = analysed(scenario, DATA_SETS, replicates=REPLICATES, **settings)
        summary = found.summary
        shares = percents(summary, holds(""), holds())
        yield [name, *shares, f"{width_over_ideal(summary):.2f}", percent(band_coverage(found))]


def null_rows():
    for method in EVERY_METHOD:
        summary = analysed({}, DATA_SETS, method=method, replicates=REPLICATES).summary
        conditions = (holds(), IS_IDENTIFIED, MISLEADS, pl.col("uncorrected"), holds("robust_"))
        yield [f"`{method}`", *percents(summary, *conditions)]


def selection_rows():
    for name, scenario in designs.SELECTIONS.items():
        summary = analysed(scenario, FEWER, replicates=REPLICATES, selection=True).summary
        medians = [f"{summary[x].median():.2f}" for x in ("truth", "kcor", "selection_kcor")]
        yield [name, *medians, *percents(summary, holds("selection_"), holds("robust_"))]


def age_mix_rows():
    for mix in AGE_MIXES:
        summed, pooled = of_six_decades(mix, REGISTRIES, replicates=REPLICATES)
        medians = [f"{each['kcor'].median():.2f}" for each in (pooled, summed)]
        yield [mix, *medians, *percents(summed, IS_IDENTIFIED, MISLEADS)]


def cause_rows():
    for name, rows in (
        (
            "One stratum, 20,000 an arm",
            by_cause.of_strata(DATA_SETS, 20_000, replicates=REPLICATES),
        ),
        (
            "`pooled` of four, 100,000 each",
            by_cause.of_pooled(FEWER, 100_000, replicates=REPLICATES),
        ),
    ):
        yield [name, *map(percent, by_cause.coverage(rows).values())]


def threshold_rows():
    """How often each enforced check fails clean data whose variance is threefold."""

    def findings(scenario):
        found = analysed({**scenario, "overdispersion": 3}, 2 * DATA_SETS, replicates=0).findings
        return {x.name: x for x in found.of_cohorts + found.of_contrasts if x.enforced}

    checks = findings({}) | {"censoring": findings(designs.LEAVING_AT_RANDOM)["censoring"]}
    alike = {}
    for name, limits in THRESHOLDS.items():
        if name in checks:
            alike.setdefault(limits, []).append(name)
    for limits, names in alike.items():
        most = max(np.mean(checks[name].failed) for name in names)
        yield [", ".join(f"`{name}`" for name in names), *limits, percent(most)]


TABLES = {
    "uncaught": partial(design_rows, designs.UNCAUGHT),
    "effects": effect_rows,
    "caught": partial(design_rows, designs.CAUGHT | designs.SOUND, with_failure=True),
    "pooled": pooled_rows,
    "merged-counts": merged_count_rows,
    "intervals": interval_rows,
    "null": null_rows,
    "selection": selection_rows,
    "age-mix": age_mix_rows,
    "causes": cause_rows,
    "thresholds": threshold_rows,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        rows = [f"| {' | '.join(map(str, row))} |" for row in TABLES[name]()]
        fill(DOCS / "calibration.md", name, rows)
        print(name, *rows, sep="\n", flush=True)
