"""KCOR by cause of death, and within each value of a further column."""

from collections.abc import Iterator, Sequence

import polars as pl

from ...cohorts.table import ALL, COVID
from ...core.errors import listed
from ..document import Block, Paragraph, Table
from ..view import MOST_STRATA, Record, View, pair_label, pair_of
from .tables import (
    IF_SELECTION_FADES,
    Cells,
    column,
    estimate_cells,
    explained_verdict,
    pair_table,
    record_table,
    star_note,
    starred_verdict,
)

ABOUT_SUBGROUPS = (
    "Each subgroup pools its own strata. “Relative” is its KCOR divided by that of the column's "
    "first value, and can be trusted only if both are identified. Among many subgroups, some "
    "differ by chance."
)
MOST_CAUSES = 12
_MOST_MENTIONED, _MOST_IN_BRIEF = 2, 4


def in_brief(view: View) -> Iterator[Block]:
    """For the first screen: the causes and subgroups that the run was asked for."""
    if rows := cause_rows(view, view.strata[:1], _MOST_IN_BRIEF):
        plain = ", without the wave correction" * view.has_wave_correction
        yield Paragraph(f"By cause of death{plain}", "strong")
        yield pair_table(view, rows, "cause", _cells(view, "deaths"))
        notes = [*_wave_deaths(view), *_omitted_causes(view, _MOST_IN_BRIEF)]
        yield Paragraph(" ".join(notes), "muted")
    if rows := subgroup_rows(view, _MOST_IN_BRIEF):
        yield Paragraph("By subgroup", "strong")
        yield pair_table(view, rows, "subgroup", _cells(view, IF_SELECTION_FADES), starred_verdict)
        yield Paragraph(
            f"{star_note(rows)} {omitted_subgroups(view, _MOST_IN_BRIEF)}".strip(), "muted"
        )


def _cells(view: View, without: str) -> Cells:
    return {x: text for x, text in estimate_cells(view.kcor_header).items() if x != without}


def unused_causes(run: Record) -> str:
    """A hint, if the run could have been split by cause."""
    if run["settings"]["causes"] or len(run["causes_in_input"]) < 2:
        return ""
    names = listed(run["causes_in_input"], _MOST_MENTIONED)
    return f"The input has causes of death ({names}): --causes gives KCOR for each."


def about_causes(view: View) -> Iterator[str]:
    yield (
        "Every cause depletes a cohort, so the frailty, the anchor and the checks are those of all "
        "deaths. That anchor is unsuitable for a cause whose share of the first deaths differs "
        "between the cohorts. Causes are often miscoded, so no row is proof of an effect, or of "
        "its absence."
    )
    if view.has_wave_correction:
        yield (
            "No wave correction is applied, because the split by cause measures what it assumes. "
            "So the cause “all” can differ from the main result."
        )
    yield from (*_wave_deaths(view), *_omitted_causes(view, MOST_CAUSES))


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


def _omitted_causes(view: View, most: int) -> Iterator[str]:
    if (count := view.table("causes")["cause"].n_unique() - 1) > most:
        yield f"Shown: the {most} commonest of {count} causes; causes.csv has all."


def cause_table(rows: Sequence[Record]) -> Table:
    """For rows of several strata."""
    return record_table(
        rows,
        {"cause": column("cause")},
        estimate_cells(),
        explained_verdict,
        heading=lambda row: f"{pair_label(row)} in {row['stratum']}",
    )


def _wave_deaths(view: View) -> Iterator[str]:
    """What the wave factor takes from the corrected cohort, beside its recorded COVID deaths."""
    # The readers are slow to import, and only a run with causes needs them here.
    from ...inputs.causes import usual_name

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


def subgroup_rows(view: View, most: int = MOST_STRATA) -> list[Record]:
    """The first values of each column, for the view's pairs. Empty without subgroups."""
    if (rows := view.table("subgroups", every_stratum=True)).is_empty():
        return []
    first = rows.filter(pl.col("value").rle_id().over("by") < most)
    named = first.with_columns(subgroup=pl.format("{} {}", "by", "value"))
    return [row for row in named.to_dicts() if pair_of(row) in view.pairs]


def omitted_subgroups(view: View, most: int = MOST_STRATA) -> str:
    counts = view.table("subgroups", True).select(pl.col("value").n_unique().over("by").max())
    return f"Shown: the first {most} values of a column; subgroups.csv has all." * (
        counts.item() > most
    )
