"""The classes of the commands: they give a plain `--help`, and warn of repeated flags."""

from collections import Counter, defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

from ..runtime.threads import limit_polars
from .terminal import say_wrapped


class Command(TyperCommand):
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
