"""The --column flags that an unknown table's names and values suggest. They are never applied."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import polars as pl

from ...core.errors import KcorError
from ..cells.columns import is_missing, plain
from ..files.source_table import Request, SourceTable
from .ids import id_columns

_SAMPLE_ROWS = 5_000
_MOST_COLUMNS = 200

_DATE = (
    r"\d{4}[-_/. ]?w?\d\d?(?:[-/.]?\d\d?)?(?:[t ].*)?"
    r"|\d\d?[-/. ]*(?:\d\d?|[a-z]{3})[-/. ]*\d{2,4}.*"
)
_FLAG = r"[01](?:\.0)?|yes|no|y|n|true|false|dead|alive|censored"
BIRTH_NAME = r"birth|born|\b[dy]ob\b|\bbyear|naroz|geburt|naiss|nacim|nasc|fodsel|geboorte"
DEATH_NAME = (
    r"death|died|dead|deceas|\bdod\b|dth|umrti|\btod|sterbe|deces|defunc|muerte|obito|overl"
)
EXIT_NAME = r"exit|censor|\bend|\bstop|\blast|left|leave|emigr|follow|\bfu\b|until"
DOSE_NAME = r"dos[ei]|va[cx]|jab|shot|inject|immuni|booster|given|admin|davka|impf|\bv ?\d|ockov"
DOSE_NAME += r"|drug exposure|prescri|dispens"
_DRUG = r"drug concept|\batc|\bcvx"
_NO_DATE = r"\bunit|\bvalue|\bid\b|\bsource"
ENTRY_NAME = (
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
    assign("birth", lambda x: x.is_named(BIRTH_NAME) and (x.holds(years) or x.holds_dates))
    assign("birth", lambda x: x.holds(r"19\d\d(?:\.0|-\d{4}|-\d\d-\d\d)?") and len(x.values) > 0)
    if "birth" not in roles:
        assign("age", lambda x: x.is_named(r"\bage\b") and x.holds(r"\d{1,3}(?:[.,]\d+)?"))
        assign(
            "by",
            lambda x: "age" not in roles and x.is_named(r"\bage") and x.holds(r".?\d{1,3}\D.*"),
        )
    assign(
        "death", lambda x: x.is_named(DEATH_NAME) and x.holds_dates and not x.is_named(EXIT_NAME)
    )
    # The end of a prescription is no end of follow-up.
    dose_tables = {x.table for x in free if x.table and x.is_named(DOSE_NAME) and x.holds_dates}
    ends = [x for x in free if x.table in dose_tables and x.is_named(EXIT_NAME)]
    free = [x for x in free if x not in ends]
    assign("exit", lambda x: x.is_named(EXIT_NAME) and x.holds_dates and not x.is_named(DOSE_NAME))
    if "exit" in roles:
        assign(
            "entry", lambda x: x.is_named(ENTRY_NAME) and x.has_dates and not x.is_named(DOSE_NAME)
        )
    if not roles.keys() & {"exit", "death", "birth"}:
        assign("time", lambda x: x.is_named(_DURATION) and x.varies and x.holds(r"\d+(?:[.,]\d+)?"))
    if roles.keys() & {"exit", "time"} and "death" not in roles:
        assign(
            "event", lambda x: x.is_named(f"{DEATH_NAME}|event|status|outcome") and x.holds(_FLAG)
        )

    dates = [
        each for each in free if each.holds_dates and (each.values or each.is_named(DOSE_NAME))
    ]
    dates = [each for each in dates if not each.is_named(f"{_BRAND}|{_NO_DATE}")]
    dates = [each for each in dates if not each.repeats_one_of(dates)]
    doses = [each for each in dates if each.is_named(DOSE_NAME) or each.dose_number]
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
    patterns = {"birth": BIRTH_NAME, "death": DEATH_NAME, "entry": ENTRY_NAME, "exit": EXIT_NAME}
    return DOSE_NAME if role.startswith("dose") else patterns.get(role, rf"\b{role}")


def column_words(name: str) -> str:
    """`DateOfDeath` and `date_of_death` as "date of death"."""
    letters = "".join(
        x for x in unicodedata.normalize("NFKD", name) if not unicodedata.combining(x)
    )
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", letters)).lower()
