import io
import logging
import re
from datetime import date
from xml.etree import ElementTree

import matplotlib
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.image import imread

from kcor_fast import KcorError, Result, analyze
from kcor_fast.core.weeks import monday_of, parse_week
from kcor_fast.report import draw as drawing
from kcor_fast.report import write_extras
from kcor_fast.report.document import range_text, ratio_text
from kcor_fast.report.draw.canvas import families_for
from kcor_fast.report.draw.painter import FileLayout, frame_of
from kcor_fast.report.draw.panel import (
    FULL_WIDTH,
    MUTED,
    RATIO_CLASSES,
    Boxes,
    Chart,
    Dots,
    Line,
    Panel,
    Scale,
    level_colours,
    linear_scale,
    ratio_scale,
    week_scale,
)
from kcor_fast.report.draw.svg import _Svg, picture_of
from kcor_fast.report.run.curve_charts import leading_curves
from kcor_fast.report.run.page import KINDS, every_chart
from kcor_fast.report.run.plot import _chart, _chosen_view
from kcor_fast.report.view import views
from kcor_fast.results.result import tables_of
from tests.cohorts import registry, settings, survivors, table_of
from tests.report.shapes import LABELS, SHAPES, result_of


def new_axes():
    return Figure().add_subplot()


def is_drawn(axes, values):
    lines = (np.asarray(line.get_ydata(), float) for line in axes.lines)
    return any(len(y) == len(values) and np.allclose(y, values, equal_nan=True) for y in lines)


def test_plot_draws_the_chosen_curve_on_the_given_axes():
    result, axes = result_of("ordinary"), new_axes()
    assert result.plot(axes, stratum="1940-1949", pair=(1, 0), enrollment="2021-24") is axes
    curve = result.curves.filter(stratum="1940-1949")
    assert is_drawn(axes, curve["kcor"].to_numpy()) and is_drawn(axes, curve["ratio"].to_numpy())
    assert axes.get_yscale() == "log" and is_drawn(axes, [1, 1])
    assert "2022" in [label.get_text() for label in axes.get_xticklabels()]
    for ribbon, limit in zip(axes.collections[:2], ("wide_upper", "band_upper"), strict=True):
        assert ribbon.get_paths()[0].vertices[:, 1].max() == pytest.approx(curve[limit].max())
    assert curve["wide_upper"].max() > 1.01 * curve["upper"].max()


def test_plot_makes_axes_and_names_a_failed_verdict():
    matplotlib.use("agg")
    failed = result_of("ordinary").plot(stratum="1950-1959")
    assert "(not identified" in failed.get_title()
    assert failed.get_legend().get_texts()[0].get_text() == "KCOR, not identified"
    assert "identified" not in result_of("ordinary").plot(stratum="1930-1939").get_title()


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_two_results_share_axes_that_hold_both():
    first, axes = result_of("ordinary"), new_axes()
    second = analyze(registry(enroll="2021-13"), settings(end="100", diagnostics=False))
    first.plot(axes, stratum="1930-1939", color="red", label="north")
    limits = axes.get_ylim()[0], first.curves.filter(stratum="1930-1939")["kcor"].max()
    assert "2022" in [tick.get_text() for tick in axes.get_xticklabels()] and axes.patches
    second.plot(axes, color=(0, 0, 1), label="south")

    lines = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    assert {name: line.get_color() for name, line in lines.items()} == {
        "north": "#ff0000",
        "south": "#0000ff",
    }
    assert is_drawn(axes, first.curves.filter(stratum="1930-1939")["kcor"].to_numpy())
    assert is_drawn(axes, second.curves.filter(stratum="pooled")["kcor"].to_numpy())
    assert legend_of(axes)[:2] == ["north", "south"] and "unchecked" in legend_of(axes)
    assert [line.is_dashed() for line in lines.values()] == [False, True]
    assert axes.get_ylim()[0] <= limits[0] and axes.get_ylim()[1] >= limits[1]
    assert axes.get_xlim()[1] > first.curves["t"].max()
    # Dates and the wave would be false for the second result. Two quiet windows hold for both.
    assert axes.get_xlabel() == "weeks since enrollment" and len(axes.patches) == 2
    assert [x.get_text() for x in axes.texts if "at risk" in x.get_text()] == [
        "north: at risk, week",
        "south: at risk, week",
    ]

    axes.clear()
    assert "north" not in legend_of(second.plot(axes, label="south"))


def test_the_main_figure_of_one_pair_is_full_and_has_names_and_numbers_at_risk():
    names = {0: "untreated", 1: "<b>treated"}
    result = analyze(registry(), settings(level_names=names, selection=False))
    chart = leading_curves(views(result)[0])
    assert sum(frame_of(panel).width for panel in chart.panels) > 0.95 * FileLayout(chart).width
    drawn = list(ElementTree.fromstring(picture_of(chart, chart.panels[0]).svg).itertext())
    plotted = [text.get_text() for text in result.plot(new_axes()).texts]
    assert "<b>treated against untreated" in drawn
    for level, name in names.items():
        cohort = result.hazards.filter(stratum="all", cohort=str(level))
        row = [name, *(f"{cohort['at_risk'][t]:,.0f}" for t in (0, 52, 104))]
        assert "|".join(row[1:]) in "|".join(drawn) and name in drawn
        assert "|".join(row) in "|".join(plotted)
    assert set(result.summary["numerator"]) == {"1"}
    assert leading_curves(views(result_of("hazard summary"))[0]).panels[0].footer is None


def test_the_pooled_weekly_ratio_is_not_confounded_by_the_strata():
    """The hazard ratio is 0.5 in each stratum, and the treated are mostly old."""
    alive = [
        [survivors(1e4, 0.004, 0), survivors(1e5, 0.002, 0)],
        [survivors(1e5, 0.0004, 0), survivors(1e4, 0.0002, 0)],
    ]
    result = analyze(table_of(alive), settings(selection=False))
    weekly, smoothed = result.plot(new_axes(), kind="weekly").lines[1:]
    assert weekly.get_ydata() == pytest.approx(0.5) and smoothed.get_ydata() == pytest.approx(0.5)
    assert result.plot(new_axes(), kind="weekly", stratum="all").lines[1].get_ydata().min() > 2


def test_the_main_figure_and_the_forest_draw_the_range_and_carry_their_numbers():
    result = result_of("ordinary")
    (view,), rows = views(result), {x["stratum"]: x for x in result.summary.to_dicts()}
    (main,), (forest,) = leading_curves(view).panels, KINDS["forest"](view).panels
    limits = rows["pooled"]["robust_lower"], rows["pooled"]["robust_upper"]
    ((left, low, right, high),) = next(x.boxes for x in main.marks if isinstance(x, Boxes))
    assert ((left + right) / 2, low, high) == pytest.approx((52, *limits))
    assert frame_of(main).width == frame_of(forest).width == FULL_WIDTH
    assert forest.marks[0].boxes[-1][::2] == pytest.approx(limits)
    for (_, name), kcor, robust in zip(
        forest.y.ticks, *(x.texts for x in forest.columns[:2]), strict=True
    ):
        row = rows[name]
        assert kcor == ratio_text(row["kcor"], row["wide_lower"], row["wide_upper"])
        assert robust == range_text(row["robust_lower"], row["robust_upper"])


def test_the_standardised_risks_pass_through_those_of_the_summary():
    alive = [
        [survivors(1e4, 0.004, 0), survivors(1e5, 0.002, 0)],
        [survivors(1e5, 0.0004, 0), survivors(1e4, 0.0002, 0)],
        [survivors(0, 0.0004, 0), survivors(1e4, 0.02, 0)],
    ]
    result = analyze(table_of(alive), settings(selection=False))
    drawn = [dict(x.get_xydata())[52] for x in result.plot(new_axes(), kind="risks").lines]
    risks = result.summary.filter(stratum="pooled").select("risk_numerator", "risk_denominator")
    assert drawn == pytest.approx(100 * np.array(risks.row(0)))


def test_no_ordinary_label_is_cut_and_only_what_failed_is_grey():
    names = {0: "no dose before the enrollment week", 1: "two doses of an mRNA vaccine"}
    result = result_of("study")
    run = result.run
    run["settings"]["level_names"] = [[str(level), name] for level, name in names.items()]
    causes = result.causes.filter(cause="covid").with_columns(verdict=pl.lit("identified"))
    passed = {
        x: getattr(result, x).with_columns(verdict=pl.lit("identified"))
        for x in ("summary", "subgroups")
    }
    fits = result.fits.with_columns(status=pl.lit("OK"))
    for chart in every_chart(
        views(Result({**tables_of(result), **passed, "causes": causes, "fits": fits}, run))
    ):
        layout = FileLayout(chart)
        layout.paint(surface := _Svg(layout.width, layout.height))
        assert "…" not in surface.markup() and MUTED not in surface.markup(), chart.name


@pytest.mark.parametrize("kind", ["kcor", "forest", "hazards"])
def test_a_legend_covers_no_data(kind):
    axes = result_of("ordinary").plot(new_axes(), kind=kind)
    panel = _chart(_chosen_view(result_of("ordinary"), kind, None, None, None), kind).panels[0]
    assert axes.transData.transform((1, panel.y.high))[1] < axes.get_legend().get_window_extent().y0


def test_the_cohort_panels_show_the_tables_columns():
    result = result_of("ordinary")
    cohort = result.hazards.filter(stratum="1930-1939", cohort="0")
    hazard, fitted, at_risk = (cohort[x].to_numpy() for x in ("hazard", "fitted", "at_risk"))
    steps = result.summary.filter(stratum="1930-1939")
    curve = result.curves.filter(stratum="1930-1939")

    def hazard_of(level):
        return result.hazards.filter(stratum="1930-1939", cohort=level)["hazard"].to_numpy()

    expected = {
        "hazards": [1e5 * hazard, 1e5 * fitted],
        "cumulative": [cohort["cumulative"].to_numpy(), cohort["neutralized"].to_numpy()],
        "residuals": [(hazard - fitted) / np.sqrt(np.expm1(fitted) / at_risk)],
        "fading": [hazard_of("1") / hazard_of("0"), curve["selection_hazard_ratio"].to_numpy()],
        "steps": [steps.select("raw_ratio", "wave_corrected_ratio", "ratio", "kcor").row(0)],
    }
    for kind, lines in expected.items():
        axes = result.plot(new_axes(), kind=kind, stratum="1930-1939")
        assert all(is_drawn(axes, line) for line in lines), kind


@pytest.mark.parametrize("kind", KINDS)
def test_plot_keeps_labels_as_text(kind):
    if kind in ("causes", "subgroups", "flow"):
        axes = result_of("study").plot(new_axes(), kind=kind)
    else:
        axes = result_of("labelled").plot(new_axes(), kind=kind, stratum=LABELS[1])
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        axes.figure.savefig(svg, format="svg")
    assert LABELS[1] in "".join(ElementTree.fromstring(svg.getvalue()).itertext())


def test_plot_reaches_a_stratum_that_the_page_leaves_out():
    assert "s000" in result_of("many strata").plot(new_axes(), stratum="s000").get_title()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "hazard"}, "Did you mean 'hazards'"),
        ({"stratum": "1930"}, "no stratum '1930'"),
        ({"pair": "7:3"}, "Choose from: 1:0"),
        ({"enrollment": "2021-25"}, "Did you mean '2021-24'"),
        ({"kind": "theta", "cohort": 9}, "no cohort '9'"),
        ({"kind": "forest", "label": "a"}, "for the kinds kcor and weekly"),
        ({"kind": "causes"}, "needs a run with the setting causes"),
        ({"kind": "subgroups"}, "needs strata with a further column"),
        ({"color": "reddish"}, "not a matplotlib colour"),
        ({"kind": "offsets"}, "nothing to draw for 'offsets' in stratum all with method mle"),
    ],
)
def test_plot_explains_a_wrong_choice(arguments, message):
    with pytest.raises(KcorError, match=message):
        result_of("ordinary").plot(new_axes(), **arguments)


def test_the_painter_puts_a_point_where_the_axes_say(tmp_path):
    """A third of the way along x, and halfway up a log axis."""
    x, y = linear_scale([0, 1]), ratio_scale([1 / 8, 2])
    at = np.array([x.low + (x.high - x.low) / 3]), np.array([0.5])
    panel = Panel("", x, y, [Dots(*at, "#ff0000")])
    chart, frame = Chart("sheet", "", "", "", [], [panel]), frame_of(panel)
    across, up = frame.left + (frame.right - frame.left) / 3, (frame.bottom + frame.top) / 2
    svg = picture_of(chart, chart.panels[0]).svg
    drawing.save_charts([chart], tmp_path, "png", jobs=1)
    start = re.search(r'<path d="m(\d+) (\d+)[^>]*#ff0000', svg).groups()
    assert np.array(start, float) / 4 == pytest.approx([across, frame.height - up], abs=0.2)
    pixels = imread(tmp_path / "sheet.png")[::-1]
    red = np.argwhere((pixels[..., 0] > 0.9) & (pixels[..., 1] < 0.1))
    margin = 8
    assert red.mean(axis=0) * 72 / 300 - margin == pytest.approx([up, across], abs=1)


def test_a_contrast_without_a_ratio_gets_a_note_and_no_empty_panel():
    (chart,) = KINDS["kcor"](views(result_of("tiny"))[0])
    assert [panel.title for panel in chart.panels] == ["all"]
    assert "1930-1939, 1940-1949" in chart.caption


@pytest.mark.parametrize("shape", SHAPES)
def test_every_figure_is_a_well_formed_svg_inside_the_folder(shape, tmp_path):
    extras = {"page": False, "xlsx": False, "figures": "svg", "jobs": 1}
    write_extras(result_of(shape), tmp_path, folder=tmp_path, **extras)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.parent for path in files} == {tmp_path / "figures"}
    assert len(files) == len(every_chart(views(result_of(shape)))) >= 5
    assert all(ElementTree.parse(path).findall(".//{*}text") for path in files)


def test_workers_draw_the_same_files_whatever_the_users_settings(tmp_path, monkeypatch):
    result = result_of("tiny")
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "savefig.dpi": 20}):
        result.save(tmp_path / "one", report=True, figures="png", jobs=1)
    monkeypatch.setattr(drawing, "_START_SECONDS", 1e-9)
    monkeypatch.chdir(tmp_path)
    result.save("two", report=True, figures="png", jobs=2)
    one, two = (
        {path.name: path.read_bytes() for path in (tmp_path / name).rglob("*.*")}
        for name in ("one", "two")
    )
    assert one == two and one["2020-51_forest.png"].startswith(b"\x89PNG")


def saved_with_title(title, folder, kind):
    panel = Panel(title, linear_scale([1]), linear_scale([1]), [])
    drawing.save_charts([Chart("one", "", "", "", [], [panel])], folder, kind, jobs=1)
    return (folder / f"one.{kind}").read_bytes()


@pytest.mark.parametrize("kind", ["png", "pdf"])
@pytest.mark.parametrize("letters", ["⌒⌖", "豊川"], ids=["in matplotlib's fonts", "Japanese"])
def test_another_font_draws_the_letters_that_the_usual_one_lacks(letters, kind, tmp_path, caplog):
    if letters == "豊川" and len(families_for(letters)) == 1:
        pytest.skip("no Japanese font is installed")
    # Boxes in place of the letters would look alike.
    first, second = (saved_with_title(letter, tmp_path, kind) for letter in letters)
    assert first != second and len(families_for(letters)) > 1 and not caplog.text


def test_letters_that_no_font_has_are_mentioned(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        assert saved_with_title("a\U000e1234", tmp_path, "pdf").startswith(b"%PDF")
    assert "no installed font has the letters \U000e1234" in caplog.text


def test_the_selection_map_colours_each_tried_point_and_spans_the_compatible_ones():
    result = result_of("ordinary")
    points = result.selection.filter(stratum="1930-1939")
    (chart,) = KINDS["selection"](views(result)[0])
    (panel,) = (each for each in chart.panels if each.title == "1930-1939")
    boxes = [(x.colour, box) for x in panel.marks if isinstance(x, Boxes) for box in x.boxes]
    for depth, half_life, kcor in points.select("depth", "half_life", "kcor").rows():
        under = [x for x, (a, b, c, d) in boxes if a < half_life < c and b < depth < d]
        assert under == [next(x for end, x in RATIO_CLASSES.items() if kcor <= end)]
    assert len({colour for colour, _ in boxes}) > 3
    spans, best = panel.marks[-2:]
    compatible = points.filter("compatible")["depth"]
    ends = np.nanmin(spans.y), np.nanmax(spans.y)
    assert ends == pytest.approx((compatible.min(), compatible.max()), abs=0.01)
    assert best.y == result.summary.filter(stratum="1930-1939")["selection_depth"].item()


@given(st.lists(st.none() | st.floats(0, 1), min_size=1, max_size=8))
def test_a_path_of_steps_goes_through_its_points_and_keeps_its_gaps(values):
    x, y, unit = np.linspace(0, 1, len(values)), np.array(values, float), Scale(0, 1, ())
    panel = Panel("", unit, unit, [Line(x, y, "#ff0000")])
    svg, frame = picture_of(Chart("", "", "", "", [], [panel]), panel).svg, frame_of(panel)
    path = "".join(re.findall(r'd="([^"]*)" stroke="#ff0000', svg))
    points = np.array(re.findall(r"-?\d+", path), float).reshape(-1, 2).cumsum(axis=0) / 4
    across, up = np.interp(x, [0, 1], frame[2::2]), np.interp(y, [0, 1], frame[3::2])
    known = ~np.isnan(y)
    assert points == pytest.approx(np.column_stack([across, frame.height - up])[known], abs=0.13)
    assert path.count("m") == np.count_nonzero(known & ~np.append(False, known[:-1]))


def test_a_cohort_keeps_its_colour():
    assert level_colours([("3", "0")])["3"] == level_colours([(x, "0") for x in "1234"])["3"]
    assert len(set(level_colours([("a", "0"), ("12", "b")]).values())) == 4
    assert level_colours([("a", "z")])["z"] == level_colours([("1", "0")])["0"]


@given(st.lists(st.floats() | st.floats(0, 10), max_size=5))
def test_a_ratio_axis_always_marks_1(values):
    scale = ratio_scale(values)
    assert (1.0, "1") in scale.ticks and 2 <= len(scale.ticks) <= 8
    assert all(
        scale.low <= at <= scale.high and float(name) == pytest.approx(at)
        for at, name in scale.ticks
    )


@given(st.lists(st.floats() | st.floats(-10, 10), max_size=5))
def test_a_linear_axis_has_a_few_ticks_for_any_values(values):
    scale = linear_scale(values)
    assert scale.low < 0 < scale.high and 1 <= len(scale.ticks) <= 6


@given(st.integers(0, 200), st.integers(1, 3000))
def test_a_year_on_a_calendar_axis_stands_at_1_january(start, weeks):
    origin = parse_week("2020-01") + start
    ticks = week_scale(origin, weeks).ticks
    assert 1 <= len(ticks) <= 6 and any(re.search(r"\d{4}", name) for _, name in ticks)
    for t, name in ticks:
        if name.isdecimal():
            assert monday_of(origin).toordinal() + round(7 * t) == date(int(name), 1, 1).toordinal()
