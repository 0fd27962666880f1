"""The report of several registries, combined."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import polars as pl

from ..cohorts.table import ALL, IDENTIFIED, POOLED
from ..results.columns import CONTRAST
from ..results.result import EVERY, IF_SELECTION_FADES, ONLY_IDENTIFIED, Combination, Registry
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
    number_text,
    ratio_text,
    share_text,
)
from .draw import marks
from .draw.panel import (
    COLOURS,
    DASHED,
    INK,
    MUTED,
    SET_APART,
    SOLID,
    Chart,
    Dots,
    Key,
    Line,
    Mark,
    Panel,
    Scale,
    Shade,
    finite,
    gapped,
    ratio_scale,
    row_scale,
    week_scale,
)
from .page import write_page
from .run.checklist import without_folders
from .view import Record, contrast_cells, interval_header

# A combination of registries in words and tables, for the page and the terminal.

CAUTION = (
    "Combining does not make a contrast identified, and a bias that the registries share does not "
    "average out. These numbers are descriptive, not causal effects."
)
SCOPES = (
    "every: all registries with a confidence interval. identified: only those whose contrast is "
    "identified, which need not be typical of the rest. selection: the estimates if selection "
    "fades, which also erase a real effect that builds up slowly."
)


def heading(combination: Combination) -> str:
    count = len(combination.registries)
    return f"{count:,} {'registry' if count == 1 else 'registries'}, method {combination.method}"


def headline(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of `pooled` and then `all`, if there are any."""
    derived = pl.concat(rows.filter(stratum=name) for name in (POOLED, ALL))
    return rows if derived.is_empty() else derived


def with_support(rows: pl.DataFrame) -> list[Record]:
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


def combined_table(rows: pl.DataFrame, confidence: float) -> Table:
    """KCOR and the identified weight come first, where a narrow screen shows them."""
    header = ["enrollment", "stratum", "pair", "scope", f"KCOR [{interval_header(confidence)}]"]
    header += ["weight identified", "registries", "I²", "prediction", "t"]
    first = 0 if rows["enrollment"].n_unique() > 1 else 1
    listed = [
        Row(_cells(row)[first:], "plain" if row["stands_out"] else "warning")
        for row in with_support(rows)
    ]
    return Table(header[first:], listed, range(4 - first, len(header) - first))


def _cells(row: Record) -> list[str]:
    predicted = [row[f"prediction_{side}"] for side in ("lower", "upper")]
    return [
        row["enrollment"] or "",
        *contrast_cells(row),
        row["scope"],
        ratio_text(row["kcor"], row["lower"], row["upper"]),
        share_text(row["identified_weight"]),
        row["share"],
        number_text(row["i2"], ".0%"),
        "–" if None in predicted else f"[{', '.join(map(ratio_text, predicted))}]",
        str(row["t"]),
    ]


# Charts of several registries: a forest plot of one contrast, and their curves together.

_COMBINED = COLOURS[2]


def forest(title: str, parts: Mapping[str, tuple[Sequence[Record], Sequence[Record]]]) -> Chart:
    """A panel for each title, from its registries' readings and its combined rows."""
    rows = [row for readings, combined in parts.values() for row in (*readings, *combined)]
    limits = finite(_numbers(rows, "lower"), _numbers(rows, "upper"))
    x = marks.ratio_axis(_numbers(rows, "kcor"), limits, "KCOR", 5, room=2)
    keys = [
        marks.dot_key("identified", INK, 5.5),
        marks.dot_key("not identified or unchecked", MUTED, 5.5, hollow=True),
        marks.line_key("combined", _COMBINED, 2.4),
    ]
    if any(row.get("prediction_lower") for row in rows):
        keys.append(marks.line_key("prediction for another registry", _COMBINED, 0.9, DASHED))
    panels = [_forest_panel(name, x, *each) for name, each in parts.items()]
    return Chart("forest", title, title, "", keys, panels)


def _forest_panel(
    title: str, x: Scale, readings: Sequence[Record], combined: Sequence[Record]
) -> Panel:
    rows = [*readings, *combined]
    y = row_scale([*(row["registry"] for row in readings), *(row["label"] for row in combined)])
    places = np.arange(len(rows), dtype=float)
    is_registry = places < len(readings)
    passed = np.array([row.get("verdict") == IDENTIFIED for row in rows])
    filled = np.array([bool(row.get("stands_out")) for row in rows])
    kcor = _numbers(rows, "kcor")

    def bars(chosen: np.ndarray, prefix: str, colour: str, *style: Any) -> Line:
        ends = (_numbers(rows, prefix + side)[chosen] for side in ("lower", "upper"))
        along = gapped(*(each.clip(x.low, x.high) for each in ends))
        return Line(along, gapped(places[chosen], places[chosen]), colour, *style)

    drawn: list[Mark] = [
        Shade(at - 0.5, at + 0.5, SET_APART, True) for at in places[is_registry & ~passed]
    ]
    drawn += [
        marks.upright_line(1, y),
        bars(passed, "", INK, 1.1),
        bars(is_registry & ~passed, "", MUTED, 1.1),
        bars(~is_registry, "prediction_", _COMBINED, 0.9, DASHED),
        bars(~is_registry, "", _COMBINED, 2.4),
    ]
    for chosen, colour, size, hollow in (
        (passed, INK, 5.5, False),
        (is_registry & ~passed, MUTED, 5.5, True),
        (filled, _COMBINED, 7, False),
        (~is_registry & ~filled, _COMBINED, 7, True),
    ):
        drawn.append(Dots(kcor[chosen], places[chosen], colour, size, hollow))
    remarks = [row["left_out"] or f"{row['weight']:.0%} of the weight" for row in readings]
    remarks += map(_support, combined)
    return Panel(title, x, y, drawn, remarks=remarks)


def _support(row: Record) -> str:
    if row["scope"] == ONLY_IDENTIFIED:
        return f"{row['share']} {'registry' if row['share'] == '1' else 'registries'}"
    return f"{share_text(row['identified_weight'])} identified"


def curves(title: str, lines: Sequence[Record], reported: int) -> Chart:
    """Each line has a `registry`, its `verdict`, `t`, `kcor`, and its first `anchor` week."""
    x = week_scale(None, 1 + max(int(each["t"].max()) for each in lines))
    y = ratio_scale(finite(*(each["kcor"][each["t"] >= each["anchor"]] for each in lines)), "KCOR")
    drawn: list[Mark] = [
        marks.level_line(x, 1),
        marks.upright_line(reported, y),
    ]
    are_many, keys = len(lines) > len(COLOURS), list[Key]()
    for number, each in enumerate(lines):
        dashes = SOLID if each["verdict"] == IDENTIFIED else DASHED
        colour = (MUTED if dashes else INK) if are_many else COLOURS[(number + 1) % len(COLOURS)]
        kcor = marks.positive(each["kcor"])
        drawn.append(
            Line(each["t"], kcor, colour, *((0.7, dashes, 0.5) if are_many else (1.4, dashes)))
        )
        name = f"{each['registry']}, {each['verdict']}" if dashes else each["registry"]
        keys.append(marks.line_key(each["verdict"] if are_many else name, colour, 1.4, dashes))
    return Chart(
        "curves", title, title, "", list(dict(keys).items()), [Panel("Curves", x, y, drawn)]
    )


def _numbers(rows: Sequence[Record], name: str) -> np.ndarray:
    return marks.positive(np.array([row.get(name) for row in rows], float))


# combined.html.

PAGE = "combined.html"

RowKey = tuple[Any, ...]  # a contrast: enrollment, stratum, numerator, denominator

_MOST_REGISTRIES, _MOST_CONTRASTS, _MOST_ROWS = 50, 60, 60
_LABELS = {
    "every": "combined, every",
    "identified": "combined, identified",
    IF_SELECTION_FADES: "combined",
}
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
    write_page(path, document(combination, folder))


def document(combination: Combination, folder: Path) -> Document:
    """Its links are relative to `folder`, where the page will be saved."""
    combined = combination.combined
    failed = [f"{name} failed, and is left out: {x}." for name, x in combination.failed.items()]
    results: list[Block] = [
        Paragraph(f"{heading(combination)}. combined.csv has {len(combined):,} rows."),
        Warnings([*failed, *combination.warnings]),
        combined_table(headline(combined).head(_MOST_ROWS), combination.confidence),
        Paragraph(f"Scopes. {SCOPES} A scope without registries has no row.", "muted"),
        Paragraph(CAUTION),
    ]
    sections = [
        Section("Combined results", results),
        Section("Each contrast", _contrasts(combination)),
        Section("Registries", [_registry_table(combination.registries, folder)]),
        LIMITS,
    ]
    return Document("KCOR across registries", heading(combination), sections)


def _contrasts(combination: Combination) -> Iterator[Block]:
    readings, combined = (
        table.partition_by(CONTRAST, as_dict=True)
        for table in (combination.readings, combination.combined)
    )
    keys = sorted(readings, key=lambda key: (key[1] != POOLED, key[1] != ALL))
    yield Paragraph(f"{_METHOD} {_FIGURES}", "muted")
    if len(keys) > _MOST_CONTRASTS:
        cut = f"the first {_MOST_CONTRASTS} of {len(keys):,} contrasts"
        yield Paragraph(f"Shown here: {cut}. combined.csv has them all.", "warning")
    for key in keys[:_MOST_CONTRASTS]:
        enrollment, stratum, *pair = key
        title = f"{stratum}, cohort {pair[0]} against {pair[1]}"
        title += f", enrollment {enrollment}" if enrollment else ""
        own = combined.get(key, combination.combined.clear())
        blocks = _figures(title, key, readings[key], own, combination)
        if stratum == keys[0][1]:
            yield Section(title, blocks)
        else:
            table = [combined_table(own, combination.confidence)] if len(own) else []
            yield Folded(title, [*table, *blocks])


def _figures(
    title: str,
    key: RowKey,
    readings: pl.DataFrame,
    combined: pl.DataFrame,
    combination: Combination,
) -> Iterator[Block]:
    every = readings.filter(scope=EVERY)
    shown = every.filter(pl.col("weight").fill_null(0).neg().rank("ordinal") <= _MOST_REGISTRIES)
    if len(shown) < len(every):
        cut = f"the {len(shown)} of {len(every):,} registries that have most weight"
        yield Paragraph(f"Drawn: {cut}. combined_registries.csv has them all.", "muted")
    rows = with_support(combined.with_columns(label=pl.col("scope").replace(_LABELS)))
    fading = [row for row in rows if row["scope"] == IF_SELECTION_FADES]
    parts = {
        "As analysed": (shown.to_dicts(), [x for x in rows if x["scope"] != IF_SELECTION_FADES])
    }
    if fading:
        own = readings.filter(
            pl.col("registry").is_in(shown["registry"].to_list()), scope=IF_SELECTION_FADES
        )
        parts["If selection fades"] = own.to_dicts(), fading
    yield Figure(lambda: forest(title, parts))
    verdicts = dict(shown.select("registry", "verdict").rows())
    drawn = (each for each in combination.registries if each.name in verdicts)
    if key[1] in (POOLED, ALL) and (
        lines := [x for each in drawn for x in _line(each, key, verdicts)]
    ):
        yield Figure(lambda: curves(title, lines, every["t"][0]))


def _line(registry: Registry, key: RowKey, verdicts: dict[str, str]) -> Iterator[dict[str, Any]]:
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
