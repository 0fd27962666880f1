"""The kernels that read records, against the csv module and plain loops.

KCOR_FUZZ_SECONDS makes the first test go on with new seeds for so long.
"""

import csv
import io
import itertools
import os
import random
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from kcor_fast.inputs.cells.columns import _KnownCells
from kcor_fast.inputs.cells.spellings import Frequencies
from kcor_fast.inputs.files.arrow import keys_of
from kcor_fast.inputs.files.scanning import Chunk, ScannedBlock, chunks_of, scan
from kcor_kernels.records import people
from kcor_kernels.records.bits import places_of
from kcor_kernels.records.lookup import INDEXED, UNSEEN, look_up, remember
from kcor_kernels.records.people import NEVER, NEVER_DAY
from kcor_kernels.records.scan import BLANK_LINE, EMPTY, PADDING, SCRATCH, SHORT, WHOLE

CELLS = [
    *["", "", "", "1", "007", "2021-24", "2021-06-14", "2021-06-14 13:05", "12345678", " ", "\xa0"],
    *["Plzeň", "a,b;c|d\te", 'the "old" mill', '"', "two\nlines", "two\r\nlines", "x" * 70, "\0"],
]
SEEDS = int(os.environ.get("KCOR_FUZZ_SEEDS", 400))


def table_text(draw):
    """A well-formed table, its separator and its width. Some rows are short, and some blank."""
    separator, width = draw.choice(",;\t|"), draw.choice([1, 2, 5, 9, 70])
    cells = [
        *draw.sample(CELLS, draw.randint(1, 6)),
        str(draw.randrange(10 ** draw.randint(1, 20))),
    ]
    quoting, end = draw.random() < 0.3, draw.choice(["\n", "\r\n"])

    def written(cell):
        is_special = any(mark in cell for mark in (separator, '"', "\n"))
        return '"{}"'.format(cell.replace('"', '""')) if quoting or is_special else cell

    rows = [
        draw.choices(cells, k=draw.choice([width] * 3 + [draw.randint(0, width)]))
        for _ in range(draw.choice([1, 3, 20, 20, 20, 20, 20, 3000 // width]))
    ]
    rows = [row + [""] * draw.choice([0] * 9 + [2]) for row in rows]
    return "".join(separator.join(map(written, row)) + end for row in rows), separator, width


def damaged(text, separator, draw):
    letters = list(text)
    for _ in range(draw.randint(1, 4)):
        at = draw.randrange(len(letters) + 1)
        letters[at : at + draw.randint(0, 2)] = draw.choices(['"', "\r", "\n", separator, "z"], k=1)
    return "".join(letters)


def by_csv(text, separator):
    """The rows, or None if the csv module refuses the text."""
    try:
        return list(csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True))
    except csv.Error:
        return None


def by_kernel(data, separator, width, columns, size, draw):
    """Each row's cells, its kind, and its keys. None if a chunk is not vouched for."""
    rows, rest = [], b""
    stream = io.BufferedReader(io.BytesIO(data))
    for load in chunks_of(stream, size, SimpleNamespace(name="fuzz"), seeks=False):
        # Nothing may depend on what follows the text, or reach beyond the padding.
        text, noise = rest + bytes(load()), bytes(draw.choices(b'",;\t|\n\r0', k=PADDING))
        own = np.frombuffer(bytearray(text + noise), np.uint8)
        if (found := scan(Chunk(own, len(text)), separator, width, columns)) is None:
            return None
        rest = found.rest
        numbers = np.arange(len(found.starts))
        block = ScannedBlock(None, found, numbers, bytes.decode)
        texts = block.cells.fill_null("")
        for column in columns:
            cells, whole = texts[str(column)].to_list(), block.whole_numbers(column)
            are_plain = all(x.isascii() and x.isdecimal() and str(int(x)) == x for x in cells)
            assert (whole is not None) == (are_plain and max(map(len, cells)) <= 17)
            assert whole is None or whole.tolist() == list(map(int, cells))
        keys = zip(*(found.keys[column].tolist() for column in columns), strict=True)
        rows += zip(texts.rows(), found.kinds.tolist(), keys, strict=True)
    return None if rest else rows


def check_one_text(seed):
    """Gives whether the kernel vouched for the text."""
    draw = random.Random(seed)
    text, separator, width = table_text(draw)
    if is_damaged := draw.random() < 0.5:
        text = damaged(text, separator, draw)
    columns = tuple(sorted(draw.sample(range(width), draw.randint(1, min(width, 3)))))
    # A chunk that is shorter than a row may have to end within quotes.
    longest = 80 * width + 20
    size = draw.choice([longest + draw.randrange(300), 1 << 20, draw.randint(1, len(text) + 1)])
    size = max(size, len(text) // 40)
    found = by_kernel(text.encode(), separator, width, columns, size, draw)
    if found is None:
        assert is_damaged or size < longest, seed
        return False
    expected = by_csv(text, separator)
    assert expected is not None, seed
    assert not any("".join(row[width:]).strip() for row in expected), seed
    wanted = [tuple(row[at] if at < len(row) else "" for at in columns) for row in expected]
    assert [cells for cells, _, _ in found] == wanted, seed
    kinds = [
        (SHORT if len(row) < width else WHOLE)
        if "".join(row).strip()
        else (BLANK_LINE if len(row) <= 1 < width else EMPTY)
        for row in expected
    ]
    assert [kind for _, kind, _ in found] == kinds, seed
    # Equal keys mean equal cells, but for the NUL bytes at their ends, which no parser sees.
    pairs = {
        (key, x.rstrip("\0")) for row, _, keys in found for x, key in zip(row, keys, strict=True)
    }
    assert len(pairs) == len(dict(pairs)), seed
    return True


def test_the_scan_reads_what_the_csv_module_reads_or_does_not_vouch():
    assert 0.5 < np.mean([check_one_text(seed) for seed in range(SEEDS)]) < 0.9
    until = time.monotonic() + float(os.environ.get("KCOR_FUZZ_SECONDS", 0))
    seeds = itertools.count(random.randrange(1 << 40))
    while time.monotonic() < until:
        check_one_text(next(seeds))


@pytest.mark.parametrize("row", ['"a""b",c\r\n', 'a,"b\nc"\n', '"",""\r\n', ",\n"])
def test_a_row_is_read_alike_at_every_place_in_the_64_bytes(row):
    for before in range(130):
        text = f"{'x' * before},\n{row}"
        found = by_kernel(text.encode(), ",", 2, (0, 1), 1 << 20, random.Random(before))
        assert [list(cells) for cells, _, _ in found] == by_csv(text, ",")


@pytest.mark.parametrize(
    "row", ['a"b,c\n', '"a"b,c\n', ' "a",c\n', "a\rb,c\n", "a,b,c\n", '"a,b\n']
)
def test_an_irregular_row_is_refused_at_every_place_in_the_64_bytes(row):
    for before in range(130):
        found = scan(Chunk.of(f"{'x' * before},\n{row}".encode()), ",", 2, (0,))
        assert found is None or found.rest == row.encode()


@pytest.mark.parametrize("text", [b"\n" * 3 * SCRATCH, b"," * 16_383 + b"\n", b"x,y\n" * SCRATCH])
def test_the_densest_texts_fit_the_scratch_space(text):
    found = scan(Chunk.of(text * 3), ",", 16_384, (1,))
    assert len(found.starts) == 3 * text.count(b"\n")
    assert len(set(found.keys[1])) == 1


def test_a_row_of_more_cells_than_the_scratch_space_holds_is_left_to_the_parser():
    assert scan(Chunk.of(b"a\n" + b"," * 2 * SCRATCH + b"\n"), ",", 3, (0,)) is None


def test_distinct_ids_and_time_stamps_have_distinct_keys():
    stamps = np.datetime64("2021-01-01T00:00:00") + np.arange(200_000) * 61
    text = "".join(f"P{number:015},{stamp}\n" for number, stamp in enumerate(stamps.astype(str)))
    found = scan(Chunk.of(text.encode()), ",", 2, (0, 1))
    assert [len(np.unique(keys)) for keys in found.keys.values()] == [len(stamps)] * 2


def test_the_lookup_is_a_dictionary():
    draw = np.random.default_rng(0)
    keys = np.r_[np.zeros(1, np.uint64), draw.integers(1, 2**64, 99, np.uint64)]
    values = draw.integers(-5, 1000, 60, np.int32)
    known, stored = np.zeros(64, np.uint64), np.full(64, UNSEEN, np.int32)
    remember(keys[:60], values, known, stored)
    found = np.empty(100, np.int32)
    assert look_up(keys, known, stored, found) == 40
    assert found.tolist() == [*values, *[UNSEEN] * 40]


TEXTS = [None, "", *(("Plzeň 1" * 9)[:length] for length in range(1, 40)), "x" * 12, "x" * 13]


def test_a_text_has_one_key_in_a_file_and_in_any_slice_of_a_frame():
    texts = pl.Series(random.Random(0).choices(TEXTS, k=900))
    lines = "".join(f"{text or ''},\n" for text in texts)
    expected = scan(Chunk.of(lines.encode()), ",", 2, (0,)).keys[0]
    assert len(set(expected)) == len(set(TEXTS)) - 1
    # Parts that are made apart keep their long texts in buffers of their own.
    parts = pl.concat([pl.Series(texts[at : at + 90].to_list()) for at in range(0, 900, 90)])
    hidden = texts.fill_null("x" * 30).set(texts.is_null(), None)
    for cells in (texts, parts, parts.rechunk(), hidden, texts.cast(pl.Categorical)):
        for start in (0, 3, 95):
            assert keys_of(cells[start:]).tolist() == expected[start:].tolist()
    short = texts.filter(texts.str.len_bytes().fill_null(0) <= 12)
    known = _KnownCells().extended(keys_of(pl.Series(TEXTS[1:9])), np.int32(range(8)), False)
    for cells in (short[5:], parts, hidden):
        values = [TEXTS[1:9].index(x or "") if x in TEXTS[:9] else UNSEEN for x in cells]
        found, unseen = known.get_typed(cells)
        assert (found.tolist(), unseen) == (values, values.count(UNSEEN))
    assert keys_of(parts.gather(range(899, -1, -1))).tolist() == expected[::-1].tolist()


@pytest.mark.parametrize("dtype", [pl.Int32, pl.Int64])
def test_numbers_are_looked_up_as_in_a_dictionary(dtype):
    edges = [-INDEXED - 1, -INDEXED, -1, 0, INDEXED - 1, INDEXED, 99991231, None]
    table = {number: value for value, number in enumerate(edges)}
    known = _KnownCells().extended(keys_of(pl.Series(edges)), np.int32(range(8)), True)
    numbers = pl.Series(random.Random(0).choices([*edges, 5, 10**9], k=300), dtype=dtype)[3:]
    expected = [table.get(number, UNSEEN) for number in numbers]
    found, unseen = known.get_typed(pl.concat([numbers[:70], numbers[70:]]))
    assert (found.tolist(), unseen) == (expected, expected.count(UNSEEN))


def test_codes_are_counted_as_bincount_does():
    codes, counts = np.random.default_rng(0).integers(0, 70, 999, np.int32), Frequencies(10, 7)
    counts.add(codes)
    assert list(map(counts.of, range(10))) == np.bincount(codes // 7).tolist()


def test_a_doses_period_and_marks_are_those_of_a_plain_loop():
    draw = np.random.default_rng(0)
    days, earlier = np.where(draw.random((2, 900)) < 0.2, NEVER_DAY, draw.integers(0, 70, (2, 900)))
    dies = np.where(draw.random(900) < 0.5, NEVER, draw.integers(0, 10, 900))
    leaves = np.minimum(dies, draw.integers(0, 20, 900))
    uncounted = people.NO_DOSE, people.AFTER_FOLLOW_UP, people.AFTER_DEATH
    table = np.r_[np.arange(NEVER) // 3 + 3, uncounted].astype(np.uint16)
    periods, marks = np.zeros((2, 900), np.int32)
    given = [each.astype(np.int32) for each in (days, earlier, leaves, dies)]
    people.place_dose(*given, table, periods, marks)
    for day, before, last, death, period, mark in zip(*given, periods, marks, strict=True):
        late = people.AFTER_DEATH if day // 7 > death else people.AFTER_FOLLOW_UP
        assert period == (late if last < day // 7 < NEVER else table[day // 7])
        are_dated = max(day, before) < NEVER_DAY
        assert bool(mark & people.DOSES_OUT_OF_ORDER) == (are_dated and day // 7 < before // 7)
        assert bool(mark & people.DOSES_A_DAY_APART) == (are_dated and 0 <= day - before <= 1)


def test_packing_keeps_each_field_and_tells_its_width():
    keys, low, high = np.zeros(3, np.uint64), np.int32([1, 0, 6]), np.int32([0, 2**30, 5])
    assert (people.pack(low, 0, keys), people.pack(high, 32, keys)) == (7, 2**30 + 5)
    assert keys.tolist() == [1, 2**62, 6 + (5 << 32)]


@pytest.mark.parametrize("gap", [0, 1, 6])
def test_doses_are_numbered_as_a_plain_loop_does(gap):
    draw = random.Random(gap)
    rows = [draw.choices([*range(30), NEVER_DAY], k=draw.randrange(9)) for _ in range(300)]
    expected = [[] for _ in rows]
    for kept, days in zip(expected, rows, strict=True):
        for day in sorted(set(days) - {NEVER_DAY}):
            if not kept or day - kept[-1] > gap:
                kept.append(day)
    doses = np.full((3, len(rows)), NEVER_DAY, np.int32)
    days, counts = np.int32([day for row in rows for day in row]), np.int32(list(map(len, rows)))
    assert people.number_doses(days, counts, gap, doses) == max(map(len, expected))
    assert doses.T.tolist() == [[*kept, *[NEVER_DAY] * 3][:3] for kept in expected]


@pytest.mark.skipif("NUMBA_BOUNDSCHECK" not in os.environ, reason="the next test runs it")
def test_a_load_beyond_the_bytes_is_caught():
    import numba

    load = numba.njit(lambda data, at: places_of(data, at, 0))
    assert load(np.zeros(70, np.uint8), 6) == 2**64 - 1
    with pytest.raises(IndexError):
        load(np.zeros(70, np.uint8), 7)


@pytest.mark.no_cover
@pytest.mark.skipif("KCOR_FUZZ_SEEDS" in os.environ, reason="this is the run that it starts")
@pytest.mark.parametrize(
    ("switch", "seeds", "tests"),
    [
        ("NUMBA_BOUNDSCHECK", SEEDS, "test"),
        ("NUMBA_DISABLE_JIT", 12, "csv_module or plain_loop or dictionary or packing"),
    ],
    ids=["bounds checks", "interpreter"],
)
def test_no_index_is_out_of_bounds_under_either_switch(switch, seeds, tests):
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", __file__]
    environment = {**os.environ, switch: "1", "KCOR_FUZZ_SEEDS": str(seeds)}
    options = ["-k", f"({tests}) and not switch", "-W", "ignore::RuntimeWarning"]
    done = subprocess.run([*command, *options], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
