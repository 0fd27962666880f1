"""The display formats by which SAS, Stata and SPSS mark a number as a date, week or month."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date

import polars as pl

from ...core.limits import FARTHEST_DAYS

Decode = Callable[[pl.Expr], pl.Expr]

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_SECONDS_A_DAY = 86_400


def dates_from(origin: str, per_day: int) -> Decode:
    """Reads a number that counts from `origin`, in units of which a day has `per_day`."""
    start = pl.lit(origin).str.to_date().to_physical()
    return lambda number: (
        (number // per_day).clip(-FARTHEST_DAYS, FARTHEST_DAYS).cast(pl.Int32) + start
    ).cast(pl.Date)


def time_stamps_from(origin: str, per_second: int) -> Decode:
    """Reads a number that counts from `origin`, in units of which a second has `per_second`."""
    start = pl.lit(origin).str.to_datetime(time_unit="ms").to_physical()
    far = FARTHEST_DAYS * _SECONDS_A_DAY
    return lambda number: (
        (number // per_second).clip(-far, far).cast(pl.Int64) * 1000 + start
    ).cast(pl.Datetime("ms"))


def periods_from(first_year: int, form: str, names: Sequence[object]) -> Decode:
    """Reads a count of the parts of a year as text. `form` places `{year}` and `{part}`."""

    def decode(number: pl.Expr) -> pl.Expr:
        count = number.floor().clip(-FARTHEST_DAYS, FARTHEST_DAYS).cast(pl.Int64)
        fields = {
            "year": count // len(names) + first_year,
            "part": (count % len(names)).replace_strict(dict(enumerate(map(str, names)))),
        }
        in_order = (fields[name] for name in re.findall(r"\{(\w+)\}", form))
        return pl.format(form.format(year="{}", part="{}"), *in_order)

    return decode


spss_days = dates_from("1582-10-14", _SECONDS_A_DAY)
# Stata and SPSS start week 1 on 1 January. Most days of their week n lie in the ISO week n.
stata_weeks = periods_from(1960, "{year}-W{part}", range(1, 53))


def spss_weeks(number: pl.Expr) -> pl.Expr:
    """The middle day of the week that starts on this day. Week 53 has only one or two days."""
    start = spss_days(number)
    middle = (start.to_physical() + 3).cast(pl.Date)
    return pl.when(start.dt.ordinal_day() > 52 * 7).then(start).otherwise(middle)


def are_spss_week_starts(numbers: pl.Series) -> bool:
    """SPSS also shows exact dates as weeks. Those do not all fall on the first day of a week."""
    days = spss_days(pl.lit(numbers).cast(pl.Float64).fill_nan(None)).dt.ordinal_day()
    return pl.select((days % 7 == 1).all()).item()


# SAS lets users name their own formats, so only whole names count: DTHFL is no date.
# pyreadstat's own lists leave out many common formats.
_SAS_LANGUAGE = (
    "(AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|EUR|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
)
_SAS_DATE = (
    "DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|YYQZ|YYMON|MONYY|(YY)?WEEK[UVW]|YEAR"
    "|(WEEK|WORD)DAT[EX]|JULIAN|PDJUL[GI]|NENGO|MINGUO|HDATE|HEBDATE|(E|B|IS|ND)8601DA"
    f"|NLDATE((MD|YM|YQ)?[LMS]?|MN|WN?|Y[RW])|{_SAS_LANGUAGE}DF(D[DE]|MY|WDX|WKX)"
)
_SAS_TIME_STAMP = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|(E|B|IS|ND)8601(D[TNXZ]|LX)"
    f"|NLDATM((MD|YM|YQ)?[LMS]?|AP|DT|MN|T[MZ]|W[NZ]?|Y[RW]|Z)|{_SAS_LANGUAGE}DFDT"
)
_SAS_WIDTH = r"\d*\.?\d*$"

SAS_FORMATS = {
    f"({_SAS_DATE}){_SAS_WIDTH}": dates_from("1960-01-01", 1),
    f"({_SAS_TIME_STAMP}){_SAS_WIDTH}": time_stamps_from("1960-01-01", 1),
}
STATA_FORMATS = {
    "%-?t?d": dates_from("1960-01-01", 1),
    "%-?tc": time_stamps_from("1960-01-01", 1000),
    "%-?tw": stata_weeks,
    "%-?tm": periods_from(1960, "{part} {year}", MONTHS),
    "%-?tq": periods_from(1960, "{year}q{part}", range(1, 5)),
    "%-?th": periods_from(1960, "{year}h{part}", range(1, 3)),
}
SPSS_FORMATS = {
    "DATETIME|YMDHMS": time_stamps_from("1582-10-14", 1),
    "[AEJS]?DATE|QYR|MOYR": spss_days,
    "WKYR": spss_weeks,
}


def decoder_of(display_format: str, formats: Mapping[str, Decode]) -> Decode | None:
    matches = (x for pattern, x in formats.items() if re.match(pattern, display_format, re.I))
    return next(matches, None)


def sas_format_name(display_format: str) -> str:
    """The name without its width and decimals: TOWN for `town8.`."""
    return re.sub(_SAS_WIDTH, "", display_format.strip()).upper()


def years_of(weeks: pl.Series) -> set[int]:
    """The years in a column that `stata_weeks` or `spss_weeks` gave."""
    years = weeks.unique().cast(pl.String).str.extract(r"^(\d{4})-").cast(pl.Int32)
    return set(years.drop_nulls())


def unfilled_iso_weeks(years: Collection[int]) -> list[str]:
    """The ISO weeks 53 between these years, which weeks counted from 1 January never match."""
    return [
        f"{year}-53"
        for year in sorted(years)
        if year and year + 1 in years and date(year, 12, 28).isocalendar().week == 53
    ]
