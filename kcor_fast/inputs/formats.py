"""The input formats, their columns, and how a header tells them apart."""

from dataclasses import dataclass

from ..core.errors import KcorError, suggest
from ..settings import Settings
from .files.source_table import SourceTable, name_key

ALL_CAUSE, NON_COVID = "all-cause", "non-covid"


@dataclass(frozen=True)
class Format:
    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()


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
)
OUTCOMES = Format(
    "outcome summary",
    ("t", "cohort_id", "n_at_risk", "outcome", "n_events"),
    ("EnrollmentDate", "YearOfBirth", "n_admin_censored", "n_switched"),
)
HAZARDS = Format("hazard summary", ("t", "cohort_id", "outcome", "hazard"), OUTCOMES.optional)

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

_FORMATS = (CMR, OUTCOMES, HAZARDS, CZECH, ENGLISH, KRF)


def known_names(settings: Settings) -> set[str]:
    names = [name for each in _FORMATS for name in (*each.required, *each.optional)]
    return set(map(name_key, [*names, *settings.by, *dict(settings.columns).values()]))


def recognise(sheet: SourceTable, settings: Settings) -> Format | None:
    """The sheet's format, or None if it resembles none. A near miss is an error."""
    keys = set(map(name_key, sheet.header))

    def present(names: tuple[str, ...]) -> int:
        return sum(name_key(name) in keys for name in names)

    for each in _FORMATS:
        # A birth year alone makes no KRF file: everyone in it would count as alive.
        complete = present(each.required) == len(each.required)
        if complete and (each is not KRF or present(KRF.optional)):
            return each
    nearest = max(_FORMATS, key=lambda each: present(each.required + each.optional * (each is KRF)))
    is_near = present(nearest.required) > 1 or (nearest is KRF and present(KRF.optional) > 1)
    if present(tuple(dict(settings.columns).values())):
        return nearest if is_near and isinstance(nearest, RecordFormat) else ANY_RECORDS
    if is_near:
        for name in nearest.required:
            sheet.require(name, f"which the format '{nearest.name}' needs")
    return None


def unrecognised(sheet: SourceTable, settings: Settings) -> KcorError:
    for role, name in settings.columns:
        sheet.require(name, f"which --column gives for {role}")
    columns = ", ".join(cell[:40] for cell in sheet.header[:40])
    return KcorError(
        f"{sheet.name}: its columns ({columns}) fit no known format. For a file with a row for "
        "each person, name them: --column death=NAME --column dose1=NAME --column birth=NAME. "
        f"A count table needs {', '.join(CMR.required)}."
    )


def wants_non_covid(settings: Settings, sheet: SourceTable) -> bool:
    """Whether `outcome` leaves out COVID deaths, in a format that has these two outcomes."""
    choices = {name_key(each): each for each in (ALL_CAUSE, NON_COVID)}
    outcome = settings.outcome or ALL_CAUSE
    if name_key(outcome) not in choices:
        raise KcorError(
            f"{sheet.name} has no outcome '{outcome}'. {suggest(outcome, choices.values())}"
        )
    return choices[name_key(outcome)] == NON_COVID
