"""The grid of strata by checks, in which each failure opens to its detail and its figures."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ...cohorts.table import POOLED
from ..figures.panel import Chart
from ..text.blocks import Bullets, Cell, Gallery, Grid, PageElement, Paragraph
from ..text.checks import CHECKS, about, failure_text
from ..text.merged_strata import ABOUT, group_lines
from ..view import Record, View

# The charts of each kind, with their pictures.
Drawn = Mapping[str, Sequence[tuple[Chart, Gallery]]]

KEY = (
    "✓ passed. – not run. ✗ failed for a cohort or a pair: click it for the detail and the "
    "figure. One failure makes a contrast not identified."
)


def check_grid(view: View, drawn: Drawn) -> Grid | None:
    checked = set(view.checks.select("stratum", "check").unique().rows())
    if not checked:
        return None
    failures: dict[tuple[str, str], list[Record]] = defaultdict(list)
    for row in view.failures:
        failures[row["stratum"], row["check"]].append(row)
    names = {check for _, check in checked}
    checks = [name for name in CHECKS if name in names] + sorted(names - CHECKS.keys())

    def cell(stratum: str, check: str) -> Cell:
        if not (rows := failures.get((stratum, check))):
            return Cell("✓" if (stratum, check) in checked else "–")
        what = about(check)
        detail: list[PageElement] = [
            Paragraph(what.failure),
            Bullets([failure_text(row) for row in rows]),
        ]
        figures = _figures(what.figures, rows, view, drawn)
        return Cell("✗", f"{stratum} fails “{what.title}” ({check})", [*detail, *figures])

    strata = [*(stratum for stratum in view.strata if stratum != POOLED), *group_lines(view)]
    rows = [(stratum, [cell(stratum, check) for check in checks]) for stratum in strata]
    return Grid(["stratum", *(about(check).title for check in checks)], rows)


def merged_groups(view: View) -> list[PageElement]:
    """What the grid's last rows stand for, if sparse strata were merged."""
    lines = list(group_lines(view).values())
    return [Paragraph(ABOUT), Bullets(lines)] if lines else []


def _figures(
    kinds: Sequence[str], failed: list[Record], view: View, drawn: Drawn
) -> Iterator[PageElement]:
    """The panels about the failing cohorts and pairs, from the first kind that has any."""
    stratum, names = failed[0]["stratum"], {row["pair"] for row in failed}
    if stratum not in view.strata:  # a group of merged strata has no figures
        return
    pairs = [pair for pair in view.pairs if ":".join(pair) in names]
    subjects = {(stratum,), *pairs, *((stratum, *pair) for pair in pairs)}
    for kind in kinds:
        shown = [
            (chart, Gallery([picture], gallery.legend, large=True))
            for chart, gallery in drawn.get(kind, ())
            for panel, picture in zip(chart.panels, gallery.pictures, strict=True)
            if panel.subject in subjects
        ]
        for chart, gallery in shown:
            yield from (Paragraph(chart.title, "muted"), gallery)
        if shown:
            return
