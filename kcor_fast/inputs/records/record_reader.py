"""From a row for each person to weekly counts, for all enrollments in one pass."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...cohorts.table import Enrollment, sort_levels
from ...core.errors import KcorError
from ...core.weeks import format_week, parse_week
from ...runtime.progress import Advance
from ...settings import Settings
from ..cells.births import NO_BIRTH, BirthGrid, BirthYears
from ..cells.date_checks import check_dates
from ..cells.dates import NEVER, ORIGIN, Weeks
from ..files.source_table import SourceTable, name_key
from ..format_reader import FormatReader, Mask, sort_strata
from ..formats import Format, RecordFormat
from .enrollment import CohortMap, build_enrollment, summed_members
from .facts import FactReader, Facts, year_of_ages
from .file_ends import FileEnd, end_warnings
from .ids import RepeatedIds, id_columns
from .impossible import ImpossibleRecords, birth_warnings
from .roles import find_roles, named_columns, numbered, require_roles
from .tally import Integers, People, Tally, count_people


class RecordReader(FormatReader):
    def __init__(self, settings: Settings, name: str, censor: bool) -> None:
        super().__init__(settings, name)
        if not settings.enroll:
            raise KcorError(
                f"{name} has a row for each person, so the cohorts need an enrollment week. "
                "Add --enroll, like --enroll 2021-24."
            )
        self._weeks = sorted(parse_week(week) - ORIGIN for week in settings.enroll)
        if outside := [week for week in self._weeks if not 0 <= week < NEVER]:
            week = format_week(outside[0] + ORIGIN)
            raise KcorError(f"Enrollment {week} is not in a registry's years. Fix it.")
        self._censor = censor
        self._has_group = "group" in named_columns(settings)
        self._has_doses = not self._has_group
        self._has_labels = self._has_group or bool(settings.by)
        # The tallies of all enrollments, for each end that sidecars state, or NEVER.
        self._tallies: dict[int, list[Tally]] = {}
        self._files: list[FileEnd] = []
        self._repeats: dict[str, RepeatedIds] = {}
        self._impossible = ImpossibleRecords()
        self._most_doses = 0
        self._unmarked_covid_deaths = 0

    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        assert isinstance(layout, RecordFormat)
        roles = find_roles(sheet, layout, self.settings)
        require_roles(sheet, roles, layout, self.settings)
        self._describe_columns(sheet.name, layout, roles)
        file = FileEnd.of(sheet)
        watched = {at: self._watch(sheet, at) for at in id_columns(sheet)}
        reader = FactReader(sheet, roles, list(watched), self.settings, self._births, self._labels)
        for block, facts in reader.blocks(advance):
            self.rows_read += len(block)
            file.see(facts)
            self._count(self._completed(facts, len(block)), file.stated)
            for position, repeats in watched.items():
                repeats.add(block[position], facts["birth"], facts.get("infection"))
        self.warnings += check_dates(reader.dates)
        self._close(reader, file)

    def _watch(self, sheet: SourceTable, position: int) -> RepeatedIds:
        name = sheet.header[position]
        repeats = self._repeats.setdefault(name_key(name), RepeatedIds(name))
        repeats.start(sheet)
        return repeats

    def _close(self, reader: FactReader, file: FileEnd) -> None:
        """Take over what a table that has been read has to say."""
        self.warnings += reader.warnings()
        self._pass_over(reader.note_rows.rows, "note, not a person")
        file.latest = max((column.latest for column in reader.dates), default=-1)
        self._files.append(file)
        self.notes += file.notes()

    def _pass_over(self, rows: int, reason: str) -> None:
        if rows:
            self.rows_read += rows
            self.left_out[reason] += rows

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
        if "age" in roles:
            self.notes.append(
                f"A birth year is taken as {year_of_ages(self.settings)} less the age."
            )
        elif "birth" not in roles and not self.settings.by:
            self.notes.append("No column has the role birth or age, so all ages form one stratum.")

    def _completed(self, facts: Facts, people: int) -> Facts:
        if "birth" not in facts:
            facts["birth"] = np.full(people, self._births.code(NO_BIRTH))
        if "death" not in facts:
            facts["death"] = np.full(people, NEVER, np.int16)
        return facts

    def _count(
        self, facts: Facts, end: int | None, rows: NDArray[np.integer] | None = None
    ) -> None:
        """Tally people whose records stop at `end`. `rows` is the number of rows of each."""
        self._impossible.see(facts)
        death, births, doses = facts["death"], facts["birth"], numbered(facts, "dose")
        leaves, dies = death, death < NEVER
        if "exit" in facts:
            leaves = np.minimum(death, facts["exit"])
            dies &= death == leaves

        kept = np.ones(len(death), np.bool_)
        leave_out = partial(self._leave_out, kept, weights=rows)
        if "infection" in facts:
            leave_out(facts["infection"], "reinfection")
        if "covid_death" in facts:
            of_covid = facts["covid_death"] < NEVER
            self._unmarked_covid_deaths += int(np.count_nonzero(of_covid & dies & ~kept))
            dies &= ~of_covid
        if doses:
            leave_out((doses[0] > death) & (doses[0] < NEVER), "dose after death")
        self._leave_out_by_birth(kept, births, rows)
        for is_other in (facts[role] for role in facts if role.startswith("brand")):
            leave_out(is_other, "brand")
        is_over = end is not None and end < self._weeks[0]
        leave_out(kept if is_over else leaves < self._weeks[0], "died or left before enrollment")

        for k in range(self._most_doses, len(doses)):
            if doses[k].min(initial=NEVER) < NEVER:
                self._most_doses = k + 1
        labels = [*numbered(facts, "by"), *([facts["group"]] if self._has_group else [])]
        strata = self._group_codes([births, *labels], len(death)) if labels else births
        count_people(
            self._tallies_until(NEVER if end is None else end),
            People(strata, _or_gone(leaves, kept), dies, doses),
            len(self._groups.values if labels else self._births.values),
            self._censor,
            lambda cohorts, weeks: self._check_size(len(self._weeks) * cohorts, weeks, slack=5),
        )

    def _tallies_until(self, end: int) -> list[Tally]:
        if end not in self._tallies:
            self._tallies[end] = [
                Tally(week, min(end, self._last_week(week))) for week in self._weeks if week <= end
            ]
        return self._tallies[end]

    def _last_week(self, enrollment: int) -> int:
        last_t = self._last_t(enrollment + ORIGIN)
        return NEVER if last_t is None else max(enrollment + last_t, -1)

    def enrollments(self) -> list[Enrollment]:
        latest = self._latest()
        cause = f"the dates end in {format_week(latest + ORIGIN)}" if latest >= 0 else "no dates"
        if self.settings.end:
            cause += f", and --end is {self.settings.end}"
        if self.rows_read == self.left_out.total() and all(self._tallies.values()):
            raise self._nobody_left()
        grid = self._birth_grid(self._band_years())
        by_week = [
            [tally for each in self._tallies.values() for tally in each if tally.week == week]
            for week in self._weeks
        ]
        members = [summed_members(each).sum(axis=2) for each in by_week if each]
        levels = self._levels(members)
        found, absent = [], []
        for index, (week, tallies) in enumerate(zip(self._weeks, by_week, strict=True)):
            weeks = min(self._last_week(week), latest) - week + 1
            if weeks < 1 or not tallies or not members[index].any():
                absent.append(week + ORIGIN)
                continue
            cohorts = self._cohorts(members[index], grid, levels)
            self._check_size(len(self._weeks) * len(cohorts.strata) * len(levels), weeks)
            found.append(build_enrollment(tallies, cohorts, weeks, self._has_doses, self._censor))
        self._report_absent(absent, bool(found), cause)
        self._warn_about_records(found, members[0], latest)
        return found

    def _latest(self) -> int:
        """The last week of the input."""
        stated = [end for end in self._tallies if end < NEVER]
        dated = [file.latest for file in self._files if file.stated is None]
        return max([-1, *stated, *(dated if NEVER in self._tallies else [])])

    def _band_years(self) -> int:
        widths = {file.band_years: file.name for file in self._files if file.has_births}
        if len(widths) > 1:
            raise KcorError(
                f"The sidecars of {' and '.join(widths.values())} differ in birthBandYears. "
                "Give each the same."
            )
        return next(iter(widths), 1)

    def _key(self, code: int) -> tuple[int, ...]:
        """The codes of a stratum's birth and labels. The group's comes last."""
        return self._groups.values[code] if self._has_labels else (code,)

    def _level(self, code: int, doses: int) -> str:
        # Without a dose, the label of one would come from the future.
        if not self._has_group or (self._has_doses and not doses):
            return str(doses)
        label = self._labels.values[self._key(code)[-1]]
        return f"{doses}/{label}" if doses else label

    def _levels(self, members: Sequence[Integers]) -> tuple[str, ...]:
        if not self._has_group:
            return tuple(map(str, range(self._most_doses + 1)))
        return sort_levels(
            self._level(*at) for each in members for at in np.argwhere(each).tolist()
        )

    def _cohorts(self, members: Integers, grid: BirthGrid, levels: tuple[str, ...]) -> CohortMap:
        codes, doses = np.nonzero(members)
        strata = {}
        for code in set(codes.tolist()):
            birth, *labels = self._key(code)
            births = grid.fine(self._births.values[birth])
            strata[code] = self._stratum(births, labels[: len(self.group_names)])
        distinct, rows = sort_strata([strata[code] for code in codes.tolist()])
        place = {level: index for index, level in enumerate(levels)}
        places = [place[each] for each in map(self._level, codes.tolist(), doses.tolist())]
        return CohortMap(distinct, levels, codes, doses, rows * len(levels) + places)

    def _warn_about_records(self, found: list[Enrollment], members: Integers, latest: int) -> None:
        if self._unmarked_covid_deaths:
            self.warnings.append(
                f"{self._unmarked_covid_deaths:,} COVID deaths are marked on reinfection rows. "
                "These cannot be linked to the person's first row, so they count as other deaths."
            )
        for repeats in self._repeats.values():
            self.warnings += repeats.warnings()
        self.warnings += self._impossible.warnings()
        born: Counter[BirthYears] = Counter()
        for code, count in enumerate(members.sum(axis=1).tolist()):
            born[self._births.values[self._key(code)[0]]] += count
        self.warnings += birth_warnings(born, self._weeks[0] + ORIGIN, latest + ORIGIN)
        until = max((each.week or 0) + each.weeks - 1 for each in found) - ORIGIN
        self.warnings += end_warnings(self._files, until)


def _or_gone(leaves: Weeks, kept: Mask) -> Weeks:
    # -1 has every bit set. This is much quicker than np.where on an irregular mask.
    return leaves | -(~kept).view(np.int8)
