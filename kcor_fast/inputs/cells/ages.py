"""Ages in years: single ones, bands like 70-79, and open bands like 90+."""

import re
from collections.abc import Iterator

from kcor_kernels.records.lookup import Values

from ...settings import Settings
from ..files.source_table import RowBlock
from .births import UNKNOWN_BIRTH, BirthYears
from .columns import Column, cell_texts
from .labels import UNKNOWN, Codebook, as_whole, is_missing, plain
from .placeholders import is_declared_missing

_UNIT = re.compile(r" ?(?:years?(?: old)?|yrs?|y)\b")
_CLOSED = re.compile(r"(\d{1,3})(?:[.,]\d*| ?(?:-|to) ?(\d{1,3}))?")
_AT_LEAST = re.compile(
    r"(?:>=|≥) ?(\d{1,3})|(\d{1,3}) ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up))"
)
_OVER = re.compile(r"(?:>|over) ?(\d{1,3})")
_UNDER = re.compile(r"(<=|≤|<|under) ?(\d{1,3})")
_EXPONENT = re.compile(r"\d[.,]\d*e[+-]\d\d?")
_OLDEST = 150
_SAMPLE = 20_000


class AgeColumn:
    """Each row's code in `births`, for ages in the given `year`.

    An open band is as wide as the oldest closed one in the first rows, so 90+ among single years is
    90, and beside 80-89 it is 90-99.
    """

    def __init__(
        self, position: int, settings: Settings, births: Codebook[BirthYears], year: int
    ) -> None:
        self._open_bands: dict[str, tuple[int, int]] = {}
        self._position = position
        self._settings = settings
        self._year = year
        self._first_rows: RowBlock | None = None
        self._column = Column(position, lambda text: births.code(self._born(text)))

    def read(self, block: RowBlock) -> Values:
        if self._first_rows is None:
            self._first_rows = block.take(slice(_SAMPLE))
        return self._column.read(block)

    def notes(self) -> Iterator[str]:
        for cell, (first, last) in self._open_bands.items():
            ages = first if first == last else f"{first}-{last}"
            yield f"The age '{cell}' is read as {ages}, so its stratum also holds all older people."

    def _born(self, cell: str) -> BirthYears:
        is_unknown = is_missing(cell) or plain(cell) == UNKNOWN or as_whole(cell) == -1
        if is_unknown or is_declared_missing(cell, self._settings):
            return UNKNOWN_BIRTH
        ages = _closed_band(cell) or self._open_band(cell)
        if not ages or ages[0] > min(ages[1], _OLDEST):
            raise ValueError(
                "is not an age in years, like 71, 70-79 or 90+. If it stands for an unknown age, "
                "name it with --missing; if the column holds other labels, give it to --by instead"
            )
        return self._year - ages[1], self._year - ages[0]

    def _open_band(self, cell: str) -> tuple[int, int] | None:
        text = _UNIT.sub("", plain(cell))
        if match := _AT_LEAST.fullmatch(text):
            first = int(match[1] or match[2])
        elif match := _OVER.fullmatch(text):
            first = int(match[1]) + 1
        else:
            return None
        assert self._first_rows is not None
        others = map(_closed_band, cell_texts(self._first_rows[self._position].unique()))
        low, high = max(filter(None, others), default=(0, 0))
        self._open_bands[cell] = first, first + high - low
        return self._open_bands[cell]


def _closed_band(cell: str) -> tuple[int, int] | None:
    if _EXPONENT.fullmatch(text := _UNIT.sub("", plain(cell))):
        text = f"{float(text.replace(',', '.')):f}"
    if match := _UNDER.fullmatch(text):
        ages = 0, int(match[2]) - (match[1] in ("<", "under"))
    elif match := _CLOSED.fullmatch(text):
        ages = int(match[1]), int(match[2] or match[1])
    else:
        return None
    return ages if ages[1] <= _OLDEST else None
