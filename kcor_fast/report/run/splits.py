"""KCOR by cause of death, and within each value of a further column."""

from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from ...cohorts.table import ALL, COVID, IDENTIFIED
from ...core.errors import listed
from ...results.result import tables_of
from ..document import Row, Table, ratio_text
from ..view import MOST_STRATA, Record, View, contrast_cells, pair_label, pair_of
from .answer import IF_SELECTION_FADES, kcor_text, qualified_verdict, selection_text

# KCOR by cause of death, for the pages and the terminal.

ABOUT_CAUSES = (
    "Every cause depletes a cohort, so the frailty, the anchor and the verdict are those of all "
    "deaths. This assumes that the cohorts' constant difference is the same for each cause. Causes "
    "are often miscoded, so no row is proof of an effect, or of its absence."
)
WITHOUT_WAVE = (
    "No wave correction is applied here, because the split by cause measures what that correction "
    "assumes. So the cause “all” can differ from the main result."
)
MOST_CAUSES = 12
_MOST_MENTIONED = 2


def mention(run: Record) -> str:
    """A hint to use --causes. It is empty unless the run could have been split by cause."""
    causes = run["causes_in_input"]
    if run["settings"]["causes"] or len(causes) < 2:
        return ""
    names = listed(causes, _MOST_MENTIONED)
    return f"The input has causes of death ({names}): --causes gives KCOR for each."


def has_wave_correction(view: View) -> bool:
    return view.has_wave_factor or view.described["wave_alpha"] is not None


def commonest(rows: pl.DataFrame, most: int = MOST_CAUSES) -> pl.DataFrame:
    """The rows of `all`, and of that many causes with most deaths."""
    deaths = (pl.col("deaths_numerator") + pl.col("deaths_denominator")).sum()
    totals = (
        rows.filter(pl.col("cause") != ALL).group_by("cause", maintain_order=True).agg(n=deaths)
    )
    kept = totals.sort("n", descending=True, maintain_order=True)["cause"].head(most).to_list()
    return rows.filter(pl.col("cause").is_in([ALL, *kept]))


def cause_rows(view: View, strata: Sequence[str], most: int = MOST_CAUSES) -> list[Record]:
    """Empty unless the run was split by cause."""
    if (table := view.table("causes")).is_empty():
        return []
    rows = commonest(table, most).filter(pl.col("stratum").is_in(strata)).to_dicts()
    shown = (row for row in rows if pair_of(row) in view.pairs)
    return sorted(shown, key=lambda row: strata.index(row["stratum"]))


def omitted_causes(view: View, most: int = MOST_CAUSES) -> str:
    count = view.table("causes")["cause"].n_unique() - 1
    return f"The {most} commonest of {count} causes; causes.csv has all." if count > most else ""


def cause_table(rows: Iterable[Record]) -> Table:
    cells = [
        Row(
            [
                *contrast_cells(row),
                row["cause"],
                f"{row['deaths_numerator']:,.0f}:{row['deaths_denominator']:,.0f}",
                kcor_text(row),
                selection_text(row),
                row["verdict"],
            ],
            "plain" if row["verdict"] == IDENTIFIED else "warning",
        )
        for row in rows
    ]
    header = ["stratum", "pair", "cause", "deaths", "KCOR", IF_SELECTION_FADES, "verdict"]
    return Table(header, cells, range(3, 6))


def both_estimates(row: Record) -> str:
    """Like `0.36 [0.34, 0.38] (0.28)`, with the estimate if selection fades in parentheses."""
    kcor, faded = (
        ratio_text(row[value], row[f"{limits}_lower"], row[f"{limits}_upper"], decimals=2)
        for value, limits in (("kcor", "wide"), ("selection_kcor", "selection"))
    )
    return kcor if row["selection_kcor"] is None else f"{kcor} ({faded.partition(' ')[0]})"


def wave_deaths(view: View) -> Iterator[str]:
    """What the wave factor takes from the corrected cohort, beside its recorded COVID deaths."""
    # The readers are slow to import, and only a run with causes needs them here.
    from ...inputs.tables.causes import usual_name

    rows = view.table("causes").filter(stratum=view.strata[0]).drop_nulls("wave_deaths")
    deaths = dict(rows.select("cause", "wave_deaths").rows())
    if not deaths:
        return
    removed = rows["wave_removed"].drop_nulls()[0]
    covid = [count for cause, count in deaths.items() if usual_name(cause) == COVID]
    recorded = f", where {sum(covid):,.0f} are recorded as COVID deaths" if covid else ""
    yield (
        f"The wave factor removes {removed:,.0f} of the {deaths[ALL]:,.0f} "
        f"deaths of {view.cohort_name(view.settings['wave_cohort'])} in the wave{recorded}."
    )


# The pooled result within each value of a further column, for the page and the terminal.

ABOUT_SUBGROUPS = (
    "Each subgroup pools its own strata. “Relative” is its KCOR divided by that of the column's "
    "first value, and can be trusted only if both are identified. Among many subgroups, some "
    "differ by chance."
)


def subgroup_rows(view: View, most: int = MOST_STRATA) -> list[Record]:
    """The first values of each column, for the view's pairs. Empty without subgroups."""
    rows = _table(view)
    if rows.is_empty():
        return []
    first = rows.filter(pl.col("value").rle_id().over("by") < most)
    return [row for row in first.to_dicts() if pair_of(row) in view.pairs]


def omitted_subgroups(view: View, most: int = MOST_STRATA) -> str:
    if _table(view).select(pl.col("value").n_unique().over("by").max()).item() <= most:
        return ""
    return f"The first {most} values of a column; subgroups.csv has all."


def _table(view: View) -> pl.DataFrame:
    if (table := tables_of(view.result).get("subgroups")) is None:
        return pl.DataFrame()
    table = table.cast({pl.Categorical: pl.String})
    return table.filter(pl.col("enrollment").eq_missing(view.enrollment))


def subgroup_name(row: Record) -> str:
    return f"{row['by']} {row['value']}"


def subgroup_table(rows: Iterable[Record]) -> Table:
    cells = [
        Row(
            [
                subgroup_name(row),
                pair_label(row),
                kcor_text(row),
                selection_text(row),
                ratio_text(row["relative"], row["relative_lower"], row["relative_upper"]),
                qualified_verdict(row),
            ],
            "plain" if row["verdict"] == IDENTIFIED else "warning",
        )
        for row in rows
    ]
    header = ["subgroup", "pair", "KCOR", IF_SELECTION_FADES, "relative", "verdict"]
    return Table(header, cells, range(2, 5))
