"""The report of the negative and positive controls."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from ..cohorts.table import ALL, IDENTIFIED
from ..core.weeks import parse_week
from ..results.columns import STRATUM_PAIR
from ..results.result import StoredTables, table_of, tables_of
from .document import Block, Facts, Figure, Folded, Paragraph, Section, Table, ratio_text
from .draw import marks
from .draw.panel import (
    COLOURS,
    DASHED,
    INK,
    QUIET_SHADE,
    Chart,
    Dots,
    Line,
    Mark,
    Panel,
    Ribbon,
    Shade,
    finite,
    week_scale,
)
from .run.tables import (
    MOST_CAUSES,
    cause_table,
    column,
    commonest,
    contrast_table,
    cut_notice,
    kcor_text,
    left_out_table,
    reset_verdict,
)
from .view import (
    Record,
    contrast_heading,
    first_strata,
    headline,
    names_in,
    of_enrollment,
    pair_name,
    pair_of,
)

TITLE = "Controls"
# control: (title, what a pass and a failure mean)
ABOUT = {
    "age shift": (
        "Age shift",
        "Bands of birth or age 10 and 20 years apart, within one exposure level. A pass shows that "
        "a large gap in baseline mortality alone does not move the curve. It says nothing about "
        "selection into exposure. A failure may come from the method, or from waves that strike "
        "some ages harder.",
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
    "flat": (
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


def control_table(rows: pl.DataFrame, run: Record) -> Table:
    numbers = {
        "expected": lambda row: ratio_text(row["expected"]),
        "KCOR": kcor_text,
        "outcome": column("outcome"),
    }
    return contrast_table(rows, run, numbers, reset_verdict, note=_departure, is_set_apart=_failed)


def _failed(row: Record) -> bool:
    return row["outcome"] == "failed"


def other_causes(result: StoredTables) -> pl.DataFrame:
    """The rows of the commonest negative-control outcomes. Empty if the input had none."""
    if "causes" not in tables_of(result):
        return pl.DataFrame(schema={"enrollment": pl.String})
    return commonest(table_of(result, "causes"))


def outcome_counts(rows: pl.DataFrame) -> str:
    """`all` repeats the people of the strata, so it counts only where it stands alone."""
    is_counted = (pl.col("stratum") != ALL) | (pl.col("stratum").n_unique().over("control") == 1)
    counts = sorted(
        rows.filter(is_counted)["outcome"].drop_nulls().value_counts().rows(), reverse=True
    )
    return ", ".join(f"{count:,} {outcome}" for outcome, count in counts)


def gist(result: StoredTables) -> str:
    counts = outcome_counts(table_of(result, "summary")) or "none could be judged"
    return f"Of the control contrasts, whose truth is known: {counts}."


def tally(rows: pl.DataFrame) -> str:
    """The note, and the outcomes of all strata."""
    listed = outcome_counts(rows)
    return f"{rows['note'][0]}." + (f" Over all strata: {listed}." if listed else "")


def _departure(row: Record) -> str:
    if not _failed(row):
        return ""
    week = row["worst_week"] or f"t = {row['worst_t']}"
    found, expected = ratio_text(row["worst_kcor"]), ratio_text(row["worst_expected"])
    return f"KCOR is {found} at {week}, where {expected} is expected"


_COLOUR = COLOURS[2]
_MOST_PANELS = 36


def opening(result: StoredTables) -> Iterator[Block]:
    yield from (Paragraph(gist(result), "strong"), Paragraph(OUTCOMES))
    summary = table_of(result, "summary")
    main: list[Block] = []
    for name, (title, _) in ABOUT.items():
        for rows in summary.filter(control=name).partition_by("enrollment"):
            main.append(Paragraph(f"{title}. {contrast_heading(rows)}: {tally(rows)}", "strong"))
            main.append(control_table(headline(rows), result.run))
    for rows in other_causes(result).partition_by("enrollment"):
        main.append(Paragraph(f"{OTHER_CAUSES}. {contrast_heading(rows)}:", "strong"))
        main.append(cause_table(rows.filter(stratum=rows["stratum"][-1]).to_dicts(), result.run))
    counts = {title: outcome_counts(summary.filter(control=x)) for x, (title, _) in ABOUT.items()}
    yield Facts([(title, text) for title, text in counts.items() if text])
    yield Folded("The main contrasts", main)
    yield Folded("Controls that do not apply", [left_out_table(table_of(result, "left_out"))])


def details(result: StoredTables) -> Iterator[Section]:
    for name, (title, about) in ABOUT.items():
        if name in table_of(result, "summary")["control"]:
            yield Section(title, [Paragraph(about), *_enrollments(result, name)])
    if len(others := other_causes(result)):
        yield Section(OTHER_CAUSES, _other_causes(others, result.run))


def charts(result: StoredTables) -> list[Chart]:
    summary = table_of(result, "summary")
    return [_chart(result, rows) for rows in summary.partition_by("control", "enrollment")]


def _other_causes(others: pl.DataFrame, run: Record) -> Iterator[Block]:
    yield Paragraph(ABOUT_OTHER_CAUSES)
    if others["cause"].n_unique() == MOST_CAUSES:
        yield Paragraph(f"At most {MOST_CAUSES} causes are shown. control_causes.csv has all.")
    for rows in others.partition_by("enrollment"):
        yield Paragraph(contrast_heading(rows), "strong")
        yield cut_notice(rows, "control_causes.csv")
        yield cause_table(first_strata(rows).to_dicts(), run)


def _enrollments(result: StoredTables, control: str) -> Iterator[Block]:
    enrollments = table_of(result, "summary").filter(control=control).partition_by("enrollment")
    for rows in enrollments:
        blocks: list[Block] = [
            Figure(partial(_chart, result, rows)),
            cut_notice(rows, "control_summary.csv"),
            Folded("Every stratum as numbers", [control_table(first_strata(rows), result.run)]),
        ]
        yield Paragraph(f"{contrast_heading(rows)}: {tally(rows)}", "strong")
        yield from [Folded("Curves and numbers", blocks)] if len(enrollments) > 1 else blocks


def _chart(result: StoredTables, rows: pl.DataFrame) -> Chart:
    """The main contrasts among the rows of one control and enrollment."""
    (control, enrollment), rows = rows.select("control", "enrollment").row(0), headline(rows)
    described = next(x for x in result.run["enrollments"] if x["enrollment"] == enrollment)
    curves = of_enrollment(table_of(result, "curves"), enrollment).filter(control=control)
    by_contrast = curves.partition_by(STRATUM_PAIR, as_dict=True)
    panels = [
        _panel(row, by_contrast[tuple(row[key] for key in STRATUM_PAIR)], described, result.run)
        for row in rows.head(_MOST_PANELS).to_dicts()
    ]
    keys = [marks.line_key("KCOR", _COLOUR, 1.6), marks.ribbon_key("confidence interval", _COLOUR)]
    keys += [marks.line_key("expected", INK, 1.0, DASHED)] if rows["expected"].count() else []
    for verdict in sorted(set(rows["verdict"])):
        keys.append(
            marks.dot_key(f"reporting week, {verdict}", _COLOUR, hollow=verdict != IDENTIFIED)
        )
    keys.append(("quiet window", Shade(0, 1, QUIET_SHADE)))
    name = f"control_{control.replace(' ', '_')}"
    return marks.step_chart(rows, name, ABOUT[control][0], "", keys, marks.filling(panels))


def _panel(row: Record, curve: pl.DataFrame, described: Record, run: Record) -> Panel:
    t, kcor, lower, upper, expected = (
        curve[name].cast(pl.Float64).to_numpy()
        for name in ("t", "kcor", "wide_lower", "wide_upper", "expected")
    )
    kcor = marks.positive(kcor)
    x = week_scale(row["enrollment"] and parse_week(row["enrollment"]), described["weeks"])
    settled = t >= (described["anchor"] or [0])[0]
    reported = t == row["t"]
    drawn: list[Mark] = [
        *(Shade(a - 0.5, b + 0.5, QUIET_SHADE) for a, b in described["quiet_windows"]),
        Ribbon(t, lower, upper, _COLOUR),
        marks.level_line(x, 1),
        Line(t, kcor, _COLOUR, 1.6),
        Line(t, expected, INK, 1.0, DASHED),
        Dots(t[reported], kcor[reported], _COLOUR, hollow=row["verdict"] != IDENTIFIED),
    ]
    stratum, pair = row["stratum"], pair_name(pair_of(row), names_in(run))
    limits = finite(lower[settled], upper[settled])
    y = marks.ratio_axis(finite(kcor[settled], expected), limits, f"KCOR, {stratum}")
    return Panel(pair, x, y, drawn, row["outcome"] or row["verdict"])
