"""The output tables of an analysis, for its cohorts, its contrasts and its checks."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from kcor_kernels import status
from kcor_kernels.contrasts import KCOR, RATIO
from kcor_kernels.jit import Floats

from ..cohorts.table import ALL
from ..engine.assumptions import DEPTHS, HALF_LIVES, Selection, factor_at_one
from ..engine.cohort_checks import Check, quiet_weeks
from ..engine.cohorts import Cohorts
from ..engine.fit import TRACED_PASSES, Estimate
from ..engine.influence import theta_error
from ..engine.plan import Plan
from ..engine.robust_range import REASONS, robust_range
from ..engine.sparse_strata import sparse_groups
from ..engine.verdict import Findings
from ..results.columns import (
    RANGE_COLUMNS,
    RISK_DIFFERENCES,
    SELECTION,
    STRATUM_PAIR,
    WIDE,
    as_declared,
)
from .comparators import comparators_table
from .contrasts import Contrasts, Piece, cohort_keys, contrast_keys, frame, labels, text, week_keys
from .steps import Analysis, analyze_cohorts, analyze_groups

Tables = dict[str, pl.DataFrame]

_YEARS_A_WEEK = 7 / 365.25
# The quick way to a summary takes all strata at once, which needs memory.
_QUICK_COHORT_WEEKS = 1_000_000


@np.errstate(all="ignore")
def output_tables(analysis: Analysis) -> Tables:
    """Each table by the name of its file."""
    # The curves come first, because they need the most memory while they are made.
    curves = curves_table(analysis)
    by_piece = [_of_piece(piece) for piece in analysis.pieces]
    joined = {name: pl.concat(each[name] for each in by_piece) for name in by_piece[0]}
    summary = _with_risks(summary_table(analysis), joined["fits"], analysis.cohorts)
    diagnostics = _diagnostics(analysis, joined["fits"], summary)
    return {"curves": curves, "summary": summary, "diagnostics": diagnostics, **joined}


def quick_summary(cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    """The reporting week alone, for the many runs of a sensitivity analysis."""
    summary = summary_table(analyze_cohorts(cohorts, plan, summary_only=True))
    return summary.cast({pl.Categorical: pl.String})


def summary_of(cohorts: Cohorts, plan: Plan, *, with_range: bool = False) -> pl.DataFrame:
    """The summary of an analysis whose other tables are not needed."""
    is_small = len(cohorts) * plan.weeks <= _QUICK_COHORT_WEEKS
    return summary_table(
        analyze_cohorts(cohorts, plan, summary_only=is_small, with_range=with_range)
    )


def pooled_summary(cohorts: Cohorts, plan: Plan) -> pl.DataFrame:
    """The pooled rows of that summary. Where all pairs have groups, the strata are not analysed."""
    groups = sparse_groups(cohorts, plan)
    if len(groups) < len(cohorts.pairs):
        return summary_of(cohorts, plan, with_range=True).tail(len(cohorts.pairs))
    pooled = [
        analyze_groups(each, plan, summary_only=True, with_range=True).pooled for each in groups
    ]
    return summary_table(Analysis(cohorts, plan, plan.key_weeks, [], Contrasts.joined(pooled)))


def _of_piece(piece: Piece) -> Tables:
    estimate, selection = piece.estimate, piece.readings.selection
    tables = {
        "fits": as_declared("fits", _fits(estimate)),
        "hazards": _hazards(estimate),
        "offsets": _offsets(estimate),
        "convergence": _convergence(estimate),
    }
    if estimate.plan.settings.comparators:
        tables["comparators"] = comparators_table(estimate)
    if selection:
        tables["selection"] = _selection(selection, estimate)
    return tables


def _keys(estimate: Estimate, repeats: int = 1) -> dict[str, pl.Series]:
    return cohort_keys(estimate.cohorts.stratum_labels, estimate.cohorts.levels, repeats)


def _fits(estimate: Estimate) -> pl.DataFrame:
    cohorts, plan = estimate.cohorts, estimate.plan
    counted = 1.0 if cohorts.has_counts else np.nan
    enrolled = cohorts.counts.at_risk[:, 0] * counted
    statuses, reasons = zip(*status.STATUS_AND_REASON, strict=True)
    return frame(
        plan,
        **_keys(estimate),
        k=estimate.k,
        theta=estimate.theta,
        theta_raw=estimate.theta_raw,
        status=labels(statuses, estimate.code),
        reason=labels(reasons, estimate.code),
        iterations=estimate.value(status.ITERATIONS).astype(np.int64),
        quiet_deaths=estimate.value(status.QUIET_DEATHS) * counted,
        quiet_weeks=quiet_weeks(estimate).astype(np.int64),
        theta_se=theta_error(estimate) * counted,
        relative_rmse=estimate.value(status.RELATIVE_RMSE),
        enrolled=enrolled,
        deaths=cohorts.counts.deaths.sum(axis=1) * counted,
        later_dose_share=(np.nan if cohorts.later_dosed is None else cohorts.later_dosed)
        / enrolled,
        censored=cohorts.counts.exits.sum(axis=1) * counted,
        # On average, a death comes in the middle of its week.
        person_years=(cohorts.counts.at_risk - cohorts.counts.deaths / 2).sum(axis=1)
        * (_YEARS_A_WEEK * counted),
        risk=-np.expm1(-estimate.raw[:, plan.skip : plan.report + 1].sum(axis=1)),
    )


def _hazards(estimate: Estimate) -> pl.DataFrame:
    cohorts, plan = estimate.cohorts, estimate.plan
    counted = 1.0 if cohorts.has_counts else np.nan
    weeks = np.arange(plan.weeks)
    accumulated = np.where(weeks >= plan.skip, 1.0, np.nan)
    return frame(
        plan,
        **_keys(estimate, plan.weeks),
        **week_keys(plan, weeks, len(cohorts)),
        at_risk=cohorts.counts.at_risk * counted,
        deaths=cohorts.counts.deaths * counted,
        hazard=estimate.raw,
        cumulative=estimate.cumulative * accumulated,
        neutralized=estimate.neutralized * accumulated,
        neutralized_hazard=np.diff(estimate.neutralized, prepend=0.0) * accumulated,
        corrected_hazard=estimate.hazard,
        fitted=estimate.fitted,
        quiet=np.tile(np.isin(weeks, plan.quiet), len(cohorts)),
    )


def _iterated(estimate: Estimate) -> np.ndarray:
    return estimate.tried & (estimate.plan.k_source is not None)


def _offsets(estimate: Estimate) -> pl.DataFrame:
    later = estimate.plan.runs[1:]
    offsets = np.where(
        _iterated(estimate)[:, None], estimate.by_cohort(estimate.fit.offsets), np.nan
    )
    return frame(
        estimate.plan,
        **_keys(estimate, len(later)),
        **week_keys(estimate.plan, [run.start for run in later], len(offsets)),
        offset=offsets,
        wave_offset=np.diff(offsets, prepend=0.0),
    ).drop_nulls("offset")


def _convergence(estimate: Estimate) -> pl.DataFrame:
    passes = np.arange(1, TRACED_PASSES + 1, dtype=np.int64)
    made = _iterated(estimate)[:, None] & (passes <= estimate.value(status.ITERATIONS)[:, None])
    return frame(
        estimate.plan,
        **_keys(estimate, TRACED_PASSES),
        iteration=np.tile(passes, len(made)),
        theta=np.where(made, estimate.by_cohort(estimate.fit.trace), np.nan),
    ).drop_nulls("theta")


@np.errstate(all="ignore")
def summary_table(analysis: Analysis) -> pl.DataFrame:
    """Each contrast in the reporting week, with its intervals and its verdict."""
    plan, contrasts = analysis.plan, analysis.contrasts
    rows, week = contrasts.rows, plan.report_row(analysis.weeks)
    ratio, kcor, dispersion = rows.select("ratio", "kcor", "dispersion").to_numpy().T
    reported = contrasts.limits.of(weeks=slice(week, week + 1))
    limits = reported.columns(ratio[:, None], kcor[:, None], dispersion)
    added = frame(
        plan,
        **week_keys(plan, [plan.report], len(rows)),
        **{name: values for name, values in limits.items() if not name.startswith("band_")},
        replicates_missing=pl.Series(reported.missing, nan_to_null=True).cast(pl.Int64),
        replicates_reset=pl.Series(reported.reset, nan_to_null=True).cast(pl.Int64),
        wave_factor_at_one=factor_at_one(contrasts.by_wave_factor),
        **_range_columns(contrasts.range_terms, limits, dispersion, plan),
    )
    summary = rows.hstack(added.drop("enrollment")).with_columns(
        depends_on_wave=_depends_on_wave(),
        depends_on_anchor=_opposite_sides("kcor", "ratio"),
        depends_on_selection=depends_on_selection(),
    )
    return as_declared("summary", summary)


def _range_columns(
    terms: Floats, limits: dict[str, Floats], dispersion: Floats, plan: Plan
) -> dict[str, object]:
    if not len(terms):
        return {}
    found = robust_range(terms, np.hstack([limits[name] for name in WIDE]).T, dispersion, plan)
    return dict(zip(RANGE_COLUMNS, [*found[:-1], text(REASONS)[found.reason]], strict=True))


def _opposite_sides(first: str, second: str) -> pl.Expr:
    return (pl.col(first) - 1) * (pl.col(second) - 1) < 0


def _side_of_one(lower: pl.Expr, upper: pl.Expr) -> pl.Expr:
    """−1, 0 or 1 for an interval that lies below, across or above 1."""
    return (lower > 1).cast(int) - (upper < 1).cast(int)


def depends_on_selection() -> pl.Expr:
    return _side_of_one(*map(pl.col, SELECTION[1:3])) != _side_of_one(*map(pl.col, WIDE))


def _depends_on_wave() -> pl.Expr:
    """Without the correction, the interval is taken to have the same width in log."""
    limits, shift = [pl.col(name) for name in WIDE], pl.col("kcor_without_wave") / pl.col("kcor")
    intervals_differ = _side_of_one(*limits) != _side_of_one(*(each * shift for each in limits))
    return _opposite_sides("kcor", "kcor_without_wave") | intervals_differ.fill_null(False)


def _with_risks(summary: pl.DataFrame, fits: pl.DataFrame, cohorts: Cohorts) -> pl.DataFrame:
    """Fill in one enrollment's summary, which has the strata's contrasts and then the pooled ones.

    A pooled value is the strata's mean at the pooled kcor, weighted by the numerator's people.
    """
    risk, theta, people = (fits[x].to_numpy()[cohorts.sides] for x in ("risk", "theta", "enrolled"))
    kcor = np.array([summary[name].to_numpy() for name in RISK_DIFFERENCES.values()])
    contrasts = risk.shape[1]
    values = np.vstack([risk, risk_difference(risk[0], theta[0], kcor[:, :contrasts])])
    if cohorts.pooled:

        def by_stratum(each: Floats) -> Floats:
            return each.reshape(*each.shape[:-1], -1, len(cohorts.pairs))[..., : cohorts.pooled, :]

        risk, theta, people = map(by_stratum, (risk, theta[0], people[0]))
        own = np.vstack([risk, risk_difference(risk[0], theta, kcor[:, None, contrasts:])])
        # Both risks are standardised to the same people, so a stratum needs both.
        weights = np.where(np.isnan(risk).any(axis=0), 0, people)
        pooled = np.where(weights > 0, weights * own, 0).sum(axis=1) / weights.sum(axis=0)
        values = np.hstack([values, pooled])
    columns = zip(["risk_numerator", "risk_denominator", *RISK_DIFFERENCES], values, strict=True)
    summary = summary.with_columns(pl.Series(*each, nan_to_null=True) for each in columns)
    return summary.with_columns(risk_if_kcor_1=pl.col("risk_numerator") - pl.col("risk_difference"))


def risk_difference(risk: Floats, theta: Floats, kcor: Floats) -> Floats:
    """R(1) − R(kcor), where R(x) = 1 − exp(−log1p(θ·H0/x)/θ) is the risk with H0 divided by x.

    As θ·H0 = expm1(θ·H), this is computed from H, which a large θ cannot overflow.
    """
    observed = -np.log1p(-risk)
    shift = np.log1p(-np.expm1(-theta * observed) * (1 / kcor - 1)) / theta
    return risk + np.expm1(-np.where(theta > 0, observed + shift, observed / kcor))


@np.errstate(all="ignore")
def curves_table(analysis: Analysis) -> pl.DataFrame:
    plan, contrasts, weeks = analysis.plan, analysis.contrasts, analysis.weeks
    values = np.exp(contrasts.logs).transpose(0, 2, 1)
    values[np.isinf(values)] = np.nan
    dispersion = contrasts.rows["dispersion"].to_numpy()
    expected = np.full(values.shape[1:], np.nan)
    expected[:, plan.quiet - plan.skip] = contrasts.selection_hazard_ratio.T
    row_of = np.arange(len(contrasts), dtype=np.uint32).repeat(len(weeks))
    curves = frame(
        plan,
        **{name: contrasts.rows[name].gather(row_of) for name in STRATUM_PAIR},
        **week_keys(plan, weeks, len(contrasts)),
        kcor=values[KCOR],
        ratio=values[RATIO],
        **contrasts.limits.columns(values[RATIO], values[KCOR], dispersion),
        selection_hazard_ratio=expected,
    )
    return as_declared("curves", curves)


def _selection(selection: Selection, estimate: Estimate) -> pl.DataFrame:
    """The points that the search for fading selection tried."""
    contrast, half_life, depth = at = np.nonzero(np.isfinite(selection.misfit))
    keys = contrast_keys(estimate.cohorts.stratum_labels, estimate.cohorts.pair_labels)
    return frame(
        estimate.plan,
        **{name: labels.gather(contrast) for name, labels in keys.items()},
        depth=DEPTHS[depth],
        half_life=HALF_LIVES[half_life],
        kcor=np.exp(selection.logs[at]),
        misfit=selection.misfit[at],
        compatible=selection.compatible[at],
    )


def _diagnostics(analysis: Analysis, fits: pl.DataFrame, summary: pl.DataFrame) -> pl.DataFrame:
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
    if plan.settings.diagnostics:
        parts += _dose_reversals(summary, cohorts, plan)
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


def _dose_reversals(summary: pl.DataFrame, cohorts: Cohorts, plan: Plan) -> Iterator[pl.DataFrame]:
    """Whether a higher dose's interval lies on the near side of a lower dose's, which excludes 1.

    Both are against the reference. The value counts such lower doses. Reported, never enforced.
    """
    pairs = cohorts.pair_labels
    doses = {
        i: int(a) for i, (a, b) in enumerate(pairs) if a.isdecimal() and b == cohorts.reference
    }
    lower, upper = summary.select(WIDE).to_numpy().T.reshape(2, -1, len(pairs))
    for high, dose in doses.items():
        if not (low := [index for index, other in doses.items() if other < dose]):
            continue
        flagged = (lower[:, low] > 1) & (upper[:, [high]] < lower[:, low])
        flagged |= (upper[:, low] < 1) & (lower[:, [high]] > upper[:, low])
        is_known = ~np.isnan(lower[:, low] + lower[:, [high]]).all(axis=1)
        levels = np.array([pairs[index][0] for index in low])
        notes = [
            f"level {dose} does not continue the trend of level {', '.join(levels[row])}"
            if row.any()
            else None
            for row in flagged
        ]
        value = np.where(is_known, flagged.sum(axis=1), np.nan)
        check = Check("dose_reversal", value, 0, value > 0, notes=notes)
        strata = summary["stratum"].gather_every(len(pairs)).to_list()
        yield _rows([check], strata, [":".join(pairs[high])], "pair", plan)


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
