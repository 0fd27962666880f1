"""From the cells of a table of records to what they say about people, as arrays by role."""

import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from datetime import date
from functools import cache, partial
from itertools import chain

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER, NEVER_DAY

from ...cohorts.table import REPEATED, UNCHOSEN
from ...core.errors import KcorError
from ...core.weeks import monday_of, week_of
from ...runtime.progress import Advance
from ...runtime.threads import run_in_turns
from ...settings import Settings
from ...settings.model import calendar_enrollments, enrolls_at_entry
from ..cells.births import BirthColumn, BirthYears, age_column
from ..cells.columns import UNKNOWN, Codebook, Column, as_whole, group_label, is_missing
from ..cells.dates import FIRST_DAY, ORIGIN, DateColumn, DayColumn
from ..cells.flags import YES, DurationColumn, EventColumn, code_of
from ..cells.spellings import stands_for_none, without_times
from ..files.source_table import CellError, Piece, Request, RowBlock, SourceTable
from ..formats import Roles, fact_of, is_date, is_label
from ..where import RowFilter
from .hints import find_hints
from .note_rows import NoteRows, rows_to_compare

# Codes for birth, group, cause and by1...; weeks for death, entry, exit and covid_death; days for
# dose and dose1...; a flag for event; 1 or 0 for of_covid, and for infection and brand1..., where 1
# leaves the row out. `born` is the week of a birth after the first enrollment, and else 0.
# With own index dates, `entry_year` is the calendar year of the entry. Facts that start with `hint`
# are for the checks alone.
Facts = dict[str, Values]
# What is left out before people are grouped: `rows`, `people`, `deaths` and `doses`, by reason.
Tally = Counter[tuple[str, str]]
_Use = Callable[[RowBlock, Facts], None]
_Blocks = Iterator[tuple[RowBlock, bool]]

# With own index dates, an age is read as a birth before this year, until the entry is beside it.
YEAR_OF_AGES = 2000
# A follow-up that is given as a duration starts in this week.
_UNDATED_ENTRY = week_of(date(YEAR_OF_AGES, 7, 1)) - ORIGIN

_MANY_LABELS = 20_000


class FactReader:
    """Reads one table, whose blocks also hold the columns at `ids`. All tables share the codes.

    Unless the filter `chooses_rows`, all are kept, with its matches as the facts where1, where2...
    `on_unchosen` is given the other rows, and the deaths and doses in each.
    """

    def __init__(
        self,
        sheet: SourceTable,
        roles: Roles,
        ids: Sequence[int],
        settings: Settings,
        births: Codebook[BirthYears],
        labels: Codebook[str],
        row_filter: RowFilter,
        chooses_rows: bool = True,
    ) -> None:
        self.sheet = sheet
        self.tally: Tally = Counter()
        self.on_unchosen: Callable[[RowBlock, Values, Values], None] | None = None
        self.filter = row_filter
        self._chooses_rows = chooses_rows
        self.dates: dict[str, DateColumn] = {}
        self.note_rows = NoteRows(roles, ids)
        self._ids = ids
        self.roles = roles
        self._settings = settings
        self._births = births
        self._labels = labels
        self.birth_column: BirthColumn | None = None
        self.event_column: EventColumn | None = None
        self.time_column: DurationColumn | None = None
        self.hints = find_hints(sheet, roles, settings)
        self._born_weeks: DayColumn | None = None
        self._first_enrollment = min(
            map(monday_of, calendar_enrollments(settings)), default=date.max
        )
        self.rows_read = 0
        self._counting = threading.Lock()
        self._positions = {role: roles[role] for role in roles if role not in ("id", "coded_sex")}
        self._readers = {role: self._reader(role, at) for role, at in self._positions.items()}
        self._readers |= {hint.fact: hint.read for hint in self.hints}
        # These only count deaths and doses, in rows whose cells need not be readable.
        self._counters = {
            role: Column(at, self._is_dated, denoise=without_times)
            for role, at in roles.items()
            if role.startswith(("death", "dose"))
        }
        if "event" in roles:
            self._counters["event"] = Column(roles["event"], self._event_column().is_death)

    def _tasks(self, use: _Use, advance: Advance) -> Iterator[Callable[[], _Blocks | None]]:
        """One for each piece, and then one that marks the end of the table."""
        for piece in self.sheet.pieces(self._request(), advance):
            yield partial(self._read_piece, use, piece)
        yield lambda: None

    def _finish(self, use: _Use, outcomes: Iterable[_Blocks]) -> None:
        for block in self.note_rows.cut(chain.from_iterable(outcomes)):
            self._read_block(use, block)
        for column in self.dates.values():
            column.by_week.close()
        if self.birth_column:
            self.birth_column.frequencies.close()

    def _read_piece(self, use: _Use, piece: Piece) -> _Blocks:
        """Gives the blocks, and whether each must wait because it may hold notes."""
        blocks, fault = [], None
        try:
            for block in filter(len, piece):
                if not (waits := self.note_rows.may_be_in(block)):
                    self._read_block(use, block)
                if self.note_rows.can_be_in(block):
                    blocks.append((block if waits else rows_to_compare(block), waits))
        except KcorError as error:
            fault = error
        return _then_raising(blocks, fault)

    def _read_block(self, use: _Use, block: RowBlock) -> None:
        try:
            if self._chooses_rows:
                chosen, matches = self._chosen(block), {}
            else:
                chosen = block
                matches = {f"where{k}": x for k, x in self.filter.matches(block).items()}
            if len(chosen):
                use(chosen, self._facts(chosen) | matches)
        except CellError as error:
            # Another column may have a fault in an earlier row.
            if earlier := int(block.rows.searchsorted(error.row)):
                self._read_block(use, block.take(slice(earlier)))
            raise
        with self._counting:
            self.rows_read += len(chosen)

    def _count(self, kind: str, reason: str, number: int | np.integer) -> None:
        with self._counting:
            self.tally[kind, reason] += int(number)

    def _request(self) -> Request:
        dates = {at for role, at in self._positions.items() if is_date(role)}
        labels = [
            at
            for role, at in self._positions.items()
            if role.startswith("brand")
            or (is_label(role) and at not in (self.roles.get("coded_sex"), self.roles.get("event")))
        ]
        others = [*self.filter.columns.values(), *(hint.position for hint in self.hints)]
        return Request.of(
            [*self._positions.values(), *self._ids, *others, self.note_rows.column],
            # In a file of nothing but dates, an empty row is someone alive and without a dose.
            keep_empty_rows=len(dates) == sum(map(bool, self.sheet.header)),
            labelled=labels,
            timed={*dates, self.roles.get("birth")} - {*labels, *others},
        )

    @property
    def latest(self) -> int:
        """The week of the last date."""
        if self.time_column:
            return _UNDATED_ENTRY + self.time_column.longest
        return max((column.latest for column in self.dates.values()), default=-1)

    def _chosen(self, block: RowBlock) -> RowBlock:
        if not self.filter.columns or (passes := self.filter.passes(block)).all():
            return block
        others = block.take(np.flatnonzero(~passes))
        repeats = self._readers["infection"](others) if "infection" in self.roles else 0
        deaths, doses = np.zeros((2, len(others)), np.int32)
        for role, column in self._counters.items():
            events = doses if role.startswith("dose") else deaths
            events += column.read(others)
        counts = {"rows": len(others), "deaths": deaths.sum(), "doses": doses.sum()}
        if self.on_unchosen:
            self.on_unchosen(others, deaths, doses)
        else:
            counts["people"] = len(others) - np.sum(repeats)
        for kind, count in counts.items():
            self._count(kind, UNCHOSEN, count)
        return block.take(np.flatnonzero(passes))

    def _facts(self, block: RowBlock) -> Facts:
        if block.rows[0] < 25 * _MANY_LABELS:
            self._refuse_labels_of_single_people(block)
        facts = {role: read(block) for role, read in self._readers.items()}
        if "birth" in facts and self._has_late_births():
            facts["born"] = self._weeks_of_birth(block)
        if "age" in facts:
            facts["birth"] = facts.pop("age")
        for role in (role for role in self.roles if role != fact_of(role)):
            first, further = facts[fact_of(role)], facts.pop(role)
            facts[fact_of(role)] = np.minimum(first, further)
            if fact_of(role) == "death":
                self._count(
                    "deaths", REPEATED, np.count_nonzero(np.maximum(first, further) < NEVER)
                )
            elif "event" in facts:
                self._compare_exits(first[facts["event"] == YES], further[facts["event"] == YES])
        if "time" in facts:
            facts["entry"] = np.full(len(block), _UNDATED_ENTRY, np.int32)
            facts["exit"] = facts.pop("time") + facts["entry"]
        elif "entry" in facts and enrolls_at_entry(self._settings):
            days = facts["entry"]
            facts["entry"], facts["entry_year"] = days // 7, _years_of_days().take(days)
        if "event" in facts:
            flags, has_exit = facts["event"], facts["exit"] < NEVER
            if (undated := (flags == YES) & ~has_exit).any():
                cause = "marks a death, but the row has no exit date. Fill that in"
                raise block.error(undated.argmax(), self.roles["event"], cause)
            facts["death"] = np.where(flags == YES, facts["exit"], NEVER)
            if self.roles.get("cause") == self.roles["event"]:  # a code for censoring is no cause
                facts["cause"] = np.where(flags == YES, facts["cause"], self._labels.code(UNKNOWN))
        return facts

    def _compare_exits(self, first: Values, further: Values) -> None:
        """Of the dead: whose earlier exit is in either column, and who has two that differ."""
        has_both = (first != further) & (np.maximum(first, further) < NEVER)
        kinds = {"first": first < further, "further": further < first, "both": has_both}
        for kind, rows in kinds.items():
            self._count("exits", kind, np.count_nonzero(rows))

    def _has_late_births(self) -> bool:
        return max(self._births.values)[0] >= self._first_enrollment.year

    def _weeks_of_birth(self, block: RowBlock) -> Values:
        def week(text: str) -> int:
            assert self.birth_column
            day = self.birth_column.earliest_day(text)
            return week_of(day) - ORIGIN if day and day > self._first_enrollment else 0

        if self._born_weeks is None:
            self._born_weeks = DayColumn(self.roles["birth"], week, self._settings)
        return self._born_weeks.read(block)

    def _refuse_labels_of_single_people(self, block: RowBlock) -> None:
        for role, position in self._positions.items():
            if is_label(role) and role != "cause" and len(block) > _MANY_LABELS:
                distinct = pl.Series(block.keys(position)).n_unique()
                if distinct > max(_MANY_LABELS, 0.9 * len(block)):
                    raise KcorError(
                        f"{self.sheet.name}, column '{self.sheet.header[position]}' makes too many "
                        f"cohorts: it has {distinct:,} values in {len(block):,} rows. "
                        f"Give {'--column group' if role == 'group' else '--by'} a column whose "
                        "values many people share."
                    )

    def _reader(self, role: str, position: int) -> Callable[[RowBlock], Values]:
        if is_date(role):
            is_index_date = role == "entry" and enrolls_at_entry(self._settings)
            days = role.startswith("dose") or is_index_date
            self.dates[role] = DateColumn(position, self._settings, days=days)
            return self.dates[role].read
        if role == "birth":
            self.birth_column = BirthColumn(position, self._settings, self._births)
            self.birth_column.survey(self.sheet)
            return self.birth_column.read
        if role == "age":
            year = year_of_ages(self._settings)
            return age_column(position, self._settings, self._births, year).read
        if role == "event":
            self.event_column = self._event_column()
            return self.event_column.read
        if role == "time":
            self.time_column = DurationColumn(self.sheet, position, self._settings)
            return self.time_column.read
        if is_label(role) and position == self.roles.get("event"):
            names = {code_of(x): name for x, name in self.sheet.value_labels(position).items()}
            return Column(
                position,
                lambda text: self._labels.code(group_label(names.get(code_of(text), text))),
            ).read
        if is_label(role):
            label = _sex if position == self.roles.get("coded_sex") else group_label
            return Column(position, lambda text: self._labels.code(label(text))).read
        if role == "of_covid":
            return Column(position, self._is_dated, denoise=without_times).read
        return Column(position, _is_repeat if role == "infection" else self._is_other).read

    def _event_column(self) -> EventColumn:
        at = self.roles["event"]
        return EventColumn(self.sheet, at, self._settings, at == self.roles.get("cause"))

    def _is_dated(self, text: str) -> bool:
        return not stands_for_none(text, self._settings, self._settings.date_origin)

    def _is_other(self, brand: str) -> bool:
        allowed = (each.casefold() for each in self._settings.brands)
        return not is_missing(brand) and brand.casefold() not in allowed


def read_tables(
    tables: Sequence[tuple[FactReader, _Use, Advance]], jobs: int | None
) -> Generator[FactReader, None, None]:
    """Each piece goes the whole way, up to its table's `use`, in one of several threads.

    Gives each reader once its table is read. The threads have then gone on to the next tables.
    """
    tasks = (task for reader, use, advance in tables for task in reader._tasks(use, advance))
    with closing(run_in_turns(tasks, jobs)) as outcomes:
        for reader, use, _ in tables:
            reader._finish(use, iter(outcomes.__next__, None))
            yield reader


def _then_raising(blocks: list[tuple[RowBlock, bool]], fault: KcorError | None) -> _Blocks:
    yield from blocks
    if fault:
        raise fault


def year_of_ages(settings: Settings) -> int:
    weeks = calendar_enrollments(settings)
    return monday_of(weeks[0]).isocalendar().year if weeks else YEAR_OF_AGES


@cache
def _years_of_days() -> Values:
    days = np.datetime64(FIRST_DAY) + np.arange(NEVER_DAY + 1)
    return days.astype("datetime64[Y]").astype(np.int32) + 1970


def _is_repeat(text: str) -> bool:
    number = 0 if is_missing(text) else as_whole(text)
    if number is None or number < 0:
        raise ValueError("is not the number of an infection. Write 1, 2, ..., or leave it empty")
    return number > 1


def _sex(text: str) -> str:
    label = group_label(text)
    return {"1": "M", "2": "F", "0": UNKNOWN}.get(label, label)
