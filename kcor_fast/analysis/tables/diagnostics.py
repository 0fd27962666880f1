"""The diagnostics table: a row for each check of each cohort or contrast."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ...cohorts.table import ALL
from ..cohorts import Cohorts
from ..diagnostics import Findings
from ..diagnostics.check import Check
from ..frames import cohort_keys, frame, labels, text
from ..plan import Plan
from ..steps import Analysis


def diagnostics_table(analysis: Analysis, fits: pl.DataFrame) -> pl.DataFrame:
    cohorts, plan = analysis.cohorts, analysis.plan
    parts = [_of_findings(piece.findings, plan) for piece in analysis.pieces]
    if analysis.mix_checks:
        parts.append(_rows(analysis.mix_checks, [ALL], _pair_names(cohorts), "pair", plan))
    for merged in analysis.merged:
        pair = pl.lit(_pair_names(cohorts)[merged.groups.pair], pl.Categorical)
        parts += [_of_findings(x.findings, plan).with_columns(pair=pair) for x in merged.pieces]
    births = {each.label: each.births[0] for each in cohorts.strata if each.births}
    if births and plan.settings.diagnostics:
        parts.append(_theta_by_age(fits, births, plan))
    return pl.concat(parts)


def _pair_names(cohorts: Cohorts) -> list[str]:
    return [":".join(pair) for pair in cohorts.pair_labels]


def _of_findings(findings: Findings, plan: Plan) -> pl.DataFrame:
    cohorts, strata = findings.cohorts, findings.cohorts.stratum_labels
    of_cohorts = _rows(findings.of_cohorts, strata, cohorts.levels, "cohort", plan)
    of_pairs = _rows(findings.of_contrasts, strata, _pair_names(cohorts), "pair", plan)
    return pl.concat([of_cohorts, of_pairs])


def _rows(
    checks: Sequence[Check], strata: Sequence[str], names: Sequence[str], column: str, plan: Plan
) -> pl.DataFrame:
    """`names` are the levels or the pairs, as `column` says."""
    keys = cohort_keys(strata, names, len(checks))
    blank = keys["cohort"].clear(len(keys["cohort"]))
    named = {"cohort": blank, "pair": blank, column: keys["cohort"]}
    return frame(plan, stratum=keys["stratum"], **named, **_columns(checks))


def _theta_by_age(fits: pl.DataFrame, births: dict[str, int], plan: Plan) -> pl.DataFrame:
    """For each level, the rank correlation of θ with birth year. Reported, never enforced."""
    born = pl.col("stratum").cast(pl.String).replace_strict(births, default=None)
    usable = (pl.col("status") == "OK") & born.is_not_null()
    ranks = (column.filter(usable).rank() for column in (born, pl.col("theta")))
    levels = fits.group_by("cohort", maintain_order=True).agg(value=pl.corr(*ranks))
    note = "rank correlation of θ with birth year, over the strata that are OK"
    check = Check("theta_by_age", levels["value"].to_numpy(), notes=note)
    blank = levels["cohort"].clear(len(levels))
    return frame(plan, stratum=blank, cohort=levels["cohort"], pair=blank, **_columns([check]))


def _columns(checks: Sequence[Check]) -> dict[str, object]:
    rows = len(checks[0].value)
    unknown = np.full(rows, np.nan)
    which = np.tile(np.arange(len(checks)), rows)
    value = np.stack([each.value for each in checks], axis=1)
    failed = np.stack([unknown if each.failed is None else each.failed for each in checks], axis=1)
    passed = np.where(np.isnan(value), np.nan, 1.0 - failed).ravel()
    notes = np.empty((rows, len(checks)), object)
    for column, each in enumerate(checks):
        notes[:, column] = each.notes
    return {
        "check": labels([each.name for each in checks], which),
        "value": value,
        "threshold": np.array([each.threshold for each in checks], float)[which],
        "passed": pl.Series(passed, nan_to_null=True).cast(pl.Boolean),
        "enforced": np.array([each.enforced for each in checks])[which],
        "z": np.stack([unknown if each.z is None else each.z for each in checks], axis=1),
        "z_threshold": np.array([each.z_threshold for each in checks], float)[which],
        "note": text(notes.ravel().tolist()).cast(pl.Categorical),
        "caveats": labels([each.caveats for each in checks], which),
    }
