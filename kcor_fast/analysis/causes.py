"""kcor by cause of death.

Every cause depletes a cohort, so θ, H0 and the anchor are those of all deaths. With s a cause's
share of a cohort's H0 in the reporting week, the cause's kcor is kcor·s_A/s_B.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from kcor_kernels import status
from kcor_kernels.jit import Floats
from kcor_kernels.lanes import LANES

from ..cohorts.table import ALL, NOT_IDENTIFIED, CohortTable
from ..core.errors import KcorError
from ..engine.assumptions import DEPTHS, GRID, HALF_LIVES, selection_factors
from ..engine.cohorts import Cohorts
from ..engine.fit import Estimate, fit_cohorts, fit_lanes, neutralized
from ..engine.pair_checks import FEWEST_ANCHOR_DEATHS
from ..engine.plan import Plan, likelihood_plan
from ..results.columns import SELECTION, STRATUM_PAIR, WIDE, as_declared
from ..settings import Settings
from .contrasts import frame, text
from .tables import summary_of

_KEYS = (*STRATUM_PAIR, "week", "t")
_ESTIMATES = ["kcor", *WIDE], SELECTION[:3]
_PIECE_COHORT_WEEKS = 100_000
# `cause_anchor` fails beyond both this ratio and this many standard errors.
_ANCHOR_RATIO, _ANCHOR_Z = 1.05, 3.0


def causes_in(table: CohortTable) -> list[str]:
    counted = (each.counts for each in table.enrollments if each.counts)
    return list(dict.fromkeys(cause for counts in counted for cause in counts.causes))


def require_causes(table: CohortTable, settings: Settings) -> None:
    if causes_in(table):
        return
    outcome = table.provenance.outcome or settings.outcome
    if outcome and outcome != "all-cause":
        raise KcorError(
            f"--causes splits all deaths, but the outcome is {outcome}. Leave out one of "
            "--causes and --outcome, and give an input that counts all deaths."
        )
    why = "".join(f"{note} " for note in table.provenance.notes if "causes of death" in note)
    raise KcorError(
        f"--causes: the input has no causes of death. {why}For records, name their column with "
        "--column cause=NAME. A count table needs Dead_COVID or columns like Cause:cancer, and an "
        "outcome summary may have outcomes like 'cancer death' beside all deaths."
    )


@np.errstate(all="ignore")
def cause_table(cohorts: Cohorts, plan: Plan, summary: pl.DataFrame | None = None) -> pl.DataFrame:
    """A row for each contrast and cause. `summary` is that of these cohorts, if it is at hand.

    The split measures what a wave correction assumes, so it rests on an analysis without one.
    """
    if summary is None or plan.corrected_weeks or plan.exponent_weeks:
        summary = summary_of(cohorts, plan.without_wave_correction())
    counts = cohorts.counts
    causes = {ALL: counts.deaths, **counts.causes}
    deaths, early = (
        np.array([each[:, plan.skip : stop].sum(axis=1)[cohorts.sides] for each in causes.values()])
        for stop in (plan.report + 1, plan.anchor.stop)
    )
    variance = _with_pooled(_mantel_haenszel(deaths, deaths[0]), cohorts)[1]
    noise = plan.normal_quantile**2 * variance

    columns: dict[str, Floats] = {}
    for names, shares in zip(_ESTIMATES, _shares(summary, cohorts, plan), strict=True):
        ratio = _with_pooled(_mantel_haenszel(shares * deaths[0], deaths[0]), cohorts)[0]
        ratio[0], noise[0] = 1, 0
        value, lower, upper = summary.select(names).to_numpy().T
        below, above = (np.sqrt(np.log(limit / value) ** 2 + noise) for limit in (lower, upper))
        split = value * ratio
        columns |= zip(names, (split, split / np.exp(below), split * np.exp(above)), strict=True)

    in_wave, removed = _wave_deaths(np.array(list(causes.values())), cohorts, plan)
    numerator, denominator = _with_all_as_pooled(deaths, cohorts).transpose(1, 2, 0)
    rows = summary[np.arange(len(summary)).repeat(len(causes))]
    anchor, failed = _cause_anchor(early, cohorts, plan)
    table = frame(
        plan,
        **{name: rows[name] for name in _KEYS},
        cause=text(list(causes) * len(summary)),
        deaths_numerator=numerator,
        deaths_denominator=denominator,
        **{name: values.T for name, values in columns.items()},
        verdict=rows["verdict"],
        wave_deaths=in_wave.T,
        wave_removed=removed.T,
        cause_anchor=anchor.T,
        cause_anchor_passed=~failed.T,
        reasons=rows["reasons"],
    )
    passed = pl.when(pl.col("cause_anchor").is_not_null()).then("cause_anchor_passed")
    reason = pl.format(
        "the anchor of all causes does not suit this one: up to the anchor's end, its share of "
        "the deaths in cohort {} is {} times that in cohort {}",
        "numerator",
        pl.col("cause_anchor").round(2),
        "denominator",
    )
    reasons = pl.concat_str(reason, "reasons", separator="; ", ignore_nulls=True)
    table = table.with_columns(
        cause_anchor_passed=passed,
        verdict=pl.when(~passed).then(pl.lit(NOT_IDENTIFIED)).otherwise("verdict"),
        reasons=pl.when(~passed).then(reasons).otherwise("reasons"),
    )
    return as_declared("causes", table)


def _cause_anchor(deaths: Floats, cohorts: Cohorts, plan: Plan) -> tuple[Floats, np.ndarray]:
    """[cause, contrast]: the ratio of a cause's shares of these early deaths, and if it fails.

    The split assumes that the cohorts' constant difference is the same for each cause.
    """
    ratio, variance = _with_pooled(_mantel_haenszel(deaths, deaths[0]), cohorts)
    has_enough = (_with_all_as_pooled(deaths, cohorts).round(6) >= FEWEST_ANCHOR_DEATHS).all(axis=1)
    ratio[0] = ratio[~(has_enough & plan.settings.diagnostics)] = np.nan
    limit = np.maximum(np.log(_ANCHOR_RATIO), _ANCHOR_Z * np.sqrt(variance))
    return ratio, np.abs(np.log(ratio)) > limit


def _shares(summary: pl.DataFrame, cohorts: Cohorts, plan: Plan) -> Floats:
    """Each cause's share of H0 [as fitted|if selection fades, cause, side, contrast]."""
    plan, weeks = plan.without_wave_correction(), slice(plan.skip, plan.report + 1)
    depth, half_life = summary.select("selection_depth", "selection_half_life").to_numpy().T
    parts, done = [], 0
    for piece in cohorts.pieces(max(_PIECE_COHORT_WEEKS // (len(cohorts.levels) * plan.weeks), 1)):
        fitted, counts = fit_cohorts(piece, plan), piece.counts
        own = slice(done, done := done + piece.sides.shape[1])
        plain = fitted.neutralized[piece.sides]
        faded = _if_selection_fades(fitted, depth[own], half_life[own])
        # A stratum without that estimate still counts in the pooled share.
        baselines = np.array([plain, np.where(np.isnan(faded), plain, faded)])[..., weeks]
        steps = np.diff(baselines, prepend=0) / baselines[..., -1:]
        deaths = np.array([x[piece.sides, weeks] for x in (counts.deaths, *counts.causes.values())])
        weekly = np.where(deaths[0] > 0, deaths / deaths[0], 0)
        parts.append(np.einsum("rsct,ksct->rksc", steps, weekly))
    return np.concatenate(parts, axis=-1)


def _if_selection_fades(fitted: Estimate, depth: Floats, half_life: Floats) -> Floats:
    """H0 [side, contrast, t] at each contrast's best point, or NaN where it has none."""
    cohorts, plan = fitted.cohorts, likelihood_plan(fitted.plan)
    found, known = np.full((*cohorts.sides.shape, plan.weeks), np.nan), np.isfinite(depth)
    if known.any():
        grids = zip((HALF_LIVES, DEPTHS), (np.nan_to_num(half_life), depth), strict=True)
        places = [np.abs(grid - values[known, None]).argmin(axis=1) for grid, values in grids]
        points = np.ravel_multi_index(places, GRID)[:, None].repeat(LANES, axis=1)
        sides = cohorts.sides[:, known]
        multiplier, _ = selection_factors(cohorts.counts.deaths[sides], points, plan.skip)
        lanes = replace(fitted.repeated(sides.ravel()), multiplier=multiplier)
        theta = fit_lanes(lanes, np.ones((sides.size, LANES)), plan).values[status.THETA]
        inverted = neutralized(lanes.cumulative[..., 0], theta[:, 0])
        found[:, known] = inverted.reshape(*sides.shape, -1)
    return found


def _mantel_haenszel(events: Floats, totals: Floats) -> Floats:
    """Each stratum's terms [term, cause, contrast] of the ratio of shares, and of its variance.

    `events` is [cause, side, contrast], and `totals` [side, contrast].
    """
    (a, b), (n_a, n_b), n = events.transpose(1, 0, 2), totals, totals.sum(axis=0)
    terms = np.array([a * n_b / n, b * n_a / n, n_a * n_b * (a + b) / n**2 - a * b / n])
    return np.where(np.isfinite(terms).all(axis=0), terms, 0)


def _with_pooled(terms: Floats, cohorts: Cohorts) -> tuple[Floats, Floats]:
    """s_A/s_B and Greenland and Robins's variance of its log, by [cause, contrast].

    In one stratum, that variance is Σ (1/d_cause − 1/d_all) over the two cohorts.
    """
    if cohorts.pooled:
        strata = terms.reshape(*terms.shape[:2], -1, len(cohorts.pairs))[:, :, : cohorts.pooled]
        terms = np.concatenate([terms, strata.sum(axis=2)], axis=-1)
    above, below, spread = np.where((terms[:2] > 0).all(axis=0), terms, np.nan)
    return above / below, np.maximum(spread, 0) / (above * below)


def _with_all_as_pooled(counts: Floats, cohorts: Cohorts) -> Floats:
    """Counts [..., contrast], and again those of `all`, the last stratum, for `pooled`."""
    again = counts[..., -len(cohorts.pairs) :] if cohorts.pooled else counts[..., :0]
    return np.concatenate([counts, again], axis=-1)


def _wave_deaths(deaths: Floats, cohorts: Cohorts, plan: Plan) -> tuple[Floats, Floats]:
    """The corrected cohort's deaths in the wave, and those that the factor removes.

    Both are [cause, contrast]. A factor knows no causes, so only `all` has the second.
    """
    weeks = [t for t in plan.corrected_weeks if t >= plan.skip]
    counts = np.full((2, *deaths.shape[:2]), np.nan)
    if weeks:
        fitted = fit_cohorts(cohorts, plan)
        kept = np.nan_to_num(fitted.hazard[:, weeks] / fitted.raw[:, weeks], nan=1)
        counts[0] = deaths[..., weeks].sum(axis=-1)
        counts[1, 0] = (deaths[0][:, weeks] * (1 - kept)).sum(axis=1)
        counts[..., cohorts.wave_factors(plan.wave_factor) == 1] = np.nan
    in_wave, removed = _with_all_as_pooled(np.fmax.reduce(counts[..., cohorts.sides], 2), cohorts)
    return in_wave, removed
