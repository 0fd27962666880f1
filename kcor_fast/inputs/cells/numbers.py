"""Columns of numbers, with either decimal mark and any thousands separator."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from ...cohorts.table import Floats
from ...settings import Settings
from ..files.source_table import RowBlock
from .columns import Codebook, Column, cell_texts, is_missing, plain

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_FORMS = {
    mark: rf"^[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{sign}]\d*)?|[{sign}]\d+)"
    rf"{_EXPONENT}$"
    for mark, sign, group in (("point", ".", ","), ("comma", ",", "."))
}
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_UNCLEAR = (
    "has either a decimal mark or a thousands separator. "
    "Name the decimal mark with --decimal point or --decimal comma"
)
_SUPPRESSED = re.compile(
    r"(?:[<>≤≥]=?|under|less than|fewer than) ?\d+\*?|\d+ ?(?:-|to) ?\d+|[*#:~]+|\.{2,}|-{2,}"
    r"|[\[(]?(?:[xcs]|n\.?p\.?|supp.*|mask.*|redact.*|confid.*)[\])]?"
)

SUPPRESSED_REMEDY = (
    "Suppressed counts are the small ones, so leaving them out or guessing them would bias the "
    "result. Ask the data holder for merged weeks, as from kcor aggregate --min-count"
)


def read_numbers(
    block: RowBlock, columns: Sequence[int], mark: str | None, *, counts: bool
) -> list[Floats]:
    """The columns' values, with NaN for a missing one. They share one decimal mark."""
    texts = {i: block[i].cast(pl.String) for i in columns if not _is_unambiguous(block[i])}
    marked = {i: cells.filter(cells.str.contains_any([".", ","])) for i, cells in texts.items()}
    mark = mark or _decimal_mark(block, columns, marked, counts)
    result = []
    for column in columns:
        cells = texts.get(column, block[column])
        values = cells.cast(pl.Float64, strict=False)
        is_plain = mark == "point" or not len(marked.get(column, ()))
        if is_plain and values.null_count() == cells.null_count():
            result.append(values.to_numpy(writable=True))
        else:
            result.append(_parsed(block, column, mark))
    return result


def as_number(text: str, settings: Settings) -> float:
    """One cell's number, or NaN for a missing one. A ValueError says why it is none."""
    if not settings.decimal and re.match(_EITHER, plain(text)):
        raise ValueError(_UNCLEAR)
    is_comma = re.match(_FORMS["comma"], plain(text)) and not re.match(_FORMS["point"], plain(text))
    return _parse(text, settings.decimal or ("comma" if is_comma else "point"))


def sum_of_counts(cells: pl.Series, mark: str | None) -> float:
    """The sum of cells that are not analysed, and so may hold anything. There 1,234 is whole."""
    total = 0.0
    for text, times in Counter(map(plain, cell_texts(cells))).items():
        marks = [each for each in _FORMS if mark in (None, each) and re.match(_FORMS[each], text)]
        total += times * max([0.0, *(_parse(text, each) for each in marks)])
    return total if np.isfinite(total) else 0.0


def _parsed(block: RowBlock, column: int, mark: str) -> Floats:
    numbers: Codebook[float] = Codebook()
    codes = Column(column, lambda text: numbers.code(_parse(text, mark))).read(block)
    return np.array(numbers.values, np.float64)[codes]


def _is_unambiguous(cells: pl.Series) -> bool:
    if cells.dtype != pl.String:
        return cells.dtype.is_numeric()
    return cells.cast(pl.Int64, strict=False).null_count() == cells.null_count()


def _decimal_mark(
    block: RowBlock, columns: Sequence[int], marked: dict[int, pl.Series], counts: bool
) -> str:
    """The mark that the cells show. 1.234 and 1,234 alone show none."""
    if not any(map(len, marked.values())):
        return "point"
    cells = pl.concat([each.str.strip_chars().alias("") for each in marked.values()])
    fits = {mark: cells.str.contains(form) for mark, form in _FORMS.items()}
    only_point = int((fits["point"] & ~fits["comma"]).sum())
    only_comma = int((fits["comma"] & ~fits["point"]).sum())
    unclear = cells.filter(cells.str.contains(_EITHER))
    if only_point or only_comma or unclear.is_empty():
        return "comma" if only_comma > only_point else "point"
    # People are whole: where the other counts are too, and under 1000, the mark groups thousands.
    stripped = {i: block[i].cast(pl.String).str.strip_chars() for i in columns}
    column = next(i for i in marked if stripped[i].str.contains(_EITHER).any())
    has_small = any(each.str.contains(r"^\d{1,3}$").any() for each in stripped.values())
    has_large = stripped[column].str.contains(r"^\d{4,}$").any()
    has_comma = unclear.str.contains(",")
    if counts and has_small and not has_large and has_comma.n_unique() == 1:
        return "point" if has_comma.all() else "comma"
    index = stripped[column].str.contains(_EITHER).arg_true()[0]
    raise block.error(index, column, _UNCLEAR)


def _parse(text: str, mark: str) -> float:
    if is_missing(text):
        return np.nan
    text = plain(text)
    if not re.match(_FORMS[mark], text):
        if any(re.match(form, text) for form in _FORMS.values()):
            raise ValueError(f"is not a number with a decimal {mark}. Correct it, or set --decimal")
        if _SUPPRESSED.fullmatch(text):
            raise ValueError(f"is a suppressed count. {SUPPRESSED_REMEDY}")
        raise ValueError("is not a number. Correct it")
    digits = re.sub("[, '’]" if mark == "point" else "[. '’]", "", text)
    return float(digits.replace(",", "."))
