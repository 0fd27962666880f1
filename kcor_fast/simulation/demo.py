"""The demonstration: synthetic records, analysed like real ones, beside their known truth."""

from dataclasses import replace

import numpy as np
import polars as pl

from ..analysis.run import analyze
from ..core.weeks import parse_week
from ..inputs.dispatch import read
from ..results.result import Result
from ..settings import Settings
from ..settings.methods import LIKELIHOOD
from .synthetic import ENROLLMENT, FIRST_WEEK, Effect, baseline_hazard, synthetic_registry

PEOPLE = 1_500_000
# Invented, and one in each direction.
EFFECTS = (Effect(1, 1.4, "2021-41:2022-16"), Effect(2, 0.7, "2021-41:2022-16"))


def run_demo(seed: int, jobs: int | None) -> tuple[Result, pl.DataFrame]:
    """The result, and the true kcor of each pair in each week."""
    settings = Settings(
        preset="czech",
        enroll=ENROLLMENT,
        birth_years="1930:1959",
        pairs=[(effect.level, 0) for effect in EFFECTS],
        level_names={0: "no dose", 1: "one dose", 2: "two doses"},
        wave=None,
        method=LIKELIHOOD,
        seed=seed,
        jobs=jobs,
    )
    table = read(synthetic_registry(PEOPLE, settings.seed, EFFECTS), settings)
    named = replace(table.provenance, inputs=("a synthetic registry with invented effects",))
    result = analyze(replace(table, provenance=named), settings)
    (described,) = result.run["enrollments"]
    t = np.arange(settings.skip, described["weeks"])
    weeks = parse_week(ENROLLMENT) - FIRST_WEEK + t
    in_anchor = (described["anchor"][0] <= t) & (t <= described["anchor"][1])
    truths = []
    for effect in EFFECTS:
        own, lowest = (baseline_hazard(each, EFFECTS)[weeks].cumsum() for each in (effect.level, 0))
        kcor = own / lowest / (own / lowest)[in_anchor].mean()
        pair = {"numerator": str(effect.level), "denominator": "0"}
        truths.append(pl.DataFrame({**pair, "t": t, "truth": kcor}))
    return result, pl.concat(truths)
