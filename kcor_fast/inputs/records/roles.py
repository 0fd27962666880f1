"""Which column of a table of records plays which role."""

from collections.abc import Collection, Mapping
from itertools import count, takewhile
from pathlib import PurePath
from typing import TypeVar

from ...core.errors import KcorError
from ...core.weeks import Moment
from ...settings import Settings
from ...settings.model import enrolls_at_entry, is_non_covid
from ..files.source_table import SourceTable, name_key
from ..formats import (
    CZECH,
    ENGLISH,
    KRF,
    NON_COVID,
    RecordFormat,
    column_choices,
    is_linked,
    wants_non_covid,
)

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
        for table, column in column_choices(name)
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
