"""Validation of keys and values, shared by settings, scenarios, grids and flags."""

from collections.abc import Callable, Mapping
from typing import Any

from ..core.errors import KcorError, suggest
from .values import Convert

REQUIRED: Any = object()

Fields = Mapping[str, tuple[Any, Convert]]  # name: (default, converter)


def read_fields(given: Any, fields: Fields, place: str) -> dict[str, Any]:
    """Every field's converted value, or its default. `place` is the dotted path to `given`."""
    given = as_mapping(given, place)
    converters = {name: convert for name, (_, convert) in fields.items()}
    values = convert_each(
        given, converters, lambda name: f"{place}.{name}", f"{place}: unknown key"
    )
    for name, (default, _) in fields.items():
        if name not in values and default is REQUIRED:
            raise KcorError(f"{place}: the key '{name}' is missing. Add it.")
    return {name: values.get(name, default) for name, (default, _) in fields.items()}


def convert_each(
    given: Mapping[str, Any],
    converters: Mapping[str, Convert],
    label: Callable[[str], str],
    unknown: str = "unknown key",
) -> dict[str, Any]:
    """Convert each given value.

    In an error message, `label` names the key, and `unknown` introduces a key that does not exist.
    """
    for name in given:
        if name not in converters:
            raise KcorError(f"{unknown} '{name}'. {suggest(name, converters)}")
    return {name: converted(value, converters[name], label(name)) for name, value in given.items()}


def converted(value: Any, convert: Convert, place: str) -> Any:
    try:
        return convert(value)
    except ValueError as error:
        if value is None:
            raise KcorError(f"{place} has no value. Give it one.") from None
        cause = str(error) if str(error)[-1] in ".?" else f"{error}."
        raise KcorError(f"{place}: {cause}") from None


def as_mapping(given: Any, place: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise KcorError(f"{place}: expected lines of the form `key: value`.")
    return {str(key): value for key, value in given.items()}


def as_list(value: Any) -> list[Any]:
    """The value as a list. A single value becomes a list of one, and repeats are kept."""
    if value is None:
        return []
    single = isinstance(value, str | Mapping) or not hasattr(value, "__len__")
    return [value] if single else list(value)


def unchecked(value: Any) -> Any:
    return value


def with_path(content: Any, path: str, value: Any, place: str) -> Any:
    """A copy of nested mappings and lists with `value` at a path like `effects.0.factor`."""
    key, _, rest = path.partition(".")
    changed: Any
    index: int | str
    if key.isdecimal():
        changed, index = as_list(content), int(key)
        if index >= len(changed):
            raise KcorError(
                f"{place}: there is no item {key}, since the list has {len(changed)}. "
                "Items count from 0."
            )
        inner = changed[index]
    elif isinstance(content, Mapping | None):
        changed, index = as_mapping(content, place), key
        inner = changed.get(key)
    else:
        remedy = "Name an item first, like effects.0.factor" if isinstance(content, list) else None
        raise KcorError(
            f"{place}: '{key}' cannot be set inside {content!r}. "
            f"{remedy or 'Set the whole value instead'}."
        )
    changed[index] = with_path(inner, rest, value, f"{place}.{key}") if rest else value
    return changed
