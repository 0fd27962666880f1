"""Birth years: reading them, choosing those asked for, and laying them on a grid of bands."""

import re
from collections.abc import Collection
from functools import lru_cache
from math import gcd

from ...settings import Settings
from .dates import parse_date
from .labels import UNKNOWN, as_whole, is_missing, plain

BirthYears = tuple[int, int]

NO_BIRTH: BirthYears = (0, 0)  # the input has no such column
UNKNOWN_BIRTH: BirthYears = (-1, -1)
TOTAL: BirthYears = (-2, -2)

_YEARS = range(1800, 2201)


@lru_cache(maxsize=1 << 16)
def parse_birth(text: str) -> BirthYears:
    """The first and last year of `1940`, `1940-1944` or a date of birth."""
    text = plain(text)
    if is_missing(text) or text == UNKNOWN:
        return UNKNOWN_BIRTH
    year = as_whole(re.sub(r"^([12])[., '’](\d{3})\b", r"\1\2", text))
    if year is not None and year < 0:
        return UNKNOWN_BIRTH if year == -1 else TOTAL
    if band := re.fullmatch(r"(\d{4}) ?- ?(\d{4})", text):
        first, last = int(band[1]), int(band[2])
    elif year is not None and year in _YEARS:
        first = last = year
    else:
        first = last = _year_of_date(text)
    if not (first in _YEARS and last in _YEARS and first <= last):
        raise ValueError(
            "is not a birth year. Write it like 1940, 1940-1944 or 1940-06-14, or -1 if unknown"
        )
    return first, last


def _year_of_date(text: str) -> int:
    # The order of day and month does not change the year.
    if match := re.fullmatch(r"\d\d?[-/.] ?\d\d?[-/.] ?(\d{4})(?: .*)?", text):
        return int(match[1])
    # Day counts of births can come from any epoch.
    day = None if re.fullmatch(r"\d{5}(?:[.,]\d*)?", text) else parse_date(text, None)
    return day.year if day else 0


def why_left_out(band: BirthYears, settings: Settings) -> str | None:
    if band == NO_BIRTH:
        return None
    if band[0] < 0:
        return "unknown birth year" if band == UNKNOWN_BIRTH else "total row"
    if settings.birth_years and not settings.birth_years[0] <= band[0] <= settings.birth_years[1]:
        return "outside the birth years"
    return None


def spacing(bands: Collection[BirthYears], settings: Settings) -> int:
    """The width of bands that are known by their first years alone."""
    starts = sorted({first for first, _ in bands if first > 0})
    step = gcd(*(start - starts[0] for start in starts))
    # One gap may as well be a band in which nobody was born.
    return step if len(starts) > 2 else gcd(step, settings.band)


class BirthGrid:
    """Fine bands for the births of an input, where a lone year starts a band of `width` years."""

    def __init__(self, bands: Collection[BirthYears], width: int, settings: Settings) -> None:
        self._settings = settings
        known = [band for band in bands if band[0] > 0]
        is_spaced = len({first % width for first, last in known if first == last}) == 1
        self._width = width if is_spaced else 1
        self._own = sorted(map(self._widened, known))
        self.first_year = None
        if self._own:
            first, last = self._own[0]
            lowest = first - first % settings.band if first == last else first
            self.first_year = settings.birth_years[0] if settings.birth_years else lowest

    def _widened(self, band: BirthYears) -> BirthYears:
        return (band[0], band[0] + self._width - 1) if band[0] == band[1] else band

    def own(self, band: BirthYears) -> BirthYears | None:
        return None if band == NO_BIRTH else self._widened(band)

    def fine(self, band: BirthYears) -> BirthYears | None:
        if band == NO_BIRTH or self.first_year is None:
            return None
        first, last = self._widened(band)
        step = gcd(self._settings.band, 5)
        start = first - (first - self.first_year) % step
        return (start, start + step - 1) if last < start + step else (first, last)

    def warnings(self) -> list[str]:
        if self.first_year is None:
            unused = "The input has no birth years, so --birth-years has no effect."
            return [unused] if self._settings.birth_years else []
        origin, width = self.first_year, self._settings.band
        final = self._settings.birth_years[1] if self._settings.birth_years else _YEARS.stop * 2
        for first, last in self._own:
            is_split = (first - origin) // width != (last - origin) // width or last > final
            if is_split and last >= origin and first <= final:
                return [
                    f"The birth bands asked for cut through the input's own, such as {first}-"
                    f"{last}. Each goes whole where its first year falls. Choose --band and "
                    "--birth-years to fit them."
                ]
        return []
