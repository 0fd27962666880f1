"""The files of SAS, Stata and SPSS, with their dates, value labels and missing codes."""

import io
import mmap
import re
import struct
import sys
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import polars as pl

from ...core.errors import KcorError
from ...runtime.progress import Advance
from . import stat_dates
from .archives import Member, file_errors, stream_of, unpacked_streams
from .encodings import iconv_name
from .source_table import Request, RowBlock, SourceTable, find_catalog
from .stat_dates import Decode, sas_format_name

# Cutting SAS transport files and SPSS files into small files of the same format.
#
# pyreadstat can reach a later row of these only by reading all the rows before it. Giving it the
# file's header with one stretch of rows at a time keeps the work linear and the memory bounded.

TRANSPORT_RECORD = 80
MOST_BYTES = 32 << 20
READ_BYTES = 1 << 20

_STATED_ROWS = re.compile(
    rb"(HEADER RECORD\*{7}OBSV8   HEADER RECORD!{7})( *\d+)(?<=^.{63})(.*)", re.S
)
# Places in the header of an SPSS system file.
_LAYOUT, _COMPRESSION, _ROWS, _BIAS, _VARIABLES = 64, 72, 80, 84, 176
_BYTECODE, _ZLIB = 1, 2
_VARIABLE_RECORD = 2
_SPACES, _SYSTEM_MISSING = 254, 255


class Piece(NamedTuple):
    """A complete file. It has at least `rows` rows, even if the last ones look like padding."""

    content: bytes
    rows: int


def transport_pieces(header: bytes, file: BinaryIO, meta: Any, rows: int) -> Iterator[Piece]:
    """Cut a transport file into pieces of about `rows` rows. `file` is at the first row."""
    width = sum(meta.variable_storage_width.values())
    rows = _rows_that_fit(rows, width)
    # Version 8 may state the file's number of rows, which would be wrong for a piece.
    stated = _STATED_ROWS.fullmatch(header[-TRANSPORT_RECORD:])
    left = int(stated[2]) if stated else 0
    if stated:
        header = header[:-TRANSPORT_RECORD] + stated[1] + b"0" * 15 + stated[3]
    data = file.read(rows * width + TRANSPORT_RECORD)
    # The padding at the end is shorter than a record, and must stay within the last piece.
    while len(data) == rows * width + TRANSPORT_RECORD:
        yield Piece(header + data[:-TRANSPORT_RECORD], rows)
        data = data[-TRANSPORT_RECORD:] + file.read(rows * width)
        left -= rows
    if data[len(data) - len(data) % width :].strip(b" \0"):
        raise EOFError("it ends within a row")
    if len(data) < left * width:
        raise EOFError("it has fewer rows than its header states")
    yield Piece(header + data, max(left, 0))


def spss_pieces(header: bytes, file: BinaryIO, meta: Any, rows: int) -> Iterator[Piece]:
    """As `transport_pieces`. The pieces are not compressed, whether or not the file is."""
    order = "<" if struct.unpack_from("<i", header, _LAYOUT)[0] in (2, 3) else ">"
    (compression,) = struct.unpack_from(f"{order}i", header, _COMPRESSION)
    (bias,) = struct.unpack_from(f"{order}d", header, _BIAS)
    if compression == _ZLIB:
        file = unpacked_streams(zlib.decompressobj, stream_of(_zlib_blocks(file, order)))
    if compression in (_BYTECODE, _ZLIB):
        file = stream_of(_expanded(file, order, bias))
    width = 8 * _cells_in_a_row(header, order)
    rows = _rows_that_fit(rows, width)
    left = meta.number_rows or sys.maxsize
    plain = bytearray(b"$FL2" + header[4:])
    struct.pack_into(f"{order}i", plain, _COMPRESSION, 0)
    while left and (data := file.read(min(rows, left) * width)):
        count, rest = divmod(len(data), width)
        if rest:
            raise EOFError("it ends within a row")
        struct.pack_into(f"{order}i", plain, _ROWS, count)
        yield Piece(bytes(plain) + data, count)
        left -= count


def _rows_that_fit(rows: int, width: int) -> int:
    if width <= 0:
        raise EOFError("its header gives the rows no length")
    return max(min(rows, MOST_BYTES // width), 1)


def _cells_in_a_row(header: bytes, order: str) -> int:
    """Counts the variable records, because some writers state a wrong number in the header."""
    cells, place = 0, _VARIABLES
    while struct.unpack_from(f"{order}i", header, place)[0] == _VARIABLE_RECORD:
        has_label, missing_codes = struct.unpack_from(f"{order}2i", header, place + 8)
        place += 32
        if has_label:
            (length,) = struct.unpack_from(f"{order}I", header, place)
            place += 4 + (length + 3) // 4 * 4
        place += 8 * abs(missing_codes)
        cells += 1
    return cells


def _zlib_blocks(file: BinaryIO, order: str) -> Iterator[bytes]:
    """The bytes between a zsav file's three offsets and its trailer."""
    offsets = file.read(24)
    if len(offsets) < 24:
        raise EOFError("it ends too early")
    _, trailer, _ = struct.unpack(f"{order}3q", offsets)
    while data := file.read(min(READ_BYTES, max(trailer - file.tell(), 0))):
        yield data


def _expanded(packed: BinaryIO, order: str, bias: float) -> Iterator[bytes]:
    from kcor_kernels.spss import expand_bytecode

    numbers = (np.arange(256) - bias).astype(f"{order}f8")
    numbers[_SYSTEM_MISSING] = -sys.float_info.max
    meanings = numbers.view(np.uint64)
    meanings[_SPACES] = int.from_bytes(b" " * 8)
    left = b""
    while data := packed.read(READ_BYTES):
        left += data
        codes = np.frombuffer(bytearray(left), np.uint8, len(left) // 8 * 8)
        cells = np.empty(len(codes), np.uint64)
        used, written, has_ended = expand_bytecode(codes, codes.view(np.uint64), meanings, cells)
        yield cells[:written].tobytes()
        if has_ended:
            return
        left = left[8 * used :]
    if left:
        raise EOFError("it ends within a row")


# pyreadstat makes a Python object of each cell, so it is given only this many at a time.
CHUNK_CELLS = 6_000_000
# SAS's own formats for plain numbers and text, which have no labels to look for.
_PLAIN_SAS_FORMAT = re.compile(r"\$?(|F|Z|E|D|BEST[DX]?|COMMAX?|NUMX|NLNUM|CHAR|UPCASE|HEX)")


class Package(NamedTuple):
    """One file format of a statistics package. `reader` names pyreadstat's function for it."""

    magic: bytes
    reader: str
    date_formats: Mapping[str, Decode]
    # Whether the format has missing codes such as .a, which are not numbers.
    has_tags: bool = False
    # How to cut a file in which pyreadstat cannot jump to a row.
    pieces: Callable[[bytes, BinaryIO, Any, int], Iterator[Piece]] | None = None


_SAS = Package(rb"\0{12}\xc2\xea\x81\x60", "read_sas7bdat", stat_dates.SAS_FORMATS, has_tags=True)
_SAS_TRANSPORT = Package(
    rb"HEADER RECORD\*{7}LIB", "read_xport", stat_dates.SAS_FORMATS, pieces=transport_pieces
)
_STATA = Package(
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "read_dta", stat_dates.STATA_FORMATS, has_tags=True
)
_SPSS = Package(rb"\$FL[23]", "read_sav", stat_dates.SPSS_FORMATS, pieces=spss_pieces)
_SPSS_PORTABLE = Package(rb"(?s).{0,50}ASCII SPSS PORT FILE", "read_por", stat_dates.SPSS_FORMATS)
_PACKAGES = (_SAS, _SAS_TRANSPORT, _STATA, _SPSS, _SPSS_PORTABLE)


def package_of(member: Member) -> Package | None:
    return next((each for each in _PACKAGES if re.match(each.magic, member.magic)), None)


class _Chunk(NamedTuple):
    """Some rows: a piece that was cut out, or else `limit` rows of the file after `offset`."""

    piece: Piece | None = None
    offset: int = 0
    limit: int = 0


class StatTable(SourceTable):
    names_are_stored = True

    def __init__(self, member: Member, package: Package, encoding: str | None) -> None:
        self.name = member.name
        self._member = member
        self._package = package
        # A portable file states its own characters.
        self._encoding = None if package is _SPSS_PORTABLE else encoding
        if package is _SAS_TRANSPORT:
            self._check_transport_file()
        options = {"user_missing": True} if package is _SPSS else {}
        with file_errors(self.name), member.plain_file.open("rb") as file:
            _, self._meta = self._read(file, metadataonly=True, **options)
            # In the formats that are cut into pieces, pyreadstat stops just before the first row.
            self._header_size = file.tell()
        self._names: list[str] = self._meta.column_names
        if None in self._names or not self._names:
            raise KcorError(f"{self.name} has a column without a name. Export it again.")
        super().__init__(member.name, self._names, member)
        self._is_sas = package in (_SAS, _SAS_TRANSPORT)
        self._labels = self._catalog_labels() if self._is_sas else self._meta.variable_value_labels

    def value_labels(self, column: int) -> dict[str, str]:
        labels = self._labels.get(self._names[column], {})
        return {_code_text(code): label for code, label in labels.items()}

    def pieces(self, request: Request, advance: Advance) -> Iterator[list[RowBlock]]:
        decoders = {column: self._date_decoder(column) for column in request.columns}
        weekly = (stat_dates.stata_weeks, stat_dates.spss_weeks)
        years: dict[int, set[int]] = defaultdict(set)
        start, total = 0, self._meta.number_rows
        self._note_codes(request, decoders)
        for chunk in self._chunks(len(request.columns)):
            load = partial(self._load, chunk)
            cells = load(request.columns, note_tags=True)
            if not cells.height:
                break
            empty = self._empty_rows(cells, load, request)
            cells = cells.with_columns(self._decoded(*each, request) for each in decoders.items())
            cells = cells.with_columns(
                each.dt.date()
                for each in cells
                if each.dtype == pl.Datetime and int(each.name) not in request.timed
            )
            for column in (column for column, decode in decoders.items() if decode in weekly):
                years[column] |= stat_dates.years_of(cells[str(column)])
            yield [self._block(cells, start + 1, empty, request)]
            start += cells.height
            advance(cells.height / (total or 4 * start))
        if total and start != total:
            raise KcorError(f"{self.name} ends after {start:,} of {total:,} rows. Fetch it again.")
        self._warn_of_week_53(years)

    def _chunks(self, columns: int) -> Iterator[_Chunk]:
        rows, total = max(CHUNK_CELLS // columns, 1), self._meta.number_rows
        if cut := self._package.pieces:
            with file_errors(self.name), self._member.plain_file.open("rb") as file:
                try:
                    yield from map(
                        _Chunk, cut(file.read(self._header_size), file, self._meta, rows)
                    )
                except struct.error as error:
                    raise EOFError("its header is incomplete") from error
        elif self._package is _SPSS_PORTABLE:  # it is text, in which no row can be skipped
            yield _Chunk()
        else:
            offsets = count(0, rows) if total is None else range(0, total, rows)
            yield from (_Chunk(None, offset, rows) for offset in offsets)

    def _load(self, chunk: _Chunk, columns: Sequence[int], note_tags: bool = False) -> pl.DataFrame:
        names = {self._names[column]: column for column in columns}
        options = {"user_missing": True} if note_tags and self._package.has_tags else {}
        values, meta = self._read(
            io.BytesIO(chunk.piece.content) if chunk.piece else self._member.plain_file,
            usecols=list(names),
            row_offset=chunk.offset,
            row_limit=chunk.limit,
            **options,
        )
        for name, tags in meta.missing_user_values.items():
            for tag in tags:
                self._note(name, f"the missing code .{tag} is read as an empty cell")
        # A tag is a letter among numbers, and becomes null.
        cells = pl.DataFrame(
            pl.Series(str(column), values.pop(name), self._dtype(column), strict=False)
            for name, column in names.items()
        )
        # pyreadstat mistakes blank rows at the end of a piece for padding.
        if chunk.piece and (blank := chunk.piece.rows - cells.height) > 0:
            return pl.concat([cells, cells.clear(blank)])
        return cells

    def _dtype(self, column: int) -> type[pl.DataType]:
        stored = self._meta.readstat_variable_types[self._names[column]]
        if stored == "float":  # as a single, an ID shows that it may have been rounded
            return pl.Float32
        return pl.String if stored == "string" else pl.Int64 if "int" in stored else pl.Float64

    def _display_format(self, name: str) -> str:
        return self._meta.original_variable_types[name] or ""

    def _date_decoder(self, column: int) -> Decode | None:
        if self._dtype(column) is pl.String:
            return None
        display_format = self._display_format(self._names[column])
        decode = stat_dates.decoder_of(display_format, self._package.date_formats)
        if decode is stat_dates.spss_weeks:
            parts = (self._load(chunk, [column]).to_series() for chunk in self._chunks(1))
            return (
                decode if all(map(stat_dates.are_spss_week_starts, parts)) else stat_dates.spss_days
            )
        return decode

    def _decoded(self, column: int, decode: Decode | None, request: Request) -> pl.Expr:
        cell, is_text = pl.col(str(column)), self._dtype(column) is pl.String
        if decode:
            return decode(cell.cast(pl.Float64).fill_nan(None)).alias(str(column))
        if column in request.labelled and (labels := self.value_labels(column)):
            codes = cell if is_text else cell.cast(pl.String).str.strip_suffix(".0")
            return codes.replace(_without_blanks(labels))
        return cell

    def _warn_of_week_53(self, years: Mapping[int, set[int]]) -> None:
        for column, found in years.items():
            if weeks := stat_dates.unfilled_iso_weeks(found):
                self.warnings.append(
                    f"{self.name}, column '{self._names[column]}' counts weeks from 1 January, so "
                    f"ISO week {' and '.join(weeks)} gets few or none of its events: they are "
                    "counted in other weeks. Give exact dates, or keep that week out of the "
                    "anchor and the quiet windows."
                )

    def _note_codes(self, request: Request, decoders: Mapping[int, Decode | None]) -> None:
        for column in request.columns:
            name = self._names[column]
            if column in request.labelled and self.value_labels(column):
                self._note(name, "its value labels stand for the codes")
            if self._is_sas and not decoders[column] and name not in self._labels:
                own = sas_format_name(self._display_format(name))
                if not _PLAIN_SAS_FORMAT.fullmatch(own):
                    self._note(name, f"no catalog defines its format {own}, so its codes are read")
            for limits in self._meta.missing_ranges.get(name, ()):
                codes = " to ".join(dict.fromkeys(_code_text(limits[x]) for x in ("lo", "hi")))
                self._note(name, f"the missing code {codes} is read as an empty cell")

    def _note(self, column: str, text: str) -> None:
        if (note := f"{self.name}, column '{column}': {text}.") not in self.notes:
            self.notes.append(note)

    def _catalog_labels(self) -> dict[str, Any]:
        """The value labels by column. SAS keeps them in a catalog, under the names of formats."""
        if (catalog := find_catalog(self._member.path, self._member.inside)) is None:
            return {}
        try:
            _, meta = _call("read_sas7bcat", catalog.name, catalog.plain_file, self._encoding)
        except KcorError:
            self.warnings.append(
                f"{catalog.name} cannot be read, so the codes are read without their value labels."
            )
            return {}
        # Versions of pyreadstat differ in whether a format's name ends in a dot.
        defined = {sas_format_name(name): labels for name, labels in meta.value_labels.items()}
        formats = {name: sas_format_name(self._display_format(name)) for name in self._names}
        found = {name: defined[own] for name, own in formats.items() if own in defined}
        if found:
            self.notes.append(f"{self.name}: value labels come from {catalog.name}.")
        return found

    def _check_transport_file(self) -> None:
        """The file states no number of rows, and pyreadstat would read a second table as rows."""
        with (
            file_errors(self.name),
            self._member.plain_file.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            if len(data) % TRANSPORT_RECORD:
                raise EOFError("it ends within a record")
            table_header = b"HEADER RECORD*******MEMB"
            if data.find(table_header, data.find(table_header) + 1) >= 0:
                raise KcorError(f"{self.name} holds several tables. Export each to its own file.")

    def _read(self, source: Path | BinaryIO, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        options["disable_datetime_conversion"] = True
        return _call(self._package.reader, self.name, source, self._encoding, **options)


def _call(
    reader: str, name: str, source: Path | BinaryIO, encoding: str | None, **options: Any
) -> tuple[Any, Any]:
    import pyreadstat

    if encoding:
        options["encoding"] = iconv_name(encoding)
    errors = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError)
    try:
        with warnings.catch_warnings(action="ignore"):
            values, meta = getattr(pyreadstat, reader)(source, output_format="dict", **options)
    except (*errors, ValueError, OverflowError, IndexError, MemoryError) as error:
        remedy = "Fetch or export it again"
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            remedy = "Name its encoding with --encoding"
            if encoding:
                remedy = f"Check --encoding {encoding}; usual ones are cp1252, latin-1 and utf-8"
        raise KcorError(f"{name} cannot be read ({error}). {remedy}.") from error
    return values, meta


def _code_text(code: object) -> str:
    return code.rstrip() if isinstance(code, str) else str(code).removesuffix(".0")


def _without_blanks(labels: dict[str, str]) -> dict[str, str]:
    """A blank label would turn its code into a missing value."""
    return {code: label for code, label in labels.items() if label.strip()}
