"""A synthetic registry in the layout of the Czech record file, with a known truth.

Without `effects`, the true KCOR of enrollment 2021-24 is 1 in every decade of birth, for every
pair of the levels 0, 1 and 2. Its waves strike all levels alike, so it needs no wave correction.
"""

import gzip
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ...core.errors import KcorError
from ...core.weeks import format_week
from ...inputs.formats import CZECH
from ...results.saving import staged_file
from ...runtime import progress
from .registry_model import (
    BAND_STARTS,
    ENROLLMENT,
    FIRST_WEEK,
    WEEKS,
    Effect,
    Integers,
    People,
    baseline_hazard,
    draw_people,
)

__all__ = ["ENROLLMENT", "Effect", "baseline_hazard", "synthetic_registry", "write_registry"]

_PEOPLE_AT_ONCE = 100_000
_UNKNOWN_BIRTH_SHARE = 0.03
_WEEK_LABELS = [format_week(FIRST_WEEK + week) for week in range(WEEKS)]
_BAND_LABELS = [*(f"{year}-{year + 4}" for year in BAND_STARTS), "-"]
_BRANDS = ["CO01", "CO02", "CO03", "CO09", "CO20"]
_WARDS = ("Hospitalizace", "JIP", "STAN", "Kyslik", "HFNO", "UPV_ECMO")
_COLUMNS = (
    *("ID", "Infekce", "Pohlavi", "RokNarozeni", "DatumPozitivity", "DatumVysledku", "Vylecen"),
    *("Umrti", "Symptom", "TypTestu", *CZECH.doses, *CZECH.brands, "PrimPricinaHospCOVID"),
    *(f"{measure}_{ward}" for ward in _WARDS for measure in ("bin", "min", "dni", "max")),
    *("Mutace", "DatumUmrtiLPZ", "Long_COVID", "DCCI"),
)


def synthetic_registry(people: int, seed: int = 0, effects: Sequence[Effect] = ()) -> pl.DataFrame:
    """The records of that many people. Each reinfection adds a row."""
    return pl.concat(_parts(people, seed, effects))


def write_registry(path: Path, people: int, seed: int = 0, effects: Sequence[Effect] = ()) -> int:
    """Write the same records to a CSV file, in constant memory. Gives the number of rows."""
    if not path.name.lower().endswith((".csv", ".csv.gz")):
        raise KcorError(f"--out {path}: the name must end in .csv or .csv.gz.")
    rows = 0
    with staged_file(path) as scratch, scratch.open("wb") as raw:
        is_packed = path.suffix.lower() == ".gz"
        file: Any = (
            gzip.GzipFile(fileobj=raw, mode="wb", compresslevel=1, mtime=0) if is_packed else raw
        )
        with file:
            for part in _parts(people, seed, effects):
                text = part.write_csv(include_header=not rows, quote_style="non_numeric")
                file.write(text.encode())
                rows += part.height
    return rows


def _parts(people: int, seed: int, effects: Sequence[Effect]) -> Iterator[pl.DataFrame]:
    first_id = 1
    with progress.track("Making records", people) as advance:
        for start in range(0, people, _PEOPLE_AT_ONCE):
            count = min(_PEOPLE_AT_ONCE, people - start)
            random = np.random.default_rng([seed, start])
            part = _records(draw_people(count, effects, random), first_id, random)
            first_id += part.height
            yield part
            advance(count)


def _records(people: People, first_id: int, random: np.random.Generator) -> pl.DataFrame:
    count = len(people.band)
    has_row = people.infections < WEEKS
    has_row[0] = True
    person, number = np.nonzero(has_row.T)
    infected_in = people.infections[number, person]
    is_infected = pl.Series(infected_in < WEEKS)
    of_covid = people.dies_of_covid[person]
    is_unknown = random.random(count) < _UNKNOWN_BIRTH_SHARE
    first_brand = random.choice(3, count, p=(0.85, 0.09, 0.06))
    brands = (first_brand, first_brand, first_brand % 2, *(np.full(count, x) for x in (3, 4, 4, 4)))

    def if_infected(values: Integers) -> pl.Series:
        return pl.Series(values, dtype=pl.Int8).set(~is_infected, None)

    columns = {
        "ID": pl.Series(first_id + np.arange(len(person))),
        "Infekce": _labels(np.where(infected_in < WEEKS, number, 3), ["1", "2", "3"]),
        "Pohlavi": pl.Series(random.integers(1, 3, count, np.int8)[person]),
        "RokNarozeni": _labels(
            np.where(is_unknown, len(BAND_STARTS), people.band)[person], _BAND_LABELS
        ),
        "DatumPozitivity": _labels(infected_in, _WEEK_LABELS),
        "DatumVysledku": _labels(infected_in, _WEEK_LABELS),
        "Vylecen": _labels(np.where(of_covid, WEEKS, infected_in + 2), _WEEK_LABELS),
        "Umrti": _labels(np.where(of_covid, people.death[person], WEEKS), _WEEK_LABELS),
        "Symptom": if_infected(random.integers(0, 2, len(person))),
        "TypTestu": _labels(np.where(infected_in < WEEKS, person % 8 == 0, 2), ["PCR", "AG"]),
        "DatumUmrtiLPZ": _labels(people.death[person], _WEEK_LABELS),
        "DCCI": if_infected(random.binomial(5, 0.1, count)[person]).fill_null(0),
    }
    for date, code, weeks, brand in zip(
        CZECH.doses, CZECH.brands, people.doses, brands, strict=True
    ):
        columns[date] = _labels(weeks[person], _WEEK_LABELS)
        columns[code] = _labels(np.where(weeks < WEEKS, brand, len(_BRANDS))[person], _BRANDS)
    empty = pl.Series(dtype=pl.Int8).extend_constant(None, len(person))
    return pl.DataFrame({name: columns.get(name, empty) for name in _COLUMNS})


def _labels(codes: Integers, labels: list[str]) -> pl.Series:
    """A code past the last label is an empty cell."""
    choices = pl.Series([*labels, None], dtype=pl.Enum(labels))
    return choices.gather(np.minimum(codes, len(labels)))
