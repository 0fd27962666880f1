"""KCOR_CMR: the reference's table of people alive and dead, by cohort and calendar week."""

import numpy as np
import polars as pl

from ...cohorts.table import BEFORE_ENROLLMENT, NON_COVID, OTHER_OUTCOME, Enrollment
from ...core.errors import KcorError
from ...runtime.progress import Advance
from ..cells.columns import group_label
from ..cells.dates import ORIGIN, DateColumn
from ..checks.dates import check_weeks
from ..files.source_table import RowBlock, SourceTable, name_key
from ..formats import ALL_CAUSE, Format, no_count_column, wants_non_covid
from .table_reader import COUNTS, UNDATED, TableReader


class CmrReader(TableReader):
    _cut_in_building = OTHER_OUTCOME

    def _gather(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        at = self._at
        groups = [sheet.require(name, "which --by names") for name in self.settings.by]
        usual = [sheet.find(name) for name in ("Sex", "DCCI")]
        keys = [column for column in usual if column is not None and column not in at.values()]
        others = self._other_columns(sheet, layout, *groups)
        # An age that no role names would be summed over in silence.
        may_hide_ages = others or not self.settings.columns
        if may_hide_ages and not groups and not at.keys() & {"birth", "enrollment"}:
            raise no_count_column(sheet, layout, "birth")
        counts = {role: at.get(role) for role in COUNTS}
        is_split = "outcome" in at or self._takes_cause(sheet)
        if not is_split and wants_non_covid(self.settings, sheet):
            if "dead_covid" not in at:
                sheet.require("Dead_COVID", f"which --outcome {NON_COVID} needs")
            counts["dead_covid"] = at["dead_covid"]
        block = self._read_all_rows(sheet, [*groups, *keys, *others, at.get("outcome")], advance)

        enrollment = self._enrollment_weeks(block)
        if UNDATED in enrollment[:1]:
            raise self._no_enrollment(sheet)
        weeks = DateColumn(at["week"], self.settings, required=True)
        t = weeks.read(block).astype(np.intp) + ORIGIN - enrollment
        self.warnings += check_weeks([weeks])
        if "outcome" in at:
            self._check_outcome(block, at["outcome"])
        values = {
            "enrollment": enrollment,
            "t": t,
            "dead_covid": np.zeros(len(block)),
            **self._numbers(block, counts),
            **{self._key_name("other", sheet, i): block[i].cast(pl.String) for i in others},
        }
        self._store(block, groups, keys, values)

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

    def _select(self, rows: pl.DataFrame) -> pl.DataFrame:
        self._leave_out(rows["t"].to_numpy() < 0, BEFORE_ENROLLMENT)
        self._leave_out_after_end(rows)
        rows, covid = (
            self._checked_counts(rows.filter(self._kept), "dead_covid"),
            pl.col("dead_covid"),
        )
        self._check(
            rows,
            covid > pl.col("dead"),
            lambda _: (
                f": {self._titles['dead_covid']} is more than {self._titles['dead']}, of which it "
                "is a part. Correct the row"
            ),
        )
        return rows.with_columns(pl.col("dead") - covid, pl.col("censored") + covid)

    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        weeks = int(rows["t"].to_numpy().max()) + 1
        series = self._series(rows, week, weeks)
        counts = series.counts()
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
