"""Generated registries, in generated spellings and containers, against a short polars twin."""

import csv
import io
import random
import zipfile

import polars as pl
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.core.weeks import parse_week
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.files import delimited

from .helpers import START, as_day, krf_rows, save, some_people
from .test_containers import PACKERS

ENROLL = "2021-10"
NOTES = ["", "ok", "Main St, 5", "a;b|c\td", 'the "old" mill', "two\nlines", "Plzeň"]


def twin(people):
    """The people at enrollment and their deaths, by level."""
    week, death = parse_week(ENROLL) - START, pl.col("death")
    rows = [(person.death, list(person.doses)) for person in people]
    frame = pl.DataFrame(rows, {"death": pl.Int64, "doses": pl.List(pl.Int64)}, orient="row")
    level = pl.col("doses").list.eval(pl.element() < week).list.sum()
    groups = frame.filter(death.fill_null(week) >= week).group_by(level)
    return {str(level): counts for level, *counts in groups.agg(pl.len(), death.count()).rows()}


def spelled(rows, draw):
    """The rows as text, and whether a fault was put in that may be refused."""
    separator = draw.choice(",;\t|")
    place, notes = draw.choice([0, 2, len(rows[0])]), draw.sample(NOTES, 2)
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    joint = separator + draw.choice(["", "", " "])
    is_short, extra = draw.random() < 0.3, draw.choice([0, 0, 1, 3])
    ends = draw.choices(["\n", "\r\n", "\r"], k=2)
    switch, shifted = draw.randrange(len(rows)), draw.randrange(1, 5 * len(rows))

    def cell(text):
        is_special = any(mark in text for mark in (separator, '"', "\n"))
        return '"{}"'.format(text.replace('"', '""')) if quoting or is_special else text

    text = draw.choice(["", "Residents\n\n"])
    for number, row in enumerate(rows):
        cells = [*row[:place], draw.choice(notes) if number else "Note", *row[place:]]
        if number == shifted:
            cells = [*[""] * len(cells), "", *cells]
        while is_short and not cells[-1]:
            cells.pop()
        text += joint.join(map(cell, cells)) + separator * extra * bool(number)
        text += ends[number > switch] * draw.choice([1] * 20 + [2])
    return text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"])), shifted < len(rows)


def packed(data, draw):
    """The bytes in a container, and whether it was damaged."""
    is_damaged = False
    if pack := draw.choice([None, *PACKERS.values()]):
        cut = draw.randrange(len(data))
        later = pack(data[cut:])
        if is_damaged := draw.random() < 0.2:
            later = draw.choice([b"?" + later[1:], later[: draw.randrange(1, len(later))]])
        data = pack(data[:cut]) + bytes(draw.choice([0, 8])) + later
    if draw.random() < 0.3:
        with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
            for name in ("people.csv", draw.choice(["people.csv.bak", ".trash/people.csv"])):
                members.writestr(name, data)
        data = archive.getvalue()
    return data, is_damaged


@pytest.mark.parametrize("seed", range(80))
def test_the_counts_are_the_twins_or_a_faulty_file_is_refused(tmp_path, monkeypatch, seed):
    draw = random.Random(seed)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", draw.choice([1500, 1 << 20]))
    monkeypatch.setattr(delimited, "_HEAD_BYTES", draw.choice([500, 1 << 16]))
    people = some_people(draw.randrange(60, 150), seed)
    text, is_shifted = spelled(krf_rows(people, as_day), draw)
    data, is_damaged = packed(text, draw)
    path = save(tmp_path / "people", data)
    if is_shifted or is_damaged:
        with pytest.raises(KcorError, match=r"more cells|is damaged"):
            read(path, Settings(enroll=ENROLL))
        return
    (enrollment,) = read(path, Settings(enroll=ENROLL)).enrollments
    at_risk, deaths, _ = enrollment.counts.arrays.values()
    totals = zip(enrollment.levels, at_risk[..., 0].sum(0), deaths.sum((0, 2)), strict=True)
    assert {level: [alive, dead] for level, alive, dead in totals if alive} == twin(people)
