"""From what a user typed to its one canonical form, for settings, scenarios and grids.

A converter raises ValueError with the cause. `converted` adds the place, and makes it a KcorError.
"""

import csv
import math
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from itertools import starmap
from typing import Any, NamedTuple

from ..core.errors import KcorError, suggest
from ..core.weeks import Moment, format_week, parse_span, parse_week

Convert = Callable[[Any], Any]
Fields = Mapping[str, tuple[Any, Convert]]  # name: (default, converter)
REQUIRED: Any = object()  # the default of a field that has none

AUTO = "auto"
ENTRY = "entry"  # the enrollment of each person at their own entry
ROLES = ("birth", "age", "death", "cause", "entry", "exit", "time", "event", "id", "group", "dose")
# The roles of a count table's columns, each with its usual names, which are roles too.
COUNT_ROLES = {
    "week": ("ISOweekDied",),
    "t": ("t",),
    "group": ("Dose", "cohort_id"),
    "alive": ("Alive", "n_at_risk"),
    "dead": ("Dead", "n_events"),
    "hazard": ("hazard",),
    "censored": ("Censored", "n_admin_censored"),
    "birth": ("YearOfBirth",),
    "enrollment": ("EnrollmentDate",),
    "outcome": ("Outcome",),
    "dead_covid": ("Dead_COVID",),
}
ABOUT_ROLES = (
    f"Records have the roles {', '.join(ROLES)}, dose1, dose2 and so on. "
    f"Count tables have {', '.join(COUNT_ROLES)}."
)
_WITH_EQUALS = re.compile(r"([^=]*[^=!<>~^|&\s])\s*([!<>]?=)=?(.*)", re.DOTALL)
_WITHOUT_EQUALS = re.compile(r"([^=<>]*[^=!<>~^|&\s])\s*([<>])([^=]*)", re.DOTALL)


def optional(convert: Convert) -> Convert:
    return lambda value: (
        None if value is None or str(value).lower() in ("none", "null", "off") else convert(value)
    )


def nullable(convert: Convert) -> Convert:
    """As `optional`, for a label that may itself be the word none."""
    return lambda value: None if value is None else convert(value)


def as_list(value: Any) -> list[Any]:
    """The value as a list. A single value becomes a list of one, and repeats are kept."""
    if value is None:
        return []
    single = isinstance(value, str | Mapping) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def several(convert: Convert) -> Convert:
    return lambda value: tuple(dict.fromkeys(map(convert, as_list(value))))


def choice(*choices: str) -> Convert:
    def convert(value: Any) -> str:
        word = text(value).lower()
        if word not in choices:
            raise ValueError(f"'{value}' is not known. {suggest(word, choices)}")
        return word

    return convert


def number(low: float, high: float) -> Convert:
    def convert(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            result = math.nan
        if not low <= result <= high:
            raise ValueError(f"'{value}' is not a number from {low:g} to {high:g}")
        return result

    return convert


def whole(low: int, high: int) -> Convert:
    def convert(value: Any) -> int:
        match = re.fullmatch(r"\+?(\d{1,30})(\.0*)?", str(value).strip())
        if not (match and low <= int(match[1]) <= high):
            raise ValueError(f"'{value}' is not a whole number from {low:,} to {high:,}")
        return int(match[1])

    return convert


def flag(value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"'{value}' is neither true nor false")
    return word in ("true", "yes", "on")


def text(value: Any) -> str:
    if value is None or isinstance(value, Mapping | list | tuple) or not str(value).strip():
        raise ValueError(f"one value is needed, not {value!r}")
    return value.isoformat() if isinstance(value, date) else str(value).strip()


def week(value: Any) -> str:
    return format_week(parse_week(text(value)))


def enrollment(value: Any) -> str:
    return ENTRY if text(value).lower() == ENTRY else week(value)


def moment(value: Any) -> str:
    return str(Moment.parse(text(value)))


def span(value: Any) -> str:
    first, last = parse_span(":".join(_two(value, "2021-26:2021-36")))
    return f"{first}:{last}"


def window(value: Any) -> str:
    return AUTO if str(value).strip().lower() == AUTO else span(value)


def day(value: Any) -> str:
    try:
        return date.fromisoformat(text(value)[:10]).isoformat()
    except ValueError:
        raise ValueError(f"'{value}' is not a date; write it like 1960-01-01") from None


def time_zone(value: Any) -> str:
    import zoneinfo

    names = {name.lower(): name for name in zoneinfo.available_timezones() - {"localtime"}}
    if (name := names.get(text(value).lower())) is None:
        raise ValueError(f"'{value}' is not a known time zone; write it like Europe/Prague")
    return name


def codes(value: Any) -> tuple[str, ...]:
    """Values as a list, or with commas between them."""
    lines = (" ".join(each.splitlines()) for each in several(text)(value))
    return several(text)([x for row in csv.reader(lines, skipinitialspace=True) for x in row])


def with_quoted_codes(values: Mapping[str, Any]) -> dict[str, Any]:
    """Converted settings that can be converted again, though `codes` splits at commas."""
    quoted = dict(values)
    if "event_codes" in values:
        quoted["event_codes"] = [_quoted(code) for code in values["event_codes"]]
    if "cause_groups" in values:
        quoted["cause_groups"] = {x: list(map(_quoted, own)) for x, own in values["cause_groups"]}
    return quoted


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if re.search('[,"=]', cell) else cell


def pair(value: Any) -> tuple[str, str]:
    numerator, denominator = _two(value, "2:0")
    if numerator == denominator:
        raise ValueError(f"level {numerator} is compared with itself; name two levels, like 2:0")
    return numerator, denominator


def years(value: Any) -> tuple[int, int]:
    first, last = map(whole(1800, 2200), _two(value, "1920:2009"))
    if first > last:
        raise ValueError(f"{first}:{last} ends before it starts; put the earlier year first")
    return first, last


def mapping(convert_key: Convert, convert_value: Convert) -> Convert:
    """A mapping, `KEY=VALUE` texts or (key, value) items, as a tuple of items."""

    def convert_item(item: Any) -> tuple[Any, Any]:
        parts = item.split("=", 1) if isinstance(item, str) else item
        if not isinstance(parts, list | tuple) or len(parts) != 2:
            raise ValueError(f"{item!r} is not of the form KEY=VALUE")
        return convert_key(parts[0]), convert_value(parts[1])

    def convert(value: Any) -> tuple[tuple[Any, Any], ...]:
        items = several(convert_item)(value.items() if isinstance(value, Mapping) else value)
        keys = [key for key, _ in items]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"'{repeated[0]}' is given twice; keep one")
        return items

    return convert


def role(value: Any) -> str:
    word = text(value).lower()
    if word in ROLES or word in COUNT_ROLES or re.fullmatch(r"dose[1-9]\d?", word):
        return word
    for name, usual in COUNT_ROLES.items():
        if word in map(str.lower, usual):
            return name
    raise ValueError(f"'{value}' is not a role. {ABOUT_ROLES}")


class Condition(NamedTuple):
    """What --where asks of a column. `=` and `!=` take several values, and the other signs one."""

    column: str
    sign: str
    values: tuple[str, ...]

    @property
    def excludes(self) -> bool:
        return self.sign == "!="

    @classmethod
    def parse(cls, text: str) -> "Condition":
        match = _WITH_EQUALS.fullmatch(text) or _WITHOUT_EQUALS.fullmatch(text)
        if not match or text.splitlines()[1:]:
            raise ValueError(
                f"'{text}' is no condition; write it like sex=F, region!=1,2 or age>=70, "
                "with one of the signs = != < <= > >="
            )
        column, sign, value = match.groups()
        if sign not in ("=", "!="):
            return cls(column, sign, (value.strip(),))
        values = next(csv.reader([value], skipinitialspace=True)) or [""]
        return cls(column, sign, tuple(each.strip() for each in values))


def conditions(value: Any) -> tuple[str, ...]:
    """Texts, or a mapping from a column to its value, its values, or a text like `>=70`."""
    written = several(text)(
        [
            each
            for item in as_list(value)
            for each in (starmap(_condition, item.items()) if isinstance(item, Mapping) else [item])
        ]
    )
    for each in written:
        Condition.parse(each)
    return written


def _condition(column: Any, value: Any) -> str:
    if isinstance(value, str) and re.match("[<>]|!=", value):
        return text(column) + value
    is_one = isinstance(value, str) or not isinstance(value, Iterable)
    cells = ("" if each is None else str(each) for each in ([value] if is_one else value))
    return f"{text(column)}={','.join(map(_quoted, cells))}"


def _two(value: Any, example: str) -> tuple[str, str]:
    parts = value.split(":") if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise ValueError(f"{value!r} does not have two parts; write it like {example}")
    return text(parts[0]), text(parts[1])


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
