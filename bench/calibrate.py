"""How the intervals and the verdict behave where the truth is known.

python -m bench.calibrate [TABLE...] rewrites the tables of docs/calibration.md.
"""

import math
import sys

import numpy as np
import polars as pl

from bench.publish import DOCS, fill
from kcor_fast.analysis.diagnostics.check import THRESHOLDS
from kcor_fast.settings.methods import DEFAULT_METHOD, LIKELIHOOD, METHODS
from kcor_fast.simulation.studies.catalog import SELECTION_KINDS
from tests.analysis import by_cause
from tests.simulation.known_truths import (
    AGE_MIXES,
    FLAGGED,
    IS_IDENTIFIED,
    NOISES,
    analysed,
    band_coverage,
    holds,
    of_six_decades,
    share,
    sized,
    width_over_ideal,
)

DATA_SETS, FEWER, REGISTRIES = 1000, 400, 100
REPLICATES = 200
EVERY_METHOD = list(dict.fromkeys([LIKELIHOOD, *METHODS]))


def excess(weeks, factor=2, arm="treated", shape="step"):
    return {f"{arm}.waves": [{"weeks": weeks, "factor": factor, "shape": shape}]}


def fading(half_life, depth=0.75):
    selection = {"half_life": half_life, "depth": depth, "uptake": 0.75}
    return {"base": "uneven-null", "selection": selection}


ILLNESS = {"base": "illness-selection"}
LOGNORMAL = {"control.frailty": {"law": "lognormal", "sigma": math.sqrt(math.log(11))}}
SELECTIONS = {
    **SELECTION_KINDS,
    "illness of 4 weeks": {**ILLNESS, "illness.weeks": 4},
    "illness of 26 weeks": {**ILLNESS, "illness.weeks": 26},
    "illness of exponential length": {**ILLNESS, "illness.shape": 1},
    "illness of nearly fixed length": {**ILLNESS, "illness.shape": 20},
    "illness, and both kinds of noise": {**ILLNESS, "shocks": {"shared": 0.1, "own": 0.05}},
    "depth 0.75, half-life 4 days": fading(4 / 7),
    "depth 0.75, half-life 1 week": fading(1),
    "no selection, 24,000 treated": {"base": "uneven-null", **sized(24_000)},
    "depth 0.45, half-life 8 weeks, 24,000 treated": {**fading(8, 0.45), **sized(24_000)},
    "illness, 24,000 treated": {**ILLNESS, **sized(24_000)},
    "depth 0.45, half-life 8 weeks, 9,000 treated": {**fading(8, 0.45), **sized(9_000)},
    "no selection, lognormal frailty": {"base": "uneven-null", **LOGNORMAL},
    "the arms are not the whole population": {"base": "fading-selection"},
}
DISTORTIONS = {
    "Selection fades, half-life 10 weeks": fading(10),
    "Selection fades, half-life 2 weeks": fading(2),
    "Selection fades, half-life 1 week": fading(1),
    "×2 in one arm, 4 weeks inside the long window": excess("2023-25:2023-28"),
    "×2 in the other arm, all of a short window": excess("2022-22:2022-25", arm="control"),
    "×2 in one arm, all of the first window": excess("2021-26:2021-36"),
    "×2 in one arm, a single quiet week": excess("2023-25:2023-25", arm="control"),
    "Selection fades, half-life 4 days": fading(4 / 7),
    "Selection fades, half-life 8 weeks, 24,000 treated": {**fading(8, 0.45), **sized(24_000)},
    "Lognormal frailty of variance 10 in one arm": LOGNORMAL,
    "A smooth bump to ×1.1 over the anchor weeks": excess("2:13", 1.1, shape="bump"),
    "×1.1 in one arm, all of the long window": excess("2023-19:2023-40", 1.1),
    "×1.3 in one arm, between the windows": excess("2021-41:2022-12", 1.3),
}
MISLEADS = IS_IDENTIFIED & ~holds()


def percent(value):
    return "–" if value is None else f"{100 * value:.1f}"


def percents(summary, *conditions):
    return [percent(share(summary, each)) for each in conditions]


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
    for name, scenario in SELECTIONS.items():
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
    for name, scenario in DISTORTIONS.items():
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
    runs = [analysed({"overdispersion": each}, 2 * DATA_SETS, replicates=0) for each in (1, 3)]
    found = [
        {x.name: x for x in run.findings.of_cohorts + run.findings.of_contrasts} for run in runs
    ]
    for name, (size, z) in THRESHOLDS.items():
        checks = [each[name] for each in found]
        flags = [*(check.z > z for check in checks), *(check.failed for check in checks)]
        yield [f"`{name}`", size, z, *(percent(np.mean(each)) for each in flags)]


TABLES = {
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
