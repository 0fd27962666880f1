"""Performance measures of an estimator over many data sets, with their Monte Carlo errors.

A sweep's data sets may not fit in memory. So `moments` reduces one part of them at a time, and
`measures_of` joins the parts.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ..cohorts.table import IDENTIFIED, UNCHECKED

TRUTH_IS_ONE = (pl.col("true_kcor") - 1).abs() < 1e-9

_SAME_IN_A_GROUP = ("t", "true_kcor", "true_ratio")
_ERROR = "bias"


def released_first(table: pl.DataFrame) -> pl.DataFrame:
    """Order the columns by the release that added them, so that older ones keep their places."""
    latest = pl.selectors.matches("^(robust_|late_|wave_shift|no_range|wide_excludes_1)")
    later = pl.selectors.matches("^(dispersion|wide_|selection_|depends_on_selection)") - latest
    return table.select(~(later | latest), later, latest)


def summarize(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """One row for each group of data sets. docs/sweeps.md describes the columns."""
    return measures_of(moments(rows, by), by, rows.columns)


def summarize_recovery(fits: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """The relative errors of θ over a grid of fits. A reset θ is 0, and so is 100% off."""
    error, reset = pl.col("error"), pl.col("uncorrected").mean()
    return fits.group_by(*by, maintain_order=True).agg(
        fits=pl.len(),
        worst_error=error.abs().max(),
        median_error=error.abs().median(),
        mean_error=error.mean(),
        mean_error_se=error.std() / error.count().sqrt(),
        theta_reset=reset,
        theta_reset_se=(reset * (1 - reset) / pl.len()).sqrt(),
    )


def moments(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """For each group: each measure's count, sum and variance, and the error's higher moments."""
    measures = [each for each in _measures(rows.columns) if each.values is not None]
    values = rows.select(*by, *_SAME_IN_A_GROUP, **{x.name: x.values for x in measures})
    every, deviation = pl.col([x.name for x in measures]), pl.col(_ERROR) - pl.col(_ERROR).mean()
    numbers = pl.selectors.float() - pl.selectors.by_name(_SAME_IN_A_GROUP)
    return values.group_by(*by, maintain_order=True).agg(
        pl.len().alias("data_sets"),
        pl.first(*_SAME_IN_A_GROUP),
        every.count().name.suffix(" count"),
        every.sum().name.suffix(" sum"),
        numbers.var(ddof=0).name.suffix(" variance"),
        third=(deviation * deviation * deviation).mean(),
        fourth=(deviation * deviation).pow(2).mean(),
    )


def measures_of(parts: pl.DataFrame, by: Sequence[str], columns: Collection[str]) -> pl.DataFrame:
    """Join the `moments` of rows that had these columns. A group may lie in several parts."""
    reduced = (
        expression.alias(name + ending)
        for name, reduce, _ in _measures(columns)
        for expression, ending in zip(reduce(name), ("", "_se"), strict=True)
    )
    counts = pl.sum("data_sets"), _count(_ERROR).alias("defined")
    groups = parts.group_by(*by, maintain_order=True)
    return groups.agg(*counts, pl.first(*_SAME_IN_A_GROUP), *reduced).fill_nan(None)


# What each measure takes from a data set. A null leaves the data set out of that measure.

_Reduced = tuple[pl.Expr, pl.Expr]  # a value and its Monte Carlo error


class _Measure(NamedTuple):
    name: str
    reduce: Callable[[str], _Reduced]
    values: pl.Expr | None


def _measures(columns: Collection[str]) -> Iterator[_Measure]:
    """In the order of the columns of a sweep's summary.

    A sweep's rows also say whether their scenario `has_effect`, and, if an earlier release
    computed them, which interval it `lacks`.
    """
    error, truth = _log("kcor") - _log("true_kcor"), pl.col("true_kcor")
    identified = pl.when(pl.col("verdict") != UNCHECKED).then(pl.col("verdict") == IDENTIFIED)
    yield from _geometric_means("kcor")
    yield _Measure(_ERROR, _mean, error)
    yield _Measure("spread", _spread, None)
    yield _Measure("rmse", _root_mean, error * error)
    yield from _shares(
        coverage=_holds(truth),
        coverage_identified=pl.when(identified).then(_holds(truth)),
        excludes_1=~_holds(1),
        not_identified=~identified,
        identified_and_excludes_1=_both(identified, ~_holds(1)),
        theta_reset=pl.col("uncorrected"),
    )
    yield from _means("theta_treated", "theta_control", "drift")
    yield from _geometric_means("ratio", "raw_ratio", "ratio_at_true_theta")
    if "cox" in columns:
        yield from _geometric_means("cox", "frailty_cox", "cox_first", "cox_last")
        yield from _means("rmst", "rmst_neutralized")
        tests = ("cox", "frailty_cox", "rmst")
        yield from _shares(**{f"{x}_significant": pl.col(f"{x}_p") < 0.05 for x in tests})
    yield from _shares(wide_coverage=_holds(truth, "wide_"))
    if "selection_kcor" in columns:
        yield from _geometric_means("selection_kcor")
        yield from _shares(
            selection_coverage=_holds(truth, "selection_"),
            selection_excludes_1=~_holds(1, "selection_"),
            depends_on_selection=pl.col("depends_on_selection"),
        )
    lacks = pl.col("lacks") if "lacks" in columns else pl.lit(None, pl.String)
    if "has_effect" in columns:
        power = pl.when("has_effect", lacks.ne_missing("wide_")).then(_detects("wide_"))
        yield _Measure("power", _share_with_intervals, power)
        yield _Measure("power_identified", _share_with_intervals, _both(power, identified))
    yield from _shares(
        wide_excludes_1=~_holds(1, "wide_"),
        robust_coverage=_holds(truth, "robust_"),
        robust_excludes_1=~_holds(1, "robust_"),
    )
    given = pl.when(lacks.is_null()).then(pl.col("robust_lower").is_not_null())
    yield _Measure("robust_given", _share_with_intervals, given)
    if "has_effect" in columns:
        power = pl.when("has_effect", lacks.is_null()).then(_detects("robust_"))
        yield _Measure("robust_power", _share_with_intervals, power)


def _means(*columns: str) -> Iterator[_Measure]:
    return (_Measure(name, _mean, pl.col(name)) for name in columns)


def _geometric_means(*columns: str) -> Iterator[_Measure]:
    return (_Measure(name, _geometric_mean, _log(name)) for name in columns)


def _shares(**hits: pl.Expr) -> Iterator[_Measure]:
    return (_Measure(name, _share, values) for name, values in hits.items())


def _log(column: str) -> pl.Expr:
    values = pl.col(column)
    return pl.when((values > 0) & values.is_finite()).then(values.log())


def _both(first: pl.Expr, second: pl.Expr) -> pl.Expr:
    """Null unless both are known."""
    return pl.when(first.is_not_null() & second.is_not_null()).then(first & second)


def _holds(value: pl.Expr | float, kind: str = "") -> pl.Expr:
    return _both(pl.col(f"{kind}lower") <= value, pl.col(f"{kind}upper") >= value)


def _detects(kind: str) -> pl.Expr:
    """Whether the interval excludes 1 on the side of the truth. A missing one does not.

    Where the truth is 1, either side counts.
    """
    above, below = pl.col(f"{kind}lower") > 1, pl.col(f"{kind}upper") < 1
    truth = pl.col("true_kcor")
    detects = pl.when(TRUTH_IS_ONE).then(above | below).when(truth > 1).then(above).otherwise(below)
    return detects.fill_null(False)


# From the moments of a group's parts to its measures.


def _count(name: str) -> pl.Expr:
    return pl.sum(f"{name} count")


def _average(name: str) -> pl.Expr:
    return pl.sum(f"{name} sum") / _count(name)


def _offset(name: str) -> pl.Expr:
    """How far each part's mean lies from the group's."""
    return pl.col(f"{name} sum") / pl.col(f"{name} count") - _average(name)


def _over_parts(name: str, means: pl.Expr) -> pl.Expr:
    return (pl.col(f"{name} count") * means).sum() / _count(name)


def _variance(name: str) -> pl.Expr:
    """With the count as its divisor."""
    return _over_parts(name, pl.col(f"{name} variance") + _offset(name).pow(2))


def _mean(name: str) -> _Reduced:
    return _average(name), (_variance(name) / (_count(name) - 1.0)).sqrt()


def _geometric_mean(name: str) -> _Reduced:
    mean, error = _mean(name)
    return mean.exp(), mean.exp() * error


def _root_mean(name: str) -> _Reduced:
    mean, error = _mean(name)
    return mean.sqrt(), error / (2 * mean.sqrt())


def _share(name: str) -> _Reduced:
    share = _average(name)
    return share, (share * (1 - share) / _count(name)).sqrt()


def _share_with_intervals(name: str) -> _Reduced:
    """Null, and not 0, for a group that has no interval at all."""
    share, error = (pl.when(_count("wide_excludes_1") > 0).then(x) for x in _share(name))
    return share, error


def _spread(name: str) -> _Reduced:
    """The standard deviation. Its error does not assume normality, which resets of θ break."""
    offset, variance, count = _offset(_ERROR), _variance(_ERROR), _count(_ERROR)
    lower_terms = 4 * pl.col("third") + offset * (6 * pl.col(f"{_ERROR} variance") + offset.pow(2))
    fourth = _over_parts(_ERROR, pl.col("fourth") + offset * lower_terms)
    deviation = pl.when(count > 1).then((variance * count / (count - 1.0)).sqrt())
    return deviation, ((fourth - variance.pow(2)).clip(0) / (count - 1.0)).sqrt() / 2 / deviation
