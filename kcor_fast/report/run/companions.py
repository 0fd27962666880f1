"""What a run's page says of the other commands' results in its folder."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...results.result import StoredTables, table_of
from .. import control, sensitivity
from ..document import Block, Figure, Folded, Paragraph, Section
from ..doses import dose_sections
from ..robustness import Companion, companion, first_strata, headline, of_enrollment
from ..sensitivity import range_chart
from ..view import View, pair_label


class Further(NamedTuple):
    """What further steps add to a run's document.

    `made` has their commands, which are then not advised. `lines` join the first screen, and
    `controls` and `sensitivity` the reporting checklist.
    """

    sections: Iterable[Section] = ()
    made: Collection[str] = ()
    lines: Sequence[str] = ()
    controls: str = "Not run."
    sensitivity: str = "Not run."


def further(shown: list[View], folder: Path | None) -> Further:
    found = {name: companion(shown[0].run, folder, name) for name in ("sensitivity", "control")}
    varied, controls = found.values()

    def every_section() -> Iterator[Section]:
        if len(shown) == 1:
            yield from sections(varied, controls, shown[0])
        else:
            each = (Folded(f"{x.enrollment}", sections(varied, controls, x)) for x in shown)
            yield Section("Sensitivity and controls", each)
        yield from dose_sections(shown, folder)

    ranges = ranges_text(varied, shown[0])
    if varied.result is not None and len(shown) > 1:
        ranges = "Each enrollment has its ranges over other choices."
    made = [name for name, each in found.items() if each.result is not None]
    return Further(every_section(), made, (), outcomes_text(controls), ranges)


def ranges_text(varied: Companion, view: View) -> str:
    """How far other choices move each pair's main result."""
    if varied.result is None:
        return varied.absence
    ranges = of_enrollment(table_of(varied.result, "ranges"), view.enrollment)
    spans = [
        f"{sensitivity.range_text(x['lowest'], x['highest'])} for {pair_label(x)}"
        for x in ranges.filter(stratum=view.strata[0]).drop_nulls("lowest").to_dicts()
    ]
    return f"Other choices, changed one at a time, give {', '.join(spans) or 'no value'}."


def outcomes_text(controls: Companion) -> str:
    if controls.result is None:
        return controls.absence
    return control.overall(table_of(controls.result, "summary"))


def sections(varied: Companion, controls: Companion, view: View) -> Iterator[Section]:
    if varied.result is not None:
        yield Section("Sensitivity", _sensitivity(varied.result, view))
    if controls.result is not None:
        yield Section("Controls", _controls(controls.result, view))


def _sensitivity(result: StoredTables, view: View) -> Iterator[Block]:
    ranges = first_strata(of_enrollment(table_of(result, "ranges"), view.enrollment))
    yield Paragraph(f"{sensitivity.RANGES} sensitivity_variants.csv has every choice.")
    if len(ranges):
        yield Figure(lambda: range_chart(ranges, view.settings))
        yield Folded("The ranges as numbers", [sensitivity.range_table(ranges)])


def _controls(result: StoredTables, view: View) -> Iterator[Block]:
    summary = table_of(result, "summary")
    yield Paragraph(control.OUTCOMES)
    for name, (title, about) in control.ABOUT.items():
        rows = summary.filter(control=name)
        # A control enrollment is shown with every enrollment.
        rows = rows if name == control.FLAT else of_enrollment(rows, view.enrollment)
        if len(rows):
            table = control.control_table(headline(rows))
            yield Folded(f"{title}: {control.tally(rows)}", [Paragraph(about), table])
    if len(rows := of_enrollment(control.other_causes(result), view.enrollment)):
        table = control.other_cause_table(rows)
        yield Folded(control.OTHER_CAUSES, [Paragraph(control.ABOUT_OTHER_CAUSES), table])
