"""The report of a sweep, made from its folder: each cell's measures against what varies."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from ..core.errors import KcorError, listed
from ..results.saving import SWEEP
from ..results.table_files import unprotect
from ..settings import Settings
from ..simulation.grid import Grid
from ..simulation.measures import TRUTH_IS_ONE
from ..simulation.studies import SHARES, TITLES
from . import FIGURES
from .document import (
    LIMITS,
    Block,
    Document,
    Facts,
    Figure,
    Paragraph,
    Row,
    Section,
    Table,
    Warnings,
)
from .draw import save_charts
from .draw.marks import dot_key, line_key
from .draw.panel import (
    COLOURS,
    DASHED,
    INK,
    Chart,
    Dots,
    Line,
    Mark,
    Panel,
    Scale,
    finite,
    gapped,
    linear_scale,
    linear_ticks,
    named_scale,
    row_scale,
)
from .page import write_page
from .simulation import format_measure

PAGE = "sweep.html"

_MOST_CELLS, _MOST_CHARTS, _MOST_TICK_LETTERS = 40, 24, 34
_LEAST_DEFINED = 0.99
_SERIES_COLOURS = COLOURS[2:] + COLOURS[1:2]
_DRAWN = ("bias", "wide_coverage", "power", "not_identified", "robust_coverage", "robust_power")
# Each table's text, the measure without which a cell is left out of it, and its measures.
_TABLES = (
    (
        "Each measure is given ± one Monte Carlo standard error. Coverage is the share of "
        "confidence intervals that hold the true KCOR.",
        "data_sets",
        ("bias", "spread", "wide_coverage", "not_identified"),
    ),
    (
        "Power is the share of data sets whose confidence interval excludes 1 on the side of the "
        "true KCOR. The last column counts only those that are also identified.",
        "power",
        ("true_kcor", "power", "power_identified"),
    ),
    (
        "The robust range is not given for every data set. Its coverage counts those that have it.",
        "robust_given",
        ("robust_given", "robust_coverage", "robust_power"),
    ),
)
_CAPTION = (
    "Each dot is a cell, with two Monte Carlo standard errors on each side. The varied values are "
    "set at equal steps."
)


class SweepReport:
    def __init__(self, folder: Path) -> None:
        _, summary, failures = (folder / name for name in SWEEP.always)
        if not summary.exists():
            raise KcorError(f"{folder}: the sweep is unfinished. Run `kcor sweep` to resume it.")
        try:
            self._grid = Grid(**json.loads((folder / SWEEP.record).read_bytes())["grid"])
            self._varied = [key for key, _ in self._grid.vary]
            self._failures = self._read(failures).select("cell", *self._varied, "error")
            numbers = pl.selectors.exclude("cell", *self._varied).cast(pl.Float64)
            self._cells = self._read(summary).with_columns(numbers)
            self._data_sets = int(self._cells["data_sets"].sum())
        except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
            raise KcorError(
                f"{folder}: a file of this sweep is missing or damaged "
                f"({str(error).splitlines()[0]}). Run `kcor sweep` again to write it."
            ) from error

    def write(self, folder: Path, page: bool, figures: str | None, jobs: int | None) -> None:
        if page:
            write_page(folder / PAGE, self.document())
        if figures:
            save_charts(self.charts(), folder / FIGURES, figures, jobs)

    def document(self) -> Document:
        counts = f"Cells: {len(self._cells):,}. Data sets: {self._data_sets:,}."
        opening = Paragraph(counts, "strong"), Warnings(self.warnings())
        figures = (Section(x.title, [Figure(partial(list, [x]))]) for x in self.charts())
        failed = self._failures.head(_MOST_CELLS).rows()
        failures = [Row(labels, note=error) for *labels, error in failed]
        sections = [
            Section("Measures", [*opening, *figures, *self._tables()]),
            Section("Cells that failed", [Table(self._names(["cell", *self._varied]), failures)]),
            Section("The grid", [Facts(list(self._facts()))]),
            LIMITS,
        ]
        return Document("KCOR sweep", "Simulated cohorts, whose truth is known", sections)

    def warnings(self) -> list[str]:
        warnings, defined = [], pl.col("defined") / pl.col("data_sets")
        if len(short := self._cells.filter(defined < _LEAST_DEFINED)):
            warnings.append(
                f"Up to {1 - short.select(defined.min()).item():.1%} of a cell's data sets have no "
                f"KCOR (cells: {listed(short['cell'].to_list(), 10)}). Bias and coverage leave "
                "them out, and so hold only for the rest."
            )
        powered = self._cells.drop_nulls("power") if "power" in self._cells else self._cells[:0]
        if cells := powered.filter(TRUTH_IS_ONE)["cell"].to_list():
            warnings.append(
                f"The true KCOR is 1 despite an effect (cells: {listed(cells, 10)}). An effect "
                "that is constant from the start, or that begins after the reporting week, has no "
                "power at any size. What is shown there is the rate of false positives."
            )
        return warnings

    def charts(self) -> list[Chart]:
        """One key lies along the axis and one has the colours. The others have a chart a value."""
        values = {key: self._cells[key].unique(maintain_order=True) for key in self._varied}
        keys = [key for key, each in values.items() if len(each) > 1]
        along = max(keys, key=lambda x: (_are_numbers(values[x]), len(values[x])), default="cell")
        few = (x for x in reversed(keys) if x != along and len(values[x]) <= len(_SERIES_COLOURS))
        coloured = min(few, key=lambda x: not x.startswith("settings"), default=None)
        others = [key for key in keys if key not in (along, coloured)]
        series = dict(zip(values[coloured] if coloured else [""], _SERIES_COLOURS, strict=False))
        cells = self._cells.with_columns(
            colour=(pl.col(coloured) if coloured else pl.lit("")).replace_strict(series)
        )
        steps = cells[along].unique(maintain_order=True).alias(self._names([along])[0])
        if _are_numbers(steps):
            steps = steps[steps.cast(pl.Float64).arg_sort()]
        cells = cells.with_columns(step=pl.col(along).replace_strict(steps, range(len(steps))))
        legend = [dot_key(self._named([coloured], [x]), y) for x, y in series.items() if coloured]
        legend.append(line_key("no bias, or the nominal level", INK, 0.8, DASHED))
        scales = {x: self._scale(x) for x in self._measured(cells, _DRAWN)}
        groups, charts = cells.partition_by(others) if others else [cells], []
        for number, group in enumerate(groups[:_MOST_CHARTS], 1):
            panels = [_panel(group, x, *scales[x], steps) for x in self._measured(group, scales)]
            title = self._named(others, [group[x][0] for x in others]) or "All cells"
            caption = _CAPTION if number == 1 else ""
            if number == _MOST_CHARTS < len(groups):
                caption = f"{len(groups) - number:,} more are not drawn; summary.csv has them."
            heading = f"KCOR sweep: {title}"
            charts.append(Chart(f"sweep_{number}", title, heading, caption, legend, panels))
        return charts

    def _read(self, path: Path) -> pl.DataFrame:
        table = pl.read_csv(path.read_bytes(), infer_schema=False)
        # Lists and mappings are stored as JSON, and read better without its quotes.
        labels = {x: unprotect(pl.col(x)).str.replace_all('"', "") for x in self._varied}
        return table.with_columns(**{x: y.fill_null("default") for x, y in labels.items()})

    def _names(self, keys: Sequence[str]) -> list[str]:
        """The keys without `scenario.` or `settings.`, unless two would then be the same."""
        short = {key: key.split(".", 1)[-1] for key in self._varied}
        return [short.get(x, x) if len(set(short.values())) == len(short) else x for x in keys]

    def _named(self, keys: Sequence[str], values: Sequence[str]) -> str:
        return ", ".join(map("{} = {}".format, self._names(keys), values))

    def _measured(self, cells: pl.DataFrame, measures: Iterable[str]) -> list[str]:
        return [name for name in measures if name in cells and cells[name].count()]

    def _tables(self) -> Iterator[Block]:
        labels = ["cell", *self._varied]
        for text, needed, measures in _TABLES:
            if not self._measured(self._cells, [needed]):
                continue
            cells = self._cells.drop_nulls(needed)
            shown = self._measured(cells, measures)
            rows = [
                [
                    *(row[x] for x in labels),
                    *(format_measure(x, row[x], row.get(f"{x}_se")) for x in shown),
                ]
                for row in cells.head(_MOST_CELLS).iter_rows(named=True)
            ]
            header = [*self._names(labels), *(TITLES[name] for name in shown)]
            more = f" The first {_MOST_CELLS} cells follow; summary.csv has all."
            yield Paragraph(text + more * (len(cells) > _MOST_CELLS))
            yield Table(header, list(map(Row, rows)), range(len(labels), len(header)))

    def _facts(self) -> Iterator[tuple[str, str]]:
        grid = self._grid
        varied = zip(self._names(self._varied), (values for _, values in grid.vary), strict=True)
        for name, value in [("scenario", grid.scenario), ("settings", grid.settings), *varied]:
            if value:
                yield name, json.dumps(value, ensure_ascii=False).replace('"', "")[1:-1]
        yield from (("repetitions", f"{grid.repetitions:,}"), ("seed", str(grid.seed)))

    def _scale(self, measure: str) -> tuple[Scale, list[float]]:
        """The axis that all charts share, and the values at which a reference line is drawn."""
        value, margin = _values(self._cells, measure)
        if measure == "bias":
            return linear_scale(finite(value - margin, value + margin, value)), [0]
        cells = self._grid.cells()
        given = {cells[int(x)].settings.get("confidence") for x in self._cells["cell"]}
        levels = [100 * (Settings(confidence=x) if x else Settings()).confidence for x in given]
        if not measure.endswith("coverage"):
            return linear_scale([100]), [100 - x for x in levels if measure == "power"]
        low = max(finite(value - margin, min(levels) - 5).min(), 0)
        low, high = low - (100 - low) / 20, 100 + (100 - low) / 20
        # The robust range is no confidence interval, so it has no nominal level.
        return Scale(low, high, linear_ticks(low, high)), levels * (measure == "wide_coverage")


def _are_numbers(texts: pl.Series) -> bool:
    return not texts.cast(pl.Float64, strict=False).has_nulls()


def _values(cells: pl.DataFrame, measure: str) -> tuple[np.ndarray, np.ndarray]:
    unit = 100 if measure in SHARES else 1
    return unit * cells[measure].to_numpy(), 2 * unit * cells[f"{measure}_se"].to_numpy()


def _panel(
    cells: pl.DataFrame, measure: str, scale: Scale, nominal: list[float], steps: pl.Series
) -> Panel:
    """Numbers run along the x axis, with lines between them. Other values are a list of rows."""
    is_list = not _are_numbers(steps)

    def placed(at: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (value, at) if is_list else (at, value)

    ends = np.array([-0.5, len(steps) - 0.5])
    marks: list[Mark] = [Line(*placed(ends, np.full(2, x)), INK, 0.8, DASHED) for x in nominal]
    series = cells.sort("step", maintain_order=True).partition_by("colour")
    for index, rows in enumerate(series):
        shift = (0.7 if is_list else 0.25) * (index - (len(series) - 1) / 2) / len(series)
        at, colour = rows["step"].to_numpy() + shift, rows["colour"][0]
        value, margin = _values(rows, measure)
        limits = gapped(value - margin, value + margin)
        limits = limits.clip(0, 100) if measure in SHARES else limits
        marks += [] if is_list else [Line(at, value, colour, 0.8, opacity=0.5)]
        marks.append(Line(*placed(gapped(at, at), limits), colour, 1))
        marks.append(Dots(*placed(at, value), colour, 3.6))
    title = TITLES[measure].replace("range", "robust range") + (", %" if measure in SHARES else "")
    if is_list:
        # A list grows with its ticks, so many colours get their room from ticks without a name.
        rows_axis = row_scale(steps.to_list())
        ticks = rows_axis.ticks + ((0, ""),) * (len(steps) * (len(series) // 2))
        return Panel(title, scale, replace(rows_axis, ticks=ticks), marks)
    axis = named_scale(steps.to_list(), steps.name)
    every = 1 + len(steps) * (1 + max(map(len, steps))) // (_MOST_TICK_LETTERS + 1)
    return Panel(title, replace(axis, ticks=axis.ticks[::every]), scale, marks)
