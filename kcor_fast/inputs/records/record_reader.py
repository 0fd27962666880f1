"""From a row for each person to weekly counts, for all enrollments in one pass."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...cohorts.table import Counts, Enrollment, Floats, Stratum, sort_levels
from ...core.errors import KcorError
from ...core.weeks import format_week, parse_week
from ...runtime.progress import Advance
from ...settings import Settings
from ..cells.columns import Column
from ..cells.dates import NEVER, ORIGIN, WeekColumn, Weeks, refuse_doubtful_months
from ..cells.labels import UNKNOWN, Codes, as_whole, group_label, is_missing
from ..files.source_table import RowBlock, SourceTable, name_key
from ..format_reader import FormatReader, Mask, sort_strata, sum_rows
from ..formats import KRF, Format, RecordFormat
from .roles import Roles, Sidecar, find_roles, read_sidecar
from .tally import Integers, People, Tally, count_people, resized


class _Columns(NamedTuple):
    """A reader for each of the `Roles`."""

    birth: Callable[[RowBlock], Codes]
    death: WeekColumn | None
    exit: WeekColumn | None
    covid_death: WeekColumn | None
    infection: Column | None
    doses: list[WeekColumn]
    brands: list[Column]
    groups: list[Column]

    @property
    def dates(self) -> list[WeekColumn]:
        return [each for each in (self.death, self.exit, self.covid_death, *self.doses) if each]


class RecordReader(FormatReader):
    def __init__(self, settings: Settings, name: str, censor: bool) -> None:
        super().__init__(settings, name)
        if not settings.enroll:
            raise KcorError(
                f"{name} has a row for each person, so the cohorts need an enrollment week. "
                "Add --enroll, like --enroll 2021-24."
            )
        self._censor = censor
        self._tallies = [self._new_tally(week) for week in sorted(map(parse_week, settings.enroll))]
        self._sidecars: set[Sidecar] = set()
        self._latest = -1
        self._levels = 1
        self._has_group = "group" in dict(settings.columns)
        self._has_doses = False
        self._unmarked_covid_deaths = 0

    def _new_tally(self, week: int) -> Tally:
        if not 0 <= week - ORIGIN < NEVER:
            raise KcorError(f"Enrollment {format_week(week)} is not in a registry's years. Fix it.")
        last_t = self._last_t(week)
        last = NEVER if last_t is None else max(week - ORIGIN + last_t, -1)
        return Tally(week - ORIGIN, last)

    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        assert isinstance(layout, RecordFormat)
        roles = find_roles(sheet, layout, self.settings)
        self._warn_about_columns(sheet, layout, roles)
        self._use_sidecar(read_sidecar(sheet.path) if layout is KRF and sheet.path else Sidecar())
        columns = self._columns(roles)
        self._has_doses |= bool(roles.doses)
        check_size = partial(self._check_tally_size, len(self._tallies))
        for block in sheet.blocks(roles.request(sheet), advance):
            self.rows_read += len(block)
            people = self._people(block, columns)
            strata = len(self._groups.values if columns.groups else self._births.values)
            count_people(self._tallies, people, strata, self._censor, check_size)
        refuse_doubtful_months(columns.dates, self.settings.date_order)
        self._latest = max([self._latest, *(column.latest for column in columns.dates)])

    def _check_tally_size(self, enrollments: int, cohorts: int, weeks: int) -> None:
        self._check_size(enrollments * cohorts, weeks, slack=5)

    def _use_sidecar(self, sidecar: Sidecar) -> None:
        self._sidecars.add(sidecar)
        if len(self._sidecars) > 1:
            raise KcorError(f"{self.name}: the files' sidecars differ. Give each the same.")
        if sidecar.last_week is not None:
            for tally in self._tallies:
                tally.last = max(min(tally.last, sidecar.last_week - ORIGIN), -1)

    def _columns(self, roles: Roles) -> _Columns:
        order = self.settings.date_order

        def weeks(position: int | None, open_ended: bool = False) -> WeekColumn | None:
            return None if position is None else WeekColumn(position, order, open_ended=open_ended)

        return _Columns(
            birth=self._birth_column(roles.birth),
            death=weeks(roles.death),
            exit=weeks(roles.exit, open_ended=True),
            covid_death=weeks(roles.covid_death),
            infection=None
            if roles.infection is None
            else Column(roles.infection, _is_repeat, bool),
            doses=[WeekColumn(position, order) for position in roles.doses],
            brands=[Column(position, self._is_other_brand, bool) for position in roles.brands],
            groups=[
                self._label_column(position, _sex if position == roles.coded_sex else group_label)
                for position in (*roles.groups, roles.group)
                if position is not None
            ],
        )

    def _people(self, block: RowBlock, columns: _Columns) -> People:
        death = columns.death.read(block) if columns.death else np.full(len(block), NEVER, np.int16)
        doses = [column.read(block) for column in columns.doses]
        births = columns.birth(block)
        leaves, dies = death, death < NEVER
        if columns.exit:
            leaves = np.minimum(death, columns.exit.read(block))
            dies &= death == leaves

        kept = np.ones(len(block), np.bool_)
        if columns.infection:
            self._leave_out(kept, columns.infection.read(block), "reinfection")
        if columns.covid_death:
            of_covid = columns.covid_death.read(block) < NEVER
            self._unmarked_covid_deaths += int(np.count_nonzero(of_covid & dies & ~kept))
            dies &= ~of_covid
        if doses:
            self._leave_out(kept, (doses[0] > death) & (doses[0] < NEVER), "dose after death")
        self._leave_out_by_birth(kept, births)
        for column in columns.brands:
            self._leave_out(kept, column.read(block), "brand")
        self._leave_out(kept, leaves < self._tallies[0].week, "died or left before enrollment")

        self._note_levels(doses)
        labels = [column.read(block) for column in columns.groups]
        strata = self._group_codes([births, *labels], len(block)) if labels else births
        return People(strata, _or_gone(leaves, kept), dies, doses)

    def _note_levels(self, doses: list[Weeks]) -> None:
        for k in range(self._levels, len(doses) + 1):
            if doses[k - 1].min(initial=NEVER) < NEVER:
                self._levels = k + 1

    def _is_other_brand(self, text: str) -> bool:
        allowed = (brand.casefold() for brand in self.settings.brands)
        return not is_missing(text) and text.casefold() not in allowed

    def _warn_about_columns(self, sheet: SourceTable, layout: RecordFormat, roles: Roles) -> None:
        if layout.infection and roles.infection is None:
            self.warnings.append(
                f"{sheet.name} has no column '{layout.infection}', so each row counts as a person. "
                "The Czech file repeats a person at each reinfection."
            )
        if layout.infection and "dcci" in map(name_key, self.settings.by):
            self.warnings.append(
                "DCCI is recorded at infection, so its strata depend on events after enrollment."
            )
        if self.settings.brands and not roles.brands:
            self.warnings.append(f"{sheet.name} has no brand columns, so no brand is left out.")

    def enrollments(self) -> list[Enrollment]:
        if self.rows_read == self.left_out.total():
            raise self._nobody_left()
        if self._unmarked_covid_deaths:
            self.warnings.append(
                f"{self._unmarked_covid_deaths:,} COVID deaths are marked on reinfection rows. "
                "These cannot be linked to the person's first row, so they count as other deaths."
            )
        (sidecar,) = self._sidecars
        latest = self._latest if sidecar.last_week is None else sidecar.last_week - ORIGIN
        grid = self._birth_grid(sidecar.band_years)
        keys = self._groups.values or [(code,) for code in range(len(self._births.values))]
        found, absent = [], []
        for tally in self._tallies:
            weeks = min(tally.last, latest) - tally.week + 1
            filled = np.flatnonzero(tally.members.sum(axis=(1, 2)))
            if weeks < 1 or not filled.size:
                absent.append(tally.week + ORIGIN)
                continue
            cohorts = [keys[code] for code in filled]
            strata = [
                self._stratum(
                    grid.fine(self._births.values[birth]), labels[: len(self.group_names)]
                )
                for birth, *labels in cohorts
            ]
            levels = [self._level_names(each[-1]) for each in cohorts]
            found.append(self._enrollment(tally, filled, strata, levels, weeks))
        cause = f"the dates end in {format_week(latest + ORIGIN)}" if latest >= 0 else "no dates"
        if self.settings.end:
            cause += f", and --end is {self.settings.end}"
        self._report_absent(absent, bool(found), cause)
        return found

    def _level_names(self, label_code: int) -> list[str]:
        doses = list(map(str, range(self._levels)))
        if not self._has_group:
            return doses
        label = self._labels.values[label_code]
        return ["0", *(f"{each}/{label}" for each in doses[1:])] if self._has_doses else [label]

    def _enrollment(
        self, tally: Tally, filled: Codes, strata: list[Stratum], names: list[list[str]], weeks: int
    ) -> Enrollment:
        distinct, rows = sort_strata(strata)
        used = resized(tally.members, (len(tally.members), self._levels, 2))[filled].any(axis=2)
        used |= not self._has_group
        levels = sort_levels(np.array(names)[used].tolist())
        self._check_size(len(self._tallies) * len(distinct) * len(levels), weeks)
        places = np.array([levels.index(name) for name in np.array(names)[used]])
        targets = rows[np.nonzero(used)[0]] * len(levels) + places

        def merged(counts: Integers, *shape: int) -> Floats:
            padded = resized(counts, (len(tally.members), self._levels, *shape))
            sums = sum_rows(padded[filled][used], targets, len(distinct) * len(levels))
            return sums.reshape(len(distinct), len(levels), *shape)

        members = merged(tally.members, 2)

        def risk_sets(leavers: Integers) -> Counts:
            exits, deaths = np.moveaxis(merged(leavers, weeks, 2), -1, 0).copy()
            gone_before = np.cumsum(deaths + exits, axis=2) - deaths - exits
            return Counts(members.sum(axis=2, keepdims=True) - gone_before, deaths, exits)

        return Enrollment(
            tally.week + ORIGIN,
            distinct,
            levels,
            risk_sets(tally.leavers),
            later_dosed=members[..., 1].copy(),
            until_next_dose=risk_sets(tally.leavers_until_next_dose) if self._censor else None,
        )


def _or_gone(leaves: Weeks, kept: Mask) -> Weeks:
    # -1 has every bit set. This is much quicker than np.where on an irregular mask.
    return leaves | -(~kept).view(np.int8)


def _is_repeat(text: str) -> bool:
    number = 0 if is_missing(text) else as_whole(text)
    if number is None or number < 0:
        raise ValueError("is not the number of an infection. Write 1, 2, ..., or leave it empty")
    return number > 1


def _sex(text: str) -> str:
    label = group_label(text)
    return {"1": "M", "2": "F", "0": UNKNOWN}.get(label, label)
