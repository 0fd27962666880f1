"""The report of a sensitivity analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ..cohorts.table import ALL, POOLED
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
    range_text,
)
from .draw import marks
from .draw.panel import DASHED, FULL_WIDTH, INK, Chart, Panel, Words, named_scale
from .run.tables import (
    THETA_RESET,
    Cells,
    column,
    contrast_table,
    cut_notice,
    deaths_text,
    estimate,
    kcor_text,
    left_out_table,
    reset_verdict,
)
from .view import (
    Record,
    contrast_heading,
    first_strata,
    headline,
    names_in,
    of_enrollment,
    pair_label,
    pair_name,
    pair_of,
)

TITLE = "Sensitivity"
RANGES = (
    "This range shows KCOR under other choices, one or two at a time. It is neither a confidence "
    "interval nor the robust range, and a narrow one does not show that the cohorts are "
    "comparable. “θ reset” means that a frailty fit failed, so that a cohort was not corrected."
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
    "other choices": lambda row: range_text(row["lowest"], row["highest"]),
    "without resets": lambda x: range_text(x["lowest_without_reset"], x["highest_without_reset"]),
    THETA_RESET: lambda row: f"{row['variants_reset']} of {row['variants']}",
}


def range_table(ranges: pl.DataFrame, run: Record) -> Table:
    return contrast_table(ranges, run, _RANGE_CELLS, column("verdict"), note=_extremes)


def analysis_table(variants: pl.DataFrame) -> Table:
    """The range within each kind of variant, with a column for each pair of one stratum."""
    kcor = pl.col("kcor")
    varied = variants.filter(pl.col("in_range"), pl.col("analysis") != "as given")
    spans = varied.group_by("analysis", *PAIR, maintain_order=True)
    cells: dict[str, dict[str, str]] = {}
    for row in spans.agg(low=kcor.min(), high=kcor.max(), reset=pl.any("uncorrected")).to_dicts():
        text = range_text(row["low"], row["high"]) + ("*" if row["reset"] else " ")
        cells.setdefault(row["analysis"], {})[pair_label(row)] = text
    columns = list(next(iter(cells.values())))
    rows = [Row([name, *(own.get(x, "–") for x in columns)]) for name, own in cells.items()]
    return Table([f"varied (* {THETA_RESET})", *columns], rows, range(1, len(columns) + 1))


def thinning_table(thinning: pl.DataFrame, run: Record) -> Table:
    """A column for each size of sample."""
    texts = pl.Series("text", map(_scatter, thinning.to_dicts()), pl.String)
    sizes = pl.Series("size", (f"{x:.0%}" for x in thinning["fraction"]), pl.String)
    wide = thinning.with_columns(texts, sizes).pivot("size", index=STRATUM_PAIR, values="text")
    return contrast_table(wide, run, {x: column(x) for x in dict.fromkeys(sizes)})


def _scatter(row: Record) -> str:
    if row["median"] is None:
        return "–"
    reset = "" if row["share_reset"] is None else f" {row['share_reset']:4.0%}"
    missing = f" ({row['share_missing']:.0%} no value)" if row["share_missing"] else ""
    return f"{row['median']:.2f} [{row['low']:.2f}, {row['high']:.2f}]{reset}{missing}"


def _extremes(row: Record) -> str:
    if row["lowest"] is None:
        return ""
    side = "; the range includes 1" if row["spans_one"] else ""
    return f"lowest: {row['lowest_variant']}; highest: {row['highest_variant']}{side}"


def range_chart(ranges: pl.DataFrame, run: Record) -> Chart:
    cells = {**_RANGE_CELLS, "verdict": column("verdict")}
    inner, outer = ("lowest_without_reset", "highest_without_reset"), ("lowest", "highest")

    def entry(row: Record) -> marks.Entry:
        # A diamond would pass for a confidence interval.
        return marks.entry(row, "stratum", cells, inner, outer)._replace(is_summary=False)

    parts = [(_pair(x, run), [*map(entry, x.to_dicts())]) for x in ranges.partition_by(PAIR)]
    drawn = marks.forest(parts, "other choices, without a θ reset", "all other choices")
    title, caption = "KCOR under other choices", "The strokes are not confidence intervals."
    return marks.step_chart(ranges, "sensitivity_ranges", title, caption, *drawn)


def variant_chart(variants: pl.DataFrame, run: Record) -> Chart:
    """The variants in the range but in no heat map, with their intervals."""
    variants = variants.filter(pl.col("in_range"), ~pl.col("analysis").is_in(list(_CROSSED)))
    each, cells = variants.partition_by(STRATUM_PAIR), {"KCOR": kcor_text, "verdict": reset_verdict}
    parts = [
        (_panel_title(rows, run), [marks.entry(x, "variant", cells) for x in rows.to_dicts()])
        for rows in each
    ]
    keys, panels = marks.forest(parts, "confidence interval")
    for place, (rows, panel) in enumerate(zip(each, panels, strict=True)):
        given = replace(marks.upright_line(rows["kcor"][0] or np.nan, panel.y), dashes=DASHED)
        panels[place] = replace(panel, marks=[given, *panel.marks])
    keys.append(marks.line_key("as given", INK, 0.5, DASHED))
    title, caption = "One choice at a time", "KCOR under each choice, with its confidence interval."
    return marks.step_chart(variants, "sensitivity_variants", title, caption, keys, panels)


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


def crossed_chart(variants: pl.DataFrame, analysis: str, run: Record) -> Chart:
    """KCOR over two choices, for each contrast."""
    (name, title), *axes = _CROSSED[analysis]
    own = variants.filter(analysis=analysis)
    panels = [_heat_map(rows, axes, run) for rows in own.partition_by(STRATUM_PAIR)]
    caption = f"KCOR when both change. A star marks a {THETA_RESET}. An empty cell has no value."
    keys = marks.ratio_map_keys()
    return marks.step_chart(own, f"sensitivity_{name}", title, caption, keys, panels)


def _heat_map(rows: pl.DataFrame, axes: Sequence[tuple[str, str, str]], run: Record) -> Panel:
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
    return Panel(_panel_title(rows, run), x_scale, y_scale, [*cells, *words], size=size)


def _pair(rows: pl.DataFrame, run: Record) -> str:
    return pair_name(rows.select(PAIR).row(0), names_in(run))


def _panel_title(rows: pl.DataFrame, run: Record) -> str:
    return f"{_pair(rows, run)}, {rows['stratum'][0]}"


def gist(result: StoredTables) -> str:
    ranges = table_of(result, "ranges")
    if ranges["enrollment"].n_unique() > 1:
        return "Each enrollment has its ranges over other choices."
    stratum = headline(ranges)["stratum"][0]
    main = ranges.filter(stratum=stratum).drop_nulls("lowest").to_dicts()
    named = ((x, pair_name(pair_of(x), names_in(result.run))) for x in main)
    spans = [f"{range_text(x['lowest'], x['highest'])} for {name}" for x, name in named]
    where = "" if stratum in (POOLED, ALL) else f", in stratum {stratum}"
    return f"Other choices give {', '.join(spans) or 'no value'}{where}."


def opening(result: StoredTables) -> Iterator[Block]:
    yield Paragraph(RANGES)
    enrollments = headline(table_of(result, "ranges")).partition_by("enrollment")
    for ranges in enrollments:
        yield from (Paragraph(contrast_heading(ranges), "strong"), range_table(ranges, result.run))
    if len(enrollments) == 1:
        yield Figure(partial(_main_charts, result, ranges["enrollment"][0]))
        stratum = ranges["stratum"][-1]
        by_kind = analysis_table(table_of(result, "variants").filter(stratum=stratum))
        yield Folded(f"The range by kind of choice, {stratum}", [by_kind])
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
        yield range_chart(first_strata(ranges), result.run)
        yield from _main_charts(result, ranges["enrollment"][0])


def _main_charts(result: StoredTables, enrollment: str | None) -> list[Chart]:
    main, run = headline(of_enrollment(table_of(result, "variants"), enrollment)), result.run
    return [variant_chart(main, run), *(crossed_chart(main, x, run) for x in _CROSSED)]


def _further_sections(result: StoredTables, ranges: pl.DataFrame) -> Iterator[Section]:
    variants, acute, thinning = (
        of_enrollment(table_of(result, name), ranges["enrollment"][0])
        for name in ("variants", "acute", "thinning")
    )
    shown, run = first_strata(ranges), result.run
    figure = Figure(partial(range_chart, shown, run))
    numbers = Folded("As numbers", [range_table(shown, run)])
    yield Section("Every stratum", [cut_notice(ranges, "sensitivity_ranges.csv"), figure, numbers])
    censored = first_strata(variants.filter(analysis="next dose"))
    observed = {"hazard ratio": estimate("ratio", "wide"), "deaths": deaths_text}
    next_dose = contrast_table(censored, run, {"KCOR, censored": kcor_text}, reset_verdict)
    for title, about, table in (
        ("Sample size", THINNING, thinning_table(first_strata(thinning), run)),
        ("The skipped weeks", ACUTE, contrast_table(first_strata(acute), run, observed)),
        ("Censoring at the next dose", NEXT_DOSE, next_dose),
    ):
        if table.rows:
            yield Section(title, [Paragraph(about), table])
    yield Section("Notes on the variants", [_caveats(headline(variants))])


def _caveats(variants: pl.DataFrame) -> Bullets:
    name = pl.coalesce(pl.format("window starts moved by {}", "start_offset"), "variant")
    noted = variants.filter("in_range").select(pl.format("{}: {}", name, "caveat")).to_series()
    return Bullets(noted.drop_nulls().unique(maintain_order=True).to_list())
