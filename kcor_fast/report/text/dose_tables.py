"""Time since a dose and crossover in words and tables, for the pages and the terminal."""

from collections.abc import Mapping

import polars as pl

from ...cohorts.table import sort_levels
from ...core.weeks import WEEKS_A_YEAR
from ...settings.model import is_non_covid
from ..view import Record
from .blocks import Row, Table, number_text, ratio_text

CROSSOVER = (
    "Crossover: the share of those still at risk who have taken a later dose. They stay in their "
    "cohort, so as a share grows, the cohort's level says less about its exposure."
)
WHO_COUNTS = (
    "Everyone with the dose counts, whatever they take later, and even if they are in no cohort. "
    "Week 0 is the week of the dose, and is only partly at risk."
)
DASH = "A dash means that nobody died and less than one death was expected."
_HORIZONS = (4, WEEKS_A_YEAR // 4, WEEKS_A_YEAR // 2, WEEKS_A_YEAR, 2 * WEEKS_A_YEAR)


def about_since(settings: Record) -> str:
    deaths = "non-COVID deaths" if is_non_covid(settings["outcome"]) else "deaths"
    return (
        f"Observed over expected {deaths} by weeks since the dose, with "
        f"{100 * settings['confidence']:g}% confidence intervals. Expected deaths apply the rate "
        "of the whole stratum, dosed or not, in the same calendar week."
    )


def how_to_read(skip: int) -> str:
    return (
        "Read the shape, not the level: the ratio tends to 1 as the dosed become the whole "
        f"stratum. The analysis (--skip {skip}) assumes that it is flat from week {skip}. A later "
        "rise may be selection that fades or protection that wanes: the ratio cannot tell which."
    )


def largest(rows: pl.DataFrame, key: str, size: str, most: int) -> pl.DataFrame:
    """The rows of that many doses or cohorts, with the largest sums of `size`."""
    totals = rows.group_by(key, maintain_order=True).agg(pl.sum(size))
    kept = totals.filter(pl.col(size).neg().rank("ordinal") <= most)
    return rows.join(kept, key, "semi", maintain_order="left")


def omission(shown: pl.DataFrame, whole: pl.DataFrame, key: str) -> list[str]:
    """A sentence if `largest` has left out any."""
    some, every = shown[key].n_unique(), whole[key].n_unique()
    if some == every:
        return []
    return [f"Shown here: the {some} largest of {every:,} {key}s. The CSV tables have them all."]


def is_informative() -> pl.Expr:
    """Without a death, and with less than one expected, the interval says next to nothing."""
    return (pl.col("deaths") > 0) | (pl.col("expected") >= 1)


def span_table(spans: pl.DataFrame) -> Table:
    """One stratum's spans, with a column for each dose."""
    doses = spans["dose"].unique(maintain_order=True).to_list()
    rows = []
    for own in spans.sort("first_week").partition_by("first_week"):
        first, last = own["first_week"][0], own["last_week"].max()
        texts = {row["dose"]: _ratio(row) for row in own.filter(is_informative()).to_dicts()}
        name = str(first) if first == last else f"{first} to {last!s}"
        rows.append(Row([name, *(texts.get(dose, "–") for dose in doses)]))
    return Table(["weeks since", *(f"dose {x}" for x in doses)], rows, range(1, len(doses) + 1))


def _ratio(row: Record) -> str:
    # `ratio_text` would call a lower limit of 0 undetermined, but zero deaths can be informative.
    ratio, lower, upper = (ratio_text(row[x], decimals=2) for x in ("ratio", "lower", "upper"))
    return f"{ratio} [{lower}, {upper}]"


def crossover_table(crossover: pl.DataFrame, names: Mapping[str, str]) -> Table:
    """One stratum's cohorts of one enrollment, with a column for each of a few weeks."""
    last = int(crossover["t"].to_numpy().max(initial=0))
    weeks = [*(t for t in _HORIZONS if t < last), last]
    rows = []
    for level in sort_levels(crossover["cohort"].unique()):
        own = crossover.filter(cohort=level)
        # Rounded down, so that 100% means all.
        shares = dict(
            own.select("t", 1000 * pl.col("later_dosed") // pl.col("at_risk") / 1000).rows()
        )
        texts = (number_text(shares.get(t), ".1%") for t in weeks)
        rows.append(Row([names.get(level, level), f"{own['at_risk'][0]:,}", *texts]))
    header = ["cohort", "people", *(f"{t} weeks" for t in weeks)]
    return Table(header, rows, range(1, len(header)))
