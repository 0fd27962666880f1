"""What was found for each contrast, in the form that pooling and the output tables take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from kcor_kernels.jit import Floats, Ints

from ..results.columns import SELECTION
from .assumptions import OtherReadings
from .assumptions.correction_steps import STEPS
from .diagnostics import Findings
from .estimate import Estimate
from .frames import contrast_keys, frame, text
from .intervals.limits import Intervals


@dataclass(frozen=True, eq=False)
class Contrasts:
    """`rows` has a row for each contrast, with the summary's columns that need no interval.

    `logs` is [RATIO|KCOR, week, contrast], in the weeks of `limits`. `by_wave_factor` is log kcor
    [factor, contrast], and `selection_hazard_ratio` is [quiet week, contrast].
    """

    rows: pl.DataFrame
    logs: Floats
    by_wave_factor: Floats
    selection_hazard_ratio: Floats
    limits: Intervals

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, contrasts: slice) -> "Contrasts":
        return Contrasts(
            self.rows[contrasts],
            self.logs[..., contrasts],
            self.by_wave_factor[:, contrasts],
            self.selection_hazard_ratio[:, contrasts],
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
            Intervals.joined([each.limits for each in parts]),
        )


@dataclass(frozen=True, eq=False)
class Piece:
    """Some strata: their fits, their checks, and their other readings."""

    estimate: Estimate
    findings: Findings
    readings: OtherReadings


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
