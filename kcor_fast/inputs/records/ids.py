"""IDs of people: the keys that link tables, and a check for IDs that should not repeat."""

import re
import shlex
import threading
from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kcor_kernels.records.lookup import Values

from ..cells.columns import Codes, is_missing, plain
from ..files.arrow import as_whole_numbers
from ..files.scanning import ScannedBlock
from ..files.source_table import RowBlock, SourceTable, name_key

Keys = NDArray[np.int64]

NO_ID = -1
# A key's lowest bits count the leading zeros, and the others are those of the ID without them.
ZERO_BITS = 5
_LARGEST = (1 << 62 - ZERO_BITS) - 1
_EXACT_IN_SINGLES = 1 << 24
_SAMPLE = 1 << 16
# An odd multiplier gives each whole number a hash of its own.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)

_PERSON = (
    "p|pat|patient|person|persona?l?|subj|subject|usubj|participant|individual|indiv|resident"
    "|citizen|member|study|record|row|case|unique|national|nhs|anon|pseudo|hashed|u|uu|gu|e"
    "|lex|client|child|enrol|enrollee|bene|beneficiary|insured|respondent|resp|pers|ind|pt"
    "|pacienta?|paciente|paziente|patienten|personen|personne|persona|osoby|osoba"
)
_NO_ID_WORDS = ("unknown", "unk", "missing", "?")
_ID_NAME = re.compile(
    rf"(?:{_PERSON})*(?:id|identifi(?:er|ant|cador|cativo|kator))(?:{_PERSON}|no|nr|number|hash)?"
    r"|(?:patient|person|subject|participant|individual|resident|citizen|nhs|cpr)(?:en)?"
    r"(?:no|nr|num|number|nummer|key|code|hash)?|(?:case|record|serial)(?:no|nr|number)"
    r"|mrn|ssn|pnr|lopnr|pseudonym|rodnecislo|pesel|bsn|hetu|dni|cpf|codicefiscale"
    r"|(?:pat|pers|subj|pt)(?:no|nr|num|key)|lopenr|fnr|seqn|upn|chi(?:no|number)|nhi"
)


def id_columns(sheet: SourceTable) -> list[int]:
    """The columns whose names say that they tell people apart."""
    return [at for at, name in enumerate(sheet.header) if _ID_NAME.fullmatch(name_key(name)[:40])]


def read_keys(block: RowBlock, position: int) -> Keys:
    """A key for each row, the same for 7, "7" and 7.0, or NO_ID. Text has a hash for its key."""
    if isinstance(block, ScannedBlock) and (whole := block.whole_numbers(position)) is not None:
        return whole << ZERO_BITS
    cells = block[position]
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
        exact = _EXACT_IN_SINGLES if _were_singles(cells) else 2**53
        _refuse_rounded(block, position, cells.abs() > exact)
        if (cells == cells.floor()).all():
            cells = cells.cast(pl.Int64)
    elif not cells.dtype.is_integer():
        cells = cells.cast(pl.String)
    if not cells.dtype.is_float() and not cells.null_count():
        numbers = cells.cast(pl.Int64, strict=False)
        if not numbers.null_count():
            values = numbers.to_numpy()
            if values.min(initial=0) >= 0 and values.max(initial=0) <= _LARGEST:
                return values << ZERO_BITS | _leading_zeros(cells)
    return _text_keys(block, position, cells.cast(pl.String).str.strip_chars())


def _were_singles(cells: pl.Series) -> bool:
    """Whether the numbers have, or once had, only the seven digits of a 4-byte float."""
    if cells.dtype == pl.Float32:
        return True
    large = cells.filter(cells > _EXACT_IN_SINGLES).head(1000).unique()
    are_round = (large % 10 == 0).all()
    return len(large) >= 30 and not are_round and (large.cast(pl.Float32) == large).all()


def _plain_numbers(block: RowBlock, position: int, texts: pl.Series) -> pl.Series:
    """IDs without the format that a spreadsheet gave them: 1001.0, 1,001 or 1.001E+03."""
    parts = texts.str.extract_groups(r"^(\d)(?:[.,](\d+))?[eE]\+(\d\d?)$").struct.unnest()
    whole, digits, power = parts["1"], parts["2"].fill_null(""), parts["3"].cast(pl.Int64)
    _refuse_rounded(block, position, digits.str.len_bytes() < power)
    is_whole = (digits.str.strip_chars_end("0").str.len_bytes() <= power).fill_null(False)
    texts = (whole + digits.str.head(power)).zip_with(is_whole, texts)
    is_grouped = texts.str.contains(r"^\d{1,3}(?:[., '’]\d{3})+$").fill_null(False)
    texts = texts.str.replace_all(r"\D", "").zip_with(is_grouped, texts)
    return texts.str.replace(r"^(\d+)[.,]0{1,2}$", "$1")


def _text_keys(block: RowBlock, position: int, texts: pl.Series) -> Keys:
    if (texts.str.len_bytes() != texts.str.len_chars()).any():
        texts = texts.str.normalize("NFKC")
    if texts.str.contains(r"^\d+(?:[., '’]|[eE]\+)").any():
        texts = _plain_numbers(block, position, texts)
    numbers = texts.cast(pl.Int64, strict=False).fill_null(-1).to_numpy()
    is_number = (numbers >= 0) & (numbers <= _LARGEST)
    hashes = (texts.hash().to_numpy() >> 2 | 1 << 62).view(np.int64) & -(1 << ZERO_BITS)
    keys = np.where(is_number, numbers << ZERO_BITS | _leading_zeros(texts), hashes)
    keys[_is_missing(texts)] = NO_ID
    return keys


def _leading_zeros(cells: pl.Series) -> Keys | int:
    if cells.dtype != pl.String or not cells.str.starts_with("0").any():
        return 0
    digits = cells.str.strip_chars_start("0").str.len_bytes().clip(1)
    zeros = (cells.str.len_bytes().cast(pl.Int64) - digits).clip(0, (1 << ZERO_BITS) - 1)
    return zeros.fill_null(0).to_numpy()


def _refuse_rounded(block: RowBlock, position: int, rounded: pl.Series) -> None:
    if rounded.any():
        cause = "is an ID that may have lost its last digits. Export the IDs again, as text"
        raise block.error(rounded.arg_true()[0], position, cause)


def _is_missing(cells: pl.Series) -> NDArray[np.bool_]:
    missing = (cells.fill_nan(None) if cells.dtype.is_float() else cells).is_null()
    if cells.dtype == pl.String:
        short = cells.filter(cells.str.len_bytes() < 8)
        words = short.filter(~short.str.contains(r"\d")).unique()
        if marks := [word for word in words if _stands_for_no_id(word.strip())]:
            missing |= cells.is_in(marks)
    return missing.to_numpy()


def _stands_for_no_id(word: str) -> bool:
    return is_missing(word) or plain(word) in _NO_ID_WORDS


def _with_an_id(block: RowBlock, position: int, rows: Codes) -> Codes:
    if isinstance(block, ScannedBlock):
        if (chosen := block.take(rows)).whole_numbers(position) is not None:
            return rows
        cells = chosen[position]
    elif (cells := block[position]).dtype.is_integer() and not cells.has_nulls():
        return rows
    else:
        cells = cells.gather(rows)
    return rows[~_is_missing(cells if cells.dtype.is_numeric() else cells.cast(pl.String))]


def _hashes(block: RowBlock, position: int) -> NDArray[np.uint64]:
    if not block.dtype(position).is_numeric():
        return block.keys(position)
    if (numbers := as_whole_numbers(block[position])) is None:
        return block[position].hash(seed=1).to_numpy()
    numbers = numbers.fill_null(0) if numbers.has_nulls() else numbers
    return np.multiply(numbers.to_numpy(), _SCATTER, dtype=np.uint64, casting="unsafe")


class RepeatedIds:
    """Keeps the rows whose ID has a hash under a limit, which halves whenever they are too many.

    So all rows of an ID are kept or none, and a small input is kept whole. Repeats in
    successive rows cost little to find, and are all counted.
    """

    def __init__(self, column: str) -> None:
        self._column = column
        self._halvings = 0
        self._tables: dict[SourceTable, int] = {}
        self._adjacent: list[int] = []
        # Of each row that is kept: the hash, the table and the birth.
        self._kept = np.zeros((3, _SAMPLE), np.uint64)
        self._size = 0
        self._keeping = threading.Lock()

    def start(self, sheet: SourceTable) -> None:
        self._tables[sheet] = len(self._tables)
        self._adjacent.append(0)

    def add(self, block: RowBlock, position: int, births: Values, skipped: Values | None) -> None:
        hashes, table = _hashes(block, position), self._tables[block.sheet]

        def people(rows: Codes) -> Codes:
            rows = rows if skipped is None else rows[skipped[rows] == 0]
            return _with_an_id(block, position, rows) if len(rows) else rows

        after_own = people(np.flatnonzero(hashes[1:] == hashes[:-1]) + 1)
        adjacent = len(people(after_own - 1))
        rows = people(np.flatnonzero(hashes <= self._limit))
        with self._keeping:
            self._adjacent[table] += adjacent
            self._keep(hashes, table, births, rows[hashes[rows] <= self._limit])

    def _keep(self, hashes: NDArray[np.uint64], table: int, births: Values, rows: Codes) -> None:
        while self._size + len(rows) > _SAMPLE:
            self._halvings += 1
            below = np.flatnonzero(self._kept[0, : self._size] <= self._limit)
            self._size = len(below)
            self._kept[:, : self._size] = self._kept[:, below]
            rows = rows[hashes[rows] <= self._limit]
        new = self._kept[:, self._size : self._size + len(rows)]
        new[0], new[1], new[2] = hashes[rows], table, births[rows]
        self._size += len(rows)

    @property
    def _limit(self) -> int:
        return (1 << 64 >> self._halvings) - 1

    def warnings(self) -> Iterator[str]:
        rows = self._kept[:, : self._size]
        hashes, tables, births = rows[:, np.lexsort(rows[1::-1])]
        repeats = np.flatnonzero(hashes[1:] == hashes[:-1]) + 1
        across = tables[repeats] != tables[repeats - 1]
        # Files that each number their people from 1 share IDs, but not births.
        if 2 * np.sum(across & (births[repeats] == births[repeats - 1])) <= across.sum():
            repeats = repeats[~across]
        # An ID in very many rows is a placeholder, so its rows are not scaled up from the sample.
        usual = int(np.unique(hashes[repeats], return_counts=True)[1].clip(max=10).sum())
        if total := max((usual << self._halvings) + len(repeats) - usual, sum(self._adjacent)):
            found = {*tables[repeats].tolist(), *np.flatnonzero(self._adjacent).tolist()}
            names = [sheet.name for sheet, table in self._tables.items() if table in found]
            count = f"{'about ' if self._halvings else ''}{total:,}"
            yield (
                f"{', '.join(names[:3])}: {count} rows repeat an earlier row's '{self._column}', "
                "and each counts as a person. If they are the same people, merge them with "
                f"--column id={shlex.quote(self._column)}."
            )
