"""A run's result in the terminal: one screen of it, or everything."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import polars as pl

from ..cohorts.table import sort_levels
from ..core.limits import MAX_CAUSES
from ..report.document import Row, Table, ratio_text
from ..report.draw.lettering import printable
from ..report.run import answer, people, splits, tables
from ..report.run import splits as causes
from ..report.run import splits as subgroups
from ..report.run import tables as horizons
from ..report.run import tables as risks
from ..report.run.answer import (
    DEPENDS_ON_SELECTION,
    IF_SELECTION_FADES,
    is_identified_but_depends_on_selection,
)
from ..report.run.checks import main_problems, problem_lines
from ..report.run.people import row_account
from ..report.run.tables import kcor_and_verdict
from ..report.view import View, contrast_cells, pair_label, pair_of, unabridged, views
from ..results.result import Result, tables_of
from .terminal import (
    WIDTH,
    account_lines,
    line_width,
    shortened,
    show_lines,
    show_table,
    table_lines,
    warning_lines,
    widest,
    wrapped,
)

# A table with a column for each pair, cut to the width of the terminal.

_LONGEST_LABEL = 24


def narrowed_table(table: Table) -> tuple[list[str], int]:
    """The table's lines with as many columns as fit, and that number of columns."""
    rows = [[shortened(x.cells[0], _LONGEST_LABEL), *x.cells[1:]] for x in table.rows]
    header = [shortened(name, _LONGEST_LABEL) for name in table.header]
    for columns in range(len(header), 1, -1):
        lines = table_lines(Table(header[:columns], [Row(cells[:columns]) for cells in rows]))
        if widest(lines) <= WIDTH:
            break
    return lines, columns


# Causes of death and subgroups in the terminal: a row for each, and a column for each pair.

_MORE_PAIRS = "--verbose shows every pair."


def split_lines(view: View, most: int) -> list[str]:
    """Show at most `most` causes and subgroups. With 0, say only where to find them."""
    blocks = {"causes": _causes(view, max(most, 1)), "subgroups": _subgroups(view, max(most, 1))}
    lines = {name: list(block) for name, block in blocks.items()}
    if most:
        return [line for block in lines.values() for line in block]
    names = " and ".join(name for name, block in lines.items() if block)
    return wrapped(names and f"The report and --verbose show the {names}.")


def _causes(view: View, most: int) -> Iterator[str]:
    if not (rows := splits.cause_rows(view, view.strata[:1], most)):
        return
    cells: dict[str, list[str]] = defaultdict(list)
    for row in rows:
        cells[row["cause"]].append(splits.both_estimates(row))
    # Without the wave correction, the verdict may differ from that of the main result.
    verdicts = {pair_of(row): row["verdict"] for row in rows}
    without = " without the wave correction" if splits.has_wave_correction(view) else ""
    faded = f" (in parentheses, {IF_SELECTION_FADES})" if view.has("selection_kcor") else ""
    header = ["cause", *(f"{':'.join(pair)}, {verdict}" for pair, verdict in verdicts.items())]
    yield from wrapped(f"KCOR by cause of death{without}{faded}:")
    yield from _table(header, list(cells.items()), splits.omitted_causes(view, most))
    for text in splits.wave_deaths(view):
        yield from wrapped(text)


def _subgroups(view: View, most: int) -> Iterator[str]:
    if not (rows := splits.subgroup_rows(view, most)):
        return
    cells: dict[tuple[str, str], list[str]] = defaultdict(list)
    firsts: dict[str, str] = {}
    for row in rows:
        name, first = splits.subgroup_name(row), firsts.setdefault(row["by"], row["value"])
        cells[name, name].append(kcor_and_verdict(row))
        if row["value"] != first:
            relative = row["relative"], row["relative_lower"], row["relative_upper"]
            cells[name, f"  relative to {first}"].append(ratio_text(*relative, decimals=2))
    yield from wrapped("Pooled KCOR in each subgroup, and whether it is identified:")
    header = ["subgroup", *dict.fromkeys(":".join(pair_of(row)) for row in rows)]
    labelled = [(label, values) for (_, label), values in cells.items()]
    yield from _table(header, labelled, splits.omitted_subgroups(view, most))
    flagged = filter(is_identified_but_depends_on_selection, rows)
    yield from depending_on_selection(
        f"{splits.subgroup_name(row)} {pair_label(row)}" for row in flagged
    )


def depending_on_selection(contrasts: Iterable[str]) -> list[str]:
    """One line that names the contrasts, or none. A bare “yes” would overstate them."""
    if not (names := ", ".join(contrasts)):
        return []
    text = printable(f"Identified, but {DEPENDS_ON_SELECTION}: {names}.")
    room = WIDTH - (widest([text]) - len(text))
    return [textwrap.shorten(text, max(room, WIDTH // 2), placeholder=" and more.")]


def _table(header: list[str], rows: list[tuple[str, list[str]]], omitted: str) -> list[str]:
    lines, columns = narrowed_table(Table(header, [Row([name, *cells]) for name, cells in rows]))
    return [*lines, *wrapped(f"{omitted} {_MORE_PAIRS if columns < len(header) else ''}".strip())]


_MOST_LINES = 40
# Kept free for the notices about compiling, and about the files removed and written.
_NOTICE_LINES = 3
_FEWEST_STRATA = 3
_LONGEST_PAIR = 57
# How many causes or subgroups are shown. A later number is used if the earlier does not fit.
_SPLIT_ROWS = (12, 6, 4, 2)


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
    command = [*wrapped(causes.mention(shown[0].run)), *command]
    closing = [*_verdicts(shown), *command]
    if len(shown) > 1 and verbose:
        show_lines(["", *_enrollments(shown), "", *closing])
    elif len(shown) > 1:
        show_lines(_screen_of_several(shown, closing, command))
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


def _room(view: View) -> int:
    """The lines that are left under the count of rows and the warnings, which are never cut."""
    run = view.run
    account = account_lines(row_account(run["input_format"], **run["rows"]), run["notes"])
    most_lines = _MOST_LINES * WIDTH // line_width()  # a narrow terminal gets no less to read
    return most_lines - _NOTICE_LINES - len([*account, *warning_lines(run["warnings"])])


def _one_screen(view: View, closing: list[str], command: list[str]) -> list[str]:
    """What fits of one enrollment.

    The smaller strata are dropped first, then the explanations of the problems, the other strata,
    the other horizons, the causes and subgroups, and the last pairs.
    """
    room, pairs, splits = _room(view), _pairs(view), split_lines(view, _SPLIT_ROWS[0])
    opening = ["", *pairs, "", *splits] if splits else ["", *pairs]
    closing = ["", *closing]
    brief = [*_verdicts([view], briefly=True), *command]
    for ending in (closing, ["", *brief]):
        if strata := _strata(view, room - len(opening) - len(ending) - 1):
            return [*opening, "", *strata, *ending]
    if len(opening) + len(closing) <= room:
        return [*opening, *closing]
    closing = brief
    if len(lines := [*pairs, *splits, *closing]) <= room:
        return lines
    pairs = _pairs(view, with_horizons=False)
    for rows in _SPLIT_ROWS:
        if len(lines := [*pairs, *split_lines(view, rows), *closing]) <= room:
            return lines
    most, closing = len(view.pairs), [*split_lines(view, 0), *closing]
    while len(lines := [*_pairs(view, most, with_horizons=False), *closing]) > room and most > 1:
        most -= 1
    return lines


def _screen_of_several(shown: list[View], closing: list[str], command: list[str]) -> list[str]:
    """The problems' explanations make room first, then the causes and subgroups. No pair does."""
    opening, room = ["", *_enrollments(shown)], _room(shown[0])
    brief = [*_verdicts(shown, briefly=True), *command]
    for rows, ending in [(_SPLIT_ROWS[0], closing), *((rows, brief) for rows in _SPLIT_ROWS)]:
        if len(lines := [*opening, *_splits_by_enrollment(shown, rows), "", *ending]) <= room:
            return lines
    return [*opening, *split_lines(shown[0], 0), "", *brief]


def _pairs(view: View, most: int | None = None, with_horizons: bool = True) -> list[str]:
    rows = view.leading[:most]
    levels = sort_levels(level for row in rows for level in pair_of(row))
    counted = people.head_count(view, levels) or f"{people.outcome_name(view.run)}, as hazards."
    lines = wrapped(answer.heading(view)) + wrapped(counted, rest="  ")
    lines += _paragraphs(answer.assumptions([view]))
    for row in rows:
        name = shortened(view.pair_name(pair_of(row)), _LONGEST_PAIR)
        lines += wrapped(answer.finding(row, name), rest="  ")
        caveats = f"{answer.dependence(row, briefly=True)} {answer.unpooled(view, row)}".strip()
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
    depending = filter(answer.is_identified_but_depends_on_selection, others.contrasts.values())
    flagged = depending_on_selection(" ".join(contrast_cells(row)) for row in depending)
    most = room - 2 - len(flagged) - (len(others.strata) - len(view.own_strata))
    if most < min(_FEWEST_STRATA, len(view.own_strata)):
        return []
    part = view.narrowed(most)
    lines, columns = narrowed_table(tables.strata_table(part))
    title = "KCOR in each stratum, and whether it is identified:"
    if columns <= len(view.pairs) or part.omissions:
        title = "KCOR, and whether it is identified (--verbose shows every stratum and pair):"
    return [title, *lines, *flagged]


def _enrollments(shown: list[View]) -> list[str]:
    fullest = max(shown, key=lambda view: (view.strata_count, view.has("dropped_strata")))
    heading = (
        f"{people.outcome_name(fullest.run)}. Each enrollment at its reporting week, with "
        f"{answer.scope(fullest)}. Method {shown[0].settings['method']}."
    )
    lines = wrapped(heading) + _paragraphs(answer.assumptions(shown))
    # Each enrollment's line takes the place of the first column, for which there is no room.
    table = tables.enrollment_table(shown)
    cut = [replace(row, cells=row.cells[1:]) for row in table.rows]
    header, *body = table_lines(Table(table.header[1:], cut, [x - 1 for x in table.numeric]))
    lines += ["", header]
    for view in shown:
        lines += [*wrapped(people.enrollment_count(view)), *body[: len(view.leading)]]
        del body[: len(view.leading)]
    if tables.NO_WAVE in table.header:
        lines += wrapped(tables.WHAT_IS_NO_WAVE)
    rows = [row for view in shown for row in view.leading]
    return lines + _paragraphs(answer.explanations(shown, rows))


def _splits_by_enrollment(shown: list[View], rows: int) -> Iterator[str]:
    for view in shown:
        if lines := split_lines(view, rows):
            yield from ("", f"Enrollment {view.enrollment}", *lines)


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
        by_cause = causes.cause_table(causes.cause_rows(view, view.strata, MAX_CAUSES + 1))
        wave = [causes.WITHOUT_WAVE] if causes.has_wave_correction(view) else []
        if by_cause.rows:
            show_table(by_cause, " ".join([causes.ABOUT_CAUSES, *wave, *causes.wave_deaths(view)]))
        every = subgroups.subgroup_rows(view, len(view.strata))
        show_table(subgroups.subgroup_table(every), subgroups.ABOUT_SUBGROUPS)
        if view.has("risk_numerator"):
            show_table(risks.risk_table(view, view.contrasts.values()), risks.about_risks(view))
        if view.has("deaths"):
            show_table(people.cohort_table(view, view.strata), people.about_cohorts(view))
        show_table(tables.step_table(view, notes=False), tables.STEPS)
        show_table(tables.fit_table(view))
        if "comparators" in tables_of(view.result):
            show_table(tables.comparator_table(view), tables.COMPARATORS)
    show_table(tables.check_table(tables.check_counts(shown)))


def _paragraphs(texts: Iterator[str]) -> list[str]:
    return [line for text in texts for line in wrapped(text)]
