"""Reading birth years and ages, choosing those that were asked for, and making bands."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date
from math import gcd

import numpy as np
import polars as pl

from kcor_kernels.records.lookup import Values

from ...cohorts.bands import band_origin
from ...core.errors import KcorError
from ...settings import Settings
from ...settings.model import was_given
from ..files.source_table import Request, RowBlock, SourceTable
from .columns import UNKNOWN, Codebook, Column, as_whole, cell_texts, is_missing, plain
from .dates import DayColumn
from .spellings import (
    SMALLEST_PILE,
    Frequencies,
    bare,
    counted_day,
    day_count,
    is_declared_missing,
    is_declared_real,
    iso_day,
    missing_flag,
    real_flag,
    spelled_day,
    spelled_month,
    stands_for_none,
    years_of_iso_days,
)

BirthYears = tuple[int, int]

NO_BIRTH: BirthYears = (0, 0)  # the input has no such column
UNKNOWN_BIRTH: BirthYears = (-1, -1)
TOTAL: BirthYears = (-2, -2)
WORD: BirthYears = (-3, -3)  # a word in a count table, which is a total if the sums show that

_YEARS = range(1800, 2201)
_OLDEST_YEAR = 1901  # many births in one year up to this one are a placeholder
_MOST_TOTAL_CODES = 5
# The first of January in any spelling, and the numbers that stand in for it.
_ROUND = re.compile(r"^(?:\d{4}\D?0?1\D?0?1|0?1\D?0?1(?:\D\d+)?)$|^0?1\W?jan|^(?:0|99)(?:\.0)?$")


class BirthColumn:
    """Gives each row's code in `codebook`. Without a position, every row has that of NO_BIRTH."""

    def __init__(
        self,
        position: int | None,
        settings: Settings,
        codebook: Codebook[BirthYears],
        *,
        words: bool = False,
    ) -> None:
        self._position = position
        self._settings = settings
        self._codebook = codebook
        self.name = ""
        self._takes_words = words
        self.word = ""
        # A registry has some 35,000 days of birth, and only their years matter.
        alike = None if settings.missing else years_of_iso_days
        self._column = (
            None if position is None else DayColumn(position, self._code, settings, alike)
        )
        self._origin: str | None = None
        self._is_origin_decided = settings.date_origin is None
        self.frequencies = Frequencies(len(_YEARS) ** 2)  # a code for any band
        self._texts: dict[int, str] = {}  # by code, the text that is most like a placeholder
        self._negatives: set[str] = set()
        self._declared_birthday = ""

    def read(self, block: RowBlock) -> Values:
        if self._column is None or self._position is None:
            return np.full(len(block), self._codebook.code(NO_BIRTH), np.int32)
        self.name = block.sheet.name_column(self._position)
        self._decide_if_day_counts([block])
        codes = self._column.read(block)
        self.frequencies.add(codes)
        return codes

    @property
    def clocks(self) -> Counter[int]:
        return self._column.clocks if self._column else Counter()

    def earliest_day(self, cell: str) -> date | None:
        """The earliest day of birth that a cell can mean. The cell must have been read before."""
        first, last = self._codebook.values[self._code(cell)]
        if first <= 0:
            return None
        text, new_year = bare(cell), date(first, 1, 1)
        if self._origin and (days := day_count(text)) is not None:
            return counted_day(days, self._origin)
        orders = [self._settings.date_order] if self._settings.date_order else ["dmy", "mdy"]
        readings = []
        for order in orders if first == last else ():
            with suppress(ValueError):
                if spelled := spelled_day(text, order) or spelled_month(text):
                    readings.append(date(first, spelled.month, spelled.day))
        return min(readings, default=new_year)

    def survey(self, sheet: SourceTable) -> None:
        """Call it before a sheet is read in several blocks, since no one block may decide."""
        request = Request.of([self._position], keep_empty_rows=True)
        # A fault is left to the reading itself, which may find one in an earlier row.
        with suppress(KcorError):
            self._decide_if_day_counts(sheet.blocks(request, lambda share: None))

    def _decide_if_day_counts(self, blocks: Iterable[RowBlock]) -> None:
        """Where the other dates are day counts, births are too, unless most numbers are years."""
        if self._is_origin_decided or self._position is None:
            return
        self._is_origin_decided = True
        seen: set[str] = set()
        numbers: set[int] = set()
        for block in blocks:
            if block.dtype(self._position).is_temporal():
                return
            cells = block[self._position].unique().cast(pl.String)
            new = set(cell_texts(cells.filter(~cells.str.contains(r"[:/]|\d-")))) - seen
            seen |= new
            counts = (
                day_count(bare(x)) for x in new if not stands_for_none(x, self._settings, None)
            )
            numbers.update(each for each in counts if each is not None)
            are_years = 2 * len(numbers.intersection(_YEARS)) >= len(numbers)
            self._origin = None if are_years else self._settings.date_origin
            if len(numbers) > 2 * len(_YEARS):  # no further row can change the answer
                return

    def _code(self, text: str) -> int:
        day = None if self._settings.missing else iso_day(text)
        if day and day.year in _YEARS:
            return self._with_example((day.year, day.year), text)
        if stands_for_none(text, self._settings, self._origin) or plain(text) == UNKNOWN:
            if not is_missing(text) and self._is_birthday(text):
                self._declared_birthday = min(text, self._declared_birthday or text)
            return self._codebook.code(UNKNOWN_BIRTH)
        if self._takes_words and not re.search(r"\d", text):
            self.word = text
            return self._codebook.code(WORD)
        band = self._parse(text)
        if band == TOTAL:
            self._negatives.add(text)
        return self._with_example(band, text)

    def _with_example(self, band: BirthYears, text: str) -> int:
        code = self._codebook.code(band)
        self._texts[code] = min(text, self._texts.get(code, text), key=_round_ones_first)
        return code

    def _is_birthday(self, text: str) -> bool:
        try:
            return _OLDEST_YEAR < self._parse(text)[0] <= date.today().year
        except ValueError:
            return False

    def _parse(self, cell: str) -> BirthYears:
        """The first and last year of `1940`, `1940-1944`, or a month or day of birth."""
        text = bare(cell)
        if band := re.fullmatch(r"(\d{4}) ?- ?(\d{4})", text):
            first, last = int(band[1]), int(band[2])
        else:
            first = last = self._year(text)
            if first < 0:
                return UNKNOWN_BIRTH if first == -1 else TOTAL
        if not (first in _YEARS and last in _YEARS and first <= last):
            cause = "is not a birth year. Write it like 1940, 1940-1944 or 1940-06-14."
            if day_count(text) is not None and not self._origin:
                cause += " If it counts days, name day 0 with --date-origin (Excel: 1899-12-30)."
            raise ValueError(f"{cause} If it stands for an unknown birth, add {missing_flag(cell)}")
        return first, last

    def _year(self, text: str) -> int:
        """The year, a negative code, or 0 for a text that names none."""
        if day := iso_day(text):
            return day.year
        if self._origin and (days := day_count(text)) is not None:
            return (counted_day(days, self._origin) or date.max).year
        number = as_whole(re.sub(r"^([12])[., '’](\d{3})\b", r"\1\2", text))
        if number is not None and number < 10**5:
            return self._with_century(number) if 0 <= number < 100 else number
        if number is not None and number < 10**6:
            return number // 100 if 1 <= number % 100 <= 12 else 0
        # The order of day and month does not change the year.
        spelled = spelled_day(text, "dmy") or spelled_month(text)
        if spelled is None:
            return int(text[:4]) if re.fullmatch(r"\d{4}[-_]?w?[0-5]\d", text) else 0
        return spelled.year if spelled.has_century else self._with_century(spelled.year)

    def _with_century(self, year: int) -> int:
        asked = self._settings.birth_years
        # A preset's years were not chosen with this file in mind.
        if not asked or not was_given(self._settings, "birth_years") or asked[1] - asked[0] > 99:
            raise ValueError(
                "is not a birth year with a century. Give --birth-years with a range of at most "
                "100 years, like 1920:2009. If it is an age, use --column age=NAME"
            )
        found = asked[0] + (year - asked[0]) % 100
        return found - 100 if found > max(asked[1], date.today().year) else found

    def check(self) -> list[str]:
        """Refuses a placeholder among the births, and gives warnings. Call it after reading."""
        if len(self._negatives) > _MOST_TOTAL_CODES:
            raise KcorError(
                f"{self.name} has negative numbers like {min(self._negatives)}, which are no "
                "birth years. If they count days, name day 0 with --date-origin."
            )
        bands = {code: self._codebook.values[code] for code in self._texts}
        codes = {first: code for code, (first, last) in bands.items() if 0 < first == last}
        counts = {year: self.frequencies.of(code) for year, code in sorted(codes.items())}
        warnings = []
        for year, count in counts.items():
            if count < SMALLEST_PILE or why_left_out((year, year), self._settings):
                continue
            text, others = self._texts[codes[year]], {**counts, year: 0}
            if is_declared_real(text, self._settings):
                continue
            pile = f"{self.name} has {self.frequencies.describe(count)} in {year}, like '{text}'"
            remedy = (
                f"If that stands for an unknown birth, add {missing_flag(text)}; "
                f"if it is real, add {real_flag(text)}"
            )
            # 1899-12-30 is a placeholder too, and no sign that 1900 is real.
            near = sum(
                n for other, n in others.items() if abs(other - year) <= 10 and other != 1899
            )
            is_impossible = not _OLDEST_YEAR < year <= date.today().year
            if is_impossible and count > 3 * near and len(counts) > 1:
                raise KcorError(f"{pile}, and hardly any in the years around it. {remedy}.")
            is_code = year in (1960, 1970) or text in ("0", "99")
            if is_code and _ROUND.search(bare(text)) and count > 10 + 5 * max(others.values()) > 10:
                warnings.append(f"{pile}, far more than in any other year. {remedy}.")
        if self._declared_birthday:
            warnings.append(
                f"{self.name}: --missing also covers the birth '{self._declared_birthday}', "
                "so those people are left out as of unknown birth year."
            )
        return warnings


def _round_ones_first(text: str) -> tuple[bool, str]:
    return not _ROUND.search(bare(text)), text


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
    """Narrow bands for an input's births. A single year stands for a band of `width` years."""

    def __init__(self, bands: Collection[BirthYears], width: int, settings: Settings) -> None:
        self._settings = settings
        known = [band for band in bands if band[0] > 0]
        is_spaced = len({first % width for first, last in known if first == last}) == 1
        self._width = width if is_spaced else 1
        self._own = sorted(map(self._widened, known))
        self.first_year = None
        if self._own:
            asked = settings.birth_years
            self.first_year = asked[0] if asked else band_origin(self._own, settings.band)
        self._final = settings.birth_years[1] if settings.birth_years else _YEARS.stop * 2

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
        end = min(start + step - 1, self._final)
        return (start, end) if last <= end else (first, last)

    def warnings(self) -> list[str]:
        if self.first_year is None:
            return []
        origin, width, final = self.first_year, self._settings.band, self._final
        for first, last in self._own:
            is_split = (first - origin) // width != (last - origin) // width or last > final
            if is_split and last >= origin and first <= final:
                return [
                    f"The birth bands asked for cut through the input's own, such as {first}-"
                    f"{last}. Each is counted whole in the band of its first year. Choose --band "
                    "and --birth-years to fit them."
                ]
        return []


# Ages in years: single ones, bands like 70-79, and open bands like 90+.

_UNIT = re.compile(r" ?(?:years?(?: old)?|yrs?|y)\b")
_CLOSED = re.compile(r"(\d{1,3})(?:[.,]\d*| ?(?:-|to) ?(\d{1,3}))?")
_AT_LEAST = re.compile(
    r"(?:>=|≥) ?(\d{1,3})|(\d{1,3}) ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up))"
)
_OVER = re.compile(r"(?:>|over) ?(\d{1,3})")
_UNDER = re.compile(r"(<=|≤|<|under) ?(\d{1,3})")
_EXPONENT = re.compile(r"\d[.,]\d*e[+-]\d\d?")
_OLDEST = 150
_OPEN = 1  # the first year of birth of an open band, until all ages are read


def age_column(
    position: int, settings: Settings, births: Codebook[BirthYears], year: int
) -> Column:
    """Gives each row's code in `births`, for ages in `year`. `close_open_bands` must follow."""

    def born(cell: str) -> BirthYears:
        is_unknown = is_missing(cell) or plain(cell) == UNKNOWN or as_whole(cell) == -1
        if is_unknown or is_declared_missing(cell, settings):
            return UNKNOWN_BIRTH
        ages = _closed_band(cell) or _open_band(cell, year - _OPEN)
        if not ages or ages[0] > min(ages[1], _OLDEST):
            raise ValueError(
                "is not an age in years, like 71, 70-79 or 90+. If it stands for an unknown age, "
                "name it with --missing; if the column holds other labels, give it to --by instead"
            )
        return year - ages[1], year - ages[0]

    return Column(position, lambda cell: births.code(born(cell)))


def close_open_bands(births: Codebook[BirthYears], year: int) -> list[str]:
    """Makes each as wide as the oldest closed band, and gives notes.

    So 90+ among single years is 90, and beside 80-89 it is 90-99.
    """
    closed = [(last, first) for first, last in births.values if first > _OPEN]
    last, first = min(closed, default=(0, 0))
    notes = []
    for code, (start, end) in enumerate(births.values):
        if start == _OPEN:
            births.rename(code, (end - last + first, end))
            ages = f"{year - end}-{year - end + last - first}" if last > first else year - end
            notes.append(
                f"An age of {year - end} or more is read as {ages}, so its stratum also holds all "
                "older people."
            )
    return sorted(notes)


def _open_band(cell: str, oldest: int) -> tuple[int, int] | None:
    text = _UNIT.sub("", plain(cell))
    if match := _AT_LEAST.fullmatch(text):
        return int(match[1] or match[2]), oldest
    return (int(match[1]) + 1, oldest) if (match := _OVER.fullmatch(text)) else None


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
