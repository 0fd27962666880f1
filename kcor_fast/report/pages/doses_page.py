"""doses.html and its figures, and the part of them that a run's page shows."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from ...cohorts.table import ALL, sort_levels
from ...results.owners import DOSES
from ...results.result import StoredTables, table_of
from ..charts.dose_charts import crossover_chart, since_chart
from ..companions import companion
from ..figures.drawing import save_charts
from ..figures.palette import level_colours
from ..figures.svg import gallery_of
from ..text import dose_tables as text
from ..text.blocks import LIMITS, Facts, Folded, PageElement, Paragraph, Section
from ..text.checklist import input_facts, input_names, setting_facts, warning_paragraphs
from ..text.robustness_parts import cut_notice, first_strata, of_enrollment
from ..view import Record, View
from .page import write_page

_MOST_DOSES = _MOST_COHORTS = 10
_SINCE, _CROSSOVER = "Time since a dose", "Crossover"
# No method is applied here, so the page names none.
_NOT_SHOWN = ("Method", "Quiet windows")


def write_doses_extras(folder: Path, result: StoredTables, page: bool, figures: str | None) -> None:
    run, settings = result.run, result.run["settings"]
    since, spans, every = (table_of(result, name) for name in ("since", "spans", "crossover"))
    crossover = text.largest(every, "cohort", "at_risk", _MOST_COHORTS)
    lowest, *others = sort_levels(crossover["cohort"].unique())
    colours = level_colours([(level, lowest) for level in others or [lowest]])
    if figures:
        charts = [
            since_chart(since, _main_doses(spans).filter(stratum=ALL), settings),
            crossover_chart(crossover.filter(stratum=ALL), colours, settings),
        ]
        save_charts(charts, folder, figures, jobs=1)
    if not page:
        return
    by_time = [*warning_paragraphs(run), *_since(result, settings), *_since_by_stratum(result)]
    by_cohort = [*_omitted(crossover, every, "cohort"), *_crossover(crossover, colours, settings)]
    facts = Facts([fact for fact in input_facts(run) if fact[0] not in _NOT_SHOWN])
    data: list[PageElement] = [facts, Folded("All settings", [Facts(setting_facts(settings))])]
    sections = [
        Section(_SINCE, by_time),
        Section(_CROSSOVER, by_cohort),
        Section("Data and settings", data),
        LIMITS,
    ]
    write_page(folder / "doses.html", "KCOR doses", input_names(run), sections)


def dose_sections(shown: Sequence[View], folder: Path) -> list[Section]:
    """For a run's page, if `folder` has results of `doses`: with the run's skip and cohorts."""
    if not (folder / DOSES.record).exists():
        return []
    run = shown[0].run
    result, absence = companion(run, folder, DOSES.command)
    if result is None:
        return [Section("Doses", [Paragraph(f"Time since a dose, and crossover. {absence}")])]
    settings = run["settings"] | {"confidence": result.run["settings"]["confidence"]}
    own = {"warnings": [each for each in result.run["warnings"] if each not in run["warnings"]]}
    whole = table_of(result, "crossover").filter(stratum=ALL)
    compared = [
        of_enrollment(whole, view.enrollment).filter(pl.col("cohort").is_in(view.levels))
        for view in shown
    ]
    by_cohort = list(_crossover(pl.concat(compared), shown[0].colours, settings))
    by_time = [*warning_paragraphs(result.run | own), *_since(result, settings)]
    return [Section("Doses", [Section(_SINCE, by_time), Section(_CROSSOVER, by_cohort)])]


def _main_doses(spans: pl.DataFrame) -> pl.DataFrame:
    return text.largest(spans, "dose", "person_weeks", _MOST_DOSES)


def _omitted(shown: pl.DataFrame, whole: pl.DataFrame, key: str) -> list[Paragraph]:
    return [Paragraph(each, "warning") for each in text.omission(shown, whole, key)]


def _since(result: StoredTables, settings: Record) -> Iterator[PageElement]:
    every = table_of(result, "spans")
    spans = _main_doses(every).filter(stratum=ALL)
    chart = since_chart(table_of(result, "since"), spans, settings)
    yield Paragraph(f"{text.about_since(settings)} {text.how_to_read(settings['skip'])}")
    yield from _omitted(spans, every, "dose")
    yield gallery_of(chart)
    yield Paragraph(f"{text.WHO_COUNTS} {chart.caption}", "muted")
    yield Folded("The ratios as numbers", [text.span_table(spans), Paragraph(text.DASH, "muted")])


def _since_by_stratum(result: StoredTables) -> Iterator[PageElement]:
    since, settings = table_of(result, "since"), result.run["settings"]
    spans = _main_doses(table_of(result, "spans")).filter(pl.col("stratum") != ALL)
    yield from cut_notice(spans, "doses_since.csv")
    for own in first_strata(spans).partition_by("stratum"):
        chart = since_chart(since, own, settings)
        yield Folded(f"Stratum {own['stratum'][0]}", [gallery_of(chart), text.span_table(own)])


def _crossover(
    crossover: pl.DataFrame, colours: Mapping[str, str], settings: Record
) -> Iterator[PageElement]:
    chart = crossover_chart(crossover.filter(stratum=ALL), colours, settings)
    yield from (Paragraph(text.CROSSOVER), gallery_of(chart), Paragraph(chart.caption, "muted"))
    yield from (_enrollment(x, colours, settings) for x in crossover.partition_by("enrollment"))


def _enrollment(crossover: pl.DataFrame, colours: Mapping[str, str], settings: Record) -> Folded:
    numbers = text.crossover_table(crossover.filter(stratum=ALL), dict(settings["level_names"]))
    blocks: list[PageElement] = [numbers]
    if len(strata := crossover.filter(pl.col("stratum") != ALL)):
        blocks += cut_notice(strata, "doses_crossover.csv")
        blocks.append(gallery_of(crossover_chart(first_strata(strata), colours, settings)))
    enrollment = crossover["enrollment"][0]
    name = f"Enrollment {enrollment}" if enrollment else "Crossover"
    return Folded(f"{name} as numbers" + ", and by stratum" * (len(blocks) > 1), blocks)
