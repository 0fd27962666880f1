"""Columns that say whether a follow-up ends in death, and how long it lasts."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values

from ...cohorts.table import Floats
from ...core import limits
from ...core.weeks import DAYS_IN
from ...settings import Settings
from ..files.source_table import RowBlock, SourceTable, name_key
from .columns import Column, as_whole, is_missing, plain
from .numbers import read_numbers
from .spellings import is_declared_missing

NO, YES, BLANK = 0, 1, 2

# What these mean depends on the question that the column answers.
ANSWERS = {
    **dict.fromkeys(("0", "no", "n", "false", "f"), NO),
    **dict.fromkeys(("1", "yes", "y", "true", "t"), YES),
}
STATES = {
    **dict.fromkeys(("alive", "living", "survived", "survivor", "censored"), NO),
    **dict.fromkeys(("dead", "died", "death", "deceased"), YES),
}
_ASKS_FOR_SURVIVAL = re.compile(
    r"cnsr|cens(?!us)|alive|living|surviv(?!al)|not?(dead|died|deceased|death|event)|eventfree"
    r"|zensiert|lebt|lebend|levend|vivant|^viv[oa]$"
)
_REMEDY = "Name the values that mean death with --event-codes"
# R and pandas write a difference of dates with its unit.
_DAYS = r"^(-?\d+(?:\.\d+)?) days?(?: \+?[\d:.]+)?$"


def code_of(text: str) -> str:
    """The same for 2 and 2.0, and for Dead and dead."""
    return plain(text).strip() if (number := as_whole(text)) is None else str(number)


class EventColumn:
    """Gives NO, YES or BLANK. `seen` has the codes that occur, and their value labels.

    Where the column `is_cause` too, 0 censors and each higher number is a cause of death.
    """

    def __init__(
        self, sheet: SourceTable, position: int, settings: Settings, is_cause: bool
    ) -> None:
        self.numbers_causes = is_cause and not settings.event_codes
        self.seen: set[str] = set()
        self.title = sheet.header[position]
        self.name = sheet.name_column(position)
        self._settings = settings
        self._deaths = set(map(code_of, settings.event_codes))
        self.labels = {code_of(x): label for x, label in sheet.value_labels(position).items()}
        self._may_be_reversed = bool(_ASKS_FOR_SURVIVAL.search(name_key(self.title)))
        self._column = Column(position, self._flag)

    def read(self, block: RowBlock) -> Values:
        return self._column.read(block)

    def is_death(self, text: str) -> bool:
        """For a row that is left out, whose cells need not be readable."""
        try:
            return self._flag(text) == YES
        except ValueError:
            return False

    def _flag(self, text: str) -> int:
        code = code_of(text)
        label = code_of(self.labels.get(code, ""))
        if not self._deaths & {code, label} and (
            is_missing(text) or is_declared_missing(text, self._settings)
        ):
            return BLANK
        self.seen |= {code, label} - {""}
        if self._deaths:
            return YES if self._deaths & {code, label} else NO
        return self._usual_meaning(code, label)

    def _usual_meaning(self, code: str, label: str) -> int:
        word = label or code
        if word in STATES:
            return STATES[word]
        if label and word not in ANSWERS:
            raise ValueError(
                f"has the label '{self.labels[code]}', which is not known to mean dead or alive. "
                f"{_REMEDY}"
            )
        if self.numbers_causes and word not in ANSWERS and word.isdecimal():
            word = "1"
        if word not in ANSWERS:
            raise ValueError(
                f"is not a flag for death, like 1 or 0, yes or no. {_REMEDY}, like "
                "--event-codes 2. If the column holds dates, give it as --column death=NAME"
            )
        if self._may_be_reversed:
            raise ValueError(
                f"may mean dead or alive, since the column's name speaks of survivors. {_REMEDY}, "
                "like --event-codes 0"
            )
        if not label and not self._labels_agree_with_codes():
            raise ValueError(f"has no value label, though other codes have one. {_REMEDY}")
        return ANSWERS[word]

    def _labels_agree_with_codes(self) -> bool:
        meanings = {x: (STATES | ANSWERS).get(code_of(label)) for x, label in self.labels.items()}
        return all(each in (None, ANSWERS.get(code)) for code, each in meanings.items())


class DurationColumn:
    """Gives the whole weeks in each follow-up, so 0 for its first seven days."""

    def __init__(self, sheet: SourceTable, position: int, settings: Settings) -> None:
        self._longest = {-1}  # of each block, since several threads read
        self._title = sheet.header[position]
        self._name = sheet.name_column(position)
        self._position = position
        self._settings = settings
        self._shows_weeks = False
        self._is_declared = Column(position, lambda x: is_declared_missing(x, settings), np.bool_)

    def read(self, block: RowBlock) -> Values:
        at, unit = self._position, self._settings.time_unit or "week"
        if self._settings.missing and (is_declared := self._is_declared.read(block)).any():
            raise block.error(is_declared.argmax(), at, self._no_time())
        if (days := _stated_days(block[at])) is None:
            (times,) = read_numbers(block, [at], self._settings.decimal, counts=False)
        else:
            times, unit = days, "day"
        weeks = np.floor(times * DAYS_IN[unit] / 7 + 1e-9)
        if not (is_possible := (weeks >= 0) & (weeks < limits.MAX_WEEKS)).all():
            row = is_possible.argmin()
            too_long = f"is over {limits.MAX_WEEKS:,} weeks, in {unit}s. Check --time-unit"
            raise block.error(row, at, too_long if weeks[row] > 0 else self._no_time())
        if DAYS_IN[unit] <= 7 or (times % 1).any():
            self._shows_weeks = True
        self._longest.add(int(weeks.max(initial=-1)))
        return weeks.astype(np.int32)

    @property
    def longest(self) -> int:
        return max(self._longest)

    def _no_time(self) -> str:
        return (
            "is no time of follow-up. Fill that in, or leave such people out with "
            f"--where '{self._title}>=0'"
        )

    def warnings(self) -> Iterator[str]:
        if self.longest >= 0 and not self._shows_weeks:
            yield (
                f"{self._name} has whole {self._settings.time_unit}s, so the weeks are not known, "
                "and most have no deaths. Give days, or count by month in an outcome summary."
            )


def _stated_days(cells: pl.Series) -> Floats | None:
    """The numbers in cells like `12 days`, or None if the first rows have no such cell."""
    if cells.dtype != pl.String or not cells.head(100).str.contains(_DAYS).any():
        return None
    return cells.str.extract(_DAYS).cast(pl.Float64).to_numpy()
