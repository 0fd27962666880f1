"""The report of a sensitivity analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ..cohorts.table import IDENTIFIED
from ..results.columns import PAIR, STRATUM_PAIR
from ..results.result import StoredTables, table_of
from .document import (
    Block,
    Bullets,
    Figure,
    Folded,
    Paragraph,
    Row,
    Section,
    Table,
    ratio_text,
)
from .draw import marks
from .draw.panel import (
    DASHED,
    FULL_WIDTH,
    INK,
    Chart,
    Panel,
    Words,
    named_scale,
)
from .robustness import (
    chart_of,
    contrast_heading,
    cut_notice,
    first_strata,
    headline,
    left_out_table,
    of_enrollment,
    spaced_cells,
    verdict_text,
)
from .run.tables import THETA_RESET, Cells, column, kcor_text, record_table
from .view import Record, pair_name, pair_of

TITLE = "Sensitivity"
RANGES = (
    "The range shows KCOR under other choices, one or two at a time. It is not a confidence "
    "interval, and a narrow range does not show that the cohorts are comparable. “θ reset” means "
    "that a frailty fit failed, so that a cohort was not corrected."
)
ACUTE = (
    "The observed hazard ratio in the skipped weeks, which no other result includes. It is not "
    "anchored, and mixes any acute risk with the selection of who was exposed."
)
NEXT_DOSE = (
    "Censoring at the next dose gives a different estimand, so the ranges leave it out. This "
    "censoring is informative: those who take another dose are not a random part of their cohort."
)
THINNING = (
    "Median KCOR [10th, 90th percentile] over random samples of the people, and the share of "
    "samples in which a θ was reset. If half of the people already give another answer, the whole "
    "registry may be too small as well."
)


_RANGE_CELLS: Cells = {
    "KCOR as given": kcor_text,
    "range": lambda row: range_text(row["lowest"], row["highest"]),
    "without resets": lambda x: range_text(x["lowest_without_reset"], x["highest_without_reset"]),
    THETA_RESET: lambda row: f"{row['variants_reset']} of {row['variants']}",
}


def range_table(ranges: pl.DataFrame) -> Table:
    labels: Cells = {"stratum": column("stratum"), "pair": lambda row: spaced_cells(row)[1]}
    return record_table(ranges.to_dicts(), labels, _RANGE_CELLS, column("verdict"), note=_extremes)


def analysis_table(variants: pl.DataFrame) -> Table:
    """The range within each kind of variant, with a column for each of a few contrasts."""
    kcor = pl.col("kcor")
    spans = variants.filter("in_range").group_by("analysis", *STRATUM_PAIR, maintain_order=True)
    cells: dict[str, dict[str, str]] = {}
    for row in spans.agg(low=kcor.min(), high=kcor.max(), reset=pl.any("uncorrected")).to_dicts():
        text = range_text(row["low"], row["high"]) + ("*" if row["reset"] else " ")
        cells.setdefault(row["analysis"], {})[" ".join(spaced_cells(row))] = text
    columns = list(next(iter(cells.values())))
    rows = [Row([name, *(own.get(x, "–") for x in columns)]) for name, own in cells.items()]
    return Table([f"varied (* {THETA_RESET})", *columns], rows, range(1, len(columns) + 1))


def next_dose_table(variants: pl.DataFrame) -> Table:
    rows = [
        Row([*spaced_cells(row), kcor_text(row), verdict_text(row)])
        for row in variants.filter(analysis="next dose").to_dicts()
    ]
    return Table(["stratum", "pair", "KCOR, censored", "verdict"], rows, range(2, 3))


def acute_table(acute: pl.DataFrame) -> Table:
    rows = [
        Row(
            [
                *spaced_cells(row),
                ratio_text(row["ratio"], row["wide_lower"], row["wide_upper"]),
                "–"
                if row["deaths_numerator"] is None
                else f"{row['deaths_numerator']:,.0f} : {row['deaths_denominator']:,.0f}",
            ]
        )
        for row in acute.to_dicts()
    ]
    return Table(["stratum", "pair", "hazard ratio", "deaths"], rows, range(2, 4))


def thinning_table(thinning: pl.DataFrame) -> Table:
    fractions = [f"{each:.0%}" for each in thinning["fraction"].unique(maintain_order=True)]
    rows = [
        Row([*spaced_cells(own.row(0, named=True)), *map(_scatter, own.to_dicts())])
        for own in thinning.partition_by(*STRATUM_PAIR)
    ]
    return Table(["stratum", "pair", *fractions], rows, range(2, 2 + len(fractions)))


def _scatter(row: Record) -> str:
    if row["median"] is None:
        return "–"
    reset = "" if row["share_reset"] is None else f" {row['share_reset']:4.0%}"
    missing = f" ({row['share_missing']:.0%} no value)" if row["share_missing"] else ""
    return f"{row['median']:.2f} [{row['low']:.2f}, {row['high']:.2f}]{reset}{missing}"


def range_text(low: float | None, high: float | None) -> str:
    ends = dict.fromkeys(map(ratio_text, (low, high)))
    return " to ".join(ends)


def _extremes(row: Record) -> str:
    if row["lowest"] is None:
        return ""
    side = "; the range includes 1" if row["spans_one"] else ""
    return f"lowest: {row['lowest_variant']}; highest: {row['highest_variant']}{side}"


# The figures of a sensitivity analysis: ranges, one variant a row, and the grid.

Names = dict[str, str]


def range_chart(ranges: pl.DataFrame, names: Names) -> Chart:
    def entry(row: Record) -> marks.Entry:
        cells = {name: text(row) for name, text in _RANGE_CELLS.items()} | {
            "verdict": row["verdict"]
        }
        inner = [row[x] for x in ("kcor", "lowest_without_reset", "highest_without_reset")]
        outer = row["lowest"], row["highest"]
        return marks.Entry(row["stratum"], cells, inner, row["verdict"] == IDENTIFIED, outer=outer)

    parts = [
        (pair_name(rows.select(PAIR).row(0), names), [*map(entry, rows.to_dicts())])
        for rows in ranges.partition_by(PAIR)
    ]
    drawn = marks.forest(parts, "range where no θ was reset", "range over all variants")
    return chart_of(ranges, "sensitivity_ranges", "The range in each stratum", "", *drawn)


def variant_chart(variants: pl.DataFrame, names: Names) -> Chart:
    """The variants in the range but in no heat map, with their intervals."""

    def entry(row: Record) -> marks.Entry:
        cells = {"KCOR": kcor_text(row), "verdict": verdict_text(row)}
        estimate = row["kcor"], row["wide_lower"], row["wide_upper"]
        return marks.Entry(row["variant"], cells, estimate, row["verdict"] == IDENTIFIED)

    variants = variants.filter(pl.col("in_range"), ~pl.col("analysis").is_in(list(_CROSSED)))
    each = variants.partition_by(STRATUM_PAIR)
    parts = [(_panel_title(rows, names), [*map(entry, rows.to_dicts())]) for rows in each]
    keys, panels = marks.forest(parts, "confidence interval")
    for place, (rows, panel) in enumerate(zip(each, panels, strict=True)):
        given = replace(marks.upright_line(rows["kcor"][0] or np.nan, panel.y), dashes=DASHED)
        panels[place] = replace(panel, marks=[given, *panel.marks])
    keys.append(marks.line_key("as given", INK, 0.5, DASHED))
    caption = "KCOR under each choice, with its confidence interval."
    return chart_of(variants, "sensitivity_variants", "One choice at a time", caption, keys, panels)


# By analysis: the chart's name and title, and the column, label and format of each axis.
_CROSSED = {
    "grid": (
        ("anchor_and_windows", "Anchor length and window starts"),
        ("start_offset", "windows' starts moved by, weeks", "+d"),
        ("normalization_weeks", "normalization weeks", "d"),
    ),
    "skip and wave": (
        ("skip_and_wave", "Skip and wave correction"),
        ("skip", "skipped weeks", "d"),
        ("wave_correction", "wave correction (1 is none)", "g"),
    ),
}


def crossed_chart(variants: pl.DataFrame, analysis: str, names: Names) -> Chart:
    """KCOR over two choices, for each contrast."""
    (name, title), *axes = _CROSSED[analysis]
    own = variants.filter(analysis=analysis)
    panels = [_heat_map(rows, axes, names) for rows in own.partition_by(STRATUM_PAIR)]
    caption = f"KCOR when both change. A star marks a {THETA_RESET}. An empty cell has no value."
    return chart_of(own, f"sensitivity_{name}", title, caption, marks.ratio_map_keys(), panels)


def _heat_map(rows: pl.DataFrame, axes: Sequence[tuple[str, str, str]], names: Names) -> Panel:
    columns = [name for name, _, _ in axes]
    across, up = steps = [rows[name].unique().sort().to_list() for name in columns]
    values, words = np.full((len(across), len(up)), np.nan), []
    for first, second, kcor, reset in rows.select(*columns, "kcor", "uncorrected").rows():
        if kcor:
            x, y = across.index(first), up.index(second)
            values[x, y] = kcor
            text = f"{kcor:.2f}" if kcor < 10 else f"{kcor:.0f}" if kcor < 1000 else ">999"
            words.append(Words(x, y, f"{text}*" if reset else text, INK))
    x_scale, y_scale = (
        named_scale([format(x, style).replace("-", "−") for x in own], label)
        for own, (_, label, style) in zip(steps, axes, strict=True)
    )
    cells = marks.ratio_map(values, *(np.arange(len(own) + 1) - 0.5 for own in steps))
    size = FULL_WIDTH // 2 - 4, 120
    return Panel(_panel_title(rows, names), x_scale, y_scale, [*cells, *words], size=size)


def _panel_title(rows: pl.DataFrame, names: Names) -> str:
    return f"{pair_name(rows.select(PAIR).row(0), names)}, {rows['stratum'][0]}"


def gist(result: StoredTables) -> str:
    ranges = table_of(result, "ranges")
    if ranges["enrollment"].n_unique() > 1:
        return "Each enrollment has its ranges over other choices."
    main = ranges.filter(stratum=headline(ranges)["stratum"][0]).drop_nulls("lowest").to_dicts()
    named = ((x, pair_name(pair_of(x), _names(result))) for x in main)
    spans = [f"{range_text(x['lowest'], x['highest'])} for {name}" for x, name in named]
    return f"Other choices give {', '.join(spans) or 'no value'}."


def opening(result: StoredTables) -> Iterator[Block]:
    yield Paragraph(RANGES)
    enrollments = headline(table_of(result, "ranges")).partition_by("enrollment")
    for ranges in enrollments:
        yield from (Paragraph(contrast_heading(ranges), "strong"), range_table(ranges))
    if len(enrollments) == 1:
        yield Figure(partial(_main_charts, result, ranges["enrollment"][0]))
        by_kind = analysis_table(table_of(result, "variants").filter(stratum=ranges["stratum"][-1]))
        yield Folded("The range by kind of choice", [by_kind])
    yield Folded("Choices that do not apply", [left_out_table(table_of(result, "left_out"))])


def details(result: StoredTables) -> Iterator[Section]:
    enrollments = table_of(result, "ranges").partition_by("enrollment")
    for ranges in enrollments:
        sections = _further_sections(result, ranges)
        if len(enrollments) == 1:
            yield from sections
        else:
            figure = Figure(partial(_main_charts, result, ranges["enrollment"][0]))
            yield Section(contrast_heading(ranges), [figure, *sections])


def charts(result: StoredTables) -> Iterator[Chart]:
    for ranges in table_of(result, "ranges").partition_by("enrollment"):
        yield range_chart(first_strata(ranges), _names(result))
        yield from _main_charts(result, ranges["enrollment"][0])


def _names(result: StoredTables) -> Names:
    return dict(result.run["settings"]["level_names"])


def _main_charts(result: StoredTables, enrollment: str | None) -> list[Chart]:
    main, names = headline(of_enrollment(table_of(result, "variants"), enrollment)), _names(result)
    return [variant_chart(main, names), *(crossed_chart(main, x, names) for x in _CROSSED)]


def _further_sections(result: StoredTables, ranges: pl.DataFrame) -> Iterator[Section]:
    variants, acute, thinning = (
        of_enrollment(table_of(result, name), ranges["enrollment"][0])
        for name in ("variants", "acute", "thinning")
    )
    shown = first_strata(ranges)
    figure = Figure(lambda: range_chart(shown, _names(result)))
    cut = cut_notice(ranges, "sensitivity_ranges.csv")
    yield Section("Every stratum", [*cut, figure, Folded("As numbers", [range_table(shown)])])
    censored = variants.filter(pl.col("stratum").is_in(shown["stratum"].to_list()))
    for title, about, table in (
        ("Sample size", THINNING, thinning_table(first_strata(thinning))),
        ("The skipped weeks", ACUTE, acute_table(first_strata(acute))),
        ("Censoring at the next dose", NEXT_DOSE, next_dose_table(censored)),
    ):
        if table.rows:
            yield Section(title, [Paragraph(about), table])
    yield Section("Notes on the variants", [_caveats(headline(variants))])


def _caveats(variants: pl.DataFrame) -> Bullets:
    name = pl.coalesce(pl.format("window starts moved by {}", "start_offset"), "variant")
    noted = variants.filter("in_range").select(pl.format("{}: {}", name, "caveat")).to_series()
    return Bullets(noted.drop_nulls().unique(maintain_order=True).to_list())
