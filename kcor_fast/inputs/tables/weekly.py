"""Tables with a row for each cohort and week: what KCOR_CMR and the summaries have in common."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...cohorts.table import (
    AFTER_END,
    OTHER_ENROLLMENT,
    OTHER_OUTCOME,
    TOTAL_ROW,
    Account,
    Counts,
    Enrollment,
    Floats,
    LeftOut,
    Stratum,
    sort_levels,
)
from ...core.errors import KcorError
from ...core.weeks import format_week
from ...settings.model import calendar_enrollments, enrolls_at_entry, is_non_covid
from ..cells.births import TOTAL, WORD, BirthGrid, BirthYears, spacing, why_left_out
from ..cells.columns import Codes, combinations
from ..cells.spellings import missing_flag
from ..files.source_table import SourceTable, name_key
from ..format_reader import Mask, sort_strata, sum_rows
from ..formats import ALL_CAUSE
from .causes import cause_of_column, in_groups, of_one_cause, why_unusable
from .gathering import COUNTS, UNDATED, GatheringReader
from .totals import Key, Overlaps, is_replicate

_REPEAT = "key:"  # numbers the rows that sum_repeats adds up
# The account of deaths has its own words for these reasons of rows.
_OF_DEATHS = {"after the end": AFTER_END, "other outcome": OTHER_OUTCOME}


@dataclass(frozen=True)
class Series:
    """One enrollment's rows as a grid [series, t]. A series has one row a week."""

    week: int | None
    rows: pl.DataFrame
    position: Codes  # of the row, or -1 where there is none
    examples: Codes  # a row of each series

    def values(self, name: str, fill: float = 0.0) -> Floats:
        return np.append(self.rows[name].to_numpy(), fill)[self.position]

    def counts(self) -> Counts:
        return Counts(*map(self.values, COUNTS))


class WeeklyReader(GatheringReader):
    """Leaves out what is not asked for or counted twice, and lays the rest out as arrays."""

    can_sum: ClassVar[bool] = True
    _days_a_step = 7.0
    _grid: BirthGrid
    _enrollment_count: int
    _reasons: NDArray[np.object_]  # why each row is left out, or ""
    _cut_in_building = AFTER_END  # the reason for those deaths of its rows that `_build` drops
    _cause: str | None = None  # the cause of death, or the group of them, that --outcome names

    @abstractmethod
    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        """The enrollment that these rows make."""

    @abstractmethod
    def _select(self, rows: pl.DataFrame, kept: Mask) -> pl.DataFrame:
        """Leave out rows for the format's own reasons, and give those that `_build` needs."""

    def enrollments(self) -> list[Enrollment]:
        self._where.refuse_unseen_values()
        rows = pl.concat(self._frames, how="diagonal").with_row_index("index")
        if rows.is_empty():
            raise self._nobody_left()
        self._unpad_doses(rows["level"].unique().to_list())
        kept, self._reasons = np.ones(len(rows), np.bool_), np.full(len(rows), "", np.object_)
        self._choose_enrollments(rows["enrollment"].to_numpy(), kept)
        self._leave_out_birth_totals(rows, kept)
        at_start = rows.filter(kept.copy(), pl.col("t") == 0)
        self._leave_out_by_birth(kept, rows["birth"].to_numpy())
        needed = self._select(rows, kept)
        if not kept.any():
            raise self._nobody_left()
        distinct = self._each_person_once(self._with_further_keys(needed), kept)
        totals = set(needed["level"].unique()) - set(distinct["level"].unique())
        codes = set(rows["level"].unique()) - totals
        levels = sort_levels(self._labels.values[code] for code in codes)
        self._grid = self._birth_grid(spacing(self._births.values, self.settings))
        parts = distinct.partition_by("enrollment", as_dict=True)
        self._enrollment_count = len(parts)
        excluded = self._excluded_by_birth(at_start, needed, distinct)
        found = []
        for (week,) in sorted(parts):
            built = self._build(parts[week,], None if week == UNDATED else week, levels)
            accounts = {"deaths": self._account(rows, week)} if self.can_sum else {}
            built = replace(built, left_out=excluded.get(week, {}), accounts=accounts)
            found.append(self._with_cause_as_outcome(built.with_cut_deaths(self._cut_in_building)))
        self.outcome = self._cause or self.outcome
        return found

    def _leave_out(
        self, kept: Mask, rows: Mask, reason: str, weights: NDArray[np.integer] | None = None
    ) -> None:
        self._reasons[kept & rows] = _OF_DEATHS.get(reason, reason)
        super()._leave_out(kept, rows, reason, weights)

    def _account(self, rows: pl.DataFrame, week: int) -> Account:
        """What became of the deaths in all rows. A count that was not checked may be none."""
        dead = rows["dead"].to_numpy()
        dead = np.where(np.isfinite(dead) & (dead > 0), dead, 0)
        reasons = np.where(rows["enrollment"].to_numpy() == week, self._reasons, OTHER_ENROLLMENT)
        deaths = self._deaths_not_gathered.copy()
        for reason in sorted(set(reasons)):
            deaths[reason] += float(dead[reasons == reason].sum())
        return Account(deaths.pop(""), {reason: n for reason, n in deaths.items() if n})

    def _takes_cause(self, sheet: SourceTable) -> bool:
        """Whether --outcome is to be found among the causes of death, which `_cause` then holds."""
        asked = self.settings.outcome
        has_causes = self.settings.cause_groups or any(map(cause_of_column, sheet.header))
        is_usual = name_key(asked or ALL_CAUSE) == name_key(ALL_CAUSE) or (
            is_non_covid(asked) and "dead_covid" in self._at
        )
        self._cause = asked if has_causes and self.can_sum and not is_usual else None
        return self._cause is not None

    def _with_cause_as_outcome(self, enrollment: Enrollment) -> Enrollment:
        if not (self._cause and enrollment.counts):
            return enrollment
        try:
            counts = of_one_cause(enrollment.counts, self._cause)
        except ValueError as error:
            why = "".join(f" {note}" for note in set(self.notes) if "causes of death" in note)
            raise KcorError(f"{self.name} has no outcome '{self._cause}'.{why or error}") from None
        return replace(enrollment, counts=counts).with_cut_deaths(OTHER_OUTCOME)

    def _excluded_by_birth(
        self, at_start: pl.DataFrame, needed: pl.DataFrame, distinct: pl.DataFrame
    ) -> dict[int, LeftOut]:
        """Each enrollment's people who are left out for their birth year.

        `needed` and `distinct` are the other people's rows, with their totals and without.
        """
        bands = enumerate(self._births.values)
        reasons = {code: why_left_out(x, self.settings) for code, x in bands if x != TOTAL}
        rows = at_start.filter(pl.col("birth").is_in([code for code in reasons if reasons[code]]))
        if not self.can_sum or rows.is_empty():
            return {}
        for key in distinct.select("^(level|(by|key):.+)$").columns:
            name = key if key in rows.columns else key.replace("key:", "other:", 1)
            totals = needed.select(name).unique().join(distinct, name, how="anti")
            rows = rows.join(totals, name, how="anti")
        sums = self._of_outcome(rows).group_by("enrollment", "birth", "level")
        found: dict[int, dict[tuple[str, str | None], float]] = {}
        for week, birth, level, people in sorted(sums.agg(pl.sum("alive").alias("n")).rows()):
            # These counts were not checked. Where one is missing, the sum is NaN and is not given.
            if people > 0:
                own = found.setdefault(week, {})
                group = str(reasons[birth]), self._labels.values[level]
                own[group] = own.get(group, 0) + people
        return dict(found)

    def _of_outcome(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows of the outcome that is analysed."""
        return rows

    def _with_causes(
        self, counts: Counts, series: Series, others: Mapping[str, Floats] | None = None
    ) -> Counts:
        """With the causes in the table's columns, or else `others`, if all deaths are counted."""
        names = series.rows.select("^cause:.*$").columns
        causes = {name.removeprefix("cause:"): series.values(name) for name in names}
        # A sheet without a cause's column, or with an empty one, has none.
        causes = {cause: x for cause, x in (causes or others or {}).items() if (x > 0).any()}
        if self.outcome or (is_non_covid(self.settings.outcome) and not self._cause):
            return counts
        causes = in_groups(causes, counts, self.settings)
        if problem := why_unusable(counts, causes):
            self.notes.append(f"The causes of death are not used, as {problem}.")
            return counts
        return counts.with_causes(causes)

    def _unpad_doses(self, codes: list[int]) -> None:
        """If there is a level 00, read 01 as one dose. Otherwise 01 is a code, and stays."""
        labels = self._labels.values
        if any(re.fullmatch("00+", labels[code]) for code in codes):
            for code in codes:
                labels[code] = re.sub(r"^0+(?=\d+$)", "", labels[code])

    def _with_further_keys(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Add the `key:` columns that only the rows themselves can show."""
        return rows

    def _keys(self, rows: pl.DataFrame) -> dict[str, Key]:
        def birth(code: int) -> str:
            first, last = band = self._births.values[code]
            return self._birth_word if band == WORD else f"{first}-{last}"

        names = ["level", *rows.select("^(by|key):.+$").columns]
        keys = {name: Key(self._titles[name], self._labels.values.__getitem__) for name in names}
        if _REPEAT in rows.columns:
            keys[_REPEAT] = Key("repeat", lambda code: f"number {code + 1}")
        return {"birth": Key(self._titles["birth"], birth), **keys}

    def _leave_out_birth_totals(self, rows: pl.DataFrame, kept: Mask) -> None:
        """Leave out totals over birth years, before --birth-years removes their parts."""
        if not self.can_sum:
            found = rows
        else:
            coded = [code for code, band in enumerate(self._births.values) if band == TOTAL]
            found = rows.filter(kept & ~rows["birth"].is_in(coded).to_numpy(), pl.col("t") >= 0)
            has_bands = any(first < last for first, last in self._births.values)
            if found.height and (self._birth_word or has_bands):
                births = set(found["birth"].unique())
                found = self._without_totals(found, kept, ["birth"])[0]
                for code in births - set(found["birth"].unique()):
                    self._births.values[code] = TOTAL  # so that it shapes no band
        if self._birth_word:
            self._check(
                found,
                pl.col("birth") == self._births.code(WORD),
                lambda row: (
                    f", column '{self._titles['birth']}': '{self._birth_word}' is neither a birth "
                    "year nor the sum of the others. If it stands for an unknown birth, add "
                    f"{missing_flag(self._birth_word)}"
                ),
            )

    def _without_totals(
        self, rows: pl.DataFrame, kept: Mask, columns: Sequence[str]
    ) -> tuple[pl.DataFrame, Overlaps]:
        overlaps = Overlaps(rows, self._keys(rows), self.name)
        pairs = (
            *self.settings.pairs,
            *(x for _, each in self.settings.enrollment_pairs for x in each),
        )
        spared = {*"012345678", self.settings.reference or "", *(x for pair in pairs for x in pair)}
        is_total = np.zeros(len(rows), np.bool_)
        for total in overlaps.totals(columns, spared):
            is_total |= total.rows
            found = f"The rows where {total.name} are left out, as"
            if total.is_exact:
                self.notes.append(f"{found} the sum of the others.")
            else:
                self.warnings.append(
                    f"{found} totals, though the others do not quite add up to them."
                )
        among_all = np.zeros(len(kept), np.bool_)
        among_all[rows["index"].to_numpy()[is_total]] = True
        self._leave_out(kept, among_all, TOTAL_ROW)
        return rows.filter(~is_total), overlaps

    def _each_person_once(self, rows: pl.DataFrame, kept: Mask) -> pl.DataFrame:
        """Leave out totals, refuse replicates, and add up repeated rows if that is asked for."""
        if not self.can_sum:
            return rows
        self._refuse_replicates(rows)
        cell = rows.select("^(enrollment|outcome|t|birth|group|level|key:.+)$").columns
        if self.settings.sum_repeats:
            rank = pl.col("alive").rank("ordinal", descending=True).over(cell)
            rows = rows.with_columns((rank.cast(pl.Int64) - 1).alias(_REPEAT))
        keys = list(self._keys(rows))
        rows, overlaps = self._without_totals(rows, kept, keys)
        named = {"key:sex", "key:dcci", *(f"by:{name_key(name)}" for name in self.settings.by)}
        for name in keys:
            if ":" in name and name not in named:
                overlaps.check_for_replicates(
                    name,
                    is_stratum=name.startswith("by:"),
                    may_refuse=not self.settings.sum_repeats,
                )
        self.warnings += overlaps.warnings
        if not self.settings.sum_repeats:
            return rows
        counts = (*COUNTS, *rows.select("^cause:.*$").columns)
        summed = (
            rows.drop(_REPEAT)
            .group_by(cell, maintain_order=True)
            .agg(pl.col(counts).sum(), pl.exclude(counts).first())
        )
        self.notes.append(f"Repeated rows that are added to another: {len(rows) - len(summed):,}.")
        return summed

    def _refuse_replicates(self, rows: pl.DataFrame) -> None:
        for name in rows.select("^(by|key|other):.+$").columns:
            title = self._titles[name]
            if not is_replicate(title) or rows[name].n_unique() < 2:
                continue
            found = f"{self.name}: column '{title}' numbers replicates of the same people"
            if name_key(title) not in map(name_key, self.settings.by):
                raise KcorError(
                    f"{found}, which must not be summed. Give one replicate, or add --by {title} "
                    "to see each. If the column means something else, rename it."
                )
            self.warnings.append(f"{found}, so the strata all and pooled count them several times.")

    def _with_recorded_intervals(self, counts: Counts, series: Series) -> Counts:
        """The counts with the interval lengths that an earlier `kcor aggregate` recorded."""
        if counts.spread is not None or (series.rows["spread"] == 1).all():
            return counts
        return counts.with_intervals(series.values("spread", 1.0)[:, : counts.deaths.shape[1]])

    def _choose_enrollments(self, weeks: Codes, kept: Mask) -> None:
        present = pl.Series(weeks).unique().sort().to_list()
        if UNDATED in present and len(present) > 1:
            raise KcorError(f"{self.name}: only some tables name their enrollment. Name it in all.")
        if enrolls_at_entry(self.settings) and present != [UNDATED]:
            raise KcorError(
                f"{self.name} holds counts of cohorts that were enrolled in calendar weeks. "
                "--enroll entry needs a row for each person. Leave it out."
            )
        asked = calendar_enrollments(self.settings) or present
        usable = [
            week
            for week in asked
            if week in present and (self._last_t(None if week == UNDATED else week) or 0) >= 0
        ]
        if absent := [week for week in asked if week not in usable]:
            cause = f"the input has {', '.join(map(format_week, present))}"
            if set(absent) & set(present):
                cause += f", and --end is {self.settings.end}"
            self._report_absent(absent, bool(usable), cause)
        self._leave_out(kept, ~np.isin(weeks, usable), "other enrollment")

    def _leave_out_after_end(self, rows: pl.DataFrame, kept: Mask) -> None:
        if self.settings.end:
            weeks = rows["enrollment"].unique()
            ends = [self._last_t(None if week == UNDATED else week) for week in weeks]
            after = rows["t"] * self._days_a_step // 7 > rows["enrollment"].replace_strict(
                weeks, ends
            )
            self._leave_out(kept, after.to_numpy(), "after the end")

    def _series_numbers(self, rows: pl.DataFrame) -> tuple[Codes, Codes]:
        keys = rows.select("birth", "group", "level", pl.col("^key:.*$").fill_null(-1) + 1)
        return combinations([column.to_numpy() for column in keys])

    def _series(self, rows: pl.DataFrame, week: int | None, weeks: int) -> Series:
        numbers, examples = self._series_numbers(rows)
        self._check_size(len(examples), int(weeks * self._days_a_step // 7), slack=5)
        position = np.full((len(examples), weeks), -1, np.intp)
        order, t = np.arange(len(rows)), rows["t"].to_numpy()
        position[numbers, t] = order
        if (repeats := np.flatnonzero(position[numbers, t] != order)).size:
            first, again = sorted((repeats[0], position[numbers[repeats[0]], t[repeats[0]]]))
            raise KcorError(
                f"{self._name_row(rows, again)} repeats the cohort and week of "
                f"{self._name_row(rows, first)}. "
                + (
                    "If they are different people, add --set sum_repeats=true; "
                    "if the same, export the table again with each row once."
                    if self.can_sum
                    else "Hazards cannot be summed: name the column that tells them apart in --by."
                )
            )
        return Series(week, rows, position, examples)

    def _missing_row(self, series: Series, missing: Mask, remedy: str) -> KcorError:
        number, t = np.argwhere(missing)[0]
        when = (
            f"t = {t}" if series.week is None else f"week {format_week(series.week + t)} (t = {t})"
        )
        neighbour = series.position[number, t - 1] if t else series.examples[number]
        # An empty or mistyped cell can have moved the row out of its cohort.
        suspects = [
            f"{reason} ({count:,})"
            for reason in ("unknown birth year", "other outcome")
            if (count := self.left_out.get(reason))
        ]
        hint = f" It may be among the rows left out as {' or '.join(suspects)}." if suspects else ""
        return KcorError(
            f"{self._name_row(series.rows, neighbour)}: this cohort has no row for {when}.{hint} "
            f"{remedy}."
        )

    def _cohorts(
        self,
        series: Series,
        levels: tuple[str, ...],
        band_of: Callable[[BirthGrid, BirthYears], BirthYears | None] = BirthGrid.fine,
    ) -> tuple[tuple[Stratum, ...], Callable[[Floats], Floats]]:
        """The strata, and a function that sums [series, t] to [stratum, level, t]."""
        keys = series.rows.select("birth", "group", "level")[series.examples].rows()
        strata, targets = sort_strata(
            [
                self._stratum(band_of(self._grid, self._births.values[b]), self._groups.values[g])
                for b, g, _ in keys
            ]
        )
        position = {level: index for index, level in enumerate(levels)}
        level = np.array([position[self._labels.values[key[2]]] for key in keys], np.intp)
        targets = targets * len(levels) + level
        cohorts = len(strata) * len(levels)
        self._check_size(self._enrollment_count * cohorts, series.position.shape[1])
        return strata, lambda x: sum_rows(x, targets, cohorts).reshape(len(strata), len(levels), -1)
