"""`combine`: one random-effects estimate for each contrast that result folders share."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import stdtrit

from ..cohorts.table import IDENTIFIED, Floats
from ..core.errors import KcorError, listed
from ..report.combine import PAGE, write_combined_page
from ..results.columns import CONTRAST, PAIR, SELECTION, WIDE
from ..results.folder import write_folder
from ..results.result import (
    EVERY,
    IF_SELECTION_FADES,
    ONLY_IDENTIFIED,
    SCOPES,
    Combination,
    Registry,
)
from ..results.saving import COMBINE, Staged, owners_in, saving
from ..settings import Settings
from ..settings.fields import as_list
from .folders import load_registries, name_folders, warn_of_separate_searches

# Random-effects meta-analysis of independent estimates.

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


# Matching `2:0` with `0:2`, by inverting the ratios of registries with the rarer order.

# The enrollment, or None where enrollments are not matched; the numerator; the denominator.
_Pair = tuple[str | None, str, str]

_MOST_NAMED = 10
# Each column that a combination reads, and the one whose reciprocal it becomes.
_RECIPROCAL_OF = {
    **{name: name for name in ("kcor", SELECTION[0])},
    **{x: y for limits in (WIDE, SELECTION[1:3]) for x, y in (limits, limits[::-1])},
}


def with_pairs_in_one_order(registries: Sequence[Registry]) -> tuple[list[Registry], list[str]]:
    """The registries, and a warning for each pair that was inverted in some of them.

    The order that most registries have is kept, or in a tie the one that comes first.
    """
    by_enrollment = any(len(each.run["enrollments"]) > 1 for each in registries)
    enrollment = pl.col("enrollment") if by_enrollment else pl.lit(None, pl.String)
    own_pairs: list[list[_Pair]] = [
        each.summary.select(enrollment, *PAIR).unique(maintain_order=True).rows()
        for each in registries
    ]
    counts = Counter(pair for pairs in own_pairs for pair in pairs)
    rank = {pair: place for place, (pair, _) in enumerate(counts.most_common())}
    aligned, inverted = [], defaultdict(list)
    for registry, pairs in zip(registries, own_pairs, strict=True):
        for pair in pairs:
            week, numerator, denominator = pair
            opposite = week, denominator, numerator
            if opposite not in pairs and rank.get(opposite, len(rank)) < rank[pair]:
                rows = enrollment.eq_missing(week) & (pl.col("numerator") == numerator)
                rows &= pl.col("denominator") == denominator
                summary, curves = (_inverted(x, rows) for x in (registry.summary, registry.curves))
                registry = replace(registry, summary=summary, curves=curves)
                inverted[numerator, denominator].append(registry.name)
        aligned.append(registry)
    return aligned, [
        f"The pair {first}:{second} of {listed(list(dict.fromkeys(names)), _MOST_NAMED)} is "
        f"inverted to {second}:{first}, to match the other registries."
        for (first, second), names in inverted.items()
    ]


def _inverted(table: pl.DataFrame, rows: pl.Expr) -> pl.DataFrame:
    changes = {
        "numerator": pl.col("denominator"),
        "denominator": pl.col("numerator"),
        **{x: 1 / pl.col(y) for x, y in _RECIPROCAL_OF.items() if x in table.columns},
    }
    return table.with_columns(
        pl.when(rows).then(value).otherwise(name).alias(name) for name, value in changes.items()
    )


AnyPath = str | PathLike[str]

_COLUMNS = {
    **dict.fromkeys([*CONTRAST, "scope"], pl.String),
    "registries": pl.Int64,
    **dict.fromkeys(["kcor", "lower", "upper", "tau2", "i2"], pl.Float64),
    **dict.fromkeys(["prediction_lower", "prediction_upper", "identified_weight"], pl.Float64),
    "t": pl.Int64,
}
_ESTIMATE_COLUMNS = {
    EVERY: ("kcor", "wide_lower", "wide_upper"),
    ONLY_IDENTIFIED: ("kcor", "wide_lower", "wide_upper"),
    IF_SELECTION_FADES: ("selection_kcor", "selection_lower", "selection_upper"),
}
# These settings change what kcor means. A registry may have good reasons to differ, so they give a
# warning and no error.
_WARN_IF_DIFFERENT = ("outcome", "skip", "anchor", "normalization_weeks", "reference")


def combine(folders: AnyPath | Iterable[AnyPath], out: AnyPath | None = None) -> pl.DataFrame:
    """Combine the results of separate registries by random effects.

    A combination does not make unidentified contrasts identified.

    Args:
        folders: Result folders that share the method and the reporting horizon.
        out: A folder for the tables and the page, if they are wanted.

    Returns:
        The table of combined.csv. See docs/registries.md.

    Example:
        >>> settings = kcor.Settings(quiet_windows="20:80", gamma=0, method="mle")
        >>> for seed, name in enumerate(["north", "south"]):
        ...     kcor.analyze(kcor.simulate("gamma-null", seed=seed), settings).save(name)
        >>> kcor.combine(["north", "south"]).filter(scope="every")["registries"].to_list()
        [2]
    """
    return combine_folders(folders, out).combined


def combine_folders(folders: AnyPath | Iterable[AnyPath], out: AnyPath | None) -> Combination:
    given = as_list(list(folders) if isinstance(folders, Iterator) else folders)
    if not all(isinstance(each, str | PathLike) for each in given):
        raise KcorError("combine takes the paths of result folders. Save each result first.")
    paths = [path for path in map(Path, given) if not _is_combined_file(path)]
    if not paths:
        raise KcorError("There is nothing to combine. Name the result folders.")
    if out is None:
        return combination_of(name_folders(paths), {})
    with saving(Path(out), COMBINE) as staged:
        combination = combination_of(name_folders(paths), {})
        write_combination(combination, staged)
    return combination


def combination_of(folders: Mapping[str, Path], failed: Mapping[str, str]) -> Combination:
    registries, duplicates = load_registries(folders)
    require_one("method", {str(each.folder): each.run["settings"]["method"] for each in registries})
    levels = {each.run["settings"]["confidence"] for each in registries}
    confidence = levels.pop() if len(levels) == 1 else Settings.confidence
    registries, inversions = with_pairs_in_one_order(registries)
    readings = _readings(_matched(registries), confidence)
    if duplicates:
        raise KcorError(
            "{} and {} hold the same registry twice: their weekly deaths agree. Only separate "
            "populations can be combined. Leave one out.".format(*duplicates[0])
        )
    rows, weights = [], np.full(len(readings), np.nan)
    used = readings.with_row_index().filter(pl.col("left_out").is_null())
    for key, group in used.group_by(*CONTRAST, "scope", maintain_order=True):
        values, weights[group["index"]] = _combined(group, confidence)
        rows.append([*key, len(group), *values, group["t"][0]])
    combined = pl.DataFrame(rows, _COLUMNS, orient="row").fill_nan(None)
    readings = readings.with_columns(weight=pl.Series(weights, nan_to_null=True))
    warnings = [*inversions, *_warnings(registries, combined, readings)]
    for warning in warnings:
        logging.getLogger(__name__).warning("Warning: %s", warning)
    return Combination(registries, combined, readings, confidence, warnings, failed)


def write_combination(combination: Combination, staged: Staged) -> None:
    record = {
        "method": combination.method,
        "confidence": combination.confidence,
        "registries": [each.name for each in combination.registries],
        "failed": combination.failed,
        "warnings": combination.warnings,
    }
    tables = {"combined": combination.combined, "combined_registries": combination.readings}
    write_folder(staged.path, tables, record, COMBINE.record)
    write_combined_page(staged.path / PAGE, combination, staged.folder)


def require_one(what: str, by_registry: Mapping[str, Any]) -> None:
    if difference := _difference(by_registry):
        raise KcorError(
            f"The registries differ in their {what}: {difference}. Their results cannot be "
            f"combined. Analyse them with the same {what}."
        )


def _difference(by_registry: Mapping[str, Any]) -> str | None:
    first = {value: name for name, value in reversed(list(by_registry.items()))}
    named = [f"{name} has {value}" for name, value in by_registry.items() if first[value] == name]
    return ", ".join(named[:5]) if len(named) > 1 else None


def _is_combined_file(path: Path) -> bool:
    """Whether `combine` wrote the file. It is skipped, so that `kcor combine DIR/*` works."""
    owner = owners_in(path.parent).get(path.name) if path.is_file() else None
    return owner is not None and owner.command == COMBINE.command


def _matched(registries: Sequence[Registry]) -> pl.DataFrame:
    """The rows of all summaries.

    If each registry has one enrollment and their weeks differ, `enrollment` is left empty, so that
    the contrasts still match.
    """
    rows = pl.concat(
        (
            each.summary.with_columns(
                registry=pl.lit(each.name),
                folder=pl.lit(str(each.folder)),
                confidence=each.run["settings"]["confidence"],
            )
            for each in registries
        ),
        how="diagonal_relaxed",
    )
    one_each = all(len(each.run["enrollments"]) == 1 for each in registries)
    if one_each and rows["enrollment"].n_unique() > 1:
        rows = rows.with_columns(enrollment=pl.lit(None, pl.String))
    horizons = rows.select("enrollment", "folder", pl.format("t = {}", "t").alias("t"))
    for (week,), own in horizons.unique(maintain_order=True).group_by(
        "enrollment", maintain_order=True
    ):
        what = "reporting horizon (--report-week)" + (f" for {week}" if week else "")
        require_one(what, dict(own.select("folder", "t").rows()))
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
        parts.append(rows.select(*keys, kcor=kcor, **limits, verdict="verdict", left_out=left_out))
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


def _wave_correction(registry: Registry) -> str:
    waves = [each for each in registry.run["enrollments"] if each["wave"]]
    if any(each["wave_alpha"] is not None for each in waves):
        return "an exponent"
    return "a factor" if any(each["wave_factor"] != 1 for each in waves) else "none"


def _warnings(
    registries: Sequence[Registry], combined: pl.DataFrame, readings: pl.DataFrame
) -> Iterator[str]:
    for name in _WARN_IF_DIFFERENT:
        values = {x.name: x.run["settings"][name] for x in registries}
        shown = {key: "the default" if x is None else x for key, x in values.items()}
        if difference := _difference(shown):
            yield f"The registries differ in the setting {name}: {difference}."
    if difference := _difference({each.name: _wave_correction(each) for each in registries}):
        yield f"The registries differ in the wave correction that they assume: {difference}."
    if old := [each.name for each in registries if each.run["format_version"] == 1]:
        yield (
            f"Made by the first release: {', '.join(old)}. These have no reading if selection "
            "fades, and their verdict on `all` did not check the mix of ages."
        )
    yield from warn_of_separate_searches(registries)
    counted = set(readings.filter(pl.col("weight").is_not_null())["registry"])
    if unused := [each.name for each in registries if each.name not in counted]:
        yield f"Left out of every contrast, for lack of a value with limits: {', '.join(unused)}."
    if len(counted) > 1 and combined["registries"].max() == 1:
        yield "No two registries share a contrast. Check their enrollments, bands and levels."
