"""Write docs/api.md from the public docstrings: python -m scripts.api_page"""

import inspect
import re
from pathlib import Path

import kcor_fast

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
ORDER = [
    *("Settings", "read", "analyze", "Result", "estimate", "draw"),
    *("windows", "sensitivity", "control", "doses", "batch"),
]
INTRODUCTION = """# Python API

These names are public, and keep working in later releases. Everything else may change. Python's
`help` explains each argument, as in `help(kcor.control)`. This page is made from the docstrings by
`python -m scripts.api_page`, and the tests run its examples in order, after:

    >>> import kcor_fast as kcor
"""


def call(name, function):
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return f"`{name}{inspect.Signature(bare)}`"


def linking_arguments(block):
    """Only the arguments that point to a page of the manual. `help` has the others."""
    return "".join(
        f"`{name}`: {text}\n" for name, text in re.findall(r"(\S+): (.*docs/.*)", block[0])
    )


def prose(owner):
    text, _, example = inspect.getdoc(owner).partition("\n\nExample:\n")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"Args:\n(?: {4}.*\n?)+", linking_arguments, text)
    text = re.sub(r"docs/(\w+)\.md", r"[\1](\1.md)", text.replace("\n    ", " "))
    example = example.replace("    >>> import kcor_fast as kcor\n", "")
    return [*re.split(r"\n{2,}", text.strip()), example]


def section(name):
    owner = getattr(kcor_fast, name)
    if not inspect.isclass(owner):
        return [f"## {name}", call(name, owner), *prose(owner)]
    parts = [f"## {name}", *prose(owner)]
    members = [(key, each) for key, each in inspect.getmembers(owner) if not key.startswith("_")]
    attributes = [f"`{key}`" for key, each in members if type(each) is property]
    if attributes:
        parts.append(f"Attributes: {', '.join(attributes)}.")
    for key, each in members:
        if inspect.isfunction(each) or inspect.ismethod(each):
            parts += [f"### {name}.{key}", call(key, each), *prose(each)]
    return parts


def page():
    rest = sorted(set(kcor_fast.__all__) - {*ORDER, "__version__"}, key=lambda x: (x < "a", x))
    parts = [part for name in [*ORDER, *rest] for part in section(name)]
    return "\n\n".join([INTRODUCTION.rstrip(), *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
