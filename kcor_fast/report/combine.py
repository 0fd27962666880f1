"""The report of several registries, combined."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from urllib.parse import quote

import numpy as np
import polars as pl

from ..cohorts.table import ALL, IDENTIFIED, POOLED
from ..results.columns import CONTRAST, RANGE
from ..results.combination import (
    EVERY,
    IF_SELECTION_FADES,
    ONLY_IDENTIFIED,
    Combination,
    Details,
    Registry,
)
from . import FIGURES
from . import PAGE as RUN_PAGE
from .document import (
    LIMITS,
    Block,
    Document,
    Figure,
    Folded,
    Paragraph,
    Row,
    Section,
    Table,
    Warnings,
    capitalised,
    cut_text,
    number_text,
    range_text,
    ratio_text,
    sentence,
    share_text,
)
from .draw import marks, save_charts
from .draw.panel import (
    COLOURS,
    DASHED,
    FULL_WIDTH,
    INK,
    MUTED,
    SOLID,
    Chart,
    Line,
    Mark,
    Panel,
    finite,
    ratio_scale,
    week_scale,
)
from .page import write_page
from .run.answer import PRICE
from .run.checklist import without_folders
from .run.tables import Cells, column, record_table, robust_text
from .view import Record, cohort_name, interval_header, largest, pair_name, pair_of

PAGE = "combined.html"

_MOST_REGISTRIES, _MOST_CONTRASTS, _MOST_ON_FIRST_SCREEN = 50, 60, 12
_SCOPE_NAMES = {
    EVERY: "every registry",
    ONLY_IDENTIFIED: "only the identified",
    IF_SELECTION_FADES: "if selection fades",
}
_CAUTION = (
    "Combining does not make a contrast identified, and a bias that the registries share does not "
    "average out. Robust ranges are not combined. These numbers are not causal effects."
)
_MERGED = "* From merged counts, which can move an estimate and its limits."
_METHOD = (
    "Random effects on log KCOR, with Paule and Mandel's τ² and Hartung and Knapp's interval. Each "
    "registry enters with its confidence interval. I² is the share of the variation between "
    "registries that is not due to chance, by Cochran's Q. With few registries both intervals are "
    "wide, and I² is rough. The identified registries need not be typical of the rest, and the "
    "estimates if selection fades also erase a real effect that builds up slowly."
)


@dataclass(frozen=True, eq=False)
class _Contrast:
    """The registries' `readings` of one contrast, and its `combined` rows."""

    of: Combination
    readings: pl.DataFrame
    combined: list[Record]
    number: int

    @cached_property
    def key(self) -> Record:
        return self.readings.row(0, named=True)

    @property
    def title(self) -> str:
        week = f" from {self.key['enrollment']}" if self.key["enrollment"] else ""
        pair = pair_name(pair_of(self.key), self.of.level_names)
        return f"{pair}, {self.key['t']} weeks{week}, stratum {self.key['stratum']}"

    def shown(self, scope: str, most: int = _MOST_REGISTRIES) -> list[Record]:
        """The readings of the registries with most weight."""
        kept = largest(self.readings.filter(scope=EVERY), ["registry"], pl.col("weight"), most)
        is_kept = pl.col("registry").is_in(kept["registry"].to_list())
        return self.readings.filter(is_kept, scope=scope).to_dicts()


def write_combined_report(
    combination: Combination, scratch: Path, folder: Path, figures: str | None
) -> None:
    """Write among the files for `folder`, to which the page's links are relative."""
    if figures is not None:
        charts = [x for each in _contrasts(combination)[:_MOST_CONTRASTS] for x in _charts(each)]
        save_charts(charts, scratch / FIGURES, figures, None)
    write_page(scratch / PAGE, document(combination, folder))


def document(combination: Combination, folder: Path) -> Document:
    count, contrasts = len(combination.registries), _contrasts(combination)
    subtitle = (
        f"{count:,} {'registry' if count == 1 else 'registries'}, method {combination.method}"
    )
    main = [each for each in contrasts if each.key["stratum"] == contrasts[0].key["stratum"]]
    sections = [
        Section("Combined results", _opening(combination, main[:_MOST_CONTRASTS], subtitle)),
        Section("Each contrast", _each_contrast(contrasts, len(main))),
        Section("Registries", _registry_table(combination.registries, folder)),
        LIMITS,
    ]
    return Document("KCOR across registries", subtitle, sections)


def _contrasts(combination: Combination) -> list[_Contrast]:
    """Those of `pooled` and then `all` come first."""
    readings = combination.readings.partition_by(CONTRAST, as_dict=True)
    combined = defaultdict(list)
    for row in _with_support(combination.combined):
        combined[tuple(row[name] for name in CONTRAST)].append(row)
    keys = sorted(readings, key=lambda key: (key[1] != POOLED, key[1] != ALL))
    return [_Contrast(combination, readings[x], combined[x], n) for n, x in enumerate(keys, 1)]


def _with_support(rows: pl.DataFrame) -> list[Record]:
    """The rows, each with its `share` of the registries in words, and whether it `stands_out`.

    A row stands out only if it includes most registries, and all of its weight is identified.
    """
    count = pl.col("registries")
    total = count.filter(pl.col("scope") == EVERY).max().over(CONTRAST)
    is_most = (2 * count > total).fill_null(True)
    return rows.with_columns(
        share=pl.when(count < total).then(pl.format("{} of {}", count, total)).otherwise(count),
        stands_out=(pl.col("identified_weight") == 1) & is_most,
    ).to_dicts()


def _opening(combination: Combination, main: list[_Contrast], subtitle: str) -> Iterator[Block]:
    for each in main:
        yield Paragraph(capitalised(each.title), "strong")
        yield Paragraph(sentence(subtitle), "muted")
        yield Paragraph(_headline(each))
        if len(main) == 1:
            yield from _registry_estimates(each, _MOST_ON_FIRST_SCREEN)
        yield combined_table(each.combined, combination.confidence)
    if combination.readings["merged_counts"].any():
        yield Paragraph(_MERGED, "warning")
    yield Paragraph(_CAUTION + f" {PRICE}" * bool(combination.readings[RANGE[0]].count()), "muted")
    failed = [f"{name} failed, and is left out: {x}." for name, x in combination.failed.items()]
    yield Warnings([*failed, *combination.warnings])
    yield from (Paragraph(note, "muted") for note in combination.notes)


def _headline(contrast: _Contrast) -> str:
    if not (every := [row for row in contrast.combined if row["scope"] == EVERY]):
        return "No registry has a value with limits."
    share = every[0]["identified_weight"]
    verdict = {1: "Identified in every registry", 0: "Identified in no registry"}.get(
        share, f"Identified for {share_text(share)} of the weight"
    )
    first, second = (cohort_name(x, contrast.of.level_names) for x in pair_of(contrast.key))
    ranges = contrast.readings.filter(scope=EVERY).drop_nulls(RANGE)
    above, below = (ranges[RANGE[0]] > 1).sum(), (ranges[RANGE[1]] < 1).sum()
    sides = (
        f"lies above 1 in {above:,} and below 1 in {below:,}"
        if above or below
        else "excludes 1 in none"
    )
    return (
        f"{verdict}. KCOR is {_estimate_text(every[0])}; above 1 would mean that {first} worsened "
        f"against {second}. "
    ) + (f"The robust range {sides} of the {len(ranges):,} with one." if len(ranges) else "")


def _estimate_text(row: Record) -> str:
    return ratio_text(row["kcor"], row["lower"], row["upper"]) + "*" * bool(row["merged_counts"])


def _cells(contrast: _Contrast) -> Cells:
    """A registry's numbers. The robust range is that of the estimate as analysed."""
    return {
        f"KCOR [{interval_header(contrast.of.confidence)}]": _estimate_text,
        "robust range": lambda row: robust_text(row) if row["scope"] == EVERY else "",
        "weight": lambda row: row["left_out"] or f"{row['weight']:.0%}",
    }


def _registry_estimates(contrast: _Contrast, most: int) -> Iterator[Block]:
    shown = contrast.shown(EVERY, most)
    yield record_table(shown, {"registry": column("registry")}, _cells(contrast), column("verdict"))
    count, things = contrast.readings["registry"].n_unique(), "registries, those of most weight"
    yield Paragraph(cut_text(len(shown), count, things, "combined_registries.csv"), "muted")


def combined_table(combined: Sequence[Record], confidence: float) -> Table:
    def cells(row: Record) -> list[str]:
        predicted = [row[f"prediction_{side}"] for side in ("lower", "upper")]
        return [
            _SCOPE_NAMES[row["scope"]],
            _estimate_text(row),
            share_text(row["identified_weight"]),
            row["share"],
            number_text(row["i2"], ".0%"),
            range_text(*predicted),
        ]

    header = ["combined", f"KCOR [{interval_header(confidence)}]", "weight identified"]
    rows = [Row(cells(row), "plain" if row["stands_out"] else "warning") for row in combined]
    return Table([*header, "registries", "I²", "prediction"], rows, range(1, 6))


def _each_contrast(contrasts: list[_Contrast], unfolded: int) -> Iterator[Block]:
    yield Paragraph(_METHOD, "muted")
    cut = cut_text(_MOST_CONTRASTS, len(contrasts), "contrasts", "combined.csv")
    yield Paragraph(cut, "warning")
    for each in contrasts[:_MOST_CONTRASTS]:
        combined = combined_table(each.combined, each.of.confidence)
        tables = Folded("As tables", [*_registry_estimates(each, _MOST_REGISTRIES), combined])
        blocks: list[Block] = [Figure(partial(_charts, each)), tables]
        yield (Section if each.number <= unfolded else Folded)(capitalised(each.title), blocks)


def _registry_table(registries: Sequence[Registry], folder: Path) -> Iterator[Table]:
    rows = []
    for each in registries:
        verdicts = sorted(Counter(each.estimates["verdict"]).items())
        cells = [
            each.name,
            ", ".join(x or "undated" for x in dict.fromkeys(each.estimates["enrollment"])),
            f"{each.details.run['rows']['used']:,}" if each.details else "–",
            ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts),
        ]
        notes, link = [], None
        if each.details:
            run = each.details.run
            notes = without_folders(run, run["warnings"])
            if any(x["quality_flag"] for x in run["enrollments"]):
                notes.append("It has a quality flag.")
            if each.path and not (link := _link(each.path / RUN_PAGE, folder)):
                notes.append("It has no report. Run `kcor report` on its folder.")
        rows.append(Row(cells, note=" ".join(notes), link=link))
    yield Table(["registry", "enrollments", "rows used", "contrasts"], rows, [2])


def _link(page: Path, folder: Path) -> str | None:
    if not page.exists():
        return None
    try:
        return quote(
            os.fsencode(Path(os.path.relpath(page.resolve(), folder.resolve())).as_posix())
        )
    except ValueError:  # on another drive
        return page.resolve().as_uri()


def _charts(contrast: _Contrast) -> list[Chart]:
    """Forest plots, and the registries' curves if it has any."""
    return [_forest(contrast), *_curves(contrast)]


def _forest(contrast: _Contrast) -> Chart:
    def entry(row: Record) -> marks.Entry:
        numbers = _cells(contrast)
        if "registry" in row:
            cells = {**numbers, "verdict": column("verdict")}
            own = row if row["scope"] == EVERY else row | dict.fromkeys(RANGE)
            return marks.entry(own, "registry", cells, ("lower", "upper"))
        support = f"{share_text(row['identified_weight'])} identified"
        texts = {next(iter(numbers)): _estimate_text(row), "verdict": support}
        label = f"{_SCOPE_NAMES[row['scope']]} ({row['share']})"
        estimate = row["kcor"], row["lower"], row["upper"]
        limits = row["prediction_lower"], row["prediction_upper"]
        return marks.Entry(label, texts, estimate, row["stands_out"], True, outer=limits)

    fading = [row for row in contrast.combined if row["scope"] == IF_SELECTION_FADES]
    parts = {
        "As analysed": contrast.shown(EVERY) + [x for x in contrast.combined if x not in fading]
    }
    if fading:
        parts["If selection fades"] = contrast.shown(IF_SELECTION_FADES) + fading
    keys, panels = marks.forest(
        [(title, [*map(entry, rows)]) for title, rows in parts.items()],
        f"{100 * contrast.of.confidence:g}% confidence interval",
        "prediction for another registry",
    )
    caption = (
        "An interval that reaches the edge continues beyond it. A summary is grey unless it "
        "includes most of the registries and all of them are identified."
    )
    name = f"combined_{contrast.number}_forest"
    return Chart(name, "Registries and their combination", contrast.title, caption, keys, panels)


def _curves(contrast: _Contrast) -> Iterator[Chart]:
    verdicts = {row["registry"]: row["verdict"] for row in contrast.shown(EVERY)}
    lines = {
        each.name: line
        for each in contrast.of.registries
        if each.name in verdicts and each.details and (line := _line(each.details, contrast.key))
    }
    if not lines:
        return
    x = week_scale(None, 1 + max(int(t.max()) for t, _, _ in lines.values()))
    y = ratio_scale(finite(*(kcor[t >= anchor] for t, kcor, anchor in lines.values())), "KCOR")
    drawn: list[Mark] = [marks.level_line(x, 1), marks.upright_line(contrast.key["t"], y)]
    are_many, keys = len(lines) > len(COLOURS), dict[str, Mark]()
    for number, (name, (t, kcor, _)) in enumerate(lines.items()):
        dashes = SOLID if verdicts[name] == IDENTIFIED else DASHED
        colour = (MUTED if dashes else INK) if are_many else COLOURS[(number + 1) % len(COLOURS)]
        style = (0.7, dashes, 0.5) if are_many else (1.4, dashes)
        drawn.append(Line(t, marks.positive(kcor), colour, *style))
        label = verdicts[name] if are_many else f"{name}, {verdicts[name]}" if dashes else name
        keys.update([marks.line_key(label, colour, 1.4, dashes)])
    caption = "Each starts at its own enrollment. The vertical line marks the reporting week."
    name, panels = (
        f"combined_{contrast.number}_curves",
        [Panel("", x, y, drawn, size=(FULL_WIDTH, 160))],
    )
    yield Chart(name, "The registries' curves", contrast.title, caption, list(keys.items()), panels)


def _line(details: Details, key: Record) -> tuple[np.ndarray, np.ndarray, int] | None:
    """t, kcor and the first week of the anchor."""
    if key["stratum"] not in (POOLED, ALL):
        return None
    enrollments = details.run["enrollments"]
    own = next((x for x in enrollments if x["enrollment"] == key["enrollment"]), enrollments[0])
    wanted = key | {"enrollment": own["enrollment"]}
    curve = details.curves.filter(pl.col(name).eq_missing(wanted[name]) for name in CONTRAST)
    if not curve["kcor"].count():
        return None
    return curve["t"].to_numpy(), curve["kcor"].to_numpy(), (own["anchor"] or [0])[0]
