"""Records in which a person may have several rows, in several tables, under one ID."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values
from kcor_kernels.records.people import NEVER

from ...cohorts.table import Enrollment
from ...core.errors import KcorError
from ...runtime.progress import Advance
from ...settings import Settings
from ..cells.births import UNKNOWN_BIRTH
from ..cells.columns import UNKNOWN, Codebook
from ..checks.linked_tables import check_tables
from ..checks.records import ReadTable, people_have
from ..files.source_table import SourceTable
from ..files.sources import joined_tables
from ..formats import Format, RecordFormat, known_names, linked_layout
from .facts import FactReader, Facts
from .file_ends import FileEnd
from .grouping import Groups, completed
from .ids import NO_ID, read_keys
from .linking import UNKNOWN_RANK, LinkedTable, Merger, in_parts
from .record_reader import RecordReader
from .roles import MOST_DOSES, Roles, find_roles, is_label, named_columns, require_roles


class LinkedReader(RecordReader):
    """Keeps a few bytes of each row until all tables are read, and then groups the people."""

    def __init__(self, settings: Settings, name: str, censor: bool) -> None:
        super().__init__(settings, name, censor)
        self._linked: list[LinkedTable] = []
        self._first: tuple[SourceTable, RecordFormat] | None = None
        self._joined = list(self._tables_to_join())

    def _tables_to_join(self) -> Iterator[tuple[SourceTable, Roles]]:
        for sheet in joined_tables(known_names(self.settings), self.settings, self.notes):
            roles = find_roles(sheet, linked_layout(sheet), self.settings)
            if not roles and (sheet.title or (sheet.member and sheet.member.inside)):
                self.warnings.append(f"{sheet.name} is skipped: no role names any of its columns.")
                continue
            self._require_id(sheet, roles)
            if len(roles) == 1:
                raise KcorError(
                    f"{sheet.name} is joined, but no role names a column of it besides the ID. "
                    "Add one, like --column dose=NAME or --column death=NAME."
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
        table, outcomes, without_id = LinkedTable(sheet.name, joined, end, codes), Groups(), 0
        for block, facts in reader.blocks(advance):
            self.rows_read += len(block)
            own: Facts = {role: facts[role] for role in ("death", "exit", "event") if role in facts}
            outcomes.add(own or {"death": np.full(1, NEVER, np.int32)})
            table.roles = [role for role in facts if role != "event"]
            ids = read_keys(block, roles["id"])
            rows = pl.DataFrame({"id": ids, **{role: facts[role] for role in table.roles}})
            table.blocks.append(rows.filter(ids != NO_ID) if (ids == NO_ID).any() else rows)
            without_id += len(rows) - len(table.blocks[-1])
        if not table.blocks and not reader.unchosen_rows:
            self.warnings.append(f"{sheet.name} has a header but no rows.")
        if without_id:
            self.left_out["no ID"] += without_id
            self.warnings.append(f"{sheet.name}: {without_id:,} rows have no ID, and are left out.")
        self._linked.append(table)
        self._close(ReadTable(reader, file, completed([outcomes.frame()]), joined))
        file.anyone_stays &= "death" in table.roles
        if joined:
            used = [f"'{sheet.header[at]}'" for role, at in roles.items() if role != "coded_sex"]
            self.notes.append(f"{sheet.name} is joined with its columns {', '.join(used)}.")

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
            self._read_table(sheet, own, True, lambda share: None)
            self.warnings += sheet.warnings
            self.notes += sheet.notes
            self._count_skipped(sheet.empty_rows, "empty row")
        self._warn_about_dose_tables()
        readers = [table.columns for table in self._tables]
        self.warnings += check_tables(readers, self._linked, self.settings)
        rows = [sum(map(len, table.blocks)) for table in self._linked]
        merger = self._group_people(self._keeps_leading_zeros())
        self._report_unmatched_rows(merger, rows)
        self.notes.append(f"The rows were linked by ID into {merger.people:,} people.")
        for role, people in merger.conflicts.items():
            if people:
                self._report_conflicts(role, people)
        self._repeated_doses += merger.repeated_doses
        self._report_spells(merger)
        return super().enrollments()

    def _require_where_columns(self) -> None:
        """The population's files are one kind of table, and so are joined ones with equal roles."""
        kinds = {frozenset[str](): [table.columns.sheet for table in self._tables]}
        for sheet, roles in self._joined:
            kinds.setdefault(frozenset(roles), []).append(sheet)
        self._where.require_in_one_kind(list(kinds.values()))

    def _report_spells(self, merger: Merger) -> None:
        if merger.open_ends:
            self.notes.append(
                f"{people_have(merger.open_ends)} an exit in one row and an open end in another, "
                "and so no exit. If there are gaps between their spells, add --column entry=NAME."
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
        merger, groups = Merger(self._linked, self.settings.dose_gap or 0, self._weeks), Groups()
        for rows in in_parts(self._linked, {x: ranks[x].of_codes for x in ranks}, keep_zeros):
            people, doses = merger.merge(rows)
            if len(doses) > MOST_DOSES:
                raise KcorError(
                    f"{self.name}: an ID has more than {MOST_DOSES} doses. Check that it is one "
                    "person's, and that the doses are of the one exposure that is compared."
                )
            names = [name for name in (*roles, "end", "rows") if name != "dose"]
            facts = {name: people[name].to_numpy(writable=True) for name in names}
            facts |= {role: ranks[role].codes(facts[role]) for role in ranks}
            facts |= {f"dose{k}": days for k, days in enumerate(doses, 1)}
            if matches := [name for name in roles if name.startswith("where")]:
                passes = [self._where.passes(int(x[5:]) - 1, facts.pop(x)) for x in matches]
                facts["unchosen"] = (~np.all(passes, axis=0)).astype(np.int32)
            groups.add(self._periods.fields(self._completed(facts, len(people)), facts["end"]))
        if merger.people:
            self._people.append(groups.frame())
        return merger

    def _report_unmatched_rows(self, merger: Merger, rows: Sequence[int]) -> None:
        for number, unmatched in sorted(merger.unmatched_rows.items()):
            name = self._linked[number].name
            if unmatched == rows[number] and merger.people:
                raise KcorError(
                    f"No ID of {name} is in {self.name}. Check that --column id= names the "
                    "same kind of ID in both, spelled alike."
                )
            self.left_out["ID without a match"] += unmatched
            self.warnings.append(
                f"{name}: {unmatched:,} of {rows[number]:,} rows, with "
                f"{merger.unmatched_ids[number]:,} IDs, have no match in {self.name}, and are "
                "left out."
            )

    def _report_conflicts(self, role: str, people: int) -> None:
        if role.startswith("where"):
            column = self._where.conditions[int(role[5:]) - 1].column
            self.warnings.append(
                f"{people_have(people)} rows in {self.name} with and without a value that --where "
                f"names for '{column}'. There it keeps or leaves out a person whole, by any such "
                "row. To choose rows, give the people in one table, and the rows with --join."
            )
            return
        what = f"'{self.settings.by[int(role[2:]) - 1]}'" if role.startswith("by") else role
        if not is_label(role):
            rule = f"The {'latest' if role == 'exit' else 'earliest'} counts"
        elif not any({role, "dose"} <= set(table.roles) for table in self._linked):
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


class _Ranks:
    """Ranks a codebook's values, so that a person's lowest does not depend on the rows' order."""

    def __init__(self, book: Codebook[Any], unknown: Any, is_known: Callable[[Any], bool]) -> None:
        known = list(map(book.code, sorted(filter(is_known, book.values))))
        self._codes = np.array([*known, book.code(unknown)], np.int32)
        ranks = np.full(len(book.values), UNKNOWN_RANK, np.int32)
        ranks[known] = np.arange(len(known))
        self.of_codes = pl.Series(ranks)

    def codes(self, ranks: Values) -> Values:
        return self._codes.take(ranks, mode="clip")
