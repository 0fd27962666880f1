"""The results of studies and sweeps as tables of text, for the terminal, pages and the manual."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from ...core.errors import listed
from ...settings.methods import LIKELIHOOD
from ...simulation.measures import TRUTH_IS_ONE
from ...simulation.studies.catalog import STUDIES
from ...simulation.studies.study import ANY_METHOD, METHOD_FREE, SHARES, TITLES
from .blocks import Row, Table

if TYPE_CHECKING:
    from ...simulation.studies.runner import StudyResult
    from ...simulation.sweeps.run import SweepTables

_SWEEP_MEASURES = ("bias", "spread", "coverage", "not_identified")
_POWER_MEASURES = ("true_kcor", "power", "power_identified")
_POWER = (
    "Power is the share of data sets whose confidence interval excludes 1 on the side of the true "
    "KCOR. The last column counts only those that are also identified."
)


class TextTable(NamedTuple):
    """The first `labels` columns name a row, and the others hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int

    @property
    def block(self) -> Table:
        return Table(self.header, list(map(Row, self.rows)), range(self.labels, len(self.header)))


def list_table() -> TextTable:
    rows = [[study.name, study.title] for study in STUDIES.values()]
    return TextTable(
        "Run one with `kcor simulate STUDY --out DIR`, or all:", ["study", "about"], rows, 2
    )


def measure_by_method(result: "StudyResult", measure: str) -> TextTable:
    """One measure, with its Monte Carlo error: a row for each case, a column for each method."""
    measured = result.measured(measure).drop_nulls("value")
    methods = measured["method"].unique(maintain_order=True).to_list()
    cells = {(case, method): format_measure(measure, *x) for case, method, *x in measured.rows()}
    rows = [
        [case.name, *(cells.get((case.name, method), "") for method in methods)]
        for case in result.study.cases
    ]
    header = ["case", *("ours" if method == ANY_METHOD else method for method in methods)]
    if measure == "kcor" and (result.table["true_kcor"].round(3) != 1).any():
        truths = dict(result.table.select("case", "true_kcor").rows())
        header.append(TITLES["true_kcor"])
        rows = [[*row, format_measure(measure, truths[row[0]])] for row in rows]
    return TextTable(TITLES[measure], header, rows, 1)


def published_tables(result: "StudyResult") -> list[TextTable]:
    """A table for each published measure, with its values beside ours."""
    published = result.study.published
    tables = []
    for source, measure in dict.fromkeys((each.source, each.measure) for each in published):
        values = {
            x.case: format_measure(measure, x.value) for x in published if x.measure == measure
        }
        title, header, rows, labels = measure_by_method(result, measure)
        tables.append(
            TextTable(
                f"{title}, beside the published ({source})",
                [header[0], "published", *header[1:]],
                [[case, values[case], *ours] for case, *ours in rows if case in values],
                labels,
            )
        )
    return tables


def measure_tables(result: "StudyResult") -> list[TextTable]:
    """A table for each main measure, and one for the measures that are the same by any method."""
    study = result.study
    tables = [measure_by_method(result, name) for name in study.shown if name not in METHOD_FREE]
    tables[0] = tables[0]._replace(title=f"{result.extent}. {tables[0].title}")
    if shared := [name for name in study.shown if name in METHOD_FREE]:
        shown = ["true_kcor", "kcor", *shared] if study.selection else shared
        rows = [
            [row["case"], *(format_measure(name, row[name]) for name in shown)]
            for row in result.table.filter(method=LIKELIHOOD).iter_rows(named=True)
        ]
        title = study.remark or "The same for every method"
        tables.append(TextTable(title, ["case", *map(TITLES.__getitem__, shown)], rows, 1))
    return tables


def sweep_tables(tables: "SweepTables", most: int) -> list[TextTable]:
    """The main measures of the first cells, and the power of those that have an effect."""

    def table(title: str, cells: pl.DataFrame, measures: Sequence[str]) -> TextTable:
        labels = ["cell", *tables.varied]
        rows = [
            [*(str(row[name]) for name in labels), *(format_measure(x, row[x]) for x in measures)]
            for row in cells.head(most).iter_rows(named=True)
        ]
        header = [*(name.split(".", 1)[-1] for name in labels), *(TITLES[x] for x in measures)]
        title = f"{title} The first {most}:" if len(cells) > most else title
        return TextTable(title, header, rows, len(labels))

    counts = f"Cells: {len(tables.summary):,}. Data sets: {len(tables.results):,}."
    return [
        table(counts, tables.summary, _SWEEP_MEASURES),
        table(_POWER, tables.summary.drop_nulls("power"), _POWER_MEASURES),
    ]


def sweep_warnings(tables: "SweepTables") -> list[str]:
    cells = tables.summary.drop_nulls("power").filter(TRUTH_IS_ONE)["cell"]
    if cells.is_empty():
        return []
    return [
        f"The true KCOR is 1 despite an effect (cells: {listed(list(map(str, cells)), 10)}). An "
        "effect that is constant from the start, or that begins after the reporting week, has no "
        "power at any size. What is shown there is the rate of false positives."
    ]


def format_measure(measure: str, value: float | None, error: float | None = None) -> str:
    if value is None:
        return ""
    scale, digits, unit = (100, 1, "%") if measure in SHARES else (1, 3, "")
    if measure.endswith("_error"):
        digits = 2
    margin = "" if error is None else f" ± {scale * error:.{digits}f}"
    return f"{scale * value:z.{digits}f}{margin}{unit}"
