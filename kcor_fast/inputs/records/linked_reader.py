"""Records in which a person may have several rows, in several tables, under one ID."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER

from ...cohorts.table import UNCHOSEN, Enrollment
from ...core.errors import KcorError
from ...runtime.progress import Advance
from ...settings import Settings
from ..cells.births import UNKNOWN_BIRTH, close_open_bands
from ..cells.columns import UNKNOWN, Codebook
from ..checks.linked_tables import check_tables
from ..checks.records import ReadTable, people_have
from ..files.source_table import RowBlock, SourceTable
from ..files.sources import joined_tables
from ..formats import (
    MOST_DOSES,
    Format,
    RecordFormat,
    Roles,
    find_roles,
    is_label,
    known_names,
    linked_layout,
    named_columns,
    require_roles,
)
from .counting import of_kind
from .facts import FactReader, Facts, Tally, read_tables, year_of_ages
from .file_ends import FileEnd
from .grouping import Groups, completed
from .ids import NO_ID, read_keys
from .linking import CHOSEN, UNKNOWN_RANK, LinkedTable, Merger, in_parts, tally_of
from .record_reader import RecordReader

_NO_ID = "no ID"


class LinkedReader(RecordReader):
    """Keeps a few bytes of each row until all tables are read, and then groups the people."""

    def __init__(self, settings: Settings, name: str, censor: bool) -> None:
        super().__init__(settings, name, censor)
        self._linked: list[LinkedTable] = []
        self._first: tuple[SourceTable, RecordFormat] | None = None
        self._has_ages = "age" in named_columns(settings)
        self._joined = list(self._tables_to_join())

    def _tables_to_join(self) -> Iterator[tuple[SourceTable, Roles]]:
        for sheet in joined_tables(known_names(self.settings), self.settings, self.notes):
            roles = find_roles(sheet, linked_layout(sheet), self.settings)
            if not roles and (sheet.title or (sheet.member and sheet.member.inside)):
                self.warnings.append(f"{sheet.name} is skipped: no role names any of its columns.")
                continue
            self._require_id(sheet, roles)
            if len(roles) == 1 and not self._where.positions(sheet):
                raise KcorError(
                    f"{sheet.name} is joined, but no role names a column of it besides the ID. "
                    "Add one, like --column dose=NAME or --column death=NAME, or choose people "
                    "by it with --where."
                )
            yield sheet, roles

    def _require_id(self, sheet: SourceTable, roles: Roles) -> None:
        if "id" not in roles:
            purpose = (
                "which links the rows of a person (name it with --column id=NAME, "
                "or with id=NAME,OTHER if the tables differ)"
            )
            sheet.require(named_columns(self.settings)["id"], purpose)

    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None:
        assert isinstance(layout, RecordFormat)
        roles = find_roles(sheet, layout, self.settings)
        self._require_id(sheet, roles)
        self._first = self._first or (sheet, layout)
        self._read_table(sheet, roles, False, advance)

    def _read_table(self, sheet: SourceTable, roles: Roles, joined: bool, advance: Advance) -> None:
        file = FileEnd.of(sheet)
        if joined and file.stated is not None:
            self.warnings.append(f"{file.sidecar} sets no end, as its table is joined. Use --end.")
            file.stated = None
        books, row_filter = (self._births, self._labels), self._where.filter(sheet, required=False)
        reader = FactReader(sheet, roles, [roles["id"]], self.settings, *books, row_filter, joined)
        end = NEVER if file.stated is None else file.stated
        codes = [role for role in roles if role == "birth" or is_label(role)]
        table, outcomes = LinkedTable(sheet.name, joined, end, codes), Groups()
        if joined:
            reader.on_unchosen = partial(self._keep_dropped, reader, table)
        # Tables that are chosen by the same conditions are parts of one list of people.
        chooses = [f"{CHOSEN} {list(row_filter.columns)}"] if _only_chooses(reader, joined) else []
        table.roles += chooses
        unlinked: list[Tally] = []

        def keep(block: RowBlock, facts: Facts) -> None:
            facts |= {name: np.zeros(len(block), np.int32) for name in chooses}
            own: Facts = {role: facts[role] for role in ("death", "exit", "event") if role in facts}
            outcomes.add(own or {"death": np.full(1, NEVER, np.int32)})
            ids = read_keys(block, roles["id"])
            rows = pl.DataFrame({"id": ids, **{x: facts[x] for x in facts if x != "event"}})
            if (has_no_id := ids == NO_ID).any():
                unlinked.append(tally_of(rows.filter(has_no_id), _NO_ID))
                rows = rows.filter(~has_no_id)
            table.blocks.append(rows)

        (reader,) = read_tables([(reader, keep, advance)], self.settings.jobs)
        without_id = sum(unlinked, Tally())
        if table.blocks:
            table.roles = max((rows.columns for rows in table.blocks), key=len)[1:]
        if not table.blocks and not reader.tally["rows", UNCHOSEN]:
            self.warnings.append(f"{sheet.name} has a header but no rows.")
        if count := without_id["rows", _NO_ID]:
            self._account_for(without_id)
            self.warnings.append(f"{sheet.name}: {count:,} rows have no ID, and are left out.")
        self._linked.append(table)
        self._close(ReadTable(reader, file, completed([outcomes.frame()]), joined))
        file.anyone_stays &= "death" in table.roles
        if joined:
            used = [f"'{sheet.header[at]}'" for role, at in roles.items() if role != "coded_sex"]
            self.notes.append(
                f"{sheet.name} chooses people: those without a row that meets --where are left out."
                if chooses
                else f"{sheet.name} is joined with its columns {', '.join(dict.fromkeys(used))}."
            )

    def _account_for(self, tally: Tally) -> None:
        self._tally += tally
        self.left_out += of_kind(tally, "rows")

    def _shared_conditions(self, reader: FactReader) -> set[int]:
        """The numbers of the conditions that apply to a joined table and to the population."""
        population = (x.columns.filter.columns for x in self._tables if not x.is_joined)
        return {number for own in population for number in own} & reader.filter.columns.keys()

    def _keep_dropped(
        self, reader: FactReader, table: LinkedTable, block: RowBlock, deaths: Values, doses: Values
    ) -> None:
        """Keeps the IDs of those dropped rows that deserve a warning if their people stay."""
        shared = self._shared_conditions(reader)
        lost = doses * (reader.filter.passes(block, but=shared) if shared else 0)
        excludes = any(self._where.conditions[k].excludes for k in reader.filter.columns)
        matters = (deaths + lost > 0) | (excludes and _only_chooses(reader, True))
        if len(rows := np.flatnonzero(matters)):
            ids = read_keys(block.take(rows), reader.roles["id"])
            dropped = {"id": ids, "lost deaths": deaths[rows], "lost doses": lost[rows]}
            table.dropped.append(pl.DataFrame(dropped).filter(ids != NO_ID))

    def enrollments(self) -> list[Enrollment]:
        assert self._first is not None
        sheet, layout = self._first
        if not self.rows_read:
            raise self._nobody_left()
        all_roles = [*(x.columns.roles for x in self._tables), *(own for _, own in self._joined)]
        roles = {role for each in all_roles for role in each}
        require_roles(sheet, roles, layout, self.settings)
        self._require_where_columns()
        self._describe_columns(self.name, layout, roles)
        for sheet, own in self._joined:
            self._read_table(sheet, self._without_later_labels(own), True, lambda share: None)
            self.warnings += sheet.warnings
            self.notes += sheet.notes
            self.skip(sheet.empty_rows, "empty row")
        self._warn_about_dose_tables()
        self.notes += close_open_bands(self._births, year_of_ages(self.settings))
        readers = [table.columns for table in self._tables]
        self.warnings += check_tables(readers, self._linked, self.settings)
        rows = [sum(map(len, table.blocks)) for table in self._linked]
        merger = self._group_people(self._keeps_leading_zeros())
        self._report_unmatched_rows(merger, rows)
        self.notes.append(f"The rows were linked by ID into {merger.people:,} people.")
        for role, people in merger.conflicts.items():
            if people:
                self._report_conflicts(role, people)
        self._account_for(merger.tally)
        for table, found, latest in zip(self._tables, merger.found, merger.latest, strict=True):
            # Those who are left out say nothing of when the others' records end.
            table.end.latest, table.end.deaths = latest, found["deaths"]
            self.warnings += self._losses(table.columns, found)
        self._report_spells(merger)
        return super().enrollments()

    def _without_later_labels(self, roles: Roles) -> Roles:
        """A label beside a death or a dose is of that time, so the population's own counts."""
        if "entry" in roles or not roles.keys() & {"death", "dose"}:
            return roles
        population = [table.columns.roles for table in self._tables if not table.is_joined]
        labels = (role for role in roles if is_label(role) and role != "cause")
        known = {role for role in labels if all(role in each for each in population)}
        return {role: at for role, at in roles.items() if role not in known}

    def _losses(self, reader: FactReader, found: Counter[str]) -> Iterator[str]:
        sheet, columns = reader.sheet, reader.filter.columns
        shared = [sheet.header[columns[k]] for k in self._shared_conditions(reader)]
        remedy = "To choose people by a table of their own, give it no role but id."
        if shared:
            remedy = (
                f"{self.name} has '{shared[0]}' too. To choose people by that alone, put its file "
                f"before the column in --where, like FILE:{shared[0]}."
            )
        if count := found["lost deaths"]:
            yield (
                f"{sheet.name}: --where drops the deaths of {count:,} people whom it keeps. They "
                f"count as alive. {remedy} To count one cause of death, use --outcome."
            )
        if count := found["lost doses"]:
            yield f"{sheet.name}: --where drops {count:,} doses of people whom it keeps. {remedy}"
        if (count := found["losers"]) and _only_chooses(reader, True):
            yield (
                f"{sheet.name}: {people_have(count)} a row with a value that --where excludes, but "
                "are kept for another row. To leave them out, give each person one row there."
            )

    def _require_where_columns(self) -> None:
        """The population's files are one kind of table, and so are joined ones with equal roles."""
        kinds = {frozenset[str](): [table.columns.sheet for table in self._tables]}
        for sheet, roles in self._joined:
            # Tables that only choose people may each do so by a column of their own.
            kinds.setdefault(frozenset(roles if len(roles) > 1 else [sheet.name]), []).append(sheet)
        self._where.require_in_one_kind(list(kinds.values()))

    def _report_spells(self, merger: Merger) -> None:
        if merger.open_ends:
            self.notes.append(
                f"{people_have(merger.open_ends)} an exit in one row and an open end in another, "
                "and so no exit. If there are gaps between their spells, add --column entry=NAME."
            )
        if merger.switchers:
            self.notes.append(
                f"{people_have(merger.switchers)} spells in different groups, and keep the group "
                "that they had at enrollment."
            )
        if merger.backward_spells:
            self.warnings.append(
                f"{merger.backward_spells:,} spells end before they start, and hold no time. "
                "Check that entry and exit are the two ends of one spell."
            )

    def _warn_about_dose_tables(self) -> None:
        for k, name in enumerate(self.settings.by, 1):
            holders = [each for each in self._linked if f"by{k}" in each.roles]
            if holders and all(each.is_joined and "dose" in each.roles for each in holders):
                self.warnings.append(
                    f"'{name}' is known only for those who take a dose, so its strata depend on "
                    f"events after enrollment. To compare its labels, use --column group={name}."
                )
        columns = [table.columns for table in self._tables]
        dosed = {x.sheet.name: "death" in x.roles for x in columns if "dose" in x.roles}
        if len(set(dosed.values())) > 1:
            self.warnings.append(
                f"Doses are read from {' and '.join(dosed)}, which all have that column. If it "
                "means doses in one of them only, name that file: --column dose=FILE:NAME."
            )

    def _keeps_leading_zeros(self) -> bool:
        """007 is the same ID as 7, unless a table of people has both."""
        padded = [table for table in self._linked if table.is_padded]
        if both := [x.name for x in padded if not x.is_joined and x.tells_zeros_apart()]:
            self.warnings.append(
                f"{both[0]} has IDs that differ only in leading zeros, like 007 and 7. "
                "They count as different people, in every table."
            )
        elif padded and len(self._linked) > 1:
            names = ", ".join(table.name for table in padded)
            self.notes.append(f"IDs are matched without the leading zeros of {names}.")
        return bool(both)

    def _group_people(self, keep_zeros: bool) -> Merger:
        roles = list(dict.fromkeys(role for table in self._linked for role in table.roles))
        births = _Ranks(self._births, UNKNOWN_BIRTH, lambda band: band[0] > 0)
        labels = _Ranks(self._labels, UNKNOWN, lambda label: label != UNKNOWN)
        ranks = {x: labels if is_label(x) else births for x in roles if is_label(x) or x == "birth"}
        varying = [x for x in ranks if x != "cause" and (x != "birth" or self._has_ages)]
        gap, groups = self.settings.dose_gap or 0, Groups()
        merger = Merger(self._linked, self._where, varying, gap, self._weeks)
        for rows in in_parts(self._linked, {x: ranks[x].of_codes for x in ranks}, keep_zeros):
            people, doses = merger.merge(rows)
            if len(doses) > MOST_DOSES:
                raise KcorError(
                    f"{self.name}: an ID has more than {MOST_DOSES} doses. Check that it is one "
                    "person's, and that the doses are of the one exposure that is compared."
                )
            if people.is_empty():
                continue
            names = {*roles, "end", "rows", "after", "until"} - {"dose"}
            facts = {
                name: people[name].to_numpy(writable=True)
                for name in people.columns
                if name in names
            }
            facts |= {role: ranks[role].codes(facts[role]) for role in ranks}
            facts |= {f"dose{k}": days for k, days in enumerate(doses, 1)}
            groups.add(self._periods.fields(self._completed(facts, len(people)), facts["end"]))
        if merger.people:
            self._people.append(groups.frame())
        return merger

    def _report_unmatched_rows(self, merger: Merger, rows: Sequence[int]) -> None:
        for table, found, total in zip(self._linked, merger.found, rows, strict=True):
            if not (unmatched := found["unmatched rows"]):
                continue
            name = table.name
            if unmatched == total and (merger.people or merger.tally["people", UNCHOSEN]):
                raise KcorError(
                    f"No ID of {name} is in {self.name}. Check that --column id= names the "
                    "same kind of ID in both, spelled alike."
                )
            self.warnings.append(
                f"{name}: {unmatched:,} of {total:,} rows, with "
                f"{found['unmatched IDs']:,} IDs, have no match in {self.name}, and are "
                "left out."
            )

    def _report_conflicts(self, role: str, people: int) -> None:
        if role.startswith("where"):
            column = self._where.conditions[int(role[5:])].column
            self.warnings.append(
                f"{people_have(people)} rows in {self.name} with and without a value that --where "
                f"names for '{column}'. There it keeps or leaves out a person whole, by any such "
                "row. To choose rows, give the people in one table, and the rows with --join."
            )
            return
        what = f"'{self.settings.by[int(role[2:]) - 1]}'" if role.startswith("by") else role
        if role == "birth" and self._has_ages:
            is_dosed = any({role, "dose"} <= set(table.roles) for table in self._linked)
            what, rule = (
                "age",
                "That of the first dose counts" if is_dosed else "The highest counts",
            )
        elif not is_label(role):
            rule = f"The {'latest' if role == 'exit' else 'earliest'} counts"
        elif role == "cause" or not any(
            {role, "dose"} <= set(table.roles) for table in self._linked
        ):
            rule = "The first in the alphabet counts"
        elif role == "group":
            self.notes.append(f"{people:,} people change group, and keep their first dose's.")
            return
        else:
            rule = "That of the first dose counts"
        self.warnings.append(
            f"The rows of {people:,} {'person' if people == 1 else 'people'} conflict in "
            f"their {what}. {rule}."
        )


def _only_chooses(reader: FactReader, is_joined: bool) -> bool:
    return is_joined and reader.roles.keys() == {"id"}


class _Ranks:
    """Ranks a codebook's values, so that a person's lowest does not depend on the rows' order."""

    def __init__(self, book: Codebook[Any], unknown: Any, is_known: Callable[[Any], bool]) -> None:
        known = sorted(set(filter(is_known, book.values)))
        self._codes = np.array([*map(book.code, known), book.code(unknown)], np.int32)
        places = {value: rank for rank, value in enumerate(known)}
        ranks = np.array([places.get(value, UNKNOWN_RANK) for value in book.values], np.int32)
        self.of_codes = pl.Series(ranks)

    def codes(self, ranks: Values) -> Values:
        return self._codes.take(ranks, mode="clip")
