"""The files of SAS, Stata and SPSS, with their dates, value labels and missing codes."""

import mmap
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from ...core.errors import KcorError
from ...core.limits import FARTHEST_DAYS
from ...runtime.progress import Advance
from .archives import Member, file_errors
from .source_table import Request, RowBlock, SourceTable

# Each cell of a chunk is a Python object for a moment.
CHUNK_CELLS = 6_000_000
_XPORT_RECORD = 80

_Decode = Callable[[pl.Expr], pl.Expr]


def _dates(origin: str, per_day: int) -> _Decode:
    start = pl.lit(origin).str.to_date().to_physical()
    return lambda number: (
        (number // per_day).clip(-FARTHEST_DAYS, FARTHEST_DAYS).cast(pl.Int32) + start
    ).cast(pl.Date)


def _periods(form: str, names: Sequence[object]) -> _Decode:
    """Stata counts weeks, months, quarters and half years from the first of 1960."""

    def decode(number: pl.Expr) -> pl.Expr:
        count = number.floor().clip(-FARTHEST_DAYS, FARTHEST_DAYS).cast(pl.Int64)
        year = count // len(names) + 1960
        part = (count % len(names)).replace_strict(dict(enumerate(map(str, names))))
        return pl.format(form, *((part, year) if form == "{} {}" else (year, part)))

    return decode


_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# By the start of a column's display format. pyreadstat's own lists leave out many common ones.
_SAS_TIMES = {
    "DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|[A-Z]{3}DFDT|(E|B|IS|ND)8601(D[TNXZ]|LX)": _dates(
        "1960-01-01", 86_400
    ),
    "DATE|DDMMYY|MMDDYY|YYMM|MMYY|YYMON|MONYY|YYQ|YYWEEK|WEEKDAT|WORDDAT|WEEK[UVW]|JULIAN|NLDATE"
    r"|NENGO|MINGUO|[A-Z]{3}DF(D[DE]|MY|WDX|WKX)|(E|B|IS|ND)8601DA|YEAR\d*\.?$": _dates(
        "1960-01-01", 1
    ),
}
_STATA_TIMES = {
    "%-?t?d": _dates("1960-01-01", 1),
    "%-?tc": _dates("1960-01-01", 86_400_000),
    # Most days of Stata's week n lie in the ISO week n.
    "%-?tw": _periods("{}-W{}", range(1, 53)),
    "%-?tm": _periods("{} {}", _MONTHS),
    "%-?tq": _periods("{}q{}", range(1, 5)),
    "%-?th": _periods("{}h{}", range(1, 3)),
}
_SPSS_TIMES = {"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR": _dates("1582-10-14", 86_400)}


class Package(NamedTuple):
    magic: bytes
    reader: str
    times: dict[str, _Decode]
    # Missing codes such as .a, which stand apart from all numbers.
    has_tags: bool = False


_SAS = Package(rb"\0{12}\xc2\xea\x81\x60", "read_sas7bdat", _SAS_TIMES, has_tags=True)
_XPORT = Package(rb"HEADER RECORD\*{7}LIB", "read_xport", _SAS_TIMES)
_STATA = Package(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "read_dta", _STATA_TIMES, has_tags=True)
_SPSS = Package(rb"\$FL[23]", "read_sav", _SPSS_TIMES)


def package_of(member: Member) -> Package | None:
    return next((x for x in (_SAS, _XPORT, _STATA, _SPSS) if re.match(x.magic, member.magic)), None)


class StatTable(SourceTable):
    names_are_stored = True

    def __init__(self, member: Member, package: Package, encoding: str | None) -> None:
        self.name = member.name
        self._member = member
        self._package = package
        self._encoding = encoding
        if package is _XPORT:
            self._check_transport_file()
        options = {"user_missing": True} if package is _SPSS else {}
        _, self._meta = self._read(metadataonly=True, **options)
        self._names: list[str] = self._meta.column_names
        if None in self._names or not self._names:
            raise KcorError(f"{self.name} has a column without a name. Export it again.")
        super().__init__(member.name, self._names, member)
        self._labels = self._catalog_labels() or self._meta.variable_value_labels

    def value_labels(self, column: int) -> dict[str, str]:
        labels = self._labels.get(self._names[column], {})
        return {_code_text(code): label for code, label in labels.items()}

    def blocks(self, request: Request, advance: Advance) -> Iterator[RowBlock]:
        start, size = 0, max(CHUNK_CELLS // len(request.columns), 1)
        total = self._meta.number_rows
        self._note_codes(request)
        while start != total:
            load = partial(self._load, start, size)
            cells = load(request.columns, note_tags=True)
            if not cells.height:
                break
            empty = self._empty_rows(cells, load, request)
            cells = cells.with_columns(self._decoded(i, request) for i in request.columns)
            yield self._block(cells, start + 1, empty, request)
            start += cells.height
            advance(cells.height / (total or 4 * start))
        if total and start != total:
            raise KcorError(f"{self.name} ends after {start:,} of {total:,} rows. Fetch it again.")

    def _load(
        self, start: int, size: int, columns: Sequence[int], note_tags: bool = False
    ) -> pl.DataFrame:
        names = {self._names[column]: column for column in columns}
        options = {"user_missing": True} if note_tags and self._package.has_tags else {}
        values, meta = self._read(usecols=list(names), row_offset=start, row_limit=size, **options)
        for name, tags in meta.missing_user_values.items():
            for tag in tags:
                self._note(name, f"the missing code .{tag} is read as an empty cell")
        # A tag is a letter among numbers, and becomes null.
        return pl.DataFrame(
            pl.Series(str(column), values.pop(name), self._dtype(column), strict=False)
            for name, column in names.items()
        )

    def _dtype(self, column: int) -> type[pl.DataType]:
        stored = self._meta.readstat_variable_types[self._names[column]]
        return pl.String if stored == "string" else pl.Int64 if "int" in stored else pl.Float64

    def _decoded(self, column: int, request: Request) -> pl.Expr:
        cell, is_text = pl.col(str(column)), self._dtype(column) is pl.String
        shown_as = self._meta.original_variable_types[self._names[column]] or ""
        for pattern, decode in self._package.times.items():
            if not is_text and re.match(pattern, shown_as, re.IGNORECASE):
                return decode(cell.cast(pl.Float64).fill_nan(None)).alias(str(column))
        if column in request.labelled and (labels := self.value_labels(column)):
            codes = cell if is_text else cell.cast(pl.String).str.strip_suffix(".0")
            return codes.replace(_without_blanks(labels))
        return cell

    def _note_codes(self, request: Request) -> None:
        for column in request.columns:
            name = self._names[column]
            if column in request.labelled and self.value_labels(column):
                self._note(name, "its value labels stand for the codes")
            for limits in self._meta.missing_ranges.get(name, ()):
                codes = " to ".join(dict.fromkeys(_code_text(limits[x]) for x in ("lo", "hi")))
                self._note(name, f"the missing code {codes} is read as an empty cell")

    def _note(self, column: str, text: str) -> None:
        if (note := f"{self.name}, column '{column}': {text}.") not in self.notes:
            self.notes.append(note)

    def _catalog_labels(self) -> dict[str, Any]:
        """SAS keeps value labels in a file of their own."""
        path = self._member.path
        beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
        catalog = next((each for each in beside if each.is_file()), None)
        if self._package is not _SAS or catalog is None:
            return {}
        try:
            labels = _call("read_sas7bcat", Member(catalog), self._encoding)[1].value_labels
        except KcorError:
            self.warnings.append(f"{catalog} cannot be read, so codes stand for its value labels.")
            return {}
        self.notes.append(f"{self.name}: value labels come from {catalog}.")
        formats = self._meta.variable_to_label.items()
        return {name: labels.get(re.sub(r"[\d.]+$", "", form), {}) for name, form in formats}

    def _check_transport_file(self) -> None:
        """It states no number of rows, and pyreadstat would read a second table as rows."""
        with (
            file_errors(self.name),
            self._member.plain_file.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            if len(data) % _XPORT_RECORD:
                raise EOFError("it ends within a record")
            table_header = b"HEADER RECORD*******MEMB"
            if data.find(table_header, data.find(table_header) + 1) >= 0:
                raise KcorError(f"{self.name} holds several tables. Export each to its own file.")

    def _read(self, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        options["disable_datetime_conversion"] = True
        return _call(self._package.reader, self._member, self._encoding, **options)


def _call(reader: str, member: Member, encoding: str | None, **options: Any) -> tuple[Any, Any]:
    import pyreadstat

    errors = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError)
    try:
        with warnings.catch_warnings(action="ignore"):
            read = getattr(pyreadstat, reader)
            values, meta = read(
                member.plain_file, output_format="dict", encoding=encoding, **options
            )
    except (*errors, ValueError, OverflowError, IndexError, MemoryError) as error:
        is_text = isinstance(error, UnicodeError) or re.search("encoding|character set", str(error))
        remedy = "Name its encoding with --encoding" if is_text else "Fetch or export it again"
        raise KcorError(f"{member.name} cannot be read ({error}). {remedy}.") from error
    return values, meta


def _code_text(code: object) -> str:
    return code if isinstance(code, str) else str(code).removesuffix(".0")


def _without_blanks(labels: dict[str, str]) -> dict[str, str]:
    """A blank label would turn its code into a missing value."""
    return {code: label for code, label in labels.items() if label.strip()}
