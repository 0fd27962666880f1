"""Print pip constraints that pin each library to its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).parents[1] / "pyproject.toml"


def pins() -> list[str]:
    """Of what users install. The tools for development stay free."""
    project = tomllib.loads(PROJECT.read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    optional = [each for name in extras if name not in ("dev", "test") for each in extras[name]]
    return [_pin(requirement) for requirement in project["dependencies"] + optional]


def _pin(requirement: str) -> str:
    bound = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{PROJECT.name}: '{requirement}' has no lower bound. Give it one.")
    return f"{bound[1]}=={bound[2]}"


if __name__ == "__main__":
    print("\n".join(pins()))
