"""KCOR_CMR: the reference's table of people alive and dead, by cohort and calendar week."""

import numpy as np
import polars as pl

from ...cohorts.table import Counts, Enrollment
from ...core.errors import KcorError
from ...runtime.progress import Advance
from ..cells.columns import group_label
from ..cells.numbers import read_numbers
from ..files.source_table import RowBlock, SourceTable, name_key
from ..format_reader import Mask
from ..formats import ALL_CAUSE, NON_COVID, Format, wants_non_covid
from .causes import COVID_COLUMN
from .gathering import UNDATED
from .weekly import WeeklyReader

_COUNTS = {"at_risk": "Alive", "deaths": "Dead", "exits": "Censored", "covid": COVID_COLUMN}


class CmrReader(WeeklyReader):
    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        week, dose = (sheet.require(name, "which KCOR_CMR needs") for name in layout.required[:2])
        groups = [sheet.require(name, "which --by names") for name in self.settings.by]
        if not groups and sheet.find("EnrollmentDate") is None:
            sheet.require("YearOfBirth", f"which the format '{layout.name}' needs")
        keys = [column for name in ("Sex", "DCCI") if (column := sheet.find(name)) is not None]
        others = self._other_columns(sheet, layout, *groups)
        outcome = sheet.find("Outcome")
        counts = {
            count: column
            for count, name in _COUNTS.items()
            if count != "covid" and (column := sheet.find(name)) is not None
        }
        if outcome is None and wants_non_covid(self.settings, sheet):
            counts["covid"] = sheet.require(COVID_COLUMN, f"which --outcome {NON_COVID} needs")
        labels = [sheet.find("EnrollmentDate"), sheet.find("YearOfBirth")]
        columns = [week, dose, *labels, *counts.values()]
        block = self._read_all_rows(sheet, columns, [*groups, *keys, *others, outcome], advance)

        enrollment = self._enrollment_weeks(block)
        if UNDATED in enrollment[:1]:
            raise self._no_enrollment(sheet)
        t = self._calendar_weeks(block, week) - enrollment
        if outcome is not None:
            self._check_outcome(block, outcome)
        numbers = read_numbers(block, list(counts.values()), self.settings.decimal, counts=True)
        values = {
            "enrollment": enrollment,
            "t": t,
            **dict.fromkeys(_COUNTS, np.zeros(len(block))),
            **dict(zip(counts, numbers, strict=True)),
            **{self._key_name("other", sheet, i): block[i].cast(pl.String) for i in others},
        }
        self._store(block, dose, groups, keys, values)

    def _check_outcome(self, block: RowBlock, column: int) -> None:
        """`kcor aggregate` names the outcome that Dead counts, unless it is all deaths."""
        counted = set(block[column].cast(pl.String).fill_null(ALL_CAUSE).unique())
        asked = self.settings.outcome
        if len(counted) > 1 or (asked and {name_key(each) for each in counted} - {name_key(asked)}):
            raise KcorError(
                f"{block.sheet.name} counts the outcome {' and '.join(sorted(counted))}. "
                "Give a table of the one outcome that you want, or leave out --outcome."
            )
        if counted - {ALL_CAUSE}:
            self.outcome = counted.pop()
            if not asked:
                self.warnings.append(f"{block.sheet.name} counts the outcome {self.outcome} only.")

    def _select(self, rows: pl.DataFrame, kept: Mask) -> pl.DataFrame:
        self._leave_out(kept, rows["t"].to_numpy() < 0, "before enrollment")
        self._leave_out_after_end(rows, kept)
        rows = rows.filter(kept).with_columns(pl.col("exits").fill_nan(0))
        self._check_counts(rows, _COUNTS)
        self._check(
            rows,
            pl.col("covid") > pl.col("deaths"),
            lambda row: ": Dead_COVID is more than Dead, of which it is a part. Correct the row",
        )
        covid = pl.col("covid")
        return rows.with_columns(deaths=pl.col("deaths") - covid, exits=pl.col("exits") + covid)

    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        weeks = int(rows["t"].to_numpy().max()) + 1
        series = self._series(rows, week, weeks)
        counts = Counts(*map(series.values, ("at_risk", "deaths", "exits")))
        # The rows of a cohort may stop once nobody is left in it.
        missing = series.position < 0
        missing[:, 1:] &= (counts.at_risk - counts.deaths - counts.exits)[:, :-1] > 1e-9
        if missing.any():
            raise self._missing_row(series, missing, "Add the row, or check --enroll and --end")
        strata, summed = self._cohorts(series, levels)
        counts = self._with_recorded_intervals(self._with_causes(counts, series), series)
        return Enrollment(week, strata, levels, counts.map(summed))

    def _with_further_keys(self, rows: pl.DataFrame) -> pl.DataFrame:
        """If a cohort has several rows in a week, find the columns that tell them apart.

        A region is such a column, and an index is not. A wrong choice gives an error later, because
        every series must have each week exactly once.
        """
        others = rows.select("^other:.*$").columns
        cell = "^(enrollment|t|birth|group|level|key:.*)$"
        if not others or rows.select(cell).n_unique() == len(rows):
            return rows.drop(others)
        weeks = rows.select("enrollment", "t", weeks=pl.col("t").max().over("enrollment") + 1)
        for name in others:
            spans = weeks.group_by("enrollment", rows[name]).agg(
                is_long=2 * pl.col("t").n_unique() > pl.col("weeks").first()
            )
            if spans["is_long"].all():
                texts = rows[name].fill_null("")
                distinct = texts.unique(maintain_order=True)
                codes = [self._labels.code(group_label(text.strip())) for text in distinct]
                key = name.replace("other:", "key:", 1)
                self._titles[key] = self._titles[name]
                rows = rows.with_columns(texts.replace_strict(distinct, codes).alias(key))
        return rows
