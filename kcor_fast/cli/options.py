"""The arguments that the commands share, and their translation into `Settings`."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import typer

from ..settings import Settings
from ..settings.methods import DEFAULT_METHOD, LIKELIHOOD, METHODS

Inputs = Annotated[
    list[str],
    typer.Argument(metavar="INPUT...", help="Files or globs that make up one registry."),
]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder for the results.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write the tables only.")]
Xlsx = Annotated[bool, typer.Option("--xlsx", help="Also write results.xlsx.")]
Figures = Annotated[
    Literal["png", "svg", "pdf"] | None,
    typer.Option(metavar="png|svg|pdf", help="Also save each figure as a file."),
]
Jobs = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Cores to use. Default: all that are allowed."),
]


class _Flag(NamedTuple):
    """One without a `metavar` is a switch."""

    setting: str
    flag: str
    metavar: str
    help: str
    repeats: bool = False


_PANELS = {
    "Settings: a flag overrides --config, which overrides --preset": [
        _Flag("preset", "--preset", "NAME", "czech or czech-reference."),
        _Flag("config", "--config", "FILE", "A YAML file of settings."),
        _Flag("other", "--set", "KEY=VALUE", "Any other setting, like gamma=0.1.", True),
    ],
    "Cohorts": [
        _Flag(
            "enroll",
            "--enroll",
            "WEEK",
            "Enrollment week, like 2021-24, or entry for each person's own index date.",
            True,
        ),
        _Flag("end", "--end", "WEEK", "Last week of follow-up."),
        _Flag(
            "pairs", "--pair", "A:B", "Levels to compare. Default: each with the reference.", True
        ),
        _Flag("reference", "--reference", "LEVEL", "The level that others are compared with."),
        _Flag("birth_years", "--birth-years", "FIRST:LAST", "Birth years to keep."),
        _Flag("band", "--band", "YEARS", "Width of a birth band. Default: 10."),
        _Flag("by", "--by", "COLUMN", "A further column to stratify by.", True),
        _Flag(
            "where",
            "--where",
            "COLUMN=A,B",
            "Keep the people, or a joined table's rows, with these values. != leaves them out.",
            True,
        ),
        _Flag(
            "level_names",
            "--level-name",
            "LEVEL=NAME",
            "Like 0=unvaccinated, for the report.",
            True,
        ),
    ],
    "Reading": [
        _Flag(
            "columns",
            "--column",
            "ROLE=NAME",
            "Roles: birth, age, death, cause, entry, exit, event, id, group, dose, dose1, ...",
            True,
        ),
        _Flag("join", "--join", "FILE", "A further table, linked by the role id.", True),
        _Flag("sheet", "--sheet", "NAME", "A workbook's sheet to read.", True),
        _Flag(
            "missing", "--missing", "VALUE", "A code for a missing value, like 1900-01-01.", True
        ),
        _Flag(
            "real_dates",
            "--real-date",
            "DATE",
            "A date that is real, although it looks like a code for a missing value.",
            True,
        ),
        _Flag(
            "event_codes",
            "--event-codes",
            "A,B",
            "The values of the role event that mean death.",
            True,
        ),
        _Flag(
            "dose_gap",
            "--dose-gap",
            "DAYS",
            "Records at most this many days after a dose are the same dose.",
        ),
        _Flag(
            "time_zone",
            "--time-zone",
            "ZONE",
            "The registry's time zone, like Europe/Prague, for times stored as UTC.",
        ),
        _Flag("date_origin", "--date-origin", "DATE", "Day 0 of dates that are day counts."),
        _Flag("time_unit", "--time-unit", "UNIT", "day, week or month: the unit of a summary's t."),
        _Flag("outcome", "--outcome", "NAME", "non-covid, or an outcome of a summary file."),
        _Flag("date_order", "--date-order", "ORDER", "dmy, mdy or year-week, for ambiguous dates."),
        _Flag("decimal", "--decimal", "MARK", "point or comma, for ambiguous numbers."),
        _Flag("encoding", "--encoding", "NAME", "Code page of a text file, like cp1250."),
    ],
    "Method": [
        _Flag(
            "method",
            "--method",
            "NAME",
            f"{', '.join(METHODS)}. Default: {DEFAULT_METHOD}. For a new analysis, use "
            f"{LIKELIHOOD}.",
        ),
        _Flag(
            "quiet_windows",
            "--quiet-window",
            "FROM:TO",
            "Weeks without epidemic waves, in which frailty is fitted: like 2021-26:2021-36, "
            "or 20:80 since enrollment. auto searches for them.",
            True,
        ),
        _Flag("hazard", "--hazard", "NAME", "log (default), nelson-aalen or midpoint."),
        _Flag("skip", "--skip", "WEEKS", "First weeks to leave out. Default: 2."),
        _Flag("wave", "--wave", "FROM:TO", "Weeks of an epidemic wave to correct for, or none."),
        _Flag(
            "wave_factor",
            "--wave-factor",
            "F",
            "Divides the reference level's hazard in the wave. Default: 1.27.",
        ),
        _Flag("wave_alpha", "--wave-alpha", "A", "Correct every cohort by the exponent α instead."),
        _Flag(
            "report_week",
            "--report-week",
            "WEEK",
            "The week of the summary. Default: a year after enrollment.",
        ),
        _Flag("causes", "--causes", "", "Split each contrast by cause of death."),
    ],
    "Confidence intervals": [
        _Flag("interval", "--interval", "NAME", "bootstrap (default), or delta for mle."),
        _Flag(
            "replicates",
            "--replicates",
            "N",
            "Bootstrap replicates. Default: 1000. 0 gives no intervals.",
        ),
        _Flag("seed", "--seed", "N", "Seed of the random numbers. Default: 0."),
        _Flag("jobs", "--jobs", "N", "Cores to use. Default: all that are allowed."),
    ],
}


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `settings` parameter by the flags that build it."""
    added = [_parameter(flag, panel) for panel, flags in _PANELS.items() for flag in flags]

    @wraps(command)
    def build_then_run(**arguments: Any) -> None:
        given = {each.name: value for each in added if (value := arguments.pop(each.name))}
        other = dict(_split(item) for item in given.pop("other", []))
        command(settings=Settings(**{**other, **given}), **arguments)

    signature = inspect.signature(command)
    own = [each for each in signature.parameters.values() if each.name != "settings"]
    build_then_run.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
    build_then_run.__annotations__ = {each.name: each.annotation for each in own + added}
    return build_then_run


def _parameter(flag: _Flag, panel: str) -> inspect.Parameter:
    text = f"{flag.help} Repeatable." if flag.repeats else flag.help
    option = typer.Option(flag.flag, metavar=flag.metavar, help=text, rich_help_panel=panel)
    kind: Any = list[str] | None if flag.repeats else str | None if flag.metavar else bool | None
    return inspect.Parameter(
        flag.setting,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind, option],
    )


def _split(item: str) -> tuple[str, str]:
    key, equals, value = item.partition("=")
    if not equals:
        raise typer.BadParameter(f"'{item}' is not of the form KEY=VALUE.", param_hint="--set")
    return key.strip(), value
