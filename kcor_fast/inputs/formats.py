"""The input formats, how a header tells them apart, and which column plays which role."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, takewhile
from pathlib import PurePath
from typing import TypeVar

from ..cohorts.table import COVID, NON_COVID
from ..core.errors import KcorError, listed, suggest
from ..core.weeks import Moment
from ..settings import Settings
from ..settings.model import enrolls_at_entry, is_non_covid
from ..settings.values import ABOUT_ROLES, COUNT_ROLES, Condition
from .files.source_table import SourceTable, name_key
from .files.sources import joined_tables
from .records.hints import propose_flags

ALL_CAUSE = "all-cause"

_ROLE_OF = {name_key(name): role for role, names in COUNT_ROLES.items() for name in names}
_SHARED_ROLES = {"birth", "group"}  # records have these too
_NAMING = f"Name a count table's columns with --column ROLE=NAME: {', '.join(COUNT_ROLES)}."
_AGES = "Give a count table's groups of age with --by NAME."


@dataclass(frozen=True)
class Format:
    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ("records",)  # which decide the settings that can act on it

    @property
    def roles(self) -> dict[str, str]:
        """The usual name of the column that has each role in a count table."""
        names = (*self.required, *self.optional)
        return {_ROLE_OF[key]: name for name in names if (key := name_key(name)) in _ROLE_OF}


@dataclass(frozen=True)
class RecordFormat(Format):
    """A row for each person. The fields name the column that has each role."""

    birth: str | None = None
    death: str | None = None
    exit: str | None = None
    covid_death: str | None = None
    infection: str | None = None
    coded_sex: str | None = None
    doses: tuple[str, ...] = ()
    brands: tuple[str, ...] = ()


CMR = Format(
    "KCOR_CMR",
    ("ISOweekDied", "Dose", "Alive", "Dead"),
    (
        *("EnrollmentDate", "YearOfBirth", "Sex", "DCCI", "Censored", "Outcome"),
        *("Dead_COVID", "DateDied", "cumDead_prev"),
    ),
    ("count tables",),
)
# With own index dates, the part of n_admin_censored that the end of the data censors.
END_OF_DATA = "n_end_of_data"
OUTCOMES = Format(
    "outcome summary",
    ("t", "cohort_id", "n_at_risk", "outcome", "n_events"),
    ("EnrollmentDate", "YearOfBirth", "n_admin_censored", "n_switched", END_OF_DATA),
    ("count tables", "outcome summaries", "summaries and durations"),
)
HAZARDS = Format(
    "hazard summary",
    ("t", "cohort_id", "outcome", "hazard"),
    OUTCOMES.optional,
    ("summaries and durations",),
)

_CZECH_ORDINALS = ("Prvni", "Druha", "Treti", "Ctvrta", "Pata", "Sesta", "Sedma")
_ENGLISH_ORDINALS = ("First", "Second", "Third", "Fourth", "Fifth", "Sixth", "Seventh")

CZECH = RecordFormat(
    "Czech records",
    ("RokNarozeni", "DatumUmrtiLPZ", "Datum_Prvni_davka"),
    birth="RokNarozeni",
    death="DatumUmrtiLPZ",
    covid_death="Umrti",
    infection="Infekce",
    coded_sex="Pohlavi",
    doses=tuple(f"Datum_{each}_davka" for each in _CZECH_ORDINALS),
    brands=tuple(f"OckovaciLatkaKod_{each}_davka" for each in _CZECH_ORDINALS),
)
ENGLISH = RecordFormat(
    "Czech records",
    ("YearOfBirth", "DateOfDeath", "Date_FirstDose"),
    birth="YearOfBirth",
    death="DateOfDeath",
    covid_death="Date_COVID_death",
    infection="Infection",
    coded_sex="Sex",
    doses=tuple(f"Date_{each}Dose" for each in _ENGLISH_ORDINALS),
    brands=tuple(f"VaccineCode_{each}Dose" for each in _ENGLISH_ORDINALS),
)
KRF = RecordFormat(
    "KRF",
    ("YearOfBirth",),
    ("DeathDate", "CensorDate", "V1Date"),
    birth="YearOfBirth",
    death="DeathDate",
    exit="CensorDate",
    doses=tuple(f"V{dose}Date" for dose in range(1, 100)),
    brands=tuple(f"V{dose}Brand" for dose in range(1, 100)),
)
ANY_RECORDS = RecordFormat("records", ())
_LINKED = "linked records"

COUNT_FORMATS = (CMR, OUTCOMES, HAZARDS)
_FORMATS = (*COUNT_FORMATS, CZECH, ENGLISH, KRF)

# The positions of columns by role. To the roles of --column come covid_death, infection, brand1...
# and by1..., each only where the settings use it; coded_sex, which marks one of the
# labels; of_covid, which is the column of covid_death where it only gives a death's cause; and
# death+1, exit+1 and so on, for further columns with that role.
Roles = dict[str, int]
_Value = TypeVar("_Value")

MOST_DOSES = 99
# The reference looks at the brands of this many doses.
_BRANDED_DOSES = 4
_SEX_NAMES = {name_key(each.coded_sex or "") for each in (CZECH, ENGLISH)}


def is_linked(settings: Settings) -> bool:
    """Whether a person may have several rows."""
    return bool(settings.join or {"id", "dose"} & dict(settings.columns).keys())


def _column_choices(name: str) -> list[tuple[str, str]]:
    """The (table, column) that a name may mean: itself, or any of `one,other` or `FILE:one`."""
    parts = (each.rpartition(":") for each in name.split(","))
    return [("", name), *((table, column) for table, _, column in parts if name_key(column))]


def _named(settings: Settings) -> tuple[str, ...]:
    names = [*dict(settings.columns).values(), *(["id"] if is_linked(settings) else [])]
    return tuple(column for name in names for _, column in _column_choices(name))


def known_names(settings: Settings) -> set[str]:
    names = [name for each in _FORMATS for name in (*each.required, *each.optional)]
    chosen_by = [
        x for each in settings.where for _, x in _column_choices(Condition.parse(each).column)
    ]
    return set(map(name_key, [*names, *settings.by, *chosen_by, *_named(settings)]))


def recognise(sheet: SourceTable, settings: Settings) -> Format | None:
    """The sheet's format, or None if it resembles none. A near miss is an error."""
    if named := count_roles(sheet, settings):
        return _named_count_format(sheet, named)
    layout = _resembled(sheet)
    is_complete = layout is not None and _present(sheet, layout.required) == len(layout.required)
    if is_complete and not (isinstance(layout, RecordFormat) and is_linked(settings)):
        return layout
    if is_complete or _present(sheet, _named(settings)):
        if is_linked(settings):
            return linked_layout(sheet)
        return layout if isinstance(layout, RecordFormat) else ANY_RECORDS
    if layout:
        try:
            for name in layout.required:
                sheet.require(name, f"which the format '{layout.name}' needs")
        except KcorError as error:
            naming = f" {_NAMING}" if layout in COUNT_FORMATS else ""
            raise KcorError(f"{error}{naming} {_proposal(sheet, settings)}".strip()) from None
    return None


def count_roles(sheet: SourceTable, settings: Settings) -> dict[str, str]:
    """The columns that --column names, unless it is meant for records."""
    named = {"group" if role == "dose" else role: name for role, name in settings.columns}
    if named.keys() & COUNT_ROLES.keys() - _SHARED_ROLES:
        if foreign := [role for role in named if role not in COUNT_ROLES]:
            raise KcorError(
                f"--column mixes the roles of a count table with '{foreign[0]}', which is for "
                f"records. {ABOUT_ROLES} {_AGES}"
            )
        return named
    are_there = _present(sheet, tuple(named.values())) == len(named)
    is_counts = named.keys() <= _SHARED_ROLES and are_there and _resembled(sheet) in COUNT_FORMATS
    return named if is_counts else {}


def _named_count_format(sheet: SourceTable, named: dict[str, str]) -> Format | None:
    """Of the formats that have these roles, the one of which the fewest columns are missing."""

    def missing(layout: Format) -> int:
        unnamed = tuple(x for x in layout.required if _ROLE_OF[name_key(x)] not in named)
        return len(unnamed) - _present(sheet, unnamed)

    fitting = [layout for layout in COUNT_FORMATS if named.keys() <= layout.roles.keys()]
    if not fitting:
        kinds = (f"'{each.name}' has {', '.join(each.roles)}" for each in COUNT_FORMATS)
        raise KcorError(f"No format has all the roles that --column gives: {'; '.join(kinds)}.")
    has_any = _present(sheet, tuple(named.values())) or _resembled(sheet)
    return min(fitting, key=missing) if has_any else None


def count_columns(sheet: SourceTable, layout: Format, settings: Settings) -> dict[str, int]:
    """The position of each role that a count table has. A named column beats the usual one."""
    found = {
        role: sheet.require(name, f"which --column gives for {role}")
        for role, name in count_roles(sheet, settings).items()
    }
    for role, name in layout.roles.items():
        if role not in found and (at := sheet.find(name)) is not None and at not in found.values():
            found[role] = at
        elif role not in found and name in layout.required and role != "outcome":
            raise no_count_column(sheet, layout, role)
    return found


def no_count_column(sheet: SourceTable, layout: Format, role: str) -> KcorError:
    return KcorError(
        f"{sheet.name} has no column '{layout.roles[role]}', which the format '{layout.name}' "
        f"needs. Name it with --column {role}=NAME. The roles are {', '.join(layout.roles)}, and "
        f"the columns {listed(sheet.header, 40)}. {_AGES if role == 'birth' else ''}".strip()
    )


def linked_layout(sheet: SourceTable) -> RecordFormat:
    """Tables with any columns make one format when they are linked."""
    layout = _resembled(sheet)
    return replace(layout if isinstance(layout, RecordFormat) else ANY_RECORDS, name=_LINKED)


def _present(sheet: SourceTable, names: tuple[str, ...]) -> int:
    keys = set(map(name_key, sheet.header))
    return sum(name_key(name) in keys for name in names)


def _resembled(sheet: SourceTable) -> Format | None:
    """The first format whose columns are all there, or else one that has several of them."""
    present = partial(_present, sheet)
    for each in _FORMATS:
        # A birth year alone makes no KRF file: everyone in it would count as alive.
        complete = present(each.required) == len(each.required)
        if complete and (each is not KRF or present(KRF.optional)):
            return each
    nearest = max(_FORMATS, key=lambda each: present(each.required + each.optional * (each is KRF)))
    is_near = present(nearest.required) > 1 or (nearest is KRF and present(KRF.optional) > 1)
    return nearest if is_near else None


def _proposal(sheet: SourceTable, settings: Settings) -> str:
    flags = propose_flags(sheet, joined_tables(known_names(settings), settings, []))
    return f"If its rows are people, its names and values suggest: {flags}" if flags else ""


def unrecognised(sheet: SourceTable, settings: Settings) -> KcorError:
    for role, name in settings.columns:
        sheet.require(name, f"which --column gives for {role}")
    columns = ", ".join(cell[:40] for cell in sheet.header[:40])
    return KcorError(
        f"{sheet.name}: its columns{'' if sheet.header_is_data else f' ({columns})'} fit no known "
        f"format. A count table needs {', '.join(CMR.required)}. {_NAMING} "
        + (
            _proposal(sheet, settings)
            or "For a file with a row for each person, name them: "
            "--column death=NAME --column dose1=NAME --column birth=NAME."
        )
    )


def wants_non_covid(settings: Settings, sheet: SourceTable) -> bool:
    """Whether `outcome` leaves out COVID deaths, in a format that has these two outcomes."""
    choices = {name_key(each): each for each in (ALL_CAUSE, NON_COVID)}
    outcome = settings.outcome or ALL_CAUSE
    if name_key(outcome).startswith(COVID):
        raise KcorError(
            f"--outcome {outcome}: COVID deaths alone cannot be fitted, since every cause depletes "
            "a cohort and the quiet weeks have almost none. Give --causes in its place."
        )
    if name_key(outcome) not in choices:
        raise KcorError(
            f"{sheet.name} has no outcome '{outcome}'. {suggest(outcome, choices.values())}"
        )
    return choices[name_key(outcome)] == NON_COVID


def numbered(by_role: Mapping[str, _Value], stem: str) -> list[_Value]:
    """The values of dose1, dose2 and so on."""
    roles = takewhile(by_role.__contains__, (f"{stem}{k}" for k in count(1)))
    return [by_role[role] for role in roles]


def is_label(role: str) -> bool:
    return role in ("group", "cause") or role.startswith("by")


def fact_of(role: str) -> str:
    return role.partition("+")[0]


def is_date(role: str) -> bool:
    return fact_of(role) in ("death", "entry", "exit", "covid_death") or role.startswith("dose")


def named_columns(settings: Settings) -> dict[str, str]:
    """The names that --column gives. Roles that contradict each other are refused."""
    given = dict(settings.columns)
    first_dose = next((role for role in given if role.startswith("dose") and role[4:]), "")
    for one, other in (("birth", "age"), ("death", "event"), ("dose", first_dose)):
        if one in given and other in given:
            raise KcorError(f"--column names both {one} and {other}. Keep one of the two.")
    if "time" in given:
        _require_no_calendar(given, settings)
    elif enrolls_at_entry(settings) and "entry" not in given:
        raise KcorError(
            "--enroll entry needs each person's index date. Add --column entry=NAME, or "
            "--column time=NAME for the length of each follow-up."
        )
    return {"id": "id"} | given if is_linked(settings) else given


def _require_no_calendar(given: Collection[str], settings: Settings) -> None:
    has_calendar_end = settings.end and Moment.parse(settings.end).on_calendar
    if dated := [role for role in given if is_date(role)]:
        remedy = (
            f"Leave out --column {dated[0]}: the roles event, group and age give deaths, cohorts "
            "and strata. Or give dates as entry and exit, in place of time"
        )
    elif not enrolls_at_entry(settings):
        remedy = "Give --enroll entry"
    elif has_calendar_end:
        remedy = "Give --end as a number of weeks"
    elif settings.birth_years and "birth" not in given:
        remedy = "Leave out --birth-years, and choose ages with --where"
    elif missing := [role for role in ("event", "group") if role not in given]:
        remedy = f"Add --column {missing[0]}=NAME"
    elif not settings.time_unit:
        remedy = "Name its unit with --time-unit day, week, month or year"
    else:
        return
    raise KcorError(f"The role time is a length of follow-up, without a calendar. {remedy}.")


def find_roles(sheet: SourceTable, layout: RecordFormat, settings: Settings) -> Roles:
    """The roles that the table has. One of several linked tables need not have them all."""
    given = named_columns(settings)
    roles = {
        role: position
        for role, name in given.items()
        if (position := find_named(sheet, name)) is not None
    }
    for role in ("death", "exit"):
        further = _find_all(sheet, given[role])[1:] if role in roles else []
        roles |= {f"{role}+{k}": position for k, position in enumerate(further, 1)}
        if further:
            names = " and ".join(f"'{sheet.header[at]}'" for at in (roles[role], *further))
            sheet.notes.append(f"{sheet.name}: the earliest of {names} is the {role}.")
    # A named column beats the format's own for that role, and has no other role.
    taken = {position for role, position in roles.items() if role != "group"}
    for role, name in _defaults(layout, given, settings).items():
        if (position := sheet.find(name)) is not None and position not in taken:
            roles[role] = position
    for k, name in enumerate(settings.by, 1):
        is_sex = "coded_sex" in roles and name_key(name) in _SEX_NAMES
        if (position := roles["coded_sex"] if is_sex else find_named(sheet, name)) is not None:
            roles[f"by{k}"] = position
    if "time" in given and ("time" in roles) != ("event" in roles):
        role = "event" if "time" in roles else "time"
        sheet.require(given[role], f"which --column gives for {role}")
    if "event" in roles and not {"exit", "time"} & roles.keys():
        raise KcorError(
            f"{sheet.name}: the flag '{sheet.header[roles['event']]}' needs a date beside it, "
            "the end of each person's follow-up. Add --column exit=NAME, or --column "
            "time=NAME for its length."
        )
    return roles


def find_named(sheet: SourceTable, name: str) -> int | None:
    return next(iter(_find_all(sheet, name)), None)


def _find_all(sheet: SourceTable, name: str) -> list[int]:
    """The columns that a name means. If the first is named with its file, so must the others be."""
    files = [PurePath(sheet.member.inside or sheet.member.path)] if sheet.member else []
    own = set(map(name_key, [sheet.title, *(x.name for x in files), *(x.stem for x in files)]))
    found = [
        (position, bool(table))
        for table, column in _column_choices(name)
        if (not table or name_key(table) in own) and (position := sheet.find(column)) is not None
    ]
    if sheet.find(name) is not None:
        return [found[0][0]]
    return list(dict.fromkeys(at for at, by_file in found if by_file == found[0][1]))


def _defaults(layout: RecordFormat, given: Collection[str], settings: Settings) -> dict[str, str]:
    names = {
        "birth": None if "age" in given else layout.birth,
        "death": None if "event" in given else layout.death,
        "exit": layout.exit,
        "infection": layout.infection,
        "coded_sex": layout.coded_sex,
    }
    if "time" in given:
        return {}
    if is_non_covid(settings.outcome):
        names["covid_death"] = layout.covid_death or ENGLISH.covid_death
    elif "cause" not in given:
        names["of_covid"] = layout.covid_death or ENGLISH.covid_death
    if "dose" not in given:
        names |= {f"dose{k}": name for k, name in enumerate(layout.doses, 1)}
    if settings.brands:
        names |= {f"brand{k}": name for k, name in enumerate(layout.brands[:_BRANDED_DOSES], 1)}
    return {role: name for role, name in names.items() if name and role not in given}


def require_roles(
    sheet: SourceTable, roles: Collection[str], layout: RecordFormat, settings: Settings
) -> None:
    """Refuse where `roles`, those of the table and of any that are linked to it, lack one."""
    given = named_columns(settings)
    elsewhere = ", and neither has another table" if settings.join else ""

    def require(role: str, name: str | None, purpose: str) -> None:
        if role not in roles:
            if name:
                sheet.require(name, purpose + elsewhere)
            raise KcorError(
                f"{sheet.name}: no column has the role {role}. Add --column {role}=NAME"
                + (", or --column group=NAME for cohorts by a label." if role == "dose1" else ".")
            )

    for role, name in given.items():
        require(role, name, f"which --column gives for {role}")
    for k, name in enumerate(settings.by, 1):
        require(f"by{k}", name, "which --by names")
    # With causes, the outcome is sought among them.
    if "cause" not in roles and _wants_non_covid(settings, sheet):
        purpose = f"which marks the deaths that --outcome {NON_COVID} leaves out"
        require("covid_death", layout.covid_death or ENGLISH.covid_death, purpose)

    needs = f"which the format '{layout.name}' needs"
    is_krf = layout.required == KRF.required
    if layout.birth and not given.keys() & {"age", "death", "event"}:
        require("birth", layout.birth, needs)
    # One KRF file of several may hold only survivors, or only people without a dose.
    if "event" not in roles and (not is_krf or is_linked(settings)):
        require("death", layout.death, needs)
    if not (is_krf or {"dose", "group"} & given.keys()):
        require("dose1", next(iter(layout.doses), None), needs)
    doses = [k for k in range(1, MOST_DOSES + 1) if f"dose{k}" in roles]
    if gap := next((k for k, found in enumerate(doses, 1) if k != found), None):
        raise KcorError(
            f"{sheet.name} has a column for dose {doses[-1]}, but none for dose {gap}. "
            f"Add --column dose{gap}=NAME."
        )


def _wants_non_covid(settings: Settings, sheet: SourceTable) -> bool:
    try:
        return wants_non_covid(settings, sheet)
    except KcorError as error:
        raise KcorError(
            f"{error} For one cause of death, name the column of causes with --column cause=NAME."
        ) from None
