"""A run's result in the terminal: one screen of it, or everything."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl

from ..report.figures.lettering import printable
from ..report.text import answer, horizons
from ..report.text import run_tables as tables
from ..report.text.blocks import Row, Table, ratio_text
from ..report.text.checks import main_problems, problem_lines
from ..report.text.rows import row_account
from ..report.view import View, contrast_cells, pair_of, unabridged, views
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
# Kept free for the notices about compiling, and about the files removed and written.
_NOTICE_LINES = 3
_FEWEST_STRATA = 3
_LONGEST_LABEL, _LONGEST_PAIR = 24, 57


def show_summary(
    result: Result, command_for: Callable[[answer.NextStep], list[str]], verbose: bool = False
) -> None:
    """`command_for` writes out the command for the suggested next step."""
    shown = views(result)
    if verbose:
        shown = [unabridged(view) for view in shown]
        _show_everything(shown)
    step = answer.next_step(shown, main_problems(shown))
    command = [*wrapped(f"Next, try {step.purpose}:"), *command_for(step)]
    closing = [*_verdicts(shown), *command]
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
    header = [*table.header[:2], "observed", "truth", *table.header[2:]]
    show_table(Table(header, rows, range(2, len(header) - 1)), answer.heading(view))
    observed = "“Observed” is the ratio of cumulative hazards, before any correction."
    show_lines(["", observed, *wrapped(answer.SELECTION)])


def _one_screen(view: View, closing: list[str], command: list[str]) -> list[str]:
    """What fits under the count of rows and the warnings, which are never cut.

    The strata are dropped first, then the explanations, the other horizons and the last pairs.
    """
    run = view.run
    account = account_lines(row_account(run["input_format"], **run["rows"]), run["notes"])
    most_lines = _MOST_LINES * WIDTH // line_width()  # a narrow terminal gets no less to read
    room = most_lines - _NOTICE_LINES - len([*account, *warning_lines(run["warnings"])])
    opening, closing = ["", *_pairs(view)], ["", *closing]
    if (spare := room - len(opening) - len(closing)) >= 0:
        strata = _strata(view, spare - 1)
        return [*opening, *[""] * bool(strata), *strata, *closing]
    closing = [*_verdicts([view], briefly=True), *command]
    if len(lines := [*_pairs(view), *closing]) <= room:
        return lines
    most = len(view.pairs)
    while len(lines := [*_pairs(view, most, with_horizons=False), *closing]) > room and most > 1:
        most -= 1
    return lines


def _pairs(view: View, most: int | None = None, with_horizons: bool = True) -> list[str]:
    lines = wrapped(answer.heading(view)) + _paragraphs(answer.assumptions([view]))
    rows = view.leading[:most]
    for row in rows:
        name = shortened(view.pair_name(pair_of(row)), _LONGEST_PAIR)
        lines += wrapped(answer.finding(row, name), rest="  ")
        caveats = f"{answer.dependence(row)} {answer.unpooled(view, row)}".strip()
        lines += wrapped(caveats, "  ", "  ")
        if with_horizons:
            lines += wrapped(horizons.horizon_line(view, row), "  ", "    ")
    if more := len(view.summary.filter(stratum=view.strata[0])) - len(rows):
        lines.append(f"Further pairs: {more:,}. --verbose shows them.")
    return lines + _paragraphs(answer.explanations([view], rows))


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
    title = "KCOR in each stratum, and whether it is identified:"
    if columns <= len(view.pairs) or part.omissions:
        title = "KCOR, and whether it is identified (--verbose shows every stratum and pair):"
    return [title, *lines, *flagged]


def _depending_on_selection(view: View) -> list[str]:
    rows = filter(answer.is_identified_but_depends_on_selection, view.contrasts.values())
    if not (names := ", ".join(" ".join(contrast_cells(row)) for row in rows)):
        return []
    text = printable(f"Identified, but {answer.DEPENDS_ON_SELECTION}: {names}.")
    room = WIDTH - (widest([text]) - len(text))
    return [textwrap.shorten(text, max(room, WIDTH // 2), placeholder=" and more.")]


def _enrollments(shown: list[View]) -> list[str]:
    fullest = max(shown, key=lambda view: (view.strata_count, view.has("dropped_strata")))
    heading = (
        f"Each enrollment at its reporting week, with {answer.scope(fullest)}. "
        f"Method {shown[0].settings['method']}."
    )
    lines = wrapped(heading) + _paragraphs(answer.assumptions(shown))
    lines += ["", *table_lines(tables.enrollment_table(shown))]
    rows = [row for view in shown for row in view.leading]
    return lines + _paragraphs(answer.explanations(shown, rows))


def _verdicts(shown: list[View], briefly: bool = False) -> list[str]:
    problems, tally = main_problems(shown), answer.tally(shown)
    if not problems:
        lines = wrapped(tally)
    elif briefly:
        lines = wrapped(f"{tally} Problems: {', '.join(each.name for each, _ in problems)}.")
    else:
        lines = wrapped(f"{tally} The most common problems:")
        lines += [line for each in problem_lines(problems) for line in wrapped(each, "  ", "    ")]
    lines += _paragraphs(text for view in shown for text in answer.cautions(view))
    return lines + wrapped(answer.verdict_caution(shown))


def _show_everything(shown: list[View]) -> None:
    for view in shown:
        show_table(tables.contrast_table(view), answer.heading(view))
        if horizons.horizons(view):
            show_table(horizons.horizon_table(view), horizons.ABOUT)
        show_table(tables.step_table(view, notes=False), tables.STEPS)
        show_table(tables.fit_table(view))
        if "comparators" in tables_of(view.result):
            show_table(tables.comparator_table(view), tables.COMPARATORS)
    show_table(tables.check_table(tables.check_counts(shown)))


def _paragraphs(texts: Iterator[str]) -> list[str]:
    return [line for text in texts for line in wrapped(text)]
