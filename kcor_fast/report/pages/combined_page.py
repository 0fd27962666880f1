"""combined.html."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl

from ...cohorts.table import ALL, POOLED
from ...results.columns import CONTRAST
from ...results.combination import EVERY, SELECTION, Combination, Registry
from .. import PAGE as RUN_PAGE
from ..charts import combined_charts as charts
from ..figures.svg import gallery_of
from ..text import combined_tables as text
from ..text.blocks import LIMITS, Folded, PageElement, Paragraph, Row, Section, Table
from ..text.checklist import without_folders
from .page import write_page

PAGE = "combined.html"

Key = tuple[Any, ...]  # a contrast: enrollment, stratum, numerator, denominator

_MOST_REGISTRIES, _MOST_CONTRASTS, _MOST_ROWS = 50, 60, 400
_LABELS = {"every": "combined, every", "identified": "combined, identified", SELECTION: "combined"}
_METHOD = (
    "Random effects on log KCOR, with Paule and Mandel's τ² and Hartung and Knapp's interval. Each "
    "registry enters with its confidence interval, which allows for the dispersion of its weekly "
    "deaths. I² is the share of the variation between registries that is not due to chance, by "
    "Cochran's Q. With few registries both intervals are wide, and I² is rough."
)
_FIGURES = (
    "An interval that reaches the edge continues beyond it. A combined value is drawn filled "
    "only if it includes most of the registries and all of them are identified. Curves start at "
    "each registry's own enrollment, and the vertical line marks the reporting week."
)


def write_combined_page(path: Path, combination: Combination, folder: Path) -> None:
    """Write the page. Its links are relative to `folder`, where it will be saved."""
    combined = combination.combined
    failed = [f"{name} failed, and is left out: {x}." for name, x in combination.failed.items()]
    results: list[PageElement] = [
        Paragraph(text.CAUTION),
        *(Paragraph(each, "warning") for each in (*failed, *combination.warnings)),
        text.combined_table(text.headline(combined).head(_MOST_ROWS), combination.confidence),
        Paragraph(f"Scopes. {text.SCOPES} A scope without registries has no row.", "muted"),
        Paragraph(_METHOD, "muted"),
    ]
    sections = [
        Section("Combined results", results),
        Section("Each contrast", list(_contrasts(combination))),
        Section("Registries", [_registry_table(combination.registries, folder)]),
        LIMITS,
    ]
    write_page(path, "KCOR across registries", text.heading(combination), sections)


def _contrasts(combination: Combination) -> Iterator[PageElement]:
    readings, combined = (
        table.partition_by(CONTRAST, as_dict=True)
        for table in (combination.readings, combination.combined)
    )
    keys = sorted(readings, key=lambda key: (key[1] != POOLED, key[1] != ALL))
    yield Paragraph(_FIGURES, "muted")
    if len(keys) > _MOST_CONTRASTS:
        cut = f"the first {_MOST_CONTRASTS} of {len(keys):,} contrasts"
        yield Paragraph(f"Shown here: {cut}. combined.csv has them all.", "warning")
    for key in keys[:_MOST_CONTRASTS]:
        enrollment, stratum, *pair = key
        title = f"{stratum}, cohort {pair[0]} against {pair[1]}"
        title += f", enrollment {enrollment}" if enrollment else ""
        own = combined.get(key, combination.combined.clear())
        blocks = list(_figures(title, key, readings[key], own, combination))
        if stratum == keys[0][1]:
            yield Section(title, blocks)
        else:
            table = [text.combined_table(own, combination.confidence)] if len(own) else []
            yield Folded(title, [*table, *blocks])


def _figures(
    title: str, key: Key, readings: pl.DataFrame, combined: pl.DataFrame, combination: Combination
) -> Iterator[PageElement]:
    every = readings.filter(scope=EVERY)
    shown = every.filter(pl.col("weight").fill_null(0).neg().rank("ordinal") <= _MOST_REGISTRIES)
    if len(shown) < len(every):
        cut = f"the {len(shown)} of {len(every):,} registries that have most weight"
        yield Paragraph(f"Drawn: {cut}. combined_registries.csv has them all.", "muted")
    rows = text.with_support(combined.with_columns(label=pl.col("scope").replace(_LABELS)))
    fading = [row for row in rows if row["scope"] == SELECTION]
    parts = {"As analysed": (shown.to_dicts(), [x for x in rows if x["scope"] != SELECTION])}
    if fading:
        own = readings.filter(
            pl.col("registry").is_in(shown["registry"].to_list()), scope=SELECTION
        )
        parts["If selection fades"] = own.to_dicts(), fading
    yield gallery_of(charts.forest(title, parts))
    verdicts = dict(shown.select("registry", "verdict").rows())
    drawn = (each for each in combination.registries if each.name in verdicts)
    if key[1] in (POOLED, ALL) and (
        lines := [x for each in drawn for x in _line(each, key, verdicts)]
    ):
        yield gallery_of(charts.curves(title, lines, every["t"][0]))


def _line(registry: Registry, key: Key, verdicts: dict[str, str]) -> Iterator[dict[str, Any]]:
    enrollments = registry.run["enrollments"]
    described = next((x for x in enrollments if x["enrollment"] == key[0]), enrollments[0])
    wanted = zip(CONTRAST, (described["enrollment"], *key[1:]), strict=True)
    curve = registry.curves.filter(pl.col(name).eq_missing(value) for name, value in wanted)
    if curve["kcor"].count():
        yield {
            "registry": registry.name,
            "verdict": verdicts[registry.name],
            "anchor": (described["anchor"] or [0])[0],
            **{name: curve[name].to_numpy() for name in ("t", "kcor")},
        }


def _registry_table(registries: Sequence[Registry], folder: Path) -> Table:
    rows = []
    for each in registries:
        run, page = each.run, each.folder / RUN_PAGE
        counts = sorted(each.summary["verdict"].value_counts().rows())
        cells = [
            each.name,
            ", ".join(x["enrollment"] or "undated" for x in run["enrollments"]),
            f"{run['rows']['used']:,}",
            ", ".join(f"{count:,} {verdict}" for verdict, count in counts),
        ]
        notes = without_folders(run, run["warnings"])
        if any(x["quality_flag"] for x in run["enrollments"]):
            notes.append("It has a quality flag.")
        if not page.exists():
            notes.append("It has no report. Run `kcor report` on its folder.")
        rows.append(Row(cells, note=" ".join(notes), link=_link(page, folder)))
    return Table(
        ["registry, with a link to its report", "enrollments", "rows used", "contrasts"], rows, [2]
    )


def _link(page: Path, folder: Path) -> str | None:
    if not page.exists():
        return None
    try:
        return quote(
            os.fsencode(Path(os.path.relpath(page.resolve(), folder.resolve())).as_posix())
        )
    except ValueError:  # on another drive
        return page.resolve().as_uri()
