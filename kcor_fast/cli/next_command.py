"""The command to try next, with the same input and settings, ready to paste."""

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .printing import WIDTH, widest

if TYPE_CHECKING:
    from ..report.text.answer import NextStep

# More than this would push the result off the screen.
_MOST_LINES = 4


def command_for(step: "NextStep", context: Any) -> list[str]:
    """The lines of the command for a next step. `context` is that of the running command."""
    values = context.params | step.changes
    if step.changes:  # another run must not replace this one
        values["out"] = "-".join([str(values["out"]).rstrip("/\\"), *step.changes.values()])
    command, lines = context.parent.command.commands[step.command], [f"  kcor {step.command}"]
    for words in _arguments(command.params, values):
        if widest([f"{lines[-1]} {words} \\"]) <= WIDTH:
            lines[-1] += f" {words}"
        else:
            lines[-1:] = [f"{lines[-1]} \\", f"    {words}"]
    if len(lines) <= _MOST_LINES and widest(lines) <= WIDTH and "".join(lines).isprintable():
        return lines
    changes = " ".join(_arguments(command.params, step.changes))
    also = f" and {changes}, into another --out" if changes else ""
    return [f"  kcor {step.command}, with the same input and flags{also}"]


def _arguments(parameters: list[Any], values: dict[str, Any]) -> Iterator[str]:
    for parameter in parameters:
        value = values.get(parameter.name)
        flag = [] if parameter.param_type_name == "argument" else parameter.opts[:1]
        for each in value if isinstance(value, list | tuple) else [value]:
            if each is not None and each is not False:
                yield shlex.join(flag if each is True else [*flag, str(each)])
