"""From the cells of a table of records to what they say about people, as arrays by role."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER

from ...core.errors import KcorError
from ...core.weeks import monday_of, week_of
from ...runtime.progress import Advance
from ...settings import Settings
from ...settings.model import calendar_enrollments
from ..cells.births import AgeColumn, BirthColumn, BirthYears
from ..cells.columns import UNKNOWN, Codebook, Column, as_whole, group_label, is_missing
from ..cells.dates import ORIGIN, DateColumn, DayColumn
from ..cells.flags import YES, EventColumn
from ..cells.spellings import stands_for_none, without_times
from ..files.source_table import Request, RowBlock, SourceTable
from ..where import RowFilter
from .hints import find_hints
from .note_rows import NoteRows
from .roles import Roles, is_date, is_label

# Codes for birth, group, cause and by1...; weeks for death, entry, exit and covid_death; days for
# dose and dose1...; a flag for event; 1 or 0 for of_covid, and for infection and brand1..., where 1
# leaves the row out. `born` is the week of a birth after the first enrollment, and else 0.
# Facts that start with `hint` are for the checks alone.
Facts = dict[str, Values]

# With own index dates, an age is read as a birth before this year, until the entry is beside it.
YEAR_OF_AGES = 2000

_MANY_LABELS = 20_000


class FactReader:
    """Reads one table, whose blocks also hold the columns at `ids`. All tables share the codes.

    Unless the filter `chooses_rows`, all are kept, with its matches as the facts where1, where2...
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
        self.unchosen_rows = self.unchosen_people = 0
        self._filter = row_filter
        self._chooses_rows = chooses_rows
        self.dates: dict[str, DateColumn] = {}
        self.note_rows = NoteRows(roles, ids)
        self._ids = ids
        self.roles = roles
        self._settings = settings
        self._births = births
        self._labels = labels
        self.birth_column: BirthColumn | None = None
        self.age_column: AgeColumn | None = None
        self.event_column: EventColumn | None = None
        self.hints = find_hints(sheet, roles, settings)
        self._born_weeks: DayColumn | None = None
        self._first_enrollment = min(
            map(monday_of, calendar_enrollments(settings)), default=date.max
        )
        self._rows = 0
        self._latest_chosen: int | None = None
        self._positions = {role: roles[role] for role in roles if role not in ("id", "coded_sex")}
        self._readers = {role: self._reader(role, at) for role, at in self._positions.items()}
        self._readers |= {hint.fact: hint.read for hint in self.hints}

    def blocks(self, advance: Advance) -> Iterator[tuple[RowBlock, Facts]]:
        dates = {at for role, at in self._positions.items() if is_date(role)}
        labels = [
            at
            for role, at in self._positions.items()
            if (is_label(role) and at != self.roles.get("coded_sex")) or role.startswith("brand")
        ]
        others = [*self._filter.positions, *(hint.position for hint in self.hints)]
        request = Request.of(
            [*self._positions.values(), *self._ids, *others, self.note_rows.column],
            # In a file of nothing but dates, an empty row is someone alive and without a dose.
            keep_empty_rows=len(dates) == len(self.sheet.header),
            labelled=labels,
            timed={*dates, self.roles.get("birth")} - {*labels, *others},
        )
        for block in self.note_rows.cut(self.sheet.blocks(request, advance)):
            if not self._chooses_rows:
                yield block, self._with_matches(block, self._facts(block))
            elif len(chosen := self._chosen(block)):
                yield chosen, self._facts(chosen)

    @property
    def latest(self) -> int:
        """The week of the last date. The rows that --where does not choose say nothing of it."""
        if self._latest_chosen is not None:
            return self._latest_chosen
        return max((column.latest for column in self.dates.values()), default=-1)

    def _with_matches(self, block: RowBlock, facts: Facts) -> Facts:
        if not self._filter.positions:
            return facts
        passes, latest = self._filter.passes(block), [self._latest_chosen or -1]
        for role in self.dates:
            weeks = facts[role] // 7 if role.startswith("dose") else facts[role]
            latest.append(int(weeks.max(where=passes & (weeks < NEVER), initial=-1)))
        self._latest_chosen = max(latest)
        return facts | {f"where{k + 1}": x for k, x in self._filter.matches(block).items()}

    def _chosen(self, block: RowBlock) -> RowBlock:
        if not self._filter.positions or (passes := self._filter.passes(block)).all():
            return block
        others = np.flatnonzero(~passes)
        repeats = self._readers["infection"](block.take(others)) if "infection" in self.roles else 0
        self.unchosen_rows += len(others)
        self.unchosen_people += len(others) - int(np.sum(repeats))
        return block.take(np.flatnonzero(passes))

    def _facts(self, block: RowBlock) -> Facts:
        if self._rows < 25 * _MANY_LABELS:
            self._refuse_labels_of_single_people(block)
        self._rows += len(block)
        facts = {role: read(block) for role, read in self._readers.items()}
        if "birth" in facts and self._has_late_births():
            facts["born"] = self._weeks_of_birth(block)
        if "age" in facts:
            facts["birth"] = facts.pop("age")
        if "event" in facts:
            flags, has_exit = facts["event"], facts["exit"] < NEVER
            if (undated := (flags == YES) & ~has_exit).any():
                cause = "marks a death, but the row has no exit date. Fill that in"
                raise block.error(undated.argmax(), self.roles["event"], cause)
            facts["death"] = np.where(flags == YES, facts["exit"], NEVER)
        return facts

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
                distinct = pl.Series(block.keys(position)[0]).n_unique()
                if distinct > max(_MANY_LABELS, 0.9 * len(block)):
                    raise KcorError(
                        f"{self.sheet.name}, column '{self.sheet.header[position]}' makes too many "
                        f"cohorts: it has {distinct:,} values in {len(block):,} rows. "
                        f"Give {'--column group' if role == 'group' else '--by'} a column whose "
                        "values many people share."
                    )

    def _reader(self, role: str, position: int) -> Callable[[RowBlock], Values]:
        if is_date(role):
            self.dates[role] = DateColumn(position, self._settings, days=role.startswith("dose"))
            return self.dates[role].read
        if role == "birth":
            self.birth_column = BirthColumn(position, self._settings, self._births)
            return self.birth_column.read
        if role == "age":
            year = year_of_ages(self._settings)
            self.age_column = AgeColumn(position, self._settings, self._births, year)
            return self.age_column.read
        if role == "event":
            self.event_column = EventColumn(self.sheet, position, self._settings)
            return self.event_column.read
        if is_label(role):
            label = _sex if position == self.roles.get("coded_sex") else group_label
            return Column(position, lambda text: self._labels.code(label(text))).read
        if role == "of_covid":
            return Column(position, self._is_dated, denoise=without_times).read
        return Column(position, _is_repeat if role == "infection" else self._is_other).read

    def _is_dated(self, text: str) -> bool:
        return not stands_for_none(text, self._settings, self._settings.date_origin)

    def _is_other(self, brand: str) -> bool:
        allowed = (each.casefold() for each in self._settings.brands)
        return not is_missing(brand) and brand.casefold() not in allowed


def year_of_ages(settings: Settings) -> int:
    weeks = calendar_enrollments(settings)
    return monday_of(weeks[0]).isocalendar().year if weeks else YEAR_OF_AGES


def _is_repeat(text: str) -> bool:
    number = 0 if is_missing(text) else as_whole(text)
    if number is None or number < 0:
        raise ValueError("is not the number of an infection. Write 1, 2, ..., or leave it empty")
    return number > 1


def _sex(text: str) -> str:
    label = group_label(text)
    return {"1": "M", "2": "F", "0": UNKNOWN}.get(label, label)
