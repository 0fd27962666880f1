"""Reading a KCOR_CMR table from a CSV file."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..errors import KcorError
from ..settings import Settings
from ..table import CohortTable, Counts, Enrollment, Provenance, Stratum, sort_levels
from ..weeks import Moment, parse_week


def read(source: Any, settings: Settings | None = None) -> CohortTable:
    """The weekly counts of the cohorts in `source`."""
    if isinstance(source, CohortTable):
        return source
    settings = settings or Settings()
    path = Path(source[0] if isinstance(source, list) else source)
    if len(settings.enroll) != 1:
        raise KcorError(f"{path} does not name its enrollment week. Give one --enroll.")
    start = parse_week(settings.enroll[0])
    first, last = settings.birth_years or (0, 9999)
    frame = pl.read_csv(path, schema_overrides={"Dose": pl.String})
    weeks = {text: parse_week(text) - start for text in frame["ISOweekDied"].unique()}
    end = Moment.parse(settings.end).since(start) if settings.end else max(weeks.values())
    used = frame.with_columns(t=pl.col("ISOweekDied").replace_strict(weeks)).filter(
        pl.col("t").is_between(0, end), pl.col("YearOfBirth").is_between(first, last)
    )
    years, stratum = np.unique(used["YearOfBirth"].to_numpy(), return_inverse=True)
    levels = sort_levels(frame["Dose"].unique())
    level = used["Dose"].cast(pl.Enum(levels)).to_physical().to_numpy()
    t = used["t"].to_numpy()
    at_risk, deaths, exits = (np.zeros((len(years), len(levels), t.max() + 1)) for _ in range(3))
    np.add.at(at_risk, (stratum, level, t), used["Alive"].to_numpy())
    np.add.at(deaths, (stratum, level, t), used["Dead"].to_numpy())
    strata = tuple(Stratum((year, year + 4)) for year in years.tolist())
    left_out = {"outside the weeks or birth years": len(frame) - len(used)}
    return CohortTable(
        (Enrollment(start, strata, levels, Counts(at_risk, deaths, exits)),),
        Provenance((str(path),), "KCOR_CMR", len(frame), len(used), left_out),
        first or int(years[0]),
    )
