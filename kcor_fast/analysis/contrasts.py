"""What was found for each contrast, in the form that pooling and the output tables take."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats, Ints

from ..engine.assumptions import STEPS, OtherReadings
from ..engine.fit import Estimate
from ..engine.intervals import Intervals
from ..engine.plan import Plan
from ..engine.verdict import Findings
from ..results.columns import SELECTION


def labels(values: Sequence[str | None], picks: np.ndarray) -> pl.Series:
    """values[picks]. Categories keep long tables small."""
    return pl.Series(values, dtype=pl.Categorical)[picks]


def text(values: Sequence[str | None]) -> pl.Series:
    return pl.Series(values, dtype=pl.String)


def frame(plan: Plan, **columns: Any) -> pl.DataFrame:
    """The columns after the enrollment's, flattened, with NaN as missing."""
    series = [
        values.alias(name)
        if isinstance(values, pl.Series)
        else pl.Series(name, np.ravel(values), nan_to_null=True)
        for name, values in columns.items()
    ]
    enrollment = None if plan.enrollment is None else plan.name_week(0)
    first = labels([enrollment], np.zeros(len(series[0]), np.uint32)).alias("enrollment")
    return pl.DataFrame([first, *series])


def cohort_keys(
    strata: Sequence[str], levels: Sequence[str], repeats: int = 1
) -> dict[str, pl.Series]:
    stratum, level = _grid(len(strata), len(levels), repeats)
    return {"stratum": labels(strata, stratum), "cohort": labels(levels, level)}


def contrast_keys(
    strata: Sequence[str], pairs: Sequence[tuple[str, str]], repeats: int = 1
) -> dict[str, pl.Series]:
    stratum, pair = _grid(len(strata), len(pairs), repeats)
    return {
        "stratum": labels(strata, stratum),
        "numerator": labels([a for a, _ in pairs], pair),
        "denominator": labels([b for _, b in pairs], pair),
    }


def week_keys(plan: Plan, weeks: Any, repeats: int) -> dict[str, Any]:
    names = [None if plan.enrollment is None else plan.name_week(int(t)) for t in weeks]
    picks = np.tile(np.arange(len(names), dtype=np.uint32), repeats)
    return {"week": labels(names, picks), "t": np.tile(np.asarray(weeks, np.int64), repeats)}


def _grid(outer: int, inner: int, repeats: int) -> tuple[Any, Any]:
    rows = np.arange(outer * inner, dtype=np.uint32).repeat(repeats)
    return np.divmod(rows, np.uint32(max(inner, 1)))


@dataclass(frozen=True, eq=False)
class Contrasts:
    """`rows` has a row for each contrast, with the summary's columns that need no interval.

    `logs` is [RATIO|KCOR, week, contrast], in the weeks of `limits`. `by_wave_factor` is log kcor
    [factor, contrast], `selection_hazard_ratio` is [quiet week, contrast], and `range_terms` is
    [term, contrast], or empty where no robust range is wanted.
    """

    rows: pl.DataFrame
    logs: Floats
    by_wave_factor: Floats
    selection_hazard_ratio: Floats
    range_terms: Floats
    limits: Intervals

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, contrasts: slice) -> "Contrasts":
        return Contrasts(
            self.rows[contrasts],
            self.logs[..., contrasts],
            self.by_wave_factor[:, contrasts],
            self.selection_hazard_ratio[:, contrasts],
            self.range_terms[:, contrasts],
            self.limits.of(contrasts),
        )

    @classmethod
    def joined(cls, parts: Sequence["Contrasts"]) -> "Contrasts":
        if len(parts) == 1:
            return parts[0]
        return cls(
            pl.concat([each.rows for each in parts], how="diagonal"),
            np.concatenate([each.logs for each in parts], axis=-1),
            np.hstack([each.by_wave_factor for each in parts]),
            np.hstack([each.selection_hazard_ratio for each in parts]),
            np.hstack([each.range_terms for each in parts]),
            Intervals.joined([each.limits for each in parts]),
        )


@dataclass(frozen=True, eq=False)
class Piece:
    """Some strata: their fits, their checks, their other readings, and the terms of the range."""

    estimate: Estimate
    findings: Findings
    readings: OtherReadings
    range_terms: Floats


def contrasts_of(pieces: Sequence[Piece], limits: Intervals, weeks: Ints) -> Contrasts:
    """The contrasts of these strata, with the first of the `limits`, which are for those weeks."""
    parts, done = [], 0
    for piece in pieces:
        rows, selection = _rows(piece), piece.readings.selection
        unknown = np.full((len(piece.estimate.plan.quiet), len(rows)), np.nan)
        parts.append(
            Contrasts(
                rows,
                piece.estimate.log_curves(weeks),
                piece.readings.by_wave_factor,
                selection.hazard_ratio.T if selection else unknown,
                piece.range_terms,
                limits.of(slice(done, done + len(rows))),
            )
        )
        done += len(rows)
    return Contrasts.joined(parts)


def _rows(piece: Piece) -> pl.DataFrame:
    estimate, steps, selection = piece.estimate, piece.readings.steps, piece.readings.selection
    cohorts, plan = estimate.cohorts, estimate.plan
    numerator, denominator = sides = cohorts.sides
    statuses = text(estimate.statuses)
    deaths = cohorts.counts.deaths[:, plan.skip : plan.report + 1].sum(axis=1)[sides]
    return frame(
        plan,
        **contrast_keys(cohorts.stratum_labels, cohorts.pair_labels),
        **dict(zip(STEPS, np.exp(steps.logs), strict=True)),
        verdict=text(piece.findings.verdicts),
        reasons=text(piece.findings.reasons()),
        theta_numerator=estimate.theta[numerator],
        theta_denominator=estimate.theta[denominator],
        status_numerator=statuses.gather(numerator),
        status_denominator=statuses.gather(denominator),
        uncorrected=~estimate.applied[sides].all(axis=0),
        cross_check=text(steps.cross_checks),
        dispersion=estimate.dispersion,
        deaths=deaths.sum(axis=0) * (1.0 if cohorts.has_counts else np.nan),
        **(selection.reading() if selection else dict.fromkeys(SELECTION, numerator * np.nan)),
    )
