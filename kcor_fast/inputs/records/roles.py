"""Which column of a record file plays which role, and what a KRF sidecar adds."""

from dataclasses import dataclass
from pathlib import Path

from ...core.errors import KcorError
from ...core.weeks import parse_week
from ...settings import Settings, values
from ...settings.files import read_yaml
from ..files.source_table import Request, SourceTable, name_key
from ..formats import ANY_RECORDS, CZECH, ENGLISH, NON_COVID, RecordFormat, wants_non_covid

# The reference looks at the brands of this many doses.
_BRANDED_DOSES = 4


@dataclass(frozen=True)
class Roles:
    """Positions of columns. `covid_death` and `brands` are set only where the settings use them."""

    birth: int | None
    death: int | None
    exit: int | None
    covid_death: int | None
    infection: int | None
    coded_sex: int | None
    group: int | None
    doses: tuple[int, ...]
    brands: tuple[int, ...]
    groups: tuple[int, ...]

    def request(self, sheet: SourceTable) -> Request:
        dates = {each for each in (self.death, self.exit, *self.doses) if each is not None}
        others = (
            self.birth,
            self.covid_death,
            self.infection,
            self.group,
            *self.brands,
            *self.groups,
        )
        # In a file of nothing but dates, an empty row is someone alive and without a dose.
        return Request.of([*dates, *others], keep_empty_rows=len(dates) == len(sheet.header))


def find_roles(sheet: SourceTable, layout: RecordFormat, settings: Settings) -> Roles:
    given = dict(settings.columns)

    def column(role: str, default: str | None) -> int | None:
        if role in given:
            return sheet.require(given[role], f"which --column gives for {role}")
        if default in layout.required and default:
            return sheet.require(default, f"which the format '{layout.name}' needs")
        return sheet.find(default) if default else None

    if layout is ANY_RECORDS and not ("death" in given and {"dose1", "group"} & given.keys()):
        role = "dose1" if "death" in given else "death"
        raise KcorError(f"{sheet.name}: no column has the role {role}. Add --column {role}=NAME.")
    names = {f"dose{k}": name for k, name in enumerate(layout.doses, 1)}
    doses = [column(f"dose{k}", names.get(f"dose{k}")) for k in range(1, 100)]
    while doses and doses[-1] is None:
        doses.pop()
    if None in doses:
        k = doses.index(None) + 1
        raise KcorError(
            f"{sheet.name} has a column for dose {len(doses)}, but none for dose {k}. "
            f"Add --column dose{k}=NAME."
        )
    coded_sex = column("sex", layout.coded_sex)
    sex_names = {name_key(each.coded_sex or "") for each in (CZECH, ENGLISH)}
    brands = map(sheet.find, layout.brands[: _BRANDED_DOSES if settings.brands else 0])
    return Roles(
        birth=column("birth", layout.birth),
        death=column("death", layout.death),
        exit=column("exit", layout.exit),
        covid_death=_covid_column(sheet, layout, settings),
        infection=column("infection", layout.infection),
        coded_sex=coded_sex,
        group=column("group", None),
        doses=tuple(each for each in doses if each is not None),
        brands=tuple(each for each in brands if each is not None),
        groups=tuple(
            coded_sex
            if coded_sex is not None and name_key(name) in sex_names
            else sheet.require(name, "which --by names")
            for name in settings.by
        ),
    )


def _covid_column(sheet: SourceTable, layout: RecordFormat, settings: Settings) -> int | None:
    if not wants_non_covid(settings, sheet):
        return None
    name = layout.covid_death or ENGLISH.covid_death or ""
    return sheet.require(name, f"which marks the deaths that --outcome {NON_COVID} leaves out")


@dataclass(frozen=True)
class Sidecar:
    last_week: int | None = None
    band_years: int = 1


def read_sidecar(data: Path) -> Sidecar:
    """For people.csv.gz, the first of people.csv.gz.yaml, people.csv.yaml and people.yaml."""
    stems = (data.name, data.stem, Path(data.stem).stem)
    paths = (data.with_name(stem + suffix) for stem in stems for suffix in (".yaml", ".yml"))
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        return Sidecar()
    content = read_yaml(path)
    try:
        end = values.optional(values.week)(content.get(key := "observationEndDate"))
        years = values.optional(values.whole(1, 100))(content.get(key := "birthBandYears"))
    except ValueError as error:
        raise KcorError(f"{path}: {key}: {error}.") from None
    return Sidecar(parse_week(end) if end else None, years or 1)
