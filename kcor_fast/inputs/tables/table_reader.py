"""What the readers of all count tables share: from cells to rows, and from rows to cohorts."""

import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...cohorts.table import (
    AFTER_END,
    OTHER_ENROLLMENT,
    OTHER_OUTCOME,
    TOTAL_ROW,
    UNCHOSEN,
    Account,
    Counts,
    Enrollment,
    Floats,
    LeftOut,
    Stratum,
    sort_levels,
)
from ...core import limits
from ...core.errors import KcorError
from ...core.weeks import format_week, parse_week
from ...runtime.progress import Advance
from ...settings import Settings
from ...settings.model import calendar_enrollments, enrolls_at_entry, is_non_covid
from ..causes import cause_columns, cause_of_column, in_groups, of_one_cause, why_unusable
from ..cells.births import TOTAL, WORD, BirthColumn, BirthGrid, BirthYears, spacing, why_left_out
from ..cells.columns import Codes, combinations, level_label
from ..cells.dates import ORIGIN, DateColumn
from ..cells.numbers import SUPPRESSED_REMEDY, read_numbers, sum_of_counts
from ..cells.spellings import missing_flag
from ..checks.dates import refuse_month_starts
from ..files.source_table import Request, RowBlock, SourceTable, name_key
from ..format_reader import FormatReader, Mask, sort_strata, sum_rows
from ..formats import ALL_CAUSE, END_OF_DATA, Format, count_columns, count_roles
from .totals import Key, Overlaps, is_replicate, notes_at_end, sums_over_weeks

# The column in which `kcor aggregate` keeps the length of the interval that a week was spread from.
SPREAD_WEEKS = "SpreadWeeks"
UNDATED = -1
COUNTS = ("alive", "dead", "censored")  # in the order of `Counts`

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


class TableReader(FormatReader):
    """Gathers a frame of rows for each sheet, leaves some out, and lays the rest out as arrays.

    A frame has codes for `birth`, `group` and `level`, `enrollment` and `t`, the `sheet` and `row`
    that each came from, and the values of the roles `alive`, `dead`, `censored` and so on. Codes
    named `by:COLUMN` are the parts of `group`, and those named `key:COLUMN` tell apart the rows
    that are summed. Values named `cause:LABEL` are the deaths of one cause.
    """

    _at: dict[str, int]  # the position of each role in the sheet that is being read
    can_sum: ClassVar[bool] = True
    _days_a_step = 7.0
    _grid: BirthGrid
    _enrollment_count: int
    _kept: Mask
    _reasons: NDArray[np.object_]  # why each row is left out, or ""
    _cut_in_building = AFTER_END  # the reason for those deaths of its rows that `_build` drops
    _cause: str | None = None  # the cause of death, or the group of them, that --outcome names

    def __init__(self, settings: Settings, name: str) -> None:
        super().__init__(settings, name)
        self._sheets: list[SourceTable] = []
        self._frames: list[pl.DataFrame] = []
        self._titles = {"birth": "YearOfBirth"}  # the input's names of the frames' columns
        self._birth_word = ""
        self._deaths_not_gathered: dict[str, float] = defaultdict(float)

    @abstractmethod
    def _gather(self, sheet: SourceTable, layout: Format, advance: Advance) -> None: ...

    @abstractmethod
    def _build(self, rows: pl.DataFrame, week: int | None, levels: tuple[str, ...]) -> Enrollment:
        """The enrollment that these rows make."""

    @abstractmethod
    def _select(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Leave out rows for the format's own reasons, and give those that `_build` needs."""

    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        self._at = count_columns(sheet, layout, self.settings)
        if self.settings.columns and not count_roles(sheet, self.settings):
            self.warnings.append("--column names columns of records, so it has no effect here.")
        self._titles |= {role: sheet.header[at] for role, at in self._at.items()}
        self._titles["level"] = self._titles["group"]
        self._gather(sheet, layout, advance)

    def _read_all_rows(
        self, sheet: SourceTable, labelled: Sequence[int | None], advance: Advance
    ) -> RowBlock:
        """All rows at once, since the decimal mark is judged from all of them."""
        row_filter = self._where.filter(sheet)
        further = [sheet.find(SPREAD_WEEKS), sheet.find(END_OF_DATA), *row_filter.columns.values()]
        further += [at for at, name in enumerate(sheet.header) if cause_of_column(name) is not None]
        request = Request.of([0, *self._at.values(), *labelled, *further], labelled=labelled)
        blocks = []
        for block in sheet.blocks(request, advance):
            blocks.append(block)
            self.rows_read += len(block)
            if self.rows_read > (most := limits.MAX_COHORT_WEEKS):
                raise KcorError(f"{self.name} has over {most:,} rows. Give fewer cohorts.")
        if not blocks:
            cells = pl.DataFrame(schema=dict.fromkeys(map(str, request.columns), pl.String))
            return RowBlock(sheet, cells, np.zeros(0, np.int64))
        cells = pl.concat([block.cells for block in blocks], how="vertical_relaxed")
        block = RowBlock(sheet, cells, np.concatenate([block.rows for block in blocks]))
        notes = np.arange(len(block) - notes_at_end(block), len(block))
        block = self._without_rows(block, notes, "note", "a note")
        sums = sums_over_weeks(block, self._at["t" if "t" in self._at else "week"])
        block = self._without_rows(block, sums, TOTAL_ROW, "a sum over all weeks")
        return self._without_rows(block, np.flatnonzero(~row_filter.passes(block)), UNCHOSEN)

    def _without_rows(
        self, block: RowBlock, places: Codes, reason: str, looks_like: str = ""
    ) -> RowBlock:
        if not len(places):
            return block
        self.left_out[reason] += len(places)
        if "dead" in self._at:
            deaths = block[self._at["dead"]].gather(places)
            self._deaths_not_gathered[reason] += sum_of_counts(deaths, self.settings.decimal)
        if looks_like:
            first = block.sheet.name_cell(int(block.rows[places[0]]))
            more = f" {len(places) - 1:,} more rows of that kind are left out too."
            self.warnings.append(
                f"{first} looks like {looks_like}, and is left out.{more * (len(places) > 1)}"
            )
        return block.take(np.delete(np.arange(len(block)), places))

    def _other_columns(self, sheet: SourceTable, layout: Format, *taken: int) -> list[int]:
        """The named columns that neither the format nor `taken` accounts for."""
        ignored = {"", "index", SPREAD_WEEKS, *layout.optional} - {*layout.roles.values()}
        return [
            at
            for at, name in enumerate(sheet.header)
            if name_key(name) not in map(name_key, ignored)
            and at not in (*self._at.values(), *taken)
            if not name.startswith("Unnamed: ") and cause_of_column(name) is None
        ]

    def _numbers(self, block: RowBlock, columns: Mapping[str, int | None]) -> dict[str, Floats]:
        """The columns that are there, which share one decimal mark."""
        found = {name: at for name, at in columns.items() if at is not None}
        is_counts = "hazard" not in found
        numbers = read_numbers(block, [*found.values()], self.settings.decimal, counts=is_counts)
        return dict(zip(found, numbers, strict=True))

    def _enrollment_weeks(self, block: RowBlock) -> Codes:
        sheet = block.sheet
        if (position := self._at.get("enrollment")) is not None:
            column = DateColumn(position, self.settings, required=True)
            enrolled = column.read(block)
            refuse_month_starts([column])
            return enrolled.astype(np.intp) + ORIGIN
        try:
            return np.full(len(block), parse_week(sheet.title))
        except ValueError:
            weeks = calendar_enrollments(self.settings) or [UNDATED]
        if len(weeks) > 1:
            raise self._no_enrollment(sheet)
        return np.full(len(block), weeks[0])

    def _no_enrollment(self, sheet: SourceTable) -> KcorError:
        return KcorError(
            f"{sheet.name} does not say in which week its cohorts were enrolled. "
            "Give one --enroll, like --enroll 2021-24, or add a column EnrollmentDate."
        )

    def _store(
        self,
        block: RowBlock,
        groups: Sequence[int],
        keys: Sequence[int],
        values: Mapping[str, Any],
    ) -> None:
        sheet = block.sheet
        labels = [self._label_column(column).read(block) for column in groups]
        births = BirthColumn(self._at.get("birth"), self.settings, self._births, words=True)
        columns = {
            "sheet": np.full(len(block), len(self._sheets)),
            "row": block.rows,
            "birth": births.read(block),
            "group": self._group_codes(labels, len(block)),
            "level": self._label_column(self._at["group"], level_label).read(block),
            "spread": self._spread_weeks(block),
            **self._cause_counts(block),
            "censored": np.zeros(len(block)),
            **{self._key_name("by", sheet, i): x for i, x in zip(groups, labels, strict=True)},
            **{self._key_name("key", sheet, i): self._label_column(i).read(block) for i in keys},
        }
        self._birth_word = births.word or self._birth_word
        self._sheets.append(sheet)
        self._frames.append(pl.DataFrame({**columns, **values}))

    def _key_name(self, kind: str, sheet: SourceTable, column: int) -> str:
        name = f"{kind}:{name_key(sheet.header[column])}"
        self._titles[name] = sheet.header[column]
        return name

    def _spread_weeks(self, block: RowBlock) -> Floats:
        if (column := block.sheet.find(SPREAD_WEEKS)) is None:
            return np.ones(len(block))
        (weeks,) = read_numbers(block, [column], self.settings.decimal, counts=False)
        if (wrong := ~((weeks >= 1) & (weeks <= limits.MAX_WEEKS))).any():
            raise block.error(wrong.argmax(), column, "is not a number of weeks. Give 1 or more")
        return weeks

    def _cause_counts(self, block: RowBlock) -> dict[str, Floats]:
        """Deaths by cause. Most analyses need none, so an unreadable column is no error."""
        try:
            counts = self._numbers(block, cause_columns(block.sheet, self._at.get("dead_covid")))
        except KcorError as error:
            self.notes.append(f"The causes of death are not used. {error}")
            return {}
        return {f"cause:{cause}": deaths for cause, deaths in counts.items()}

    def _name_row(self, rows: pl.DataFrame, index: int | np.integer) -> str:
        return self._sheets[rows["sheet"][int(index)]].name_cell(rows["row"][int(index)])

    def _check(self, rows: pl.DataFrame, wrong: pl.Expr, problem: Callable[..., str]) -> None:
        """Refuse the first row that is `wrong`. `problem` words the error, given the row."""
        found = rows.filter(wrong).head(1)
        if found.height:
            raise KcorError(f"{self._name_row(found, 0)}{problem(found.row(0, named=True))}.")

    def _checked_counts(self, rows: pl.DataFrame, *further: str) -> pl.DataFrame:
        rows = rows.with_columns(pl.col("censored").fill_nan(0))
        for role in (*COUNTS, *further):
            self._check(
                rows,
                ~pl.col(role).is_between(0, 1e15),
                lambda row, role=role: (
                    f", column '{self._titles[role]}': the count is "
                    f"{'missing' if np.isnan(row[role]) else format(row[role], 'g')}. "
                    f"Give a number of people, 0 or more. If it is suppressed: {SUPPRESSED_REMEDY}"
                ),
            )
        self._check(
            rows,
            pl.col("dead") + pl.col("censored") > pl.col("alive") * (1 + 1e-9),
            lambda row: (
                f": more deaths{' and exits' if row['censored'] else ''} "
                f"({row['dead'] + row['censored']:.15g}) than people ({row['alive']:.15g}). The "
                f"likely causes are running totals (cumulative deaths) in '{self._titles['dead']}'"
                f", or person-years in '{self._titles['alive']}'. Give each row's own deaths, and "
                "the people who are alive at its start"
            ),
        )
        return rows

    def enrollments(self) -> list[Enrollment]:
        self._where.refuse_unseen_values()
        rows = pl.concat(self._frames, how="diagonal").with_row_index("index")
        if rows.is_empty():
            raise self._nobody_left()
        self._unpad_doses(rows["level"].unique().to_list())
        self._kept = np.ones(len(rows), np.bool_)
        self._reasons = np.full(len(rows), "", np.object_)
        self._choose_enrollments(rows["enrollment"].to_numpy())
        self._leave_out_birth_totals(rows)
        at_start = rows.filter(self._kept, pl.col("t") == 0)
        by_birth = np.array([why_left_out(x, self.settings) or "" for x in self._births.values])
        for reason in sorted(set(by_birth.tolist()) - {""}, reverse=True):
            self._leave_out((by_birth == reason)[rows["birth"].to_numpy()], reason)
        needed = self._select(rows)
        if not self._kept.any():
            raise self._nobody_left()
        distinct = self._each_person_once(self._with_further_keys(needed))
        totals = set(needed["level"].unique()) - set(distinct["level"].unique())
        codes = set(rows["level"].unique()) - totals
        levels = sort_levels(self._labels.values[code] for code in codes)
        self._grid = self._birth_grid(spacing(self._births.values, self.settings))
        parts = distinct.partition_by("enrollment", as_dict=True)
        self._enrollment_count = len(parts)
        excluded = self._excluded_by_birth(at_start, needed, distinct)
        found = []
        for (week,) in sorted(parts):
            built = self._build(parts[week,], _dated(week), levels)
            accounts = {"deaths": self._account(rows, week)} if self.can_sum else {}
            built = replace(built, left_out=excluded.get(week, {}), accounts=accounts)
            found.append(self._with_cause_as_outcome(built.with_cut_deaths(self._cut_in_building)))
        self.outcome = self._cause or self.outcome
        return found

    def _leave_out(self, rows: Mask, reason: str) -> None:
        """A row counts for the first reason that applies."""
        if count := int(np.count_nonzero(gone := self._kept & rows)):
            self.left_out[reason] += count
            self._reasons[gone] = _OF_DEATHS.get(reason, reason)
            self._kept = self._kept & ~gone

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
    ) -> Mapping[int, LeftOut]:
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
        return found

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

    def _leave_out_birth_totals(self, rows: pl.DataFrame) -> None:
        """Leave out totals over birth years, before --birth-years removes their parts."""
        found = rows
        if self.can_sum:
            coded = [code for code, band in enumerate(self._births.values) if band == TOTAL]
            found = rows.filter(
                self._kept & ~rows["birth"].is_in(coded).to_numpy(), pl.col("t") >= 0
            )
            has_bands = any(first < last for first, last in self._births.values)
            if found.height and (self._birth_word or has_bands):
                births = set(found["birth"].unique())
                found = self._without_totals(found, ["birth"])[0]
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
        self, rows: pl.DataFrame, columns: Sequence[str]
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
        among_all = np.zeros_like(self._kept)
        among_all[rows["index"].to_numpy()[is_total]] = True
        self._leave_out(among_all, TOTAL_ROW)
        return rows.filter(~is_total), overlaps

    def _each_person_once(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Leave out totals, refuse replicates, and add up repeated rows if that is asked for."""
        if not self.can_sum:
            return rows
        self._refuse_replicates(rows)
        cell = rows.select("^(enrollment|outcome|t|birth|group|level|key:.+)$").columns
        if self.settings.sum_repeats:
            rank = pl.col("alive").rank("ordinal", descending=True).over(cell)
            rows = rows.with_columns((rank.cast(pl.Int64) - 1).alias(_REPEAT))
        keys = list(self._keys(rows))
        rows, overlaps = self._without_totals(rows, keys)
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

    def _choose_enrollments(self, weeks: Codes) -> None:
        present = pl.Series(weeks).unique().sort().to_list()
        if UNDATED in present and len(present) > 1:
            raise KcorError(f"{self.name}: only some tables name their enrollment. Name it in all.")
        if enrolls_at_entry(self.settings) and present != [UNDATED]:
            raise KcorError(
                f"{self.name} holds counts of cohorts that were enrolled in calendar weeks. "
                "--enroll entry needs a row for each person. Leave it out."
            )
        asked = calendar_enrollments(self.settings) or present
        usable = [x for x in asked if x in present and (self._last_t(_dated(x)) or 0) >= 0]
        if absent := [week for week in asked if week not in usable]:
            cause = f"the input has {', '.join(map(format_week, present))}"
            if set(absent) & set(present):
                cause += f", and --end is {self.settings.end}"
            self._report_absent(absent, bool(usable), cause)
        self._leave_out(~np.isin(weeks, usable), "other enrollment")

    def _leave_out_after_end(self, rows: pl.DataFrame) -> None:
        if self.settings.end:
            weeks = rows["enrollment"]
            ends = weeks.replace_strict({x: self._last_t(_dated(x)) for x in weeks.unique()})
            after = rows["t"] * self._days_a_step // 7 > ends
            self._leave_out(after.to_numpy(), "after the end")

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
        when = f"t = {t}"
        when = when if series.week is None else f"week {format_week(series.week + t)} ({when})"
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


def _dated(week: int) -> int | None:
    return None if week == UNDATED else week
