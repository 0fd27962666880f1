"""What the names and values of columns without a role suggest. No count depends on it.

For an unknown table, the error proposes --column flags. In a known one, the checks use a `Hint`.
"""

import re
import shlex
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values

from ...core.errors import KcorError
from ...core.weeks import parse_week, week_of
from ...settings import Settings
from ...settings.model import calendar_enrollments
from ..cells.columns import Column, is_missing, plain
from ..cells.flags import ANSWERS, NO, STATES, YES, code_of
from ..cells.spellings import (
    bare,
    counted_day,
    day_count,
    spelled_day,
    stands_for_none,
    without_times,
)
from ..files.source_table import Request, RowBlock, SourceTable, name_key
from .ids import id_columns

_SAMPLE_ROWS = 5_000
_MOST_COLUMNS = 200

_DATE = (
    r"\d{4}[-_/. ]?w?\d\d?(?:[-/.]?\d\d?)?(?:[t ].*)?"
    r"|\d\d?[-/. ]*(?:\d\d?|[a-z]{3})[-/. ]*\d{2,4}.*"
)
_FLAG_CELL = r"[01](?:\.0)?|yes|no|y|n|true|false|dead|alive|censored"
_BIRTH_NAME = r"birth|born|\b[dy]ob\b|\bbyear|naroz|geburt|naiss|nacim|nasc|fodsel|geboorte"
_DEATH_NAME = (
    r"death|died|dead|deceas|\bdod\b|dth|umrti|\btod|sterbe|deces|defunc|muerte|obito|overl"
)
_EXIT_NAME = r"exit|censor|\bend|\bstop|\blast|left|leave|emigr|follow|\bfu\b|until"
_DOSE_NAME = r"dos[ei]|va[cx]|jab|shot|inject|immuni|booster|given|admin|davka|impf|\bv ?\d|ockov"
_DOSE_NAME += r"|drug exposure|prescri|dispens"
_DRUG = r"drug concept|\batc|\bcvx"
_NO_DATE = r"\bunit|\bvalue|\bid\b|\bsource"
_ENTRY_NAME = (
    r"start|begin|entry|entered|\bindex|baseline|\bfrom\b|immigr|arriv|enrol|inclu[sd]|recruit"
    r"|regist(?:ered|ration)|\breg date|randomi|\b(?:rand|trts)dt|\bcrd\b|zuzug|eintritt|invandr"
    r"|\bt(?:ime)? ?(?:0|zero)\b|\b(?:date|moved?) in\b|\bjoin|first seen|\beff(?:ective)? d"
    r"|\bregdate|rfstdt|debut|\binicio|inizio|inflytt|indflyt"
)
_BRAND = r"brand|pharma|maker|manuf|product|type|code|kod|\blot|batch"
_GROUP = r"group|\barm\b|expos|treat|drug|smok|cohort"
_DURATION = r"time|days|weeks|months|duration|follow"
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh")


class _Sample(NamedTuple):
    name: str
    words: str
    values: list[str]
    table: int

    def is_named(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.words))

    def holds(self, pattern: str) -> bool:
        return sum(bool(re.fullmatch(pattern, x)) for x in self.values) >= 0.9 * len(self.values)

    @property
    def holds_dates(self) -> bool:
        return not self.values or (self.holds(_DATE) and not self.holds(r"\d{1,4}(?:\.0)?"))

    @property
    def has_dates(self) -> bool:
        return bool(self.values) and self.holds_dates

    @property
    def varies(self) -> bool:
        return len(set(self.values)) > 1

    def repeats_one_of(self, others: Sequence["_Sample"]) -> bool:
        """OMOP has a `start_datetime` beside each `start_date`."""
        return any(self.words == f"{each.words}time" and each.values for each in others)

    @property
    def dose_number(self) -> int:
        digits = re.findall(r"\d+", self.words)
        words = [k for k, word in enumerate(_ORDINALS, 1) if word in self.words]
        return int(digits[-1]) if digits else words[0] if words else 0


def propose_flags(sheet: SourceTable, joined: Sequence[SourceTable]) -> str:
    """Empty where nothing points to deaths or doses. A role that is left open says NAME."""
    tables = [sheet, *joined]
    free = [sample for number, table in enumerate(tables) for sample in _samples(table, number)]
    roles: dict[str, str] = {}

    def assign(role: str, fits: Callable[[_Sample], bool]) -> None:
        # A cause's own deaths and columns without values are a last resort.
        ranked = sorted(free, key=lambda x: (x.is_named("covid|cause|week"), not x.values))
        if role not in roles and (found := next(filter(fits, ranked), None)):
            roles[role] = found.name
            free.remove(found)

    id_names = {table.header[at] for table in tables for at in id_columns(table)}
    ids = [each for each in free if each.name in id_names]
    free = [each for each in free if each.name not in id_names]
    years = r"(?:18|19|20)\d\d(?:\.0| ?- ?\d{4})?"
    assign("birth", lambda x: x.is_named(_BIRTH_NAME) and (x.holds(years) or x.holds_dates))
    assign("birth", lambda x: x.holds(r"19\d\d(?:\.0|-\d{4}|-\d\d-\d\d)?") and len(x.values) > 0)
    if "birth" not in roles:
        assign("age", lambda x: x.is_named(r"\bage\b") and x.holds(r"\d{1,3}(?:[.,]\d+)?"))
        assign(
            "by",
            lambda x: "age" not in roles and x.is_named(r"\bage") and x.holds(r".?\d{1,3}\D.*"),
        )
    assign(
        "death", lambda x: x.is_named(_DEATH_NAME) and x.holds_dates and not x.is_named(_EXIT_NAME)
    )
    # The end of a prescription is no end of follow-up.
    dose_tables = {x.table for x in free if x.table and x.is_named(_DOSE_NAME) and x.holds_dates}
    ends = [x for x in free if x.table in dose_tables and x.is_named(_EXIT_NAME)]
    free = [x for x in free if x not in ends]
    assign(
        "exit", lambda x: x.is_named(_EXIT_NAME) and x.holds_dates and not x.is_named(_DOSE_NAME)
    )
    if "exit" in roles:
        assign(
            "entry",
            lambda x: x.is_named(_ENTRY_NAME) and x.has_dates and not x.is_named(_DOSE_NAME),
        )
    if not roles.keys() & {"exit", "death", "birth"}:
        assign("time", lambda x: x.is_named(_DURATION) and x.varies and x.holds(r"\d+(?:[.,]\d+)?"))
    if roles.keys() & {"exit", "time"} and "death" not in roles:
        assign(
            "event",
            lambda x: x.is_named(f"{_DEATH_NAME}|event|status|outcome") and x.holds(_FLAG_CELL),
        )

    dates = [
        each for each in free if each.holds_dates and (each.values or each.is_named(_DOSE_NAME))
    ]
    dates = [each for each in dates if not each.is_named(f"{_BRAND}|{_NO_DATE}")]
    dates = [each for each in dates if not each.repeats_one_of(dates)]
    doses = [each for each in dates if each.is_named(_DOSE_NAME) or each.dose_number]
    repeated = next((each for each in ids if len(set(each.values)) < len(each.values)), None)
    if joined:
        if len(filled := [each for each in doses if each.values]) == 1:
            doses = filled
        roles = {"id": ",".join(dict.fromkeys(each.name for each in ids)) or "NAME", **roles}
    if (repeated or (dose_tables and doses)) and len(doses or dates) == 1:
        dose = (doses or dates)[0]
        roles = {"id": repeated.name if repeated else "NAME", **roles, "dose": dose.name}
        # Such a table mostly holds all drugs, and each would count as a dose.
        assign("where", lambda x: x.table == dose.table and x.is_named(_DRUG) and x.varies)
    else:
        # Of two columns for one dose, the later is kept: days come after weeks.
        by_number = {x.dose_number or -k: x for k, x in enumerate(doses, 1)}
        ordered = sorted(
            by_number.values(), key=lambda x: x.dose_number or 99 * x.is_named("boost")
        )
        roles |= {f"dose{k}": each.name for k, each in enumerate(ordered, 1)}
    if not {"dose", "dose1"} & roles.keys():
        assign("group", lambda x: x.is_named(_GROUP) and 1 < len(set(x.values)) <= 20)
    if not {"death", "event", "dose", "dose1"} & roles.keys():
        return ""
    if "event" not in roles:
        roles.pop("time", None)
    if "time" in roles:  # without a calendar, no dose can be placed
        roles = {role: name for role, name in roles.items() if not role.startswith("dose")}
        roles.setdefault("group", "NAME")
    if not {"death", "event"} & roles.keys():
        roles["death"] = "NAME"
    if not {"dose", "dose1", "group"} & roles.keys():
        roles["dose1"] = "NAME"
    flags = shlex.join(word for role, name in roles.items() for word in _flag(role, name))
    return f"{flags} --enroll entry --time-unit UNIT" if "time" in roles else flags


def _flag(role: str, name: str) -> tuple[str, str]:
    if role == "where":
        return "--where", f"{name}=CODES"
    return ("--by", name) if role == "by" else ("--column", f"{role}={name}")


def _samples(sheet: SourceTable, table: int) -> list[_Sample]:
    if sheet.header_is_data:
        return []
    named = [
        at for at, name in enumerate(sheet.header[:_MOST_COLUMNS]) if name and sheet.can_read(at)
    ]
    try:
        block = next(iter(sheet.blocks(Request.of(named), lambda share: None)), None)
    except KcorError:
        block = None
    samples = []
    for at in named:
        cells = block[at].drop_nulls().head(_SAMPLE_ROWS).cast(pl.String) if block else pl.Series()
        values = [plain(text.strip()) for text in cells if not is_missing(text.strip())]
        samples.append(_Sample(sheet.header[at], column_words(sheet.header[at]), values, table))
    return samples


def columns_of_dates(sheet: SourceTable) -> set[str]:
    """The names of the columns that have dates in their first rows."""
    return {sample.name for sample in _samples(sheet, 0) if sample.has_dates}


def name_pattern(role: str) -> str:
    """What the words of a column's name match if it seems to have this role."""
    patterns = {
        "birth": _BIRTH_NAME,
        "death": _DEATH_NAME,
        "entry": _ENTRY_NAME,
        "exit": _EXIT_NAME,
    }
    return _DOSE_NAME if role.startswith("dose") else patterns.get(role, rf"\b{role}")


def column_words(name: str) -> str:
    """`DateOfDeath` and `date_of_death` as "date of death"."""
    letters = "".join(
        x for x in unicodedata.normalize("NFKD", name) if not unicodedata.combining(x)
    )
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", letters)).lower()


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
_EVENT_NAME = f"{_DEATH_NAME}|{_DOSE_NAME}"
_DEATH_DATE = rf"{_DEATH_NAME}|\bdod\d|\bmort(?:e|ality)?\b"
# The date of such a column is filled in for the living too, or is another person's.
_NO_OWN_DEATH = (
    f"{_EXIT_NAME}|deadline|alive|check|search|updat|extract|spouse|partner|mother|father|parent"
)
_MOST_HINTS = 8
# After so many texts that are no dates, a column is taken to hold something else.
_MOST_OTHER_TEXTS = 50


class _OtherContentError(Exception):
    pass


class Hint:
    """Gives a fact whose name starts with `hint`. Of a person's rows, the highest value counts.

    `is_usable` turns false if the cells show that the column is not what its name says.
    """

    def __init__(
        self, sheet: SourceTable, position: int, kind: str, parse: Callable[[str], int]
    ) -> None:
        self.position = position
        self.kind = kind
        self.title = sheet.header[position]
        self.name = sheet.name_column(position)
        self.fact = f"hint {kind} {name_key(self.title)}"
        self.is_usable = True
        self._column = Column(position, parse, denoise=without_times)

    def read(self, block: RowBlock) -> Values:
        if self.is_usable:
            with suppress(_OtherContentError):
                return self._column.read(block)
        self.is_usable = False
        return np.zeros(len(block), np.int32)


def find_hints(sheet: SourceTable, roles: Mapping[str, int], settings: Settings) -> list[Hint]:
    named = dict(settings.columns)
    # In a table of doses or of deaths, a start is that of a treatment or of the paperwork.
    is_of_events = roles.keys() & {"dose", "death"} and not roles.keys() & {"birth", "age", "exit"}
    may_start = "entry" not in named and not (is_of_events and settings.join)
    # Cohorts by a label are mostly of patients, who are followed from their diagnosis.
    starts = f"{_ENTRY_NAME}|diagnos" if "group" in named else _ENTRY_NAME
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

    return list(hints())[:_MOST_HINTS]


def is_cause(position: int, title: str, roles: Mapping[str, int]) -> bool:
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
