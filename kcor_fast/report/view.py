"""A view of each enrollment: the part of a result that figures, the page and the terminal show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ..cohorts.formulas import widened
from ..cohorts.table import ALL, POOLED, sort_levels
from ..core.weeks import format_week, parse_week
from ..results.columns import CONTRAST, PAIR, STRATUM_PAIR
from ..results.result import Result, tables_of
from .draw.panel import level_colours

BINOMIAL_LIMITS = ["lower", "upper", "ratio_lower", "ratio_upper"]


def with_ratio_limits(table: pl.DataFrame, summary: pl.DataFrame) -> pl.DataFrame:
    """Add `ratio_wide_lower` and `ratio_wide_upper`, by the dispersions in the summary."""
    known = table.select(CONTRAST).join(
        summary.select(*CONTRAST, "dispersion"),
        CONTRAST,
        "left",
        nulls_equal=True,
        maintain_order="left",
    )
    ratio, dispersion = table["ratio"].to_numpy(), known["dispersion"].to_numpy()
    return table.with_columns(
        pl.Series(
            f"ratio_wide_{side}",
            widened(table[f"ratio_{side}"].to_numpy(), ratio, dispersion),
            nan_to_null=True,
        )
        for side in ("lower", "upper")
    )


Pair = tuple[str, str]
Record = dict[str, Any]
Columns = dict[str, np.ndarray]

MOST_STRATA, MOST_PAIRS = 20, 10
# The page has room for about this many weeks of curves, over all its strata and enrollments.
_PAGE_WEEKS = 100_000

_OF_COHORT = ["stratum", "cohort"]


@dataclass(frozen=True, eq=False)
class View:
    """`described` is the enrollment's entry in `run`; `summary` has all of its contrasts."""

    result: Result
    run: Record
    described: Record
    summary: pl.DataFrame
    strata: list[str]
    pairs: list[Pair]
    colours: dict[str, str]

    @property
    def settings(self) -> Record:
        return self.run["settings"]

    @property
    def enrollment(self) -> str | None:
        return self.described["enrollment"]

    @cached_property
    def origin(self) -> int | None:
        return parse_week(self.enrollment) if self.enrollment else None

    def name_week(self, t: int) -> str:
        return f"t = {t}" if self.origin is None else format_week(self.origin + t)

    def name_span(self, span: Sequence[int]) -> str:
        first, last = map(self.name_week, span)
        return first if first == last else f"{first} to {last.removeprefix('t = ')}"

    @property
    def reporting_week(self) -> str:
        return self.name_week(self.described["report_t"])

    @property
    def interval_name(self) -> str:
        return f"{100 * self.settings['confidence']:g}% confidence interval"

    @property
    def interval_header(self) -> str:
        return interval_header(self.settings["confidence"])

    @property
    def kcor_header(self) -> str:
        return f"KCOR [{self.interval_header}]" if self.has("wide_lower") else "KCOR"

    @cached_property
    def level_names(self) -> dict[str, str]:
        return names_in(self.run)

    def cohort_name(self, level: str) -> str:
        return cohort_name(level, self.level_names)

    def pair_name(self, pair: Pair) -> str:
        return pair_name(pair, self.level_names)

    @property
    def has_wave_factor(self) -> bool:
        return self.described["wave_factor"] != 1

    @property
    def has_wave_correction(self) -> bool:
        has_exponent = self.described["wave_alpha"] is not None and self.described["wave"]
        return self.has_wave_factor or bool(has_exponent)

    @property
    def steps(self) -> dict[str, str]:
        """From the observed ratio to KCOR: each step's name, and its column of the summary."""
        wave = {"wave corrected": "wave_corrected_ratio"} if self.has_wave_factor else {}
        # The exponent acts after the inversion, so the summary has the two as one step.
        frailty = "frailty removed" if self.described["wave_alpha"] is None else "frailty and wave"
        return {"observed ratio": "raw_ratio", **wave, frailty: "ratio", "anchored": "kcor"}

    def has(self, column: str) -> bool:
        """Whether any contrast has a value in this column of the summary."""
        return self.summary[column].count() > 0

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return sort_levels(level for pair in self.pairs for level in pair)

    def narrowed(self, most_strata: int) -> "View":
        """A view with `pooled`, `all`, and at most `most_strata` of the largest other strata."""
        part = replace(self, strata=_strata(self.summary, min(most_strata, len(self.own_strata))))
        # These are looked up by stratum, so the wider view's cached ones can be shared.
        vars(part).update({x: vars(self)[x] for x in ("curves", "hazards") if x in vars(self)})
        return part

    @property
    def own_strata(self) -> list[str]:
        return [stratum for stratum in self.strata if stratum not in (ALL, POOLED)]

    @cached_property
    def leading(self) -> list[Record]:
        """Each pair's main result: that of `pooled`, or of the only stratum."""
        return [self.contrasts[self.strata[0], *pair] for pair in self.pairs]

    def table(self, name: str, every_stratum: bool = False) -> pl.DataFrame:
        """The rows of one of the result's tables that this view shows."""
        if name == "summary":
            table = self.summary
        elif (table := tables_of(self.result).get(name, pl.DataFrame())).is_empty():
            return table
        shown = every_stratum or pl.col("stratum").is_in(self.strata)
        return of_enrollment(table, self.enrollment).filter(shown).cast({pl.Categorical: pl.String})

    def records(self, name: str) -> list[Record]:
        """As `table`, in the view's order of strata, and with its pairs or levels only."""
        rows = self.table(name).to_dicts()
        if rows and "cohort" in rows[0]:
            rows = [row for row in rows if row["cohort"] in self.levels]
        else:
            pairs = set(self.pairs)
            rows = [row for row in rows if (row["numerator"], row["denominator"]) in pairs]
        places = {stratum: place for place, stratum in enumerate(self.strata)}
        return sorted(rows, key=lambda row: places[row["stratum"]])

    @cached_property
    def contrasts(self) -> dict[tuple[str, ...], Record]:
        return {tuple(row[key] for key in STRATUM_PAIR): row for row in self.records("summary")}

    @cached_property
    def fits(self) -> dict[tuple[str, ...], Record]:
        return {(row["stratum"], row["cohort"]): row for row in self.records("fits")}

    @cached_property
    def diagnostics(self) -> pl.DataFrame:
        """Every stratum's rows of diagnostics.csv, without the cohorts that no pair uses."""
        pairs = [":".join(pair) for pair in self.pairs]
        compared = pl.col("cohort").is_in(self.levels) | pl.col("pair").is_in(pairs)
        return self.table("diagnostics", every_stratum=True).filter(compared)

    @cached_property
    def checks(self) -> pl.DataFrame:
        """The checks that were made and that decide the pairs' verdicts, in every stratum."""
        return self.diagnostics.drop_nulls("passed").filter("enforced")

    @cached_property
    def failures(self) -> list[Record]:
        return self.checks.filter(passed=False).to_dicts()

    @cached_property
    def curves(self) -> dict[tuple[str, ...], Columns]:
        return self.by_contrast("curves")

    @cached_property
    def hazards(self) -> dict[tuple[str, ...], Columns]:
        """`all` is always there, since it has the numbers at risk of `pooled`."""
        return replace(self, strata=[*self.strata, ALL]).by_cohort("hazards")

    def by_contrast(self, name: str) -> dict[tuple[str, ...], Columns]:
        return _split(self.table(name), STRATUM_PAIR)

    def by_cohort(self, name: str) -> dict[tuple[str, ...], Columns]:
        return _split(self.table(name), _OF_COHORT)

    @property
    def strata_count(self) -> int:
        """Of the whole enrollment, without `all` and `pooled`."""
        return len(set(strata_of(self.summary)) - {ALL, POOLED})

    @property
    def pair_count(self) -> int:
        return len(pairs_of(self.summary))

    @property
    def omissions(self) -> str:
        """What the view leaves out, as a sentence."""
        which = "largest" if self.has("deaths") else "first"
        counts = {
            "strata": (len(self.own_strata), self.strata_count),
            "pairs": (len(self.pairs), self.pair_count),
        }
        parts = [
            f"the {some:,} {which} of {every:,} {name}"
            for name, (some, every) in counts.items()
            if some < every
        ]
        return f"Shown: {' and '.join(parts)}. The CSV tables have them all." if parts else ""


def views(result: Result, most_strata: int = MOST_STRATA) -> list[View]:
    """Each enrollment with its largest strata, as many as a page has room for."""
    run, summary = result.run, with_ratio_limits(result.summary, result.summary)
    summary = summary.hstack(result.estimates.select("failed_check", "merged_counts"))
    colours = level_colours(pairs_of(summary))
    parts = [(each, of_enrollment(summary, each["enrollment"])) for each in run["enrollments"]]
    pairs = [pairs_of(largest(rows, PAIR, pl.col("deaths"), MOST_PAIRS)) for _, rows in parts]
    # A stratum has a panel for each pair, and two for its cohorts.
    weeks = sum(
        max(each["weeks"], 100) * (len(own) + 2)
        for (each, _), own in zip(parts, pairs, strict=True)
    )
    room = min(max(_PAGE_WEEKS // weeks - 2, 1), most_strata)
    return [
        View(result, run, described, rows, _strata(rows, room), own_pairs, colours)
        for (described, rows), own_pairs in zip(parts, pairs, strict=True)
    ]


def unabridged(view: View) -> View:
    """With every stratum and pair."""
    strata = _strata(view.summary, len(view.summary))
    return replace(view, strata=strata, pairs=pairs_of(view.summary))


def interval_header(confidence: float) -> str:
    return f"{100 * confidence:g}% CI"


def strata_of(summary: pl.DataFrame) -> list[str]:
    return summary["stratum"].unique(maintain_order=True).to_list()


def pairs_of(summary: pl.DataFrame) -> list[Pair]:
    return summary.select(PAIR).unique(maintain_order=True).rows()


def pair_of(row: Record) -> Pair:
    return row["numerator"], row["denominator"]


def names_in(run: Record) -> dict[str, str]:
    return dict(run["settings"]["level_names"])


def cohort_name(level: str, level_names: Mapping[str, str]) -> str:
    return level_names.get(level, f"cohort {level}" if level.isdecimal() else level)


def pair_name(pair: Pair, level_names: Mapping[str, str]) -> str:
    return " against ".join(cohort_name(level, level_names) for level in pair)


def pair_label(row: Record) -> str:
    """As `--pair` takes it."""
    return ":".join(pair_of(row))


def of_enrollment(rows: pl.DataFrame, enrollment: str | None) -> pl.DataFrame:
    return rows.filter(pl.col("enrollment").eq_missing(enrollment))


def largest(rows: pl.DataFrame, keys: Sequence[str], size: pl.Expr, most: int) -> pl.DataFrame:
    """The rows of that many values of `keys`, with the largest sums of `size`."""
    totals = rows.group_by(keys, maintain_order=True).agg(total=size.sum())
    kept = totals.filter(pl.col("total").neg().rank("ordinal") <= most)
    return rows.join(kept, keys, "semi", maintain_order="left")


def headline(rows: pl.DataFrame, most: int = 4) -> pl.DataFrame:
    """The rows of `pooled`, or else of `all`, or else of the first few strata."""
    main = next((name for name in (POOLED, ALL) if name in rows["stratum"]), None)
    return rows.filter(stratum=main) if main else first_strata(rows, most)


def first_strata(rows: pl.DataFrame, most: int = MOST_STRATA) -> pl.DataFrame:
    """The rows of that many strata, and of `all` and `pooled`."""
    return rows.filter(pl.col("stratum").is_in([*strata_of(rows)[:most], ALL, POOLED]))


def contrast_heading(rows: pl.DataFrame) -> str:
    """The enrollment and the reporting week of some rows."""
    enrollment, week, t = rows.select("enrollment", "week", "t").row(0)
    return f"Enrollment {enrollment}, at week {week}" if enrollment else f"At t = {t}"


def _strata(summary: pl.DataFrame, room: int) -> list[str]:
    derived = [name for name in (POOLED, ALL) if name in summary["stratum"]]
    others = summary.filter(~pl.col("stratum").is_in(derived))
    return derived + strata_of(largest(others, ["stratum"], pl.col("deaths"), room))


def _split(table: pl.DataFrame, keys: list[str]) -> dict[tuple[str, ...], Columns]:
    """The numeric columns of each cohort or contrast, with NaN for null."""
    if table.is_empty():
        return {}
    numbers = table.select(pl.selectors.numeric(), pl.selectors.boolean()).cast(pl.Float64)
    values, names = numbers.to_numpy().T, numbers.columns
    groups = table.with_row_index().group_by(keys).agg("index")
    return {
        key: dict(zip(names, values[:, rows.to_numpy()], strict=True))
        for key, rows in zip(groups.select(keys).rows(), groups["index"], strict=True)
    }
