"""How the intervals and the verdict behave where the truth is known.

python -m bench.calibrate rewrites the tables of docs/calibration.md.
"""

import numpy as np

from bench.publish import DOCS, fill
from kcor_fast.analysis.diagnostics.check import THRESHOLDS
from kcor_fast.analysis.quick_summary import analyze_each
from kcor_fast.settings.methods import METHODS
from kcor_fast.simulation.scenarios.draw import draw_table
from kcor_fast.simulation.scenarios.scenario import parse_scenario

DATA_SETS = 2000
REPLICATES = 1000
# The thresholds were chosen on other seeds.
SEED = 2024


def shock(weeks, factor=2, arm="treated"):
    return {f"{arm}.waves": [{"weeks": weeks, "factor": factor}]}


def fading(half_life):
    return {"base": "fading-selection", "selection": {"half_life": half_life}}


def smooth(weeks, factor, shape):
    return {"treated.waves": [{"weeks": weeks, "factor": factor, "shape": shape}]}


DISTORTIONS = {
    "Selection fades, half-life 10 weeks": fading(10),
    "×2 in one arm, 4 weeks inside the long window": shock("2023-25:2023-28"),
    "×2 in the other arm, all of a short window": shock("2022-22:2022-25", arm="control"),
    "×2 in one arm, all of the first window": shock("2021-26:2021-36"),
    "×2 in one arm, a single quiet week": shock("2023-25:2023-25", arm="control"),
    "Selection fades, half-life 4 weeks": fading(4),
    "Selection fades, half-life 2 weeks": fading(2),
    "Selection fades, half-life 1 week": fading(1),
    "A smooth bump to ×1.1 over the anchor weeks": smooth("2:13", 1.1, "bump"),
    "×1.1 in one arm, all of the long window": shock("2023-19:2023-40", 1.1),
    "×1.3 in one arm, between the windows": shock("2021-41:2022-12", 1.3),
}


def run(changes, method, overdispersion, replicates=0, **settings):
    scenario = parse_scenario(
        {"base": "registry-null", **changes, "overdispersion": overdispersion}
    )
    table = draw_table(scenario, DATA_SETS, SEED)
    return analyze_each(table, scenario.settings(method=method, replicates=replicates, **settings))


def percent(flags):
    return f"{100 * np.mean(flags):.1f}" if len(flags) else "–"


def null_rows():
    for overdispersion, week in ((1, 52), (1, 151), (3, 52)):
        for people in (20_000, 200_000):
            for method in ("mle", *METHODS[:3]):
                summary = run(
                    {"people": people}, method, overdispersion, REPLICATES, report_week=week
                ).summary
                identified = (summary["verdict"] == "identified").to_numpy()
                covers, wide = (
                    ((summary[f"{kind}lower"] <= 1) & (summary[f"{kind}upper"] >= 1))
                    .fill_null(False)
                    .to_numpy()
                    for kind in ("", "wide_")
                )
                shares = (covers, covers[identified], identified, identified & ~covers)
                shares += (identified & ~wide, summary["uncorrected"].to_numpy())
                yield [overdispersion, week, f"{people:,}", f"`{method}`", *map(percent, shares)]


def distortion_rows():
    for name, changes in DISTORTIONS.items():
        runs = [
            run(changes, method, od).summary for od in (1, 3) for method in ("mle", *METHODS[:3])
        ]
        caught = [percent((each["verdict"] == "not identified").to_numpy()) for each in runs]
        yield [name, f"{runs[0]['kcor'].median():.2f}", *caught]


def threshold_rows():
    findings = [run({}, "mle", overdispersion).findings for overdispersion in (1, 3)]
    for name, (size, z) in THRESHOLDS.items():
        checks = [
            next(check for check in each.of_cohorts + each.of_contrasts if check.name == name)
            for each in findings
        ]
        yield [
            f"`{name}`",
            size,
            z,
            *(percent(check.z > z) for check in checks),
            *(percent(check.failed) for check in checks),
        ]


if __name__ == "__main__":
    tables = {"thresholds": threshold_rows, "null": null_rows, "distortions": distortion_rows}
    for name, rows in tables.items():
        fill(DOCS / "calibration.md", name, [f"| {' | '.join(map(str, row))} |" for row in rows()])
