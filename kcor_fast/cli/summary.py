"""A run's result in the terminal: one screen of it, or everything."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl

from ..report.figures.lettering import printable
from ..report.text import answer
from ..report.text import run_tables as tables
from ..report.text.blocks import Row, Table, ratio_text
from ..report.text.checks import cause_lines, main_causes
from ..report.text.rows import row_account
from ..report.view import View, contrast_cells, pair_of, views, whole
from ..results.result import Result, tables_of
from .accounting import account_lines, warning_lines
from .printing import (
    WIDTH,
    line_width,
    shortened,
    show_lines,
    show_table,
    table_lines,
    widest,
    wrapped,
)

_MOST_LINES = 40
# For the notices that come before and after: of compiling, and of the files removed and written.
_NOTICE_LINES = 3
_FEWEST_STRATA = 3
_LONGEST_LABEL = 24


def show_summary(
    result: Result, command_for: Callable[[answer.NextStep], list[str]], verbose: bool = False
) -> None:
    """`command_for` gives the lines of the command that takes a step."""
    shown = views(result)
    if verbose:
        shown = [whole(view) for view in shown]
        _show_everything(shown)
    step = answer.next_step(shown, main_causes(shown))
    command = [*wrapped(f"Next, try {step.purpose}:"), *command_for(step)]
    closing = [*_trust(shown), *command]
    if len(shown) > 1:
        show_lines(["", *_enrollments(shown), "", *closing])
    elif verbose:
        show_lines(["", *_pairs(shown[0]), "", *closing])
    else:
        show_lines(_one_screen(shown[0], closing, command))


def show_beside_truth(result: Result, truth: pl.DataFrame) -> None:
    (view,) = views(result)
    true = truth.filter(t=view.described["report_t"]).select("numerator", "denominator", "truth")
    truths = {(numerator, denominator): value for numerator, denominator, value in true.rows()}
    table, rows = tables.contrast_table(view, notes=False, unanchored=False), []
    for shown, row in zip(table.rows, view.contrasts.values(), strict=True):
        beside = ratio_text(row["raw_ratio"]), ratio_text(truths[pair_of(row)])
        rows.append(Row([*shown.cells[:2], *beside, *shown.cells[2:-1], row["verdict"]]))
    header = [*table.header[:2], "raw", "truth", *table.header[2:]]
    show_table(Table(header, rows, range(2, len(header) - 1)), answer.heading(view))
    raw = "raw is the ratio of cumulative hazards, before any correction."
    show_lines(["", raw, *wrapped(answer.SELECTION)])


def _one_screen(view: View, closing: list[str], command: list[str]) -> list[str]:
    """What fits under the input's account and the warnings, which are never cut.

    The strata give way first, then the explanations and blank lines, and then the last pairs.
    """
    run = view.run
    account = account_lines(row_account(run["input_format"], **run["rows"]), run["notes"])
    most_lines = _MOST_LINES * WIDTH // line_width()  # a narrow terminal gets no less to read
    room = most_lines - _NOTICE_LINES - len([*account, *warning_lines(run["warnings"])])
    opening, closing = ["", *_pairs(view)], ["", *closing]
    if (spare := room - len(opening) - len(closing)) >= 0:
        strata = _strata(view, spare - 1)
        return [*opening, *[""] * bool(strata), *strata, *closing]
    closing, most = [*_trust([view], briefly=True), *command], len(view.pairs)
    while len(lines := [*_pairs(view, most), *closing]) > room and most > 1:
        most -= 1
    return lines


def _pairs(view: View, most: int | None = None) -> list[str]:
    lines = wrapped(answer.heading(view)) + _paragraphs(answer.assumptions([view]))
    for row in view.leading[:most]:
        names = {x: shortened(row[x], _LONGEST_LABEL) for x in ("numerator", "denominator")}
        lines += wrapped(answer.finding(row | names), rest="  ")
        lines += wrapped(
            f"{answer.dependence(row)} {answer.unpooled(view, row)}".strip(), "  ", "  "
        )
    if more := len(view.summary.filter(stratum=view.strata[0])) - len(view.leading[:most]):
        lines.append(f"Further pairs: {more:,}. --verbose has them.")
    return lines + wrapped(answer.SELECTION) * view.has("selection_kcor")


def _strata(view: View, room: int) -> list[str]:
    """Every contrast if they fit, or else a column for each pair and the largest strata."""
    others = replace(view, strata=view.strata[1:])
    if not others.strata:
        return []
    if len(others.strata) * len(view.pairs) < room and not view.omissions:
        lines = table_lines(tables.contrast_table(others, notes=False, unanchored=False))
        if widest(lines) <= WIDTH:
            return lines
    flagged = _depending_on_selection(others)
    most = room - 2 - len(flagged) - (len(others.strata) - len(view.own_strata))
    if most < min(_FEWEST_STRATA, len(view.own_strata)):
        return []
    part = view.narrowed(most)
    table = tables.strata_table(part)
    rows = [Row([shortened(x.cells[0], _LONGEST_LABEL), *x.cells[1:]]) for x in table.rows]
    header = [shortened(name, _LONGEST_LABEL) for name in table.header]
    for columns in range(len(header), 1, -1):
        lines = table_lines(Table(header[:columns], [Row(row.cells[:columns]) for row in rows]))
        if widest(lines) <= WIDTH:
            break
    is_cut = columns < len(header) or part.omissions
    which = "the largest strata or first pairs (--verbose has all)" if is_cut else "each stratum"
    return [f"KCOR in {which}: identified, or else a cause why not.", *lines, *flagged]


def _depending_on_selection(view: View) -> list[str]:
    rows = filter(answer.only_selection_objects, view.contrasts.values())
    names = ", ".join(" ".join(contrast_cells(row)) for row in rows)
    text = printable(f"Identified, but {answer.DEPENDS_ON_SELECTION}: {names}.")
    room = WIDTH - (widest([text]) - len(text))
    return [textwrap.shorten(text, max(room, WIDTH // 2), placeholder=" and more.")] * bool(names)


def _enrollments(shown: list[View]) -> list[str]:
    fullest = max(shown, key=lambda view: (view.strata_count, view.has("dropped_strata")))
    heading = (
        f"Each enrollment at its reporting week, with {answer.scope(fullest)}. "
        f"Method {shown[0].settings['method']}."
    )
    lines = wrapped(heading) + _paragraphs(answer.assumptions(shown))
    lines += ["", *table_lines(tables.enrollment_table(shown))]
    return lines + wrapped(answer.SELECTION) * any(view.has("selection_kcor") for view in shown)


def _trust(shown: list[View], briefly: bool = False) -> list[str]:
    causes, tally = main_causes(shown), answer.tally(shown)
    if briefly and causes:
        lines = wrapped(f"{tally} Causes: {', '.join(cause.name for cause, _ in causes)}.")
    else:
        lines = wrapped(tally + " The commonest causes:" * bool(causes))
        lines += [line for cause in cause_lines(causes) for line in wrapped(cause, "  ", "    ")]
    lines += _paragraphs(text for view in shown for text in answer.cautions(view))
    return lines + wrapped(answer.verdict_caution(shown))


def _show_everything(shown: list[View]) -> None:
    for view in shown:
        show_table(tables.contrast_table(view), answer.heading(view))
        show_table(tables.step_table(view, notes=False), tables.STEPS)
        show_table(tables.fit_table(view))
        if "comparators" in tables_of(view.result):
            show_table(tables.comparator_table(view), tables.COMPARATORS)
    show_table(tables.check_table(tables.check_counts(tables_of(shown[0].result)["diagnostics"])))


def _paragraphs(texts: Iterator[str]) -> list[str]:
    return [line for text in texts for line in wrapped(text)]
