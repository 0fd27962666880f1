"""Columns that say whether a follow-up ends in death, and how long it lasts."""

import re
from collections.abc import Iterator

import numpy as np

from kcor_kernels.records.lookup import Values

from ...core import limits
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


def code_of(text: str) -> str:
    """The same for 2 and 2.0, and for Dead and dead."""
    return plain(text).strip() if (number := as_whole(text)) is None else str(number)


class EventColumn:
    """Gives NO, YES or BLANK. `seen` has the codes that occur, and their value labels."""

    def __init__(self, sheet: SourceTable, position: int, settings: Settings) -> None:
        self.seen: set[str] = set()
        self.title = sheet.header[position]
        self.name = f"{sheet.name}, column '{self.title}'"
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


_DAYS_IN = {"day": 1.0, "week": 7.0, "month": 365.25 / 12}


class DurationColumn:
    """Gives the whole weeks in each follow-up, so 0 for its first seven days."""

    def __init__(self, sheet: SourceTable, position: int, settings: Settings) -> None:
        self._longest = {-1}  # of each block, since several threads read
        self._title = sheet.header[position]
        self._name = f"{sheet.name}, column '{self._title}'"
        self._position = position
        self._settings = settings
        self._has_fractions = False
        self._is_declared = Column(position, lambda x: is_declared_missing(x, settings), np.bool_)

    def read(self, block: RowBlock) -> Values:
        at, unit = self._position, self._settings.time_unit or "week"
        if self._settings.missing and (is_declared := self._is_declared.read(block)).any():
            raise block.error(is_declared.argmax(), at, self._no_time())
        (times,) = read_numbers(block, [at], self._settings.decimal, counts=False)
        weeks = np.floor(times * _DAYS_IN[unit] / 7 + 1e-9)
        if not (is_possible := (weeks >= 0) & (weeks < limits.MAX_WEEKS)).all():
            row = is_possible.argmin()
            too_long = f"is over {limits.MAX_WEEKS:,} weeks, in {unit}s. Check --time-unit"
            raise block.error(row, at, too_long if weeks[row] > 0 else self._no_time())
        if (times % 1).any():
            self._has_fractions = True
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
        if self._settings.time_unit == "month" and not self._has_fractions:
            yield (
                f"{self._name} has whole months, so the weeks are not known, and most have no "
                "deaths. Give days, or count by month in an outcome summary."
            )
