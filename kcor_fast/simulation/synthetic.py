"""A synthetic registry in the layout of the Czech record file, with a known truth, and the demo.

Without `effects`, the true KCOR of enrollment 2021-24 is 1 in every decade of birth, for every
pair of the levels 0, 1 and 2. Its waves strike all levels alike, so it needs no wave correction.

Each person is first given a dose level at ENROLLMENT, then a gamma frailty whose mean and variance
depend on that level. So uptake depends on frailty, and yet KCOR's model holds exactly for the
cohorts of that enrollment: within a decade of birth, the hazard is frailty × a Gompertz baseline ×
waves that all levels share × any effect.
"""

import gzip
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..cohorts.table import Floats
from ..core.errors import KcorError
from ..core.weeks import WEEKS_A_YEAR, format_week, parse_span, parse_week
from ..inputs.formats import CZECH
from ..results.saving import staged_file
from ..runtime import progress
from ..settings import Settings, values
from ..settings.methods import LIKELIHOOD

if TYPE_CHECKING:
    from ..results.result import Result

Integers = NDArray[np.int64]

ENROLLMENT = "2021-24"
FIRST_WEEK = parse_week("2020-10")
WEEKS = parse_week("2024-41") - FIRST_WEEK + 1  # also stands for "never"
BAND_STARTS = np.arange(1920, 2025, 5)

# By dose level at ENROLLMENT.
FRAILTY_MEAN = (1.7, 1.0, 0.7)
FRAILTY_VARIANCE = (2.0, 1.0, 0.5)
GOMPERTZ_SLOPE = 0.085

# The first and last week of each wave, and the hazard's factor at its peak.
_WAVES = (
    ("2020-38", "2021-20", 1.8),
    ("2021-41", "2022-14", 1.7),
    ("2022-44", "2023-10", 1.3),
    ("2023-45", "2024-08", 1.2),
)
_BAND_SIZES = np.interp(BAND_STARTS, (1920, 1930, 1950, 1975, 2000, 2020), (1, 18, 62, 85, 52, 45))
_ENROLLED_AT = parse_week(ENROLLMENT) - FIRST_WEEK
# For doses 3 to 7: the share who go on from the dose before, and the campaign's peak.
_BOOSTERS = (
    (0.7, "2021-51"),
    (0.25, "2022-40"),
    (0.35, "2023-43"),
    (0.2, "2024-30"),
    (0.05, "2024-39"),
)


@dataclass(frozen=True)
class Effect:
    """A `multiplier` on the hazard, in `weeks`, of those with `level` doses at ENROLLMENT."""

    level: int
    multiplier: float
    weeks: str

    @classmethod
    def parse(cls, text: str) -> "Effect":
        """From `2=1.2@2021-40:2022-20`."""
        level, _, rest = text.partition("=")
        multiplier, _, weeks = rest.partition("@")
        try:
            effect = cls(
                values.whole(0, len(FRAILTY_MEAN) - 1)(level),
                values.number(0, 100)(multiplier),
                values.span(weeks),
            )
        except ValueError as error:
            raise KcorError(
                f"--effect {text}: {error}. Write the effect like 2=1.2@2021-40:2022-20."
            ) from None
        if not effect.span:
            raise KcorError(f"--effect {text}: the registry runs from 2020-10 to 2024-41 only.")
        return effect

    @property
    def span(self) -> range:
        """Its weeks since FIRST_WEEK."""
        first, last = (
            _ENROLLED_AT + each.since(parse_week(ENROLLMENT)) for each in parse_span(self.weeks)
        )
        return range(max(first, 0), min(last + 1, WEEKS))


class People(NamedTuple):
    """Weeks count from FIRST_WEEK, and WEEKS means never."""

    band: Integers
    doses: Integers  # [dose, person]
    death: Integers
    dies_of_covid: NDArray[np.bool_]
    infections: Integers  # [infection, person]


def wave_factors() -> Floats:
    factors = np.ones(WEEKS)
    for first, last, peak in _WAVES:
        start, stop = parse_week(first) - FIRST_WEEK, parse_week(last) - FIRST_WEEK + 1
        factors[start:stop] += (peak - 1) * np.hanning(stop - start + 2)[1:-1]
    return factors


def baseline_hazard(level: int, effects: Sequence[Effect] = ()) -> Floats:
    """A level's true weekly hazard without depletion, from FIRST_WEEK on, up to a constant."""
    hazard = np.exp(GOMPERTZ_SLOPE / WEEKS_A_YEAR * np.arange(WEEKS)) * wave_factors()
    for effect in effects:
        if effect.level == level:
            hazard[effect.span] *= effect.multiplier
    return hazard


def draw_people(count: int, effects: Sequence[Effect], random: np.random.Generator) -> People:
    band = random.choice(len(BAND_STARTS), count, p=_BAND_SIZES / _BAND_SIZES.sum())
    age = 2020 - (BAND_STARTS // 10 * 10 + 5)
    dosed = np.interp(age, (5, 15, 45, 75), (0, 0.1, 0.5, 0.7))
    twice = dosed * np.interp(age, (25, 75), (0.3, 0.8))
    chance = random.random(count)
    level = (chance < dosed[band]).astype(np.int64) + (chance < twice[band])

    death = np.full(count, WEEKS)
    weekly_rate = 0.04 / WEEKS_A_YEAR * np.exp(GOMPERTZ_SLOPE * (age - 75))
    for each, (mean, variance) in enumerate(zip(FRAILTY_MEAN, FRAILTY_VARIANCE, strict=True)):
        rows = np.flatnonzero(level == each)
        rate = random.gamma(1 / variance, mean * variance, len(rows)) * weekly_rate[band[rows]]
        cumulative = np.cumsum(baseline_hazard(each, effects))
        resistance = random.exponential(size=len(rows))
        dies = resistance < rate * cumulative[-1]
        death[rows[dies]] = np.searchsorted(cumulative, resistance[dies] / rate[dies])

    doses = _draw_doses(level, age[band], random)
    doses[doses >= death] = WEEKS
    excess = np.append(1 - 1 / wave_factors(), 0)
    dies_of_covid = random.random(count) < excess[death]
    return People(band, doses, death, dies_of_covid, _draw_infections(death, dies_of_covid, random))


def _draw_doses(level: Integers, age: Integers, random: np.random.Generator) -> Integers:
    count = len(level)
    doses = np.full((2 + len(_BOOSTERS), count), WEEKS)
    gap = random.integers(3, 7, count)
    spread = random.random(count)
    # Older people were invited first.
    head_start = (spread * np.clip((age - 20) / 3, 2, 18)).astype(np.int64)
    late = _ENROLLED_AT + (28 * spread**2).astype(np.int64)
    doses[0] = np.select(
        [level == 2, level == 1, (age > 0) & (random.random(count) < 0.35)],
        [_ENROLLED_AT - 1 - gap - head_start, _ENROLLED_AT - 1 - (spread * gap).astype(int), late],
        WEEKS,
    )
    goes_on = (level == 2) | (random.random(count) < 0.92)
    doses[1] = np.where(goes_on, np.minimum(doses[0] + gap, WEEKS), WEEKS)
    for dose, (share, peak) in enumerate(_BOOSTERS, 2):
        rows = np.flatnonzero(doses[dose - 1] < WEEKS)
        rows = rows[random.random(len(rows)) < share * (0.5 + age[rows] / 120)]
        week = np.rint(random.normal(parse_week(peak) - FIRST_WEEK, 4, len(rows))).astype(int)
        doses[dose, rows] = np.clip(week, doses[dose - 1, rows] + 8, WEEKS)
    return doses


def _draw_infections(
    death: Integers, dies_of_covid: NDArray[np.bool_], random: np.random.Generator
) -> Integers:
    infections = np.full((3, len(death)), WEEKS)
    pressure = wave_factors() - 0.99
    rows = np.flatnonzero(random.random(len(death)) < 0.36)
    infections[0, rows] = random.choice(WEEKS, len(rows), p=pressure / pressure.sum())
    for number in (1, 2):
        rows = rows[random.random(len(rows)) < 0.11]
        infections[number, rows] = infections[number - 1, rows] + random.integers(13, 70, len(rows))
    infections[infections >= death] = WEEKS
    infections[:, dies_of_covid] = WEEKS
    infections[0, dies_of_covid] = death[dies_of_covid] - 2
    return infections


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


# The demonstration.

DEMO_PEOPLE = 1_500_000
# Invented, and one in each direction.
DEMO_EFFECTS = (Effect(1, 1.4, "2021-41:2022-16"), Effect(2, 0.7, "2021-41:2022-16"))


def run_demo(seed: int, jobs: int | None) -> tuple["Result", pl.DataFrame]:
    """The records analysed like real ones, and the true kcor of each pair in each week."""
    from ..analysis.run import analyze  # it loads the kernels, which `kcor synth` does not need
    from ..inputs.dispatch import read

    settings = Settings(
        preset="czech",
        enroll=ENROLLMENT,
        birth_years="1930:1959",
        pairs=[(effect.level, 0) for effect in DEMO_EFFECTS],
        level_names={0: "no dose", 1: "one dose", 2: "two doses"},
        wave=None,
        method=LIKELIHOOD,
        seed=seed,
        jobs=jobs,
    )
    table = read(synthetic_registry(DEMO_PEOPLE, settings.seed, DEMO_EFFECTS), settings)
    named = replace(table.provenance, inputs=("a synthetic registry with invented effects",))
    result = analyze(replace(table, provenance=named), settings)
    (described,) = result.run["enrollments"]
    t = np.arange(settings.skip, described["weeks"])
    weeks = parse_week(ENROLLMENT) - FIRST_WEEK + t
    in_anchor = (described["anchor"][0] <= t) & (t <= described["anchor"][1])
    truths = []
    for effect in DEMO_EFFECTS:
        hazards = (baseline_hazard(level, DEMO_EFFECTS) for level in (effect.level, 0))
        own, lowest = (each[weeks].cumsum() for each in hazards)
        kcor = own / lowest / (own / lowest)[in_anchor].mean()
        pair = {"numerator": str(effect.level), "denominator": "0"}
        truths.append(pl.DataFrame({**pair, "t": t, "truth": kcor}))
    return result, pl.concat(truths)
