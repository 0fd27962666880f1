"""What the commands share: arguments, their translation into `Settings`, and a plain `--help`."""

import inspect
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand, TyperGroup

from ..core.errors import KcorError
from ..runtime.threads import limit_polars
from ..settings import Settings
from ..settings.files import PRESETS
from ..settings.model import DECLARED, protocol_of
from .terminal import say_wrapped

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


_SOURCES = "Settings: a flag overrides --config, which overrides --preset"


def _parameter(name: str, usage: str, text: str, heading: str, default: Any) -> inspect.Parameter:
    """A flag whose default is () repeats, and one without a name for its value is a switch."""
    flag, _, metavar = usage.partition(" ")
    kind: Any = str | None if metavar else bool | None
    if default == ():
        kind, text = list[str] | None, f"{text} Repeatable."
    elif metavar and default is not None:
        text = f"{text} Default: {default}."
    option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel=heading)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option]
    )


_FLAGS = [
    _parameter("preset", "--preset NAME", f"{' or '.join(PRESETS)}.", _SOURCES, None),
    _parameter("config", "--config FILE", "A YAML file of settings.", _SOURCES, None),
    _parameter(
        "protocol", "--protocol FILE", "From kcor windows, in place of both.", _SOURCES, None
    ),
    _parameter("other", "--set KEY=VALUE", "Any other setting, like gamma=0.1.", _SOURCES, ()),
    *(
        _parameter(name, x.flag, x.help, x.heading, x.default)
        for name, x in DECLARED.items()
        if x.flag
    ),
]


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `settings` parameter by the flags that build it."""

    @wraps(command)
    def build_then_run(**arguments: Any) -> None:
        given = {each.name: value for each in _FLAGS if (value := arguments.pop(each.name))}
        other = dict(_split(item) for item in given.pop("other", []))
        settings = _settings(other | given)
        limit_polars(settings.jobs)
        command(settings=settings, **arguments)

    signature = inspect.signature(command)
    own = [each for each in signature.parameters.values() if each.name != "settings"]
    build_then_run.__signature__ = signature.replace(parameters=own + _FLAGS)  # type: ignore[attr-defined]
    build_then_run.__annotations__ = {each.name: each.annotation for each in own + _FLAGS}
    return build_then_run


def _settings(given: dict[str, Any]) -> Settings:
    if (path := given.pop("protocol", None)) is None:
        return Settings(**given)
    if given.keys() & {"preset", "config"}:
        raise KcorError("A protocol holds every setting. Leave out --preset and --config.")
    if not protocol_of(settings := Settings(config=path, **given)):
        raise KcorError(
            f"{path} is not a protocol, or it was cut short. Name the file that `kcor windows "
            "--out DIR` wrote, or give other settings with --config."
        )
    return settings


def _split(item: str) -> tuple[str, str]:
    key, equals, value = item.partition("=")
    if not equals:
        raise typer.BadParameter(f"'{item}' is not of the form KEY=VALUE.", param_hint="--set")
    return key.strip(), value


class Command(TyperCommand):
    """It has a plain `--help`, and warns of repeated flags."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for each, count in Counter[Any](given).items():
            if count > 1 and not (_is_argument(each) or each.multiple or each.is_flag):
                say_wrapped(
                    f"Warning: {each.opts[0]} takes one value, so only the last is used: "
                    f"{values[each.name]}."
                )
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        jobs = str(ctx.params.get("jobs"))
        limit_polars(int(jobs) if jobs.isdecimal() else None)
        return super().invoke(ctx)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = [
            _usage(each) if each.required else f"[{_usage(each)}]"
            for each in self.params
            if each.required or _is_argument(each)
        ]
        return [*pieces, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter, {})


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        for name, command in self.commands.items():
            group = vars(command).get("rich_help_panel")
            groups[group].append((name, (command.help or "").partition("\n\n")[0]))
        _write_help(self, ctx, formatter, groups)


def _write_help(command: Any, ctx: Any, formatter: Any, first: dict[Any, Any]) -> None:
    command.format_usage(ctx, formatter)
    command.format_help_text(ctx, formatter)
    groups = defaultdict(list, first)
    for each in command.get_params(ctx):
        usual = "Arguments" if _is_argument(each) else "Options"
        groups[each.rich_help_panel or usual].append((_usage(each), _help_text(each)))
    for title, rows in groups.items():
        with formatter.section(title):
            formatter.write_dl(rows)


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _usage(parameter: Any) -> str:
    if _is_argument(parameter):
        return parameter.metavar or parameter.name.upper()
    flags = ", ".join(sorted(parameter.opts, key=len))
    if parameter.is_flag:
        return flags
    return f"{flags} {parameter.metavar or parameter.name.upper()}"


def _help_text(parameter: Any) -> str:
    default = parameter.default
    if default is None or isinstance(default, bool):
        return parameter.help or ""
    return f"{parameter.help} Default: {default}."
