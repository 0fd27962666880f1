"""What a run's page says of the sensitivity and control results in its folder."""

from collections.abc import Iterator

from ...results.result import StoredTables, table_of
from .. import control, sensitivity
from ..document import Block, Figure, Folded, Paragraph, Section
from ..robustness import Companion, first_strata, headline, of_enrollment
from ..sensitivity import range_chart
from ..view import View, pair_label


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
