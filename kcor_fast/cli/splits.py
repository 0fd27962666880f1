"""Causes of death and subgroups in the terminal: a row for each, and a column for each pair."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator

from ..report.figures.lettering import printable
from ..report.text import causes, subgroups
from ..report.text.answer import (
    DEPENDS_ON_SELECTION,
    IF_SELECTION_FADES,
    is_identified_but_depends_on_selection,
)
from ..report.text.blocks import Row, Table, ratio_text
from ..report.text.run_tables import kcor_and_verdict
from ..report.view import View, pair_label, pair_of
from .narrowing import narrowed_table
from .printing import WIDTH, widest, wrapped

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
    if not (rows := causes.cause_rows(view, view.strata[:1], most)):
        return
    cells: dict[str, list[str]] = defaultdict(list)
    for row in rows:
        cells[row["cause"]].append(causes.both_estimates(row))
    # Without the wave correction, the verdict may differ from that of the main result.
    verdicts = {pair_of(row): row["verdict"] for row in rows}
    without = " without the wave correction" if causes.has_wave_correction(view) else ""
    faded = f" (in parentheses, {IF_SELECTION_FADES})" if view.has("selection_kcor") else ""
    header = ["cause", *(f"{':'.join(pair)}, {verdict}" for pair, verdict in verdicts.items())]
    yield from wrapped(f"KCOR by cause of death{without}{faded}:")
    yield from _table(header, list(cells.items()), causes.omitted_causes(view, most))
    for text in causes.wave_deaths(view):
        yield from wrapped(text)


def _subgroups(view: View, most: int) -> Iterator[str]:
    if not (rows := subgroups.subgroup_rows(view, most)):
        return
    cells: dict[tuple[str, str], list[str]] = defaultdict(list)
    firsts: dict[str, str] = {}
    for row in rows:
        name, first = subgroups.subgroup_name(row), firsts.setdefault(row["by"], row["value"])
        cells[name, name].append(kcor_and_verdict(row))
        if row["value"] != first:
            relative = row["relative"], row["relative_lower"], row["relative_upper"]
            cells[name, f"  relative to {first}"].append(ratio_text(*relative, decimals=2))
    yield from wrapped("Pooled KCOR in each subgroup, and whether it is identified:")
    header = ["subgroup", *dict.fromkeys(":".join(pair_of(row)) for row in rows)]
    labelled = [(label, values) for (_, label), values in cells.items()]
    yield from _table(header, labelled, subgroups.omitted_subgroups(view, most))
    flagged = filter(is_identified_but_depends_on_selection, rows)
    yield from depending_on_selection(
        f"{subgroups.subgroup_name(row)} {pair_label(row)}" for row in flagged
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
