"""Records in which a person may have several rows, in several tables, under one ID."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...cohorts.table import Enrollment
from ...core.errors import KcorError
from ...runtime.progress import Advance
from ...settings import Settings
from ..cells.births import UNKNOWN_BIRTH
from ..cells.date_checks import check_dates
from ..cells.dates import NEVER, NEVER_DAY, DateColumn
from ..cells.labels import UNKNOWN, Codebook
from ..files.source_table import SourceTable
from ..files.sources import joined_tables
from ..formats import Format, RecordFormat, known_names, linked_layout
from .facts import FactReader
from .file_ends import FileEnd
from .ids import NO_ID, read_keys
from .linking import DoseHistories, LinkedTable, match_rows, merge, settle_leading_zeros
from .record_reader import RecordReader
from .roles import MOST_DOSES, Roles, find_roles, is_label, named_columns, require_roles

_BLOCK_PEOPLE = 250_000
_MISSING = np.iinfo(np.int64).max


class LinkedReader(RecordReader):
    """Keeps a few bytes of each row until all tables are read, and then counts the people."""

    def __init__(self, settings: Settings, name: str, censor: bool) -> None:
        super().__init__(settings, name, censor)
        self._tables: list[LinkedTable] = []
        self._dates: list[DateColumn] = []
        self._roles: dict[str, Roles] = {}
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
        self._keep(sheet, roles, False, advance)

    def _keep(self, sheet: SourceTable, roles: Roles, joined: bool, advance: Advance) -> None:
        file = FileEnd.of(sheet)
        if joined and file.stated is not None:
            self.warnings.append(f"{file.sidecar} sets no end, as its table is joined. Use --end.")
            file.stated = None
        reader = FactReader(sheet, roles, [roles["id"]], self.settings, self._births, self._labels)
        parts: dict[str, list[NDArray[Any]]] = {"id": [np.zeros(0, np.int64)]}
        unnamed = 0
        for block, facts in reader.blocks(advance):
            self.rows_read += len(block)
            file.see(facts)
            facts["id"] = read_keys(block, roles["id"])
            if not (has_id := facts["id"] != NO_ID).all():
                unnamed += int(np.count_nonzero(~has_id))
                facts = {role: values[has_id] for role, values in facts.items()}
            for role, values in facts.items():
                compact = values.astype(np.int32) if _is_code(role) else values
                parts.setdefault(role, []).append(compact)
        if len(parts["id"]) == 1:
            self.warnings.append(f"{sheet.name} has a header but no rows.")
            parts |= {role: [np.zeros(0, np.int32)] for role in roles if _is_code(role)}
        if unnamed:
            self.left_out["no ID"] += unnamed
            self.warnings.append(f"{sheet.name}: {unnamed:,} rows have no ID, and are left out.")
        facts = {role: np.concatenate(parts.pop(role)) for role in list(parts)}
        self._tables.append(LinkedTable(sheet.name, joined, file.stated, facts.pop("id"), facts))
        self._dates += reader.dates
        self._roles[sheet.name] = roles
        file.anyone_stays &= "death" in facts
        self._close(reader, file)
        if joined:
            used = [f"'{sheet.header[at]}'" for role, at in roles.items() if role != "coded_sex"]
            self.notes.append(f"{sheet.name} is joined with its columns {', '.join(used)}.")

    def enrollments(self) -> list[Enrollment]:
        assert self._first is not None
        sheet, layout = self._first
        all_roles = [*self._roles.values(), *(roles for _, roles in self._joined)]
        roles = {role for each in all_roles for role in each}
        require_roles(sheet, roles, layout, self.settings)
        self._describe_columns(self.name, layout, roles)
        for sheet, own in self._joined:
            self._keep(sheet, own, True, lambda share: None)
            self.warnings += sheet.warnings
            self.notes += sheet.notes
            self._pass_over(sheet.empty_rows, "empty row")
        self.warnings += check_dates(self._dates)
        self._warn_about_dose_tables()
        self._count_people(self._link())
        return super().enrollments()

    def _warn_about_dose_tables(self) -> None:
        for k, name in enumerate(self.settings.by, 1):
            holders = [each for each in self._tables if f"by{k}" in each.facts]
            if holders and all(each.joined and "dose" in each.facts for each in holders):
                self.warnings.append(
                    f"'{name}' is known only for those who take a dose, so its strata depend on "
                    f"events after enrollment. To compare its labels, use --column group={name}."
                )
        dosed = {name: "death" in roles for name, roles in self._roles.items() if "dose" in roles}
        if len(set(dosed.values())) > 1:
            self.warnings.append(
                f"Doses are read from {' and '.join(dosed)}, which all have that column. If it "
                "means doses in one of them only, name that file: --column dose=FILE:NAME."
            )

    def _link(self) -> int:
        """Match the rows, account for those without a person, and give the number of people."""
        tables = self._tables
        padded = [table.name for table in tables if table.is_padded]
        if both := settle_leading_zeros(tables):
            self.warnings.append(
                f"{both[0]} has IDs that differ only in leading zeros, like 007 and 7. "
                "They count as different people, in every table."
            )
        elif padded and len(tables) > 1:
            self.notes.append(f"IDs are matched without the leading zeros of {', '.join(padded)}.")
        people = match_rows(tables)
        for table in tables:
            strays = table.keys[table.persons == people]
            if len(strays) == len(table.keys) > 0 and people:
                raise KcorError(
                    f"No ID of {table.name} is in {self.name}. Check that --column id= names the "
                    "same kind of ID in both, spelled alike."
                )
            if len(strays):
                self.left_out["ID without a match"] += len(strays)
                self.warnings.append(
                    f"{table.name}: {len(strays):,} of {len(table.keys):,} rows, with "
                    f"{pl.Series(strays).n_unique():,} IDs, have no match in {self.name}, "
                    "and are left out."
                )
            table.keys = strays
        self.notes.append(f"The rows were linked by ID into {people:,} people.")
        return people

    def _count_people(self, people: int) -> None:
        tables = self._tables
        rows = np.zeros(people + 1, np.uint32)
        for table in tables:
            np.add.at(rows, table.persons, np.uint32(1))
        roles = dict.fromkeys(role for table in tables for role in table.facts if role != "dose")
        facts = {role: self._merged(role, people) for role in roles}
        stated = [(each.persons, each.end) for each in tables if not each.joined]
        ends = np.full(people + 1, -1, np.int16)
        for persons, end in sorted(stated, key=lambda pair: NEVER if pair[1] is None else pair[1]):
            ends[persons] = NEVER if end is None else end
        histories = DoseHistories(self._parts("dose"))
        tables.clear()

        for start in range(0, people, _BLOCK_PEOPLE):
            part = slice(start, min(start + _BLOCK_PEOPLE, people))
            block = {role: values[part] for role, values in facts.items()}
            doses = islice(histories.weeks(part.start, part.stop), MOST_DOSES + 1)
            block |= {f"dose{k}": weeks for k, weeks in enumerate(doses, 1)}
            if f"dose{MOST_DOSES + 1}" in block:
                raise KcorError(
                    f"{self.name}: an ID has more than {MOST_DOSES} doses. Check that it is one "
                    "person's, and that the doses are of the one exposure that is compared."
                )
            self._completed(block, part.stop - start)
            for end in {end for _, end in stated}:
                own = np.flatnonzero(ends[part] == (NEVER if end is None else end))
                chosen = slice(None) if len(own) == part.stop - start else own
                if len(own):
                    self._count({k: v[chosen] for k, v in block.items()}, end, rows[part][chosen])
        if histories.repeats:
            self.notes.append(f"{histories.repeats:,} rows repeat a dose's date, and add no dose.")

    def _parts(self, role: str) -> list[tuple[NDArray[np.uint32], NDArray[Any]]]:
        return [(table.persons, table.facts[role]) for table in self._tables if role in table.facts]

    def _merged(self, role: str, people: int) -> NDArray[Any]:
        """One value for each person. Rows that disagree get a warning."""
        if is_label(role):
            return self._merged_labels(role, people)
        if role == "birth":
            ranks, codes = _ranks(self._births, UNKNOWN_BIRTH, lambda band: band[0] > 0)
            parts = [(persons, ranks[values]) for persons, values in self._parts(role)]
            merged = merge(parts, people, len(codes) - 1)
            self._report(merged.conflicts, "birth", "The earliest counts")
            return codes[merged.least]
        if role == "infection" or role.startswith("brand"):
            flags = merge([(at, x.view(np.int8)) for at, x in self._parts(role)], people, 2)
            return np.equal(flags.least if role == "infection" else flags.greatest, 1)
        merged = merge(self._parts(role), people, NEVER)
        if role == "exit":
            self._report(merged.conflicts, role, "The latest counts")
            return np.where(merged.greatest < 0, NEVER, merged.greatest)
        self._report(merged.conflicts, role, "The earliest counts")
        return merged.least

    def _merged_labels(self, role: str, people: int) -> NDArray[Any]:
        """The label beside the first dose, since a later one would come from the future."""
        ranks, codes = _ranks(self._labels, UNKNOWN, lambda label: label != UNKNOWN)
        unknown = len(codes) - 1
        parts, dated = [], []
        for table in (each for each in self._tables if role in each.facts):
            own = ranks[table.facts[role]]
            days = table.facts.get("dose", np.int32(NEVER_DAY))
            is_dose = days != NEVER_DAY
            order = np.where(is_dose, days + 1, 0).astype(np.int64) << 32 | own
            order[(own == unknown) & ~(is_dose & (role == "group"))] = _MISSING
            parts.append((table.persons, own))
            dated.append((table.persons, order))
        name = "group" if role == "group" else f"'{self.settings.by[int(role[2:]) - 1]}'"
        conflicts = merge(parts, people, unknown).conflicts
        if not any(role in each.facts and "dose" in each.facts for each in self._tables):
            self._report(conflicts, name, "The first in the alphabet counts")
        elif role != "group":
            self._report(conflicts, name, "That of the first dose counts")
        elif conflicts:
            self.notes.append(f"{conflicts:,} people change group, and keep their first dose's.")
        return codes[np.minimum(merge(dated, people, _MISSING).least & 0xFFFFFFFF, unknown)]

    def _report(self, conflicts: int, what: str, rule: str) -> None:
        if conflicts:
            self.warnings.append(
                f"The rows of {conflicts:,} {'person' if conflicts == 1 else 'people'} conflict in "
                f"their {what}. {rule}."
            )


def _is_code(role: str) -> bool:
    return role == "birth" or is_label(role)


def _ranks(
    book: Codebook[Any], unknown: Any, is_known: Callable[[Any], bool]
) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """Each code's rank by value, and each rank's code. The last rank is that of `unknown`."""
    known: Sequence[Any] = sorted(filter(is_known, book.values))
    codes = np.array([*map(book.code, known), book.code(unknown)], np.intp)
    ranks = np.full(len(book.values), len(known), np.int32)
    ranks[codes] = np.arange(len(codes))
    return ranks, codes
