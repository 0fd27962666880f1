"""`combine`: one random-effects estimate for each contrast that registries share."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import stdtrit

from ..cohorts.table import IDENTIFIED, CohortTable, Counts, Enrollment, Floats, Stratum
from ..core.errors import KcorError, listed, suggest
from ..report import FIGURE_KINDS
from ..report.combine import write_combined_report
from ..results.columns import CONTRAST, PAIR, RANGE
from ..results.combination import (
    EVERY,
    IF_SELECTION_FADES,
    ONLY_IDENTIFIED,
    SCOPES,
    Combination,
    Details,
    Registry,
)
from ..results.folder import write_folder
from ..results.saving import COMBINE, Staged, saving
from ..settings import Settings
from .loading import Source, load_registries, refuse_duplicates

AnyPath = str | PathLike[str]
Values = Iterable[tuple[Any, ...]]  # each is a registry, and a value that it has
Sources = Source | Iterable[Source] | Mapping[str, Source]

_COLUMNS = {
    **dict.fromkeys([*CONTRAST, "scope"], pl.String),
    "registries": pl.Int64,
    **dict.fromkeys(["kcor", "lower", "upper", "tau2", "i2"], pl.Float64),
    **dict.fromkeys(["prediction_lower", "prediction_upper", "identified_weight"], pl.Float64),
    "t": pl.Int64,
    "merged_counts": pl.Boolean,
}
_ESTIMATE_COLUMNS = {
    EVERY: ("kcor", "ci_lower", "ci_upper"),
    ONLY_IDENTIFIED: ("kcor", "ci_lower", "ci_upper"),
    IF_SELECTION_FADES: ("selection_kcor", "selection_lower", "selection_upper"),
}
_MOST_NAMED = 10


def combine(
    folders: Sources, out: AnyPath | None = None, *, figures: str | None = None
) -> pl.DataFrame:
    """Combine the results of separate registries by random effects.

    A combination does not make unidentified contrasts identified.

    Args:
        folders: Result folders, their estimates.csv files or `Result`s, which share the method and
            the reporting horizon. A mapping names them.
        out: A folder for the tables and the page, if they are wanted.
        figures: "png", "svg" or "pdf", to add the figures to `out`.

    Returns:
        The table of combined.csv. See docs/registries.md.

    Example:
        >>> settings = kcor.Settings(quiet_windows="20:80", gamma=0, method="mle")
        >>> sites = [kcor.analyze(kcor.simulate("gamma-null", seed=x), settings) for x in (0, 1)]
        >>> kcor.combine(sites).filter(scope="every")["registries"].to_list()
        [2]
    """
    return combine_results(folders, out, figures).combined


def combine_results(
    sources: Sources, out: AnyPath | None, figures: str | None = None
) -> Combination:
    if out is None and figures is not None:
        raise KcorError("Figures need a folder to go into. Give --out.")
    if figures is not None and figures not in FIGURE_KINDS:
        raise KcorError(f"Figures cannot be '{figures}'. {suggest(str(figures), FIGURE_KINDS)}")
    registries = load_registries(sources)
    if out is None:
        return combination_of(registries, {})
    files = [each.source for each in registries if not each.details]
    with saving(Path(out), COMBINE, files) as staged:
        combination = combination_of(registries, {})
        write_combination(combination, staged, figures)
    return combination


def combination_of(registries: Sequence[Registry], failed: Mapping[str, str]) -> Combination:
    rows = _joined(registries)
    require_one("method", _by_source(rows, "method"))
    confidence = (
        rows["confidence"][0] if rows["confidence"].n_unique() == 1 else Settings().confidence
    )
    rows, registries, inversions = _with_pairs_in_one_order(rows, registries)
    readings = _readings(_matched(rows), confidence)
    refuse_duplicates(registries)
    found, weights = [], np.full(len(readings), np.nan)
    used = readings.with_row_index().filter(pl.col("left_out").is_null())
    for key, group in used.group_by(*CONTRAST, "scope", maintain_order=True):
        values, weights[group["index"]] = _combined(group, confidence)
        found.append([*key, len(group), *values, group["t"][0], group["merged_counts"].any()])
    combined = pl.DataFrame(found, _COLUMNS, orient="row").fill_nan(None)
    weight = pl.Series("weight", weights, nan_to_null=True)
    readings = readings.insert_column(readings.columns.index("left_out") + 1, weight)
    names = _level_names(rows)
    warnings = [*inversions, *_differences(rows, names), *_warnings(registries, combined, readings)]
    for warning in warnings:
        logging.getLogger(__name__).warning("Warning: %s", warning)
    level_names = dict(names.unique("level", keep="first").select("level", "name").rows())
    notes = list(_notes(registries))
    return Combination(
        registries, combined, readings, confidence, level_names, warnings, notes, failed
    )


def write_combination(
    combination: Combination, staged: Staged, figures: str | None = None, *, page: bool = True
) -> None:
    record = {
        "method": combination.method,
        "confidence": combination.confidence,
        "registries": [each.name for each in combination.registries],
        "failed": combination.failed,
        "warnings": combination.warnings,
        "notes": combination.notes,
    }
    tables = {"combined": combination.combined, "combined_registries": combination.readings}
    write_folder(staged.path, tables, record, COMBINE.record)
    if page:
        write_combined_report(combination, staged.path, staged.folder, figures)


def _joined(registries: Sequence[Registry]) -> pl.DataFrame:
    """All estimates, each with its `registry`'s name, and its `source` for messages."""
    owners = pl.DataFrame(
        {"registry": [x.name for x in registries], "source": [x.source for x in registries]}
    )
    rows = pl.concat([each.estimates for each in registries], rechunk=True)
    return rows.hstack(
        owners[np.repeat(range(len(owners)), [len(x.estimates) for x in registries])]
    )


def _by_source(rows: pl.DataFrame, value: str | pl.Expr, source: str = "source") -> Values:
    return rows.select(source, value).unique(maintain_order=True).rows()


def require_one(what: str, values: Values) -> None:
    if difference := _difference(values):
        raise KcorError(
            f"The registries differ in their {what}: {difference}. Their results cannot be "
            f"combined. Analyse them with the same {what}."
        )


def _difference(values: Values) -> str | None:
    first: dict[Any, str] = {}
    for name, value in values:
        first.setdefault(value, f"{name} has {value}")
    return ", ".join(list(first.values())[:5]) if len(first) > 1 else None


# Each column that a combination reads, and the one whose reciprocal it becomes.
_RECIPROCAL_OF = {
    **{name: name for name in ("kcor", "selection_kcor")},
    **{f"{name}_lower": f"{name}_upper" for name in ("ci", "robust", "selection")},
    **{f"{name}_upper": f"{name}_lower" for name in ("ci", "robust", "selection")},
}


def _with_pairs_in_one_order(
    rows: pl.DataFrame, registries: Sequence[Registry]
) -> tuple[pl.DataFrame, list[Registry], list[str]]:
    """Match `2:0` with `0:2` by inverting the rarer order, or in a tie the later one, and warn."""
    week = pl.lit(None, pl.String) if _one_enrollment_each(rows) else pl.col("enrollment")
    holders: dict[tuple[Any, ...], dict[str, None]] = defaultdict(dict)
    for name, *pair in rows.select("registry", week, *PAIR).unique(maintain_order=True).rows():
        holders[tuple(pair)][name] = None
    ranked = sorted(holders, key=lambda pair: -len(holders[pair]))
    by_name, inverted = {each.name: each for each in registries}, defaultdict(list)
    for place, (enrollment, first, second) in enumerate(ranked):
        if (opposite := (enrollment, second, first)) not in ranked[:place]:
            continue
        own = week.eq_missing(enrollment) & (pl.col(PAIR[0]) == first) & (pl.col(PAIR[1]) == second)
        names = [x for x in holders[enrollment, first, second] if x not in holders[opposite]]
        rows = _inverted(rows, own & pl.col("registry").is_in(names))
        for name in names:
            inverted[first, second].append(name)
            if details := by_name[name].details:
                details = replace(details, curves=_inverted(details.curves, own))
                by_name[name] = replace(by_name[name], details=details)
    warnings = [
        f"The pair {first}:{second} of {listed(list(dict.fromkeys(names)), _MOST_NAMED)} is "
        f"inverted to {second}:{first}, to match the other registries."
        for (first, second), names in inverted.items()
    ]
    return rows, list(by_name.values()), warnings


def _inverted(table: pl.DataFrame, rows: pl.Expr) -> pl.DataFrame:
    changes = {x: 1 / pl.col(y) for x, y in _RECIPROCAL_OF.items()}
    for side, other in (PAIR, PAIR[::-1]):
        changes |= {side: pl.col(other), f"{side}_name": pl.col(f"{other}_name")}
    return table.with_columns(
        pl.when(rows).then(value).otherwise(name).alias(name)
        for name, value in changes.items()
        if name in table
    )


def _one_enrollment_each(rows: pl.DataFrame) -> bool:
    return rows.n_unique(["registry", "enrollment"]) == rows["registry"].n_unique()


def _matched(rows: pl.DataFrame) -> pl.DataFrame:
    """If each registry has one enrollment and their weeks differ, `enrollment` is left empty."""
    if _one_enrollment_each(rows) and rows["enrollment"].n_unique() > 1:
        rows = rows.with_columns(enrollment=pl.lit(None, pl.String))
    for (week,), own in rows.group_by("enrollment", maintain_order=True):
        what = "reporting horizon (--report-week)" + (f" for {week}" if week else "")
        require_one(what, _by_source(own, pl.format("t = {}", "t")))
    return rows


def _readings(rows: pl.DataFrame, confidence: float) -> pl.DataFrame:
    """A row for each contrast, scope and registry, with limits at the common confidence."""
    stretch = pl.col("confidence").replace_strict(
        {each: _z(confidence) / _z(each) for each in rows["confidence"].unique()}
    )
    rows = rows.with_row_index("place").with_columns(pl.col("place").min().over(CONTRAST))
    parts = []
    for scope in SCOPES:
        kcor, lower, upper = map(pl.col, _ESTIMATE_COLUMNS[scope])
        has_value, has_limits = (kcor > 0) & kcor.is_finite(), (lower > 0) & (lower < upper)
        left_out = (
            pl.when(~has_value.fill_null(False))
            .then(pl.lit("no value"))
            .when(~(has_limits & upper.is_finite()).fill_null(False))
            .then(pl.lit("no limits"))
            .when((pl.col("verdict") != IDENTIFIED) & (scope == ONLY_IDENTIFIED))
            .then("verdict")
        )
        limits = {
            name: pl.when(stretch == 1).then(limit).otherwise(kcor * (limit / kcor) ** stretch)
            for name, limit in (("lower", lower), ("upper", upper))
        }
        keys = pl.col("place", *CONTRAST), pl.lit(scope).alias("scope"), pl.col("registry", "t")
        # The range belongs to kcor, and not to the estimate if selection fades.
        robust = (pl.when(scope != IF_SELECTION_FADES).then(name).alias(name) for name in RANGE)
        own = rows.select(*keys, kcor=kcor, **limits, verdict="verdict", left_out=left_out)
        parts.append(own.hstack(rows.with_columns(robust).select(*RANGE, "merged_counts")))
    return pl.concat(parts).sort("place", maintain_order=True).drop("place")


def _combined(group: pl.DataFrame, confidence: float) -> tuple[list[float], Any]:
    """The columns from kcor to identified_weight, and each registry's weight."""
    kcor, lower, upper = (group[name].to_numpy() for name in ("kcor", "lower", "upper"))
    identified = (group["verdict"] == IDENTIFIED).to_numpy()
    if len(group) == 1:
        return [kcor[0], lower[0], upper[0], *[np.nan] * 4, float(identified[0])], 1.0
    errors = np.log(upper / lower) / (2 * _z(confidence))
    fit = random_effects(np.log(kcor), errors**2, confidence)
    with np.errstate(over="ignore"):
        interval = np.exp(fit.mean + fit.half_width * np.array([0, -1, 1]))
        prediction = np.exp(fit.mean + fit.prediction_half_width * np.array([-1, 1]))
    share = fit.weights[identified].sum() / fit.weights.sum()
    return [*interval, fit.tau2, fit.i2, *prediction, share], fit.weights


def _z(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2)


_MOST_STEPS = 200


class RandomEffects(NamedTuple):
    """The mean, with the half widths of its two intervals. `weights` sum to 1."""

    mean: float
    half_width: float
    tau2: float
    i2: float
    prediction_half_width: float
    weights: Floats


def random_effects(values: Floats, variances: Floats, confidence: float) -> RandomEffects:
    """Combine two or more values. The prediction interval needs three, or it is NaN.

    τ² is Paule and Mandel's. The interval is Hartung and Knapp's with its scale factor at least 1.
    That factor is Q(τ²)/(n − 1), which this τ² makes 1 or, if it is 0, less: so it is always 1.
    """
    degrees_of_freedom, level = len(values) - 1, (1 + confidence) / 2

    def fit(tau2: float) -> tuple[Floats, float, Floats]:
        weights = 1 / (variances + tau2)
        mean = weights @ values / weights.sum()
        return weights, mean, (values - mean) ** 2

    tau2 = 0.0
    weights, mean, squares = fit(tau2)
    cochran = float(weights @ squares)
    # Q falls with τ² and is convex, so Newton's steps rise to the root without passing it.
    for _ in range(_MOST_STEPS):
        excess = weights @ squares - degrees_of_freedom
        if excess <= 1e-12 * degrees_of_freedom:
            break
        tau2 += float(excess / (weights**2 @ squares))
        weights, mean, squares = fit(tau2)
    variance = 1 / weights.sum()
    predicted = stdtrit(degrees_of_freedom - 1, level) if degrees_of_freedom > 1 else math.nan
    return RandomEffects(
        mean=mean,
        half_width=stdtrit(degrees_of_freedom, level) * np.sqrt(variance),
        tau2=tau2,
        i2=1 - degrees_of_freedom / max(cochran, degrees_of_freedom),
        prediction_half_width=predicted * np.sqrt(tau2 + variance),
        weights=weights * variance,
    )


def _level_names(rows: pl.DataFrame) -> pl.DataFrame:
    """Each `name` that a `registry` gives to a `level`."""
    both = pl.concat(rows.select("registry", level=side, name=f"{side}_name") for side in PAIR)
    return both.filter(pl.col("name") != pl.col("level")).unique(maintain_order=True)


def _differences(rows: pl.DataFrame, names: pl.DataFrame) -> Iterator[str]:
    """These change what kcor means, but a registry may have good reasons to differ."""
    subjects = {
        "the setting outcome": pl.col("outcome"),
        "the setting skip": pl.col("skip"),
        "the wave correction that they assume": pl.col("wave_correction").replace(
            {"factor": "a factor", "exponent": "an exponent"}
        ),
    }
    for subject, value in subjects.items():
        if difference := _difference(_by_source(rows, value, "registry")):
            yield f"The registries differ in {subject}: {difference}."
    for (level,), own in names.group_by("level", maintain_order=True):
        if difference := _difference(_by_source(own, "name", "registry")):
            yield f"The registries differ in their name for level {level}: {difference}."


def _notes(registries: Sequence[Registry]) -> Iterator[str]:
    if bare := [each.name for each in registries if not each.details]:
        yield (
            f"Only the estimates are given for {listed(bare, _MOST_NAMED)}. What needs counts "
            "or settings is skipped: their curves and warnings, comparing their anchors and quiet "
            "windows, and the check that no population is given twice under other settings."
        )


def _warnings(
    registries: Sequence[Registry], combined: pl.DataFrame, readings: pl.DataFrame
) -> Iterator[str]:
    whole = {each.name: each.details for each in registries if each.details}
    for setting in ("anchor", "normalization_weeks", "reference"):
        values = ((name, x.run["settings"][setting] or "the default") for name, x in whole.items())
        if difference := _difference(values):
            yield f"The registries differ in the setting {setting}: {difference}."
    if old := [name for name, each in whole.items() if each.run.get("format_version") == 1]:
        yield (
            f"Made by the first release: {', '.join(old)}. These have no reading if selection "
            "fades, and their verdict on `all` did not check the mix of ages."
        )
    yield from _separate_searches(whole)
    counted = set(readings.filter(pl.col("weight").is_not_null())["registry"])
    if unused := [each.name for each in registries if each.name not in counted]:
        yield f"Left out of every contrast, for lack of a value with limits: {', '.join(unused)}."
    if len(counted) > 1 and combined["registries"].max() == 1:
        yield "No two registries share a contrast. Check their enrollments, bands and levels."


def _separate_searches(registries: Mapping[str, Details]) -> Iterator[str]:
    """Warn of the registries that had `auto` windows, and suggest windows from the sum."""
    searched = [name for name, each in registries.items() if each.run["quiet_windows_searched"]]
    if not searched or len(registries) < 2:
        return
    offer = "Name the windows from what is known of the waves."
    if proposed := _proposed_for_sum(registries.values(), registries[searched[0]]):
        offer = (
            "If the registries had the same waves, use the windows that a search of their summed "
            f"deaths finds: quiet_windows: [{', '.join(proposed)}]"
        )
    yield (
        f"The quiet windows of {listed(searched, _MOST_NAMED)} were "
        "searched for in each registry alone (auto). In a small registry a wave can be mistaken "
        f"for a quiet period. {offer}"
    )


def _proposed_for_sum(registries: Iterable[Details], searched: Details) -> tuple[str, ...]:
    """Search the summed deaths, in the weeks that all registries cover."""
    from ..analysis.quiet_windows import search

    counted = [each.weekly_totals for each in registries if len(each.weekly_totals)]
    if len(counted) < 2:
        return ()
    by_week = pl.concat(counted).group_by("week").agg(pl.all().sum(), registries=pl.len())
    summed = by_week.filter(registries=len(counted)).sort("week")
    # A gap between two enrollments ends the series.
    summed = summed.filter(pl.col("week") - pl.col("week").first() == pl.int_range(pl.len()))
    if summed.is_empty():
        return ()
    at_risk, deaths = (summed[x].to_numpy().reshape(1, 1, -1) for x in ("at_risk", "deaths"))
    counts = Counts(at_risk, deaths, np.zeros_like(deaths))
    # Without a calendar the first week is t = 0.
    everyone = Enrollment(summed["week"][0] or None, (Stratum(),), ("0",), counts)
    searched_with = ("skip", "wave", "gamma", "min_quiet_deaths")
    settings = Settings(**{name: searched.run["settings"][name] for name in searched_with})
    try:
        return search(CohortTable((everyone,)), settings).proposed
    except KcorError:  # they share too few weeks
        return ()
