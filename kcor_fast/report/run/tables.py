"""Estimates as text: strata, how KCOR arises, other estimates and methods, causes and subgroups."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import polars as pl

from ...cohorts.table import ALL, COVID, IDENTIFIED, POOLED
from ...core.errors import listed
from ...core.weeks import WEEKS_A_YEAR
from ...results.columns import PAIR
from ...settings.methods import LIKELIHOOD
from ..document import (
    UNDETERMINED,
    WHAT_IS_UNDETERMINED,
    Block,
    Facts,
    Finding,
    Folded,
    Paragraph,
    Row,
    Section,
    Table,
    capitalised,
    cut_text,
    number_text,
    range_text,
    ratio_text,
    sentence,
)
from ..view import (
    MOST_STRATA,
    Record,
    View,
    first_strata,
    largest,
    names_in,
    pair_name,
    pair_of,
    strata_of,
)
from .checks import about

THETA_RESET, IF_SELECTION_FADES = "θ reset", "if selection fades"

Text = Callable[[Record], str]
# Each column's heading, and the function that writes its cells.
Cells = Mapping[str, Text]


def record_table(
    rows: Sequence[Record],
    labels: Cells,
    numbers: Cells,
    verdict: Text | None = None,
    *,
    heading: Text | None = None,
    note: Text | None = None,
    is_set_apart: Callable[[Record], bool] = lambda row: row["verdict"] != IDENTIFIED,
) -> Table:
    """Columns of `numbers` without any value are left out. Rows of one `heading` stand under it."""
    columns = {**labels, **filled(numbers, rows)}
    numeric = range(len(labels), len(columns))
    columns |= {"verdict": verdict} if verdict else {}
    lines = []
    for title, own in groupby(rows, heading or (lambda row: "")):
        lines += [Row([title])] if title else []
        for row in own:
            is_shaded = verdict and is_set_apart(row)
            cells = [text(row) for text in columns.values()]
            lines.append(Row(cells, "warning" if is_shaded else "plain", note and note(row)))
    return Table(list(columns), lines, numeric)


def filled(cells: Cells, rows: Sequence[Record]) -> Cells:
    return {name: text for name, text in cells.items() if any(text(x) != "–" for x in rows)}


def column(name: str, style: str = "") -> Text:
    return lambda row: number_text(row[name], style)


def estimate(value: str, limits: str) -> Text:
    """A ratio with its limits, for tables that have these columns."""
    lower, upper = f"{limits}_lower", f"{limits}_upper"
    return lambda row: ratio_text(row.get(value), row.get(lower), row.get(upper))


kcor_text, selection_text = estimate("kcor", "wide"), estimate("selection_kcor", "selection")


def robust_text(row: Record) -> str:
    return range_text(row.get("robust_lower"), row.get("robust_upper"))


def deaths_text(row: Record) -> str:
    both = "{deaths_numerator:,.0f} : {deaths_denominator:,.0f}"
    return "–" if row["deaths_numerator"] is None else both.format_map(row)


def qualified_verdict(row: Record) -> str:
    """Small cohorts pass every check for lack of power, so their verdict needs a caveat."""
    if row["verdict"] == IDENTIFIED and row.get("depends_on_selection"):
        return f"{IDENTIFIED}, but depends on selection"
    return row["verdict"]


def starred_verdict(row: Record) -> str:
    """For the first screen, which has no room for the caveat. `star_note` explains it."""
    return row["verdict"] + "*" * (qualified_verdict(row) != row["verdict"])


def star_note(rows: Iterable[Record]) -> str:
    is_used = any(starred_verdict(row).endswith("*") for row in rows)
    return "* Whether it is above or below 1 depends on selection." * is_used


def explained_verdict(row: Record) -> str:
    if row.get("cause_anchor_passed") is False:
        return f"{row['verdict']}: unsuitable anchor"
    if check := row.get("failed_check"):
        return f"{row['verdict']}: {about(check).problem.name}"
    return qualified_verdict(row)


def reset_verdict(row: Record) -> str:
    return f"{row['verdict']}, {THETA_RESET}" if row["uncorrected"] else row["verdict"]


def estimate_cells(kcor_header: str = "KCOR") -> Cells:
    """The numbers of a stratum, a cause or a subgroup, in tables and in forest plots."""
    return {
        "deaths": lambda row: deaths_text(row) if "cause" in row else "–",
        kcor_header: kcor_text,
        "robust range": robust_text,
        IF_SELECTION_FADES: selection_text,
        "relative": estimate("relative", "relative"),
    }


def pair_table(
    view: View,
    rows: Iterable[Record],
    label: str,
    numbers: Cells | None = None,
    verdict: Text | None = explained_verdict,
    note: Text | None = None,
) -> Table:
    """The rows under the names of their pairs. By default it has their estimates."""
    return record_table(
        sorted(rows, key=lambda row: view.pairs.index(pair_of(row))),
        {label: column(label)},
        numbers or estimate_cells(view.kcor_header),
        verdict,
        heading=(lambda row: view.pair_name(pair_of(row))) if len(view.pairs) > 1 else None,
        note=note,
    )


def contrast_table(rows: pl.DataFrame, run: Record, *columns: Any, **options: Any) -> Table:
    """A step's strata under the names of their pairs. The rest is as for `record_table`."""
    records = [row for own in rows.partition_by(PAIR) for row in own.to_dicts()]
    options["heading"] = lambda row: pair_name(pair_of(row), names_in(run))
    return record_table(records, {"stratum": column("stratum")}, *columns, **options)


def cut_notice(rows: pl.DataFrame, file: str) -> Paragraph:
    """What `first_strata` leaves out."""
    some, every = (len({*strata_of(x)} - {ALL, POOLED}) for x in (first_strata(rows), rows))
    return Paragraph(cut_text(some, every, "strata", file), "warning")


def left_out_table(left_out: pl.DataFrame) -> Table:
    """One row for each reason, with the enrollments that it applies to."""
    grouped = (
        left_out.group_by("analysis", "variant", "reason", maintain_order=True)
        .agg(pl.col("enrollment").drop_nulls().str.join(", "))
        .group_by("analysis", "reason", "enrollment", maintain_order=True)
        .agg(pl.col("variant").drop_nulls().str.join(", "))
    )
    rows = [
        Row([analysis, enrollments, reason], note=variants or None)
        for analysis, reason, enrollments, variants in grouped.rows()
    ]
    return Table(["left out", "enrollment", "why"], rows)


def derivation(view: View) -> Iterator[Block]:
    """How each pair's main result arises, and what else it could be."""
    anchor = view.described["anchor"]
    anchored = f"set to 1 in {view.name_span(anchor) if anchor else 'the first weeks'}"
    wave = wave_assumption([view])
    yield Paragraph(
        "KCOR is the ratio of two cohorts' cumulative hazards, corrected for the depletion of the "
        f"frail, and {anchored} (the anchor). {f'It is assumed that {wave}.' if wave else ''}"
    )
    for row in view.leading:
        steps = (f"{name} {ratio_text(row[x])}" for name, x in view.steps.items())
        blocks: list[Block] = [
            Paragraph(capitalised(" → ".join(steps)), "strong"),
            Facts(list(_other_estimates(view, row))),
            Paragraph(dependence(row)),
        ]
        title = capitalised(view.pair_name(pair_of(row)))
        yield from blocks if len(view.pairs) == 1 else [Section(title, blocks)]
    if any(
        text(row) == UNDETERMINED
        for row in view.contrasts.values()
        for text in (kcor_text, selection_text)
    ):
        yield Paragraph(WHAT_IS_UNDETERMINED, "muted")
    if view.has("robust_lower"):
        yield Paragraph(
            "The robust range spans the confidence intervals of KCOR, of KCOR by the method mle "
            "without a wave correction, and of the late anchor. The wave shift widens it. It is a "
            "range under these assumptions, not a confidence interval.",
            "muted",
        )


def _other_estimates(view: View, row: Record) -> Iterator[tuple[str, Finding]]:
    plain, limits = row["kcor_without_wave"], (row["wide_lower"], row["wide_upper"])
    if view.has_wave_correction and plain is not None and row["kcor"]:
        # Its limits are as far from it, in log, as those of KCOR.
        moved = (x and x * plain / row["kcor"] for x in limits)
        yield "No wave correction", Finding(ratio_text(plain, *moved), "with the wave as observed")
    others = {
        "Not anchored": (estimate("ratio", "ratio_wide"), "keeps any difference from the start"),
        "Anchored late": (estimate("late_kcor", "late"), "if the lasting difference shows late"),
        "If selection fades": (selection_text, "removes a fading gap, and any effect like it"),
        "Wave shift": (column("wave_shift", ".2f"), "a factor, if waves strike the frail harder"),
    }
    for name, (text, meaning) in others.items():
        if text(row) != "–":
            yield name, Finding(text(row), meaning)


def dependence(row: Record) -> str:
    """What decides the side of 1, as sentences. Empty if nothing that was tried changes it."""
    names = {"selection": "selection", "wave": "the wave correction", "anchor": "the anchor"}
    found = ", ".join(text for name, text in names.items() if row[f"depends_on_{name}"])
    at_one = row["wave_factor_at_one"]
    sentences = [
        found and f"Whether KCOR is above or below 1 depends on: {found}.",
        at_one and f"A wave factor of {at_one:.2f} would bring KCOR to 1.",
    ]
    return " ".join(filter(None, sentences))


def wave_assumption(views: Sequence[View]) -> str | None:
    """What the wave correction does, if any enrollment has one."""
    for view in (view for view in views if view.has_wave_correction):
        described, weeks = view.described, span_text(view.settings["wave"] or "")
        if (alpha := described["wave_alpha"]) is not None:
            return (
                f"in {weeks}, every cohort's excess hazard is rescaled as if the wave's risk rose "
                f"with frailty to the power α = {alpha:g}"
            )
        part = "hazard" if described["wave_style"] == "whole" else "excess hazard"
        return (
            f"in {weeks}, the {part} of {view.cohort_name(view.settings['wave_cohort'])} is "
            f"divided by a wave factor of {described['wave_factor']:.3g}"
        )
    return None


def span_text(setting: str) -> str:
    return ("" if "-" in setting else "t = ") + setting.replace(":", " to ")


def step_table(view: View) -> Table:
    """From the observed ratio to KCOR, and what else the summary has on each contrast."""
    numbers = {
        **{name: column(x, ".3f") for name, x in view.steps.items()},
        f"by {LIKELIHOOD}": column("kcor_mle", ".3f"),
        "dispersion": column("dispersion", ".2f"),
    }
    return pair_table(view, view.contrasts.values(), "stratum", numbers, None, _note)


def _note(row: Record) -> str:
    is_partly = row["uncorrected"] and row["stratum"] == POOLED
    missing, reset = row["replicates_missing"], row["replicates_reset"]
    notes = [
        row["reasons"],
        is_partly and f"partly uncorrected: {THETA_RESET} in some strata",
        row["cross_check"] and f"cross-check: {row['cross_check']}",
        row["no_range"] and f"no robust range: {row['no_range']}",
        dependence(row),
        missing and row["kcor"] is not None and f"replicates without a value: {missing:,}",
        reset and not row["uncorrected"] and f"replicates with a {THETA_RESET}: {reset:,}",
    ]
    return " ".join(sentence(text) for text in notes if text)


def horizons(view: View) -> Iterator[Block]:
    """KCOR in the reporting week, after half a year, one and two years, and at the end."""
    last, anchor, report = (view.described[x] for x in ("weeks", "anchor", "report_t"))
    usual = (WEEKS_A_YEAR // 2, WEEKS_A_YEAR, 2 * WEEKS_A_YEAR, last - 1)
    weeks = {report, *(t for t in usual if anchor and anchor[-1] < t < last)}
    curves = view.table("curves").filter(pl.col("t").is_in(weeks), stratum=view.strata[0])
    rows = [
        row | {"after": f"{row['t']} weeks" + " (reporting week)" * (row["t"] == report)}
        for row in curves.drop_nulls("kcor").to_dicts()
        if pair_of(row) in view.pairs
    ]
    if rows:
        yield pair_table(
            view, rows, "after", {"week": column("week"), view.kcor_header: kcor_text}, None
        )
        yield Paragraph(
            "The verdict and the range are those of the reporting week. Choose that week before "
            "you look at the results: among several intervals, one can exclude 1 by chance.",
            "muted",
        )


def comparators(view: View) -> Iterator[Block]:
    """Those of the main stratum, which for `pooled` are stratified, and then the others."""

    def value(row: Record) -> str:
        if row["measure"] == "hazard ratio":
            return ratio_text(row["estimate"], row["lower"], row["upper"])
        middle, lower, upper = (number_text(row[x], "+.3g") for x in ("estimate", "lower", "upper"))
        return middle if row["lower"] is None else f"{middle} [{lower}, {upper}]"

    def table(rows: list[Record]) -> Table:
        labels: Cells = {
            "method": column("comparator"),
            "weeks": lambda row: view.name_span([row["first_t"], row["last_t"]]),
            "measure": column("measure"),
        }
        numbers = {f"estimate [{view.interval_header}]": value}
        return record_table(rows, labels, numbers, heading=heading)

    def heading(row: Record) -> str:
        which = "stratified" if row["stratum"] == POOLED else f"in {row['stratum']}"
        return f"{view.pair_name(pair_of(row))}, {which}"

    if rows := view.records("comparators"):
        first = rows[0]["stratum"]
        yield Paragraph(
            "Cox regression and restricted mean survival (rmst) answer other questions than KCOR "
            "does, and are not checked. Those of “all” are crude: they ignore age and other strata."
        )
        yield table([row for row in rows if row["stratum"] == first])
        yield Folded("In each stratum", [table([row for row in rows if row["stratum"] != first])])


# KCOR by cause of death, and within each value of a further column.

ABOUT_SUBGROUPS = (
    "Each subgroup pools its own strata. “Relative” is its KCOR divided by that of the column's "
    "first value, and can be trusted only if both are identified. Among many subgroups, some "
    "differ by chance."
)
MOST_CAUSES = 12
_MOST_MENTIONED, _MOST_IN_BRIEF = 2, 4


def splits_in_brief(view: View) -> Iterator[Block]:
    """For the first screen: the causes and subgroups that the run was asked for."""
    if rows := cause_rows(view, view.strata[:1], _MOST_IN_BRIEF):
        plain = ", without the wave correction" * view.has_wave_correction
        yield Paragraph(f"By cause of death{plain}", "strong")
        yield pair_table(view, rows, "cause", _cells(view, "deaths"))
        notes = [*_wave_deaths(view), _omitted_causes(view, _MOST_IN_BRIEF)]
        yield Paragraph(" ".join(notes), "muted")
    if rows := subgroup_rows(view, _MOST_IN_BRIEF):
        yield Paragraph("By subgroup", "strong")
        yield pair_table(view, rows, "subgroup", _cells(view, IF_SELECTION_FADES), starred_verdict)
        yield Paragraph(f"{star_note(rows)} {omitted_subgroups(view, _MOST_IN_BRIEF)}", "muted")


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
    yield from (*_wave_deaths(view), _omitted_causes(view, MOST_CAUSES))


def commonest(rows: pl.DataFrame, most: int = MOST_CAUSES) -> pl.DataFrame:
    """The rows of `all`, and of that many causes with most deaths."""
    deaths = pl.col("deaths_numerator") + pl.col("deaths_denominator")
    kept = largest(rows.filter(pl.col("cause") != ALL), ["cause"], deaths, most)["cause"]
    return rows.filter(pl.col("cause").is_in([ALL, *kept]))


def cause_rows(view: View, strata: Sequence[str], most: int = MOST_CAUSES) -> list[Record]:
    """Empty unless the run was split by cause."""
    if (table := view.table("causes")).is_empty():
        return []
    rows = commonest(table, most).filter(pl.col("stratum").is_in(strata)).to_dicts()
    shown = (row for row in rows if pair_of(row) in view.pairs)
    return sorted(shown, key=lambda row: strata.index(row["stratum"]))


def _omitted_causes(view: View, most: int) -> str:
    count = view.table("causes")["cause"].n_unique() - 1
    return cut_text(most, count, "causes, the commonest", "causes.csv")


def cause_table(rows: Sequence[Record], run: Record) -> Table:
    """For rows of several strata."""
    return record_table(
        rows,
        {"cause": column("cause")},
        estimate_cells(),
        explained_verdict,
        heading=lambda row: f"{pair_name(pair_of(row), names_in(run))}, in {row['stratum']}",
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
    return cut_text(most, counts.item(), "values of a column", "subgroups.csv")
