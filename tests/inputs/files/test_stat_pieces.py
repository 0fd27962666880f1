"""Transport and SPSS files are read in pieces, which together equal pyreadstat's one reading."""

import io
import struct

import numpy as np
import polars as pl
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kcor_fast import KcorError
from kcor_fast.inputs.files import stat_files
from kcor_fast.inputs.files import stat_files as stat_pieces
from kcor_fast.inputs.files.source_table import Request
from kcor_kernels.spss import expand_bytecode

from ..helpers import save
from .test_typed_files import cells_of, table_in, write

KINDS = ["xpt", "sav", "packed.sav", "zsav"]


def expand_by_loop(words, meanings):
    cells, used = [], 0
    while used < len(words):
        codes = list(words[used].tobytes())
        has_ended = 252 in codes
        codes = codes[: codes.index(252)] if has_ended else codes
        literals = list(words[used + 1 : used + 1 + codes.count(253)])
        if len(literals) < codes.count(253):
            break
        used += 1 + len(literals)
        cells += [literals.pop(0) if code == 253 else meanings[code] for code in codes if code]
        if has_ended:
            return used, cells, True
    return used, cells, False


@given(st.lists(st.sampled_from([0, 1, 100, 251, 253, 253, 254, 255] * 8 + [252]), min_size=40))
def test_the_kernel_equals_its_twin(data):
    meanings = np.arange(1000, 1256, dtype=np.uint64)
    for size in range(0, len(data) + 1, 8):
        codes, cells = np.array(data[:size], np.uint8), np.empty(size, np.uint64)
        used, written, has_ended = expand_bytecode(codes, codes.view(np.uint64), meanings, cells)
        expected = expand_by_loop(codes.view(np.uint64), meanings)
        assert (used, list(cells[:written]), has_ended) == expected


def mixed_frame(rows):
    random = np.random.default_rng(rows)
    return pl.DataFrame(
        {
            "small": random.choice([-99, 0, 1, 151, 152, np.nan], rows),
            "text": random.choice(["", "a", "nine char", "x" * 30], rows),
            "real": random.normal(size=rows).round(3) * 1024,
        }
    ).fill_nan(None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [1, 36, 37, 38, 200])
def test_the_pieces_equal_the_whole(tmp_path, monkeypatch, kind, rows):
    monkeypatch.setattr(stat_files, "CHUNK_CELLS", 3 * 37)
    monkeypatch.setattr(stat_pieces, "READ_BYTES", 52)
    frame, options = mixed_frame(rows), {"column_labels": {"small": "odd", "real": "a label"}}
    if kind != "xpt":
        frame = frame.with_columns(text=pl.col("text").str.replace("a", "long" * 100))
        options["missing_ranges"] = {"small": [{"lo": 150, "hi": 151}, -99]}
    path = write(tmp_path, kind, frame, **options)
    whole, _ = (pyreadstat.read_xport if kind == "xpt" else pyreadstat.read_sav)(
        path, output_format="dict"
    )
    cells = cells_of(table_in(path), Request.of(range(3)))
    assert cells.rows() == list(zip(*whole.values(), strict=True))


@pytest.mark.parametrize("stated", [3, -1])
def test_rows_that_share_a_group_of_codes_as_spss_writes_them(tmp_path, monkeypatch, stated):
    monkeypatch.setattr(stat_files, "CHUNK_CELLS", 2)
    path = write(tmp_path, "packed.sav", pl.DataFrame({"a": [0.0] * 3, "b": 0.0}))
    end = struct.pack("<2i", 999, 0)
    header = bytearray(path.read_bytes().partition(end)[0] + end)
    struct.pack_into("<i", header, 68, -1)  # some writers do not state the length of a row
    struct.pack_into("<i", header, 80, stated)
    group = bytes([101, 253, 255, 102, 253, 100, 252, 0]) + struct.pack("<2d", 0.5, 1e6)
    sheet = table_in(save(path, bytes(header) + group))
    assert cells_of(sheet, Request.of([0, 1])).rows() == [(1, 0.5), (None, 2), (1e6, 0)]


@pytest.mark.parametrize(("version", "blank_at_end"), [(5, 0), (8, 0), (8, 2)])
def test_blank_rows_at_the_end_of_a_piece_are_kept(tmp_path, monkeypatch, version, blank_at_end):
    monkeypatch.setattr(stat_files, "CHUNK_CELLS", 10)
    days = ["2021-06-14", *[""] * 24] * 4 + ["2021-06-14", *[""] * blank_at_end]
    sheet = table_in(
        write(tmp_path, "xpt", pl.DataFrame({"died": days}), file_format_version=version)
    )
    assert (
        cells_of(sheet, Request.of([0], keep_empty_rows=True))["0"].fill_null("").to_list() == days
    )


@pytest.mark.parametrize("kind", KINDS)
def test_no_row_is_handed_to_pyreadstat_twice(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(stat_files, "CHUNK_CELLS", 100)
    sheet, handed = table_in(write(tmp_path, kind, pl.DataFrame({"x": np.arange(2000.0)}))), []
    name = "read_xport" if kind == "xpt" else "read_sav"
    real = getattr(pyreadstat, name)

    def counting(source, **options):
        handed.append(len(real(io.BytesIO(source.getvalue()), output_format="dict")[0]["x"]))
        return real(source, **options)

    monkeypatch.setattr(pyreadstat, name, counting)
    assert cells_of(sheet, Request.of([0])).height == sum(handed) == 2000
    assert max(handed) < 120


@pytest.mark.parametrize(
    ("version", "columns", "cause"), [(5, 3, "ends within a row"), (8, 1, "has fewer rows")]
)
def test_a_transport_file_cut_at_a_records_end_is_refused(tmp_path, version, columns, cause):
    path = write(tmp_path, "xpt", mixed_frame(200)[:, :columns], file_format_version=version)
    with pytest.raises(KcorError, match=cause):
        cells_of(table_in(save(path, path.read_bytes()[:-160])), Request.of([0]))
