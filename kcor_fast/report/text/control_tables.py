"""The controls as tables of text, and what each can show, for their page and the terminal."""

import polars as pl

from ...results.result import StoredTables, table_of, tables_of
from ..view import Record
from .answer import kcor_text
from .blocks import Row, Table, ratio_text
from .causes import cause_table, commonest
from .robustness_parts import spaced_cells, verdict_text

FLAT = "flat"
# control: (title, what a pass and a failure mean)
ABOUT = {
    "age shift": (
        "Age shift",
        "Birth bands 10 and 20 years apart, within one exposure level. A pass shows that a large "
        "gap in baseline mortality alone does not move the curve. It says nothing about selection "
        "into exposure. A failure may come from the method, or from waves that strike some ages "
        "harder.",
    ),
    "random split": (
        "Random split",
        "Two random halves of one cohort, which differ by chance only. A failure means that the "
        "estimate or its interval is unstable on these data. A pass says nothing about bias, "
        "since both halves share it.",
    ),
    "positive": (
        "Positive control",
        "The same halves, with the hazard of one multiplied. A pass shows that an excess of this "
        "size and timing would be seen at half the cohort's size. It does not show that an excess "
        "seen elsewhere comes from the exposure.",
    ),
    FLAT: (
        "Control enrollment",
        "An enrollment whose curves you expect to stay at 1. A failure means that this expectation "
        "or the method does not hold there, and cannot say which. A pass need not carry over to "
        "another enrollment, where other people were selected.",
    ),
    "mirror": (
        "Mirror check",
        "Selection into a new dose only moves deaths between its cohort and the one it was drawn "
        "from, so the two together do not change. Opposite curves with a flat sum suggest "
        "selection. A sum that moves suggests an effect, or a change in the reference cohort. "
        "The smaller cohort hardly moves the sum. This check has no pass or failure.",
    ),
}
OTHER_CAUSES = "Negative-control outcome"
ABOUT_OTHER_CAUSES = (
    "Your own pairs, for each cause of death other than COVID, without a wave correction. If the "
    "exposure cannot affect a cause, its KCOR should be 1, and any departure shows bias. If it "
    "can, a departure may be an effect. The data cannot say which, and causes are often miscoded, "
    "so this check has no pass or failure."
)
OUTCOMES = (
    "A control fails if, in any week after the anchor, KCOR differs from its expected value by "
    "over 5% and over 3 standard errors. It passes if it does not fail, and its confidence "
    "interval is narrow and agrees with that value. Otherwise it is inconclusive. The verdict is "
    "that of the usual checks."
)


def control_table(rows: pl.DataFrame) -> Table:
    cells = [
        Row(
            [
                *spaced_cells(row),
                ratio_text(row["expected"]),
                kcor_text(row),
                row["outcome"] or "–",
                verdict_text(row),
            ],
            "warning" if row["outcome"] == "failed" else "plain",
            _departure(row) if row["outcome"] == "failed" else None,
        )
        for row in rows.to_dicts()
    ]
    return Table(["stratum", "pair", "expected", "KCOR", "outcome", "verdict"], cells, range(2, 4))


def other_causes(result: StoredTables) -> pl.DataFrame:
    """The rows of the commonest negative-control outcomes. Empty if the input had none."""
    if "causes" not in tables_of(result):
        return pl.DataFrame(schema={"enrollment": pl.String})
    return commonest(table_of(result, "causes"))


def other_cause_table(rows: pl.DataFrame) -> Table:
    """The main results: those of `pooled`, or else of the only stratum."""
    return cause_table(rows.filter(stratum=rows["stratum"][-1]).to_dicts())


def outcome_counts(rows: pl.DataFrame) -> str:
    counts = sorted(rows["outcome"].drop_nulls().value_counts().rows(), reverse=True)
    return ", ".join(f"{count:,} {outcome}" for outcome, count in counts)


def overall(summary: pl.DataFrame) -> str:
    counts = outcome_counts(summary) or "none could be judged"
    return f"Of the control contrasts, whose truth is known: {counts}."


def tally(rows: pl.DataFrame) -> str:
    """The note, and the outcomes of all strata."""
    listed = outcome_counts(rows)
    return f"{rows['note'][0]}." + (f" Over all strata: {listed}." if listed else "")


def _departure(row: Record) -> str:
    week = row["worst_week"] or f"t = {row['worst_t']}"
    found, expected = ratio_text(row["worst_kcor"]), ratio_text(row["worst_expected"])
    return f"KCOR is {found} at {week}, where {expected} is expected"
