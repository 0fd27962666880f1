"""From the cells of a table of records to what they say about people, as arrays by role."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import KcorError
from ...core.weeks import monday_of, parse_week
from ...runtime.progress import Advance
from ...settings import Settings
from ..cells.births import UNKNOWN_BIRTH, BirthColumn, BirthYears
from ..cells.columns import Column
from ..cells.dates import NEVER, DateColumn
from ..cells.labels import UNKNOWN, Codebook, as_whole, group_label, is_missing, plain
from ..cells.placeholders import is_declared_missing
from ..files.read_ahead import read_ahead
from ..files.source_table import Request, RowBlock, SourceTable
from .note_rows import NoteRows
from .roles import Roles, is_date, is_label

# Codes for birth, group and by1...; weeks for death, exit, covid_death and dose1...; days for dose;
# and for infection and brand1..., whether the row is to be left out.
Facts = dict[str, NDArray[Any]]

_NO, _YES, _BLANK = 0, 1, 2
_FLAGS = {
    **dict.fromkeys(("0", "no", "n", "false", "f", "alive", "censored"), _NO),
    **dict.fromkeys(("1", "yes", "y", "true", "t", "dead", "died", "death", "deceased"), _YES),
}
_AGE = re.compile(r"(\d{1,3})(?:[.,]\d*| ?- ?(\d{1,3}))?")
_EXPONENT = re.compile(r"\d[.,]\d*e[+-]\d\d?")
_OLDEST_AGE = 150
_MANY_LABELS = 20_000


class FactReader:
    """Reads one table, whose blocks also hold the columns at `ids`. All tables share the codes."""

    def __init__(
        self,
        sheet: SourceTable,
        roles: Roles,
        ids: Sequence[int],
        settings: Settings,
        births: Codebook[BirthYears],
        labels: Codebook[str],
    ) -> None:
        self.sheet = sheet
        self.dates: list[DateColumn] = []
        self.note_rows = NoteRows(roles, ids)
        self._ids = ids
        self._roles = roles
        self._settings = settings
        self._births = births
        self._labels = labels
        self._birth_column: BirthColumn | None = None
        self._flags = np.zeros(3, np.int64)
        self._rows = 0
        self._positions = {role: roles[role] for role in roles if role not in ("id", "coded_sex")}
        self._readers = {role: self._reader(role, at) for role, at in self._positions.items()}

    def blocks(self, advance: Advance) -> Iterator[tuple[RowBlock, Facts]]:
        dates = {at for role, at in self._positions.items() if is_date(role)}
        labels = [
            at
            for role, at in self._positions.items()
            if (is_label(role) and at != self._roles.get("coded_sex")) or role.startswith("brand")
        ]
        request = Request.of(
            [*self._positions.values(), *self._ids, self.note_rows.column],
            # In a file of nothing but dates, an empty row is someone alive and without a dose.
            keep_empty_rows=len(dates) == len(self.sheet.header),
            labelled=labels,
        )
        blocks = self.note_rows.cut(self.sheet.blocks(request, advance))
        # The cells of one block are looked up while the last one is counted.
        return read_ahead((block, self._facts(block)) for block in blocks)

    def warnings(self) -> Iterator[str]:
        """Call it after the last block. It refuses births that are placeholders."""
        if self._birth_column:
            yield from self._birth_column.check()
        yield from self.note_rows.warnings
        if self._flags[_NO] and self._flags[_BLANK]:
            yield (
                f"{self.sheet.name}: the flag '{self.sheet.header[self._roles['event']]}' is "
                f"missing in {self._flags[_BLANK]:,} rows with an exit, which count as alive."
            )

    def _facts(self, block: RowBlock) -> Facts:
        if self._rows < 25 * _MANY_LABELS:
            self._refuse_labels_of_single_people(block)
        self._rows += len(block)
        facts = {role: read(block) for role, read in self._readers.items()}
        if "age" in facts:
            facts["birth"] = facts.pop("age")
        if "event" in facts:
            flags, has_exit = facts.pop("event"), facts["exit"] < NEVER
            self._flags += np.bincount(flags[has_exit], minlength=3)
            if (undated := (flags == _YES) & ~has_exit).any():
                cause = "marks a death, but the row has no exit date. Fill that in"
                raise block.error(undated.argmax(), self._roles["event"], cause)
            facts["death"] = np.where(flags == _YES, facts["exit"], NEVER)
        return facts

    def _refuse_labels_of_single_people(self, block: RowBlock) -> None:
        for role, position in self._positions.items():
            if is_label(role) and len(block) > _MANY_LABELS:
                distinct = block[position].n_unique()
                if distinct > max(_MANY_LABELS, 0.9 * len(block)):
                    raise KcorError(
                        f"{self.sheet.name}, column '{self.sheet.header[position]}' makes too many "
                        f"cohorts: it has {distinct:,} values in {len(block):,} rows. "
                        f"Give {'--column group' if role == 'group' else '--by'} a column whose "
                        "values many people share."
                    )

    def _reader(self, role: str, position: int) -> Callable[[RowBlock], NDArray[Any]]:
        if is_date(role):
            self.dates.append(DateColumn(position, self._settings, days=role == "dose"))
            return self.dates[-1].read
        if role == "birth":
            self._birth_column = BirthColumn(position, self._settings, self._births)
            return self._birth_column.read
        if role == "age":
            return Column(position, lambda text: self._births.code(self._born(text)), np.intp).read
        if role == "event":
            meanings = self.sheet.value_labels(position)
            return Column(position, lambda text: self._flag(text, meanings), np.uint8).read
        if is_label(role):
            label = _sex if position == self._roles.get("coded_sex") else group_label
            return Column(position, lambda text: self._labels.code(label(text)), np.intp).read
        return Column(position, _is_repeat if role == "infection" else self._is_other, bool).read

    def _is_missing(self, text: str) -> bool:
        return is_missing(text) or is_declared_missing(text, self._settings)

    def _born(self, age: str) -> BirthYears:
        if self._is_missing(age) or plain(age) == UNKNOWN or as_whole(age) == -1:
            return UNKNOWN_BIRTH
        if _EXPONENT.fullmatch(age := plain(age)):
            age = f"{float(age.replace(',', '.')):f}"
        match = _AGE.fullmatch(age)
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= _OLDEST_AGE:
            raise ValueError(
                "is not an age in years, like 71 or 70-79. If it stands for an unknown age, name "
                "it with --missing; for labels like 90+, give the column to --by instead"
            )
        year = year_of_ages(self._settings)
        return year - int(match[2] or match[1]), year - int(match[1])

    def _flag(self, text: str, meanings: dict[str, str]) -> int:
        if self._is_missing(text):
            return _BLANK
        code = text if (number := as_whole(text)) is None else str(number)
        flag = _FLAGS.get(plain(meanings.get(code, "")), _FLAGS.get(plain(code)))
        if flag is None:
            raise ValueError(
                "is not a flag for death. Write 1 or 0, yes or no, true or false; "
                "if the column holds dates, give it as --column death=NAME"
            )
        return flag

    def _is_other(self, brand: str) -> bool:
        allowed = (each.casefold() for each in self._settings.brands)
        return not is_missing(brand) and brand.casefold() not in allowed


def year_of_ages(settings: Settings) -> int:
    return monday_of(min(map(parse_week, settings.enroll))).isocalendar().year


def _is_repeat(text: str) -> bool:
    number = 0 if is_missing(text) else as_whole(text)
    if number is None or number < 0:
        raise ValueError("is not the number of an infection. Write 1, 2, ..., or leave it empty")
    return number > 1


def _sex(text: str) -> str:
    label = group_label(text)
    return {"1": "M", "2": "F", "0": UNKNOWN}.get(label, label)
