"""Columns without a role whose names say that they matter. Only the checks use them.

Each gives a fact whose name starts with `hint`. Of a person's rows, the highest value counts.
"""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from datetime import date

import numpy as np

from kcor_kernels.records.lookup import Values

from ...core.weeks import parse_week, week_of
from ...settings import Settings
from ...settings.model import calendar_enrollments
from ..cells.columns import Column
from ..cells.flags import ANSWERS, NO, STATES, YES, code_of
from ..cells.spellings import (
    bare,
    counted_day,
    day_count,
    spelled_day,
    stands_for_none,
    without_times,
)
from ..files.source_table import RowBlock, SourceTable, name_key
from .proposal import DEATH_NAME, DOSE_NAME, ENTRY_NAME, EXIT_NAME, column_words
from .roles import Roles

DEAD, DIED, DOSED, START = "dead", "died", "dosed", "start"
# The value of a row that is marked as dead or dosed, or that starts after the first enrollment.
MARKED = 1
_EARLIER = 2
# An earlier date of death is a placeholder.
_FIRST_DEATH = week_of(date(1971, 1, 1))

_FLAG = (
    "(?:is|has|was|ever|patient|any|allcause|hospital)?(?:{})"
    "(?:any|allcause)?(?:flag|fl|ind|indicator|yn|status|boolean|event)?"
)
_ASKS_DEAD = re.compile(
    _FLAG.format("dead|died|death|deceased|dth|mort|mortality|expired?|verstorben|fallecido")
)
_ASKS_ALIVE = re.compile(_FLAG.format("alive|living"))
_ASKS_DOSED = re.compile(_FLAG.format("vaccinated|vaxx?ed|vax|vacc?|immuni[sz]ed|geimpft"))
_STATUS = re.compile(r"(?:vital|life|survival|patient)?(?:status|outcome)")
_CAUSE = re.compile(
    r"(?:underlying)?(?:causeofdeath|deathcause)(?:code|icd\d*)?|underlyingcause|ucod"
)
_ICD_CODE = re.compile(r"[A-Za-z]\d\d")
_EVENT_NAME = f"{DEATH_NAME}|{DOSE_NAME}"
_DEATH_DATE = rf"{DEATH_NAME}|\bdod\d|\bmort(?:e|ality)?\b"
# The date of such a column is filled in for the living too, or is another person's.
_NO_OWN_DEATH = (
    f"{EXIT_NAME}|deadline|alive|check|search|updat|extract|spouse|partner|mother|father|parent"
)
_MOST_COLUMNS = 8
# After so many texts that are no dates, a column is taken to hold something else.
_MOST_OTHER_TEXTS = 50


class _OtherContentError(Exception):
    pass


class Hint:
    """`is_usable` turns false if the cells show that the column is not what its name says."""

    def __init__(
        self, sheet: SourceTable, position: int, kind: str, parse: Callable[[str], int]
    ) -> None:
        self.position = position
        self.kind = kind
        self.title = sheet.header[position]
        self.name = f"{sheet.name}, column '{self.title}'"
        self.fact = f"hint {kind} {name_key(self.title)}"
        self.is_usable = True
        self._column = Column(position, parse, denoise=without_times)

    def read(self, block: RowBlock) -> Values:
        if self.is_usable:
            with suppress(_OtherContentError):
                return self._column.read(block)
        self.is_usable = False
        return np.zeros(len(block), np.int32)


def find_hints(sheet: SourceTable, roles: Roles, settings: Settings) -> list[Hint]:
    named = dict(settings.columns)
    # In a table of doses or of deaths, a start is that of a treatment or of the paperwork.
    is_of_events = roles.keys() & {"dose", "death"} and not roles.keys() & {"birth", "age", "exit"}
    may_start = "entry" not in named and not (is_of_events and settings.join)
    # Cohorts by a label are mostly of patients, who are followed from their diagnosis.
    starts = f"{ENTRY_NAME}|diagnos" if "group" in named else ENTRY_NAME
    enrollment = min(calendar_enrollments(settings), default=week_of(date.max))

    def hints() -> Iterator[Hint]:
        for at, title in enumerate(sheet.header):
            key, words = name_key(title), column_words(title)
            if (at in roles.values() and at != roles.get("cause")) or not sheet.can_read(at):
                continue
            dates_deaths = re.search(_DEATH_DATE, words) and not re.search(_NO_OWN_DEATH, words)
            if dates_deaths and "event" not in named and not is_cause(at, title, roles):
                yield Hint(sheet, at, DIED, _Dates(words, settings, _FIRST_DEATH))
            if is_cause(at, title, roles):
                yield Hint(sheet, at, DEAD, lambda text: bool(_ICD_CODE.match(text)))
            elif _ASKS_DOSED.fullmatch(key):
                yield Hint(sheet, at, DOSED, _marks(sheet, at, YES, ("vaccinated",)))
            elif any(each.fullmatch(key) for each in (_ASKS_DEAD, _ASKS_ALIVE, _STATUS)):
                answer = YES if _ASKS_DEAD.fullmatch(key) else NO
                dead = [word for word, state in STATES.items() if state == YES]
                parse = _marks(sheet, at, None if _STATUS.fullmatch(key) else answer, dead)
                if "event" not in named:
                    yield Hint(sheet, at, DEAD, parse)
            elif may_start and re.search(starts, words) and not re.search(_EVENT_NAME, words):
                yield Hint(sheet, at, START, _Dates(words, settings, enrollment))

    return list(hints())[:_MOST_COLUMNS]


def is_cause(position: int, title: str, roles: Roles) -> bool:
    return position == roles.get("cause") or bool(_CAUSE.fullmatch(name_key(title)))


def _marks(
    sheet: SourceTable, position: int, answer: int | None, words: Collection[str]
) -> Callable[[str], int]:
    """A cell is marked by one of the `words`, or by the `answer` to the column's name."""
    labels = {code_of(code): label for code, label in sheet.value_labels(position).items()}
    others: set[str] = set()

    def parse(text: str) -> int:
        word = code_of(labels.get(code_of(text), text))
        others.add(word)
        # Beside 2, the code 1 may be yes or no.
        if (word == "2" and answer is not None) or len(others) > _MOST_OTHER_TEXTS:
            raise _OtherContentError
        return word in words or (answer is not None and ANSWERS.get(word) == answer)

    return parse


class _Dates:
    """Marks the dates `after` a week. An unclear one is read as the earliest that it can be."""

    def __init__(self, words: str, settings: Settings, after: int) -> None:
        self._words = words
        self._settings = settings
        self._after = after
        self._other_texts = 0  # less the dates

    def __call__(self, text: str) -> int:
        if stands_for_none(text, self._settings, self._settings.date_origin):
            return 0
        week = min(self._weeks(bare(text)), default=None)
        self._other_texts += 1 if week is None else -1
        if self._other_texts > _MOST_OTHER_TEXTS:
            raise _OtherContentError
        return 0 if week is None else MARKED if week > self._after else _EARLIER

    def _weeks(self, text: str) -> Iterator[int]:
        origin, order = self._settings.date_origin, self._settings.date_order
        if (number := day_count(text)) is None:
            for each in [order] if order else ["dmy", "mdy"]:
                with suppress(ValueError):
                    spelled = spelled_day(text, each)
                    yield week_of(spelled.as_date()) if spelled else parse_week(text)
        elif "year" in self._words:
            if 1900 <= number < 2200:
                yield week_of(date(number, 1, 1))
        elif (origin or "date" in self._words) and (day := counted_day(number, origin)):
            yield week_of(day)
