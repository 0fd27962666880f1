"""From a row for each person to weekly counts, for all enrollments in one pass."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from math import gcd

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER, NEVER_DAY, merge_doses

from ...cohorts.bands import AGE_AT_ENTRY, age_stratum
from ...cohorts.table import REPEATED, Enrollment, Stratum
from ...core.errors import KcorError
from ...core.weeks import Moment, format_week
from ...runtime.progress import Advance
from ...settings import Settings
from ...settings.model import calendar_enrollments, is_non_covid
from ..causes import causes_of_outcome, doubts, grouped
from ..cells.births import NO_BIRTH, BirthGrid, close_open_bands
from ..cells.dates import ORIGIN
from ..checks.records import CHECKS, ReadTable, Records
from ..files.source_table import RowBlock, SourceTable, name_key
from ..format_reader import FormatReader
from ..formats import (
    ALL_CAUSE,
    Format,
    RecordFormat,
    find_roles,
    named_columns,
    numbered,
    require_roles,
)
from .counting import Counting, FollowUp, of_kind, rows_left_out
from .facts import FactReader, Facts, Tally, read_tables, year_of_ages
from .file_ends import FileEnd
from .grouping import DosePeriods, Groups, completed
from .ids import RepeatedIds, id_columns
from .membership import (
    START,
    since_entry,
    unlike_entries,
    with_ages_at_entry,
    with_births_from_ages,
    with_entry_years,
    with_follow_up,
)


class RecordReader(FormatReader):
    """With `censor`, the weeks of the doses are kept, and give the counts until the next dose.

    There are no `_weeks` of enrollment where each person is enrolled at their own entry.
    """

    def __init__(self, settings: Settings, name: str, censor: bool) -> None:
        super().__init__(settings, name)
        if not settings.enroll:
            raise KcorError(
                f"{name} has a row for each person, so the cohorts need an enrollment week. "
                "Add --enroll, like --enroll 2021-24, or --enroll entry for own index dates."
            )
        self._weeks = [week - ORIGIN for week in calendar_enrollments(settings)]
        if outside := [week for week in self._weeks if not 0 <= week < NEVER]:
            week = format_week(outside[0] + ORIGIN)
            raise KcorError(f"Enrollment {week} is not in a registry's years. Correct --enroll.")
        self._censor = censor
        self._has_doses = "group" not in named_columns(settings)
        ends = [self._last_week(week) + 1 for week in self._weeks]
        keeps_weeks = censor or not self._weeks
        self._periods = DosePeriods(range(NEVER) if keeps_weeks else [*self._weeks, *ends])
        self._tables: list[ReadTable] = []
        self._unread: list[tuple[FactReader, Callable[[RowBlock, Facts], None], Advance]] = []
        self._files: dict[FactReader, tuple[FileEnd, Groups, int]] = {}
        self._by_end: defaultdict[int, Groups] = defaultdict(Groups)
        self._people: list[pl.DataFrame] = []
        self.follow_up: FollowUp | None = None  # set by `enrollments`
        self._tally: Tally = Counter()
        self._tallying = threading.Lock()
        self._repeats: dict[str, RepeatedIds] = {}

    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        assert isinstance(layout, RecordFormat)
        roles = find_roles(sheet, layout, self.settings)
        require_roles(sheet, roles, layout, self.settings)
        self._describe_columns(sheet.name, layout, roles)
        file = FileEnd.of(sheet)
        end = NEVER if file.stated is None else file.stated
        groups = Groups(like=self._by_end[end])
        id_checks = {at: self._repeats_in(sheet, at) for at in id_columns(sheet)}
        row_filter = self._where.filter(sheet)
        reader = FactReader(
            sheet, roles, list(id_checks), self.settings, self._births, self._labels, row_filter
        )

        def count(block: RowBlock, facts: Facts) -> None:
            groups.add(self._periods.fields(self._completed(facts, len(block)), end))
            for position, repeats in id_checks.items():
                repeats.add(block, position, facts["birth"], facts.get("infection"))

        self._unread.append((reader, count, advance))
        self._files[reader] = file, groups, end

    def finish(self) -> None:
        with closing(read_tables(self._unread, self.settings.jobs)) as readers:
            for reader in readers:
                file, groups, end = self._files.pop(reader)
                outcomes = completed([groups.frame()]).group_by("death", "exit", "event")
                self._close(ReadTable(reader, file, outcomes.agg(pl.sum("people"))))
                self._by_end[end].take_over(groups)
        while self._by_end:
            end, groups = self._by_end.popitem()
            if not (people := groups.frame()).is_empty():
                self._people.append(people.with_columns(end=pl.lit(end, pl.Int32)))

    def _repeats_in(self, sheet: SourceTable, position: int) -> RepeatedIds:
        name = sheet.header[position]
        repeats = self._repeats.setdefault(name_key(name), RepeatedIds(name))
        repeats.start(sheet)
        return repeats

    def _completed(self, facts: Facts, people: int) -> Facts:
        if "birth" not in facts:
            facts["birth"] = np.full(people, self._births.code(NO_BIRTH), np.int32)
        if "death" not in facts:
            facts["death"] = np.full(people, NEVER, np.int32)
        if self.settings.dose_gap is not None and "dose2" in facts:
            doses = np.stack(numbered(facts, "dose"))
            recorded = np.sum(doses < NEVER_DAY, axis=0)
            merge_doses(doses, self.settings.dose_gap)
            repeats = recorded - np.sum(doses < NEVER_DAY, axis=0)
            # A person's further spells have no rows of their own.
            with self._tallying:
                self._tally["doses", REPEATED] += int(repeats.sum(where=facts.get("rows", 1) > 0))
            facts |= {f"dose{k}": days for k, days in enumerate(doses, 1)}
        return facts

    def _close(self, table: ReadTable) -> None:
        """Collect the warnings, notes and skipped rows of a table that has been read."""
        columns, file, notes = table.columns, table.end, table.columns.note_rows.rows
        self.rows_read += columns.rows_read
        self.warnings += [*columns.note_rows.warnings, *columns.sheet.row_warnings(notes)]
        self.skip(len(notes), "note, not a person")
        for reason, rows in of_kind(columns.tally, "rows").items():
            self.skip(rows, reason)
        self._tally += columns.tally
        file.summarize(table.rows, columns.roles)
        file.latest = columns.latest
        self.notes += file.notes()
        if (event := columns.event_column) and event.numbers_causes and "2" in event.seen:
            self.notes.append(f"{event.name}: 0 censors, and each other code is a cause of death.")
        self._tables.append(table)

    def _describe_columns(self, name: str, layout: RecordFormat, roles: Collection[str]) -> None:
        self._has_doses |= "dose" in roles or "dose1" in roles
        if layout.infection and "infection" not in roles and "id" not in roles:
            self.warnings.append(
                f"{name} has no column '{layout.infection}', so each row counts as a person. "
                "The Czech file repeats a person at each reinfection."
            )
        if layout.infection and "dcci" in map(name_key, self.settings.by):
            self.warnings.append(
                "DCCI is recorded at infection, so its strata depend on events after enrollment."
            )
        if self.settings.brands and "brand1" not in roles:
            self.warnings.append(f"{name} has no brand columns, so no brand is left out.")
        if not self._weeks and "birth" in roles and "time" not in roles:
            self.notes.append("Age at entry is taken as the year of entry less the birth year.")
        if "age" in roles and self._weeks:
            self.notes.append(
                f"A birth year is taken as {year_of_ages(self.settings)} less the age."
            )
        elif "birth" not in roles and "age" not in roles and not self.settings.by:
            self.notes.append("No column has the role birth or age, so all ages form one stratum.")

    def _last_week(self, enrollment: int) -> int:
        last_t = self._last_t(enrollment + ORIGIN)
        return NEVER if last_t is None else max(enrollment + last_t, -1)

    def enrollments(self) -> list[Enrollment]:
        people = self._followed_people()
        return self._in_calendar_weeks(people) if self._weeks else [self._at_own_entry(people)]

    def _followed_people(self) -> pl.DataFrame:
        self._where.refuse_unseen_values()
        self.notes += close_open_bands(self._births, year_of_ages(self.settings))
        if not self._people:
            raise self._nobody_left()
        if repeats := self._tally["doses", REPEATED]:
            self.notes.append(f"{repeats:,} records repeat a dose's date, and add no dose.")
        people = completed(self._people, self._periods)
        if len(self._people) > 1:  # the parts share most of their groups
            people = people.lazy().group_by(pl.exclude("people")).sum().collect(engine="streaming")
        if not self._weeks:
            entries = [x.columns.dates["entry"] for x in self._tables if "entry" in x.columns.dates]
            people = with_entry_years(people, any(column.has_days for column in entries))
        if not self._weeks and "age" in named_columns(self.settings):
            people = with_births_from_ages(people, self._births)
        return with_follow_up(self._with_outcome(people), self._births.values, self.settings)

    def _with_outcome(self, people: pl.DataFrame) -> pl.DataFrame:
        """Puts each cause into its group, and adds whether a death `is_outcome`."""
        asked, labels = self.settings.outcome or ALL_CAUSE, self._labels
        is_marked = is_non_covid(asked) and any(
            "covid_death" in x.columns.roles for x in self._tables
        )
        people = people.with_columns(is_outcome=pl.col("of_covid") == 0 if is_marked else True)
        if "cause" not in people.columns:
            return people
        codes = people.filter(pl.col("death") < NEVER)["cause"].unique()
        groups = grouped((labels.values[code] for code in codes), self.settings.cause_groups)
        self.warnings += doubts(groups, self.settings)
        if not is_marked and name_key(asked) != name_key(ALL_CAUSE):
            causes, self.outcome = causes_of_outcome(asked, groups)
            people = people.with_columns(
                is_outcome=pl.col("cause").is_in([*map(labels.code, causes)])
            )
            self.notes.append(
                "--outcome ignores depletion by other causes; --causes allows for it."
            )
        merged = {labels.code(cause): labels.code(group) for cause, group in groups.items()}
        return people.with_columns(pl.col("cause").replace(merged))

    def _check(self, people: pl.DataFrame, first_enrollment: int, followed_until: int) -> None:
        records = Records(
            self.settings,
            self._tables,
            people,
            self._births.values,
            self._labels.values,
            self._repeats.values(),
            first_enrollment,
            self._latest(people),
            followed_until,
        )
        self.warnings += [warning for check in CHECKS for warning in check(records)]

    def _in_calendar_weeks(self, people: pl.DataFrame) -> list[Enrollment]:
        self.left_out.update(rows_left_out(people, self._weeks))
        latest = self._latest(people)
        last_weeks = {week: min(self._last_week(week), latest) for week in self._weeks}
        until = max((last for week, last in last_weeks.items() if last >= week), default=-1)
        self._check(people, self._weeks[0], until)
        if self.rows_read == self.left_out.total() and (people["end"] >= self._weeks[0]).all():
            raise self._nobody_left()
        counting = self._counting_by_birth()
        self.follow_up = FollowUp(people, counting, until, births=self._births.values)
        found = list(counting.enrollments(people, last_weeks))
        cause = f"the dates end in {format_week(latest + ORIGIN)}" if latest >= 0 else "no dates"
        if self.settings.end:
            cause += f", and --end is {self.settings.end}"
        absent = sorted({week + ORIGIN for week in self._weeks} - {each.week for each in found})
        self._report_absent(absent, bool(found), cause)
        return found

    def _at_own_entry(self, people: pl.DataFrame) -> Enrollment:
        last_week, last_t = self._latest(people), NEVER
        if self.settings.end and (end := Moment.parse(self.settings.end)).on_calendar:
            last_week = min(last_week, end.since(ORIGIN))
        elif self.settings.end:
            last_t = end.since(None)
        self._check(people, int(people["entry"].to_numpy().min()), last_week)
        if {"time", "birth"} <= named_columns(self.settings).keys():  # no age without a calendar
            people, counting = people.with_columns(is_unborn=False), self._counting_by_birth()
        else:
            people, counting = self._by_age_at_entry(people)
        on_calendar, people = people, since_entry(people, last_week)
        self.left_out.update(rows_left_out(people, [START]))
        if self.rows_read == self.left_out.total():
            raise self._nobody_left()
        on_calendar = on_calendar.with_columns(people["reason"])
        self.follow_up = FollowUp(on_calendar, counting, last_week, last_t)
        self.warnings += unlike_entries(counting.entries(people, START))
        last = people.filter(pl.col("reason").is_null())["leaves"].to_numpy().max()
        (enrollment,) = counting.enrollments(people, {START: min(int(last), START + last_t)})
        return enrollment

    def _counting_by_birth(self) -> Counting:
        grid = self._birth_grid(self._band_years())
        bands = [grid.fine(band) if band[0] > 0 else None for band in self._births.values]
        return self._counting(lambda birth, labels: self._stratum(bands[birth], labels))

    def _by_age_at_entry(self, people: pl.DataFrame) -> tuple[pl.DataFrame, Counting]:
        grid = BirthGrid(self._births.values, self._band_years(), self.settings)
        people, ages = with_ages_at_entry(people, [grid.own(x) or x for x in self._births.values])
        if any(ages):
            self.group_names = (AGE_AT_ENTRY, *self.group_names)
        return people, self._counting(lambda age, labels: self._age_stratum(ages[age], labels))

    def _age_stratum(self, ages: tuple[int, int] | None, labels: Sequence[int]) -> Stratum:
        if ages is None:
            return self._stratum(None, labels)
        step = gcd(self.settings.band, 5)
        first = ages[0] - ages[0] % step
        fine = (first, first + step - 1) if ages[1] < first + step else ages
        return age_stratum(fine, self._stratum(ages, labels).groups)

    def _counting(self, stratum: Callable[[int, Sequence[int]], Stratum]) -> Counting:
        return Counting(
            self.name,
            self._labels.values,
            stratum,
            self._check_size,
            has_doses=self._has_doses,
            has_causes=not (self.outcome or is_non_covid(self.settings.outcome)),
            until_next_dose=self._censor,
            at_own_entry=not self._weeks,
            tally=self._tally,
        )

    def _latest(self, people: pl.DataFrame) -> int:
        """The last week of the input."""
        ends = people["end"].unique().to_list()
        dated = [table.end.latest for table in self._tables if table.end.stated is None]
        return max([-1, *(end for end in ends if end < NEVER), *(dated if NEVER in ends else [])])

    def _band_years(self) -> int:
        files = [table.end for table in self._tables]
        widths = {file.band_years: file.name for file in files if file.has_births}
        if len(widths) > 1:
            raise KcorError(
                f"The sidecars of {' and '.join(widths.values())} differ in birthBandYears. "
                "Give each the same."
            )
        return next(iter(widths), 1)
