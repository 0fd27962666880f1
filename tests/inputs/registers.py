"""One invented register with exact dates, in the shapes in which registries export it."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from kcor_fast import Settings
from kcor_fast.inputs.dispatch import read

WIDE = {"birth": "born", "death": "died", "dose1": "d1", "dose2": "d2"}
LONG = {"id": "id", "birth": "born", "death": "died", "dose": "given"}
FLAGGED = {"birth": "born", "exit": "end", "event": "status", "dose1": "d1", "dose2": "d2"}
FIRST_DAY, LAST_DAY = date(2021, 1, 4), date(2022, 7, 31)


def register(count=400, seed=0):
    """A row for each person, with the columns of WIDE and an ID."""
    random = np.random.default_rng(seed)
    rows = []
    for number in range(1, count + 1):
        born = date(1930, 1, 1) + timedelta(int(random.integers(9000)))
        first, wait, lives = (int(random.integers(*x)) for x in ((200,), (21, 80), (1900,)))
        days = [lives, *(x if x <= lives else None for x in (first, first + wait))]
        dates = [None if x is None else FIRST_DAY + timedelta(x) for x in days]
        died, *doses = [day if day and day <= LAST_DAY else None for day in dates]
        rows.append((number, born, died, *(doses if random.random() < 0.7 else (None, None))))
    schema = {"id": pl.Int64, **dict.fromkeys(WIDE.values(), pl.Date)}
    return pl.DataFrame(rows, schema, orient="row")


PEOPLE = register()
DEATHS = PEOPLE.select("id", "died").drop_nulls()
DOSES = pl.concat(PEOPLE.select("id", given=name).drop_nulls() for name in ("d1", "d2"))
BIRTHS = PEOPLE.select("id", "born")
LONG_ROWS = PEOPLE.drop("d1", "d2").join(DOSES, on="id", how="left")


def with_status(dead, alive, name="status"):
    """Survival rows."""
    status = pl.when(pl.col("died").is_null()).then(pl.lit(alive)).otherwise(pl.lit(dead))
    return PEOPLE.with_columns(status.alias(name), end=pl.col("died").fill_null(LAST_DAY)).drop(
        "died"
    )


def changed(frame, rows, **cells):
    """With these values in every row that meets the condition."""
    return frame.with_columns(
        pl.when(rows)
        .then(value if isinstance(value, pl.Expr) else pl.lit(value))
        .otherwise(name)
        .alias(name)
        for name, value in cells.items()
    )


def saved(folder, **frames):
    for name, frame in frames.items():
        frame.write_csv(folder / f"{name}.csv")
    return [folder / f"{name}.csv" for name in frames]


def counts(source, columns=WIDE, **settings):
    return read(source, Settings(enroll="2021-24", columns=columns, **settings))


def warned(source, columns=WIDE, **settings):
    return "\n".join(counts(source, columns, **settings).provenance.warnings)
