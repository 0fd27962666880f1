"""What a run's page says of the sensitivity and control results in its folder."""

from collections.abc import Iterator

from ...results.result import StoredTables, table_of
from ..charts.sensitivity_charts import range_chart
from ..companions import Companion
from ..figures.svg import gallery_of
from ..text import control_tables, sensitivity_tables
from ..text.blocks import Folded, PageElement, Paragraph, Section
from ..text.robustness_parts import first_strata, headline, of_enrollment
from ..view import View, pair_label


def ranges_text(varied: Companion, view: View) -> str:
    """How far other choices move each pair's main result."""
    if varied.result is None:
        return varied.absence
    ranges = of_enrollment(table_of(varied.result, "ranges"), view.enrollment)
    spans = [
        f"{sensitivity_tables.range_text(x['lowest'], x['highest'])} for {pair_label(x)}"
        for x in ranges.filter(stratum=view.strata[0]).drop_nulls("lowest").to_dicts()
    ]
    return f"Other choices, changed one at a time, give {', '.join(spans) or 'no value'}."


def outcomes_text(controls: Companion) -> str:
    if controls.result is None:
        return controls.absence
    return control_tables.overall(table_of(controls.result, "summary"))


def sections(varied: Companion, controls: Companion, view: View) -> Iterator[Section]:
    if varied.result is not None:
        yield Section("Sensitivity", list(_sensitivity(varied.result, view)))
    if controls.result is not None:
        yield Section("Controls", list(_controls(controls.result, view)))


def _sensitivity(result: StoredTables, view: View) -> Iterator[PageElement]:
    ranges = first_strata(of_enrollment(table_of(result, "ranges"), view.enrollment))
    yield Paragraph(f"{sensitivity_tables.RANGES} sensitivity_variants.csv has every choice.")
    if len(ranges):
        yield gallery_of(range_chart(ranges, view.settings))
        yield Folded("The ranges as numbers", [sensitivity_tables.range_table(ranges)])


def _controls(result: StoredTables, view: View) -> Iterator[PageElement]:
    summary = table_of(result, "summary")
    yield Paragraph(control_tables.OUTCOMES)
    for name, (title, about) in control_tables.ABOUT.items():
        rows = summary.filter(control=name)
        # A control enrollment is shown with every enrollment.
        rows = rows if name == control_tables.FLAT else of_enrollment(rows, view.enrollment)
        if len(rows):
            table = control_tables.control_table(headline(rows))
            yield Folded(f"{title}: {control_tables.tally(rows)}", [Paragraph(about), table])
    if len(rows := of_enrollment(control_tables.other_causes(result), view.enrollment)):
        table = control_tables.other_cause_table(rows)
        yield Folded(
            control_tables.OTHER_CAUSES, [Paragraph(control_tables.ABOUT_OTHER_CAUSES), table]
        )
