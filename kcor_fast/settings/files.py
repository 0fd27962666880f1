"""Reading YAML files: settings, sidecars and sweep grids."""

from functools import cache
from pathlib import Path
from typing import Any

from ..core.errors import KcorError


@cache
def _text_loader() -> Any:
    """A loader that keeps every value as text. YAML would read 2021_24 and 20:40 as numbers."""
    import yaml

    class TextLoader(yaml.BaseLoader):
        def construct_scalar(self, node: Any) -> Any:
            value = super().construct_scalar(node)
            return None if node.style is None and value in ("", "~", "null") else value

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            seen = set()
            for key, _ in node.value:
                if (name := str(key.value)) in seen:
                    raise yaml.MarkedYAMLError(None, None, f"'{name}' repeats", key.start_mark)
                seen.add(name)
            return super().construct_mapping(node, deep)

    return TextLoader


def read_yaml(path: Path) -> dict[str, Any]:
    """The file's mapping, with each value as text, None, or lists and mappings of those."""
    import yaml  # most runs have no YAML file, and need not wait for this

    try:
        content = yaml.load(path.read_bytes(), _text_loader())
    except OSError as error:
        raise KcorError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise KcorError(
            f"{path}, line {line}: not valid YAML ({error.problem}). Correct that line."
        ) from error
    except (yaml.YAMLError, RecursionError) as error:
        raise KcorError(f"{path}: not YAML text. Save it as UTF-8.") from error
    if not isinstance(content, dict | None):
        raise KcorError(f"{path}: expected lines of the form `key: value`.")
    return content or {}
