"""What `kcor run` prints, and `--help`."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import typer
from rich.cells import cell_len
from typer.testing import CliRunner

from kcor_fast import Result, analyze, cli
from kcor_fast.cli import app
from kcor_fast.cli.terminal import show, show_written
from kcor_fast.cohorts.table import Stratum
from kcor_fast.report.document import Row, Table, range_text, ratio_text
from kcor_fast.report.run.checks import CHECKS, main_problems
from kcor_fast.report.run.contrast_charts import forest
from kcor_fast.report.run.page import KINDS, document
from kcor_fast.report.text import shortened, table_lines
from kcor_fast.report.view import views
from kcor_fast.results.result import tables_of
from tests.cohorts import registry, settings, survivors, table_of
from tests.report.shapes import SHAPES, result_of

COMMANDS = list(typer.main.get_command(app).commands)


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def printed(result, capsys, verbose=False):
    show(document(views(result)), verbose)
    return capsys.readouterr().out


def fits_the_screen(text, most=40):
    lines = text.splitlines()
    return len(lines) <= most and max(map(cell_len, lines)) <= 100


@pytest.mark.parametrize("shape", [*SHAPES, "many strata"])
def test_every_shape_fits_one_screen(shape, capsys):
    text = printed(result_of(shape), capsys)
    # Causes and subgroups were asked for, and come on top of that.
    assert fits_the_screen(text.strip(), 36 if shape == "study" else 20)
    assert "Next, try" in text and not re.search(r"\b(nan|None)\b|\x07", text)


def test_seven_enrollments_fit_45_lines_with_a_row_for_each_pair(capsys):
    text = printed(result_of("seven enrollments"), capsys)
    assert fits_the_screen(text, 45) and len(re.findall(r"(?m)^202\d-\d\d +\d:0 ", text)) == 28


@pytest.mark.parametrize(
    ("factor", "pair", "said"),
    [
        (1.6, "1:0", "mortality rose in treated, relative to control"),
        (0.6, "1:0", "mortality fell in treated, relative to control"),
        (1.6, "0:1", "mortality fell in control, relative to treated"),
        (1.0, "1:0", "it includes 1, so these data show no direction"),
    ],
)
def test_every_screen_gives_the_direction_of_a_known_effect(factor, pair, said, capsys, tmp_path):
    """The treated are healthier throughout, and their hazard is multiplied in weeks 14 to 39."""
    weekly = np.tile([[0.002], [0.001]], 150)
    weekly[1, 14:40] *= factor
    alive = [(1e6 * np.append(1, np.exp(-each.cumsum()))).round() for each in weekly]
    names = {0: "control", 1: "treated"}
    chosen = settings(
        method="mle", interval="delta", selection=False, level_names=names, pairs=pair
    )
    result = analyze(table_of([alive], "2021-24"), chosen)
    result.save(tmp_path, report=True)
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in (printed(result, capsys), str(result), result._repr_html_(), page):
        text = " ".join(text.split())
        assert text.count(said) == text.count("no evidence of no effect") == 1
        assert len(re.findall("mortality (rose|fell)", text)) == (factor != 1)
        assert not re.search("(first|second) cohort", text)


def test_a_limit_that_excludes_1_is_not_rounded_to_it():
    assert range_text(1.003, 1.2) == "1.003 to 1.20" and range_text(0.997, 1.2) == "1.00 to 1.20"
    assert ratio_text(0.9, 0.8, 0.9997) == "0.90 [0.80, 0.9997]" and range_text(None, None) == "–"


def test_the_first_screen_says_what_qualifies_the_estimate():
    result = result_of("ordinary")
    lost = {"before enrollment": (250, True), "ID without a match": (40, False)}
    left_out = {x: {"count": n, "expected": is_usual} for x, (n, is_usual) in lost.items()}
    run = result.run | {"warnings": ["The cohorts enter at different times: so and so.", "Odd."]}
    run["people"]["2021-24"]["accounts"] = {
        "doses": {"in_input": 900, "counted": 610, "left_out": left_out}
    }
    changed = {
        "estimates": result.estimates.with_columns(merged_counts=True),
        "summary": result.summary.with_columns(robust_lower=None, no_range=pl.lit("of this")),
    }
    changed = Result({**tables_of(result), **changed}, run)
    text = " ".join(str(changed).split())
    assert "Doses not counted: 40 (ID without a match), of 900 in the input." in text
    assert re.search(r"KCOR \[95% CI\] [^a-z]* from counts merged", text) and "250" not in text
    assert "none so no direction is shown: of this" in text and "no evidence" not in text
    assert text.count("different times") == 1 and text.endswith("Warning: Odd.")
    said = KINDS["flow"](views(changed)[0]).words
    assert all(x in said for x in ("900 doses in", "250: before enrollment", "610 counted"))
    assert "merged" not in str(result)


def test_many_pairs_with_wide_letters_fit_the_width(capsys):
    table, levels = registry(strata=6), ("未接種" * 12, "接種済み" * 12)
    strata = tuple(Stratum(groups=(f"{n}豊川市" * 9,)) for n in range(6))
    counts = table.enrollments[0].counts.map(lambda x: x[:, [0, 1] * 7])
    levels = tuple(f"{levels[n % 2]}/{n}" for n in range(14))
    one = replace(table.enrollments[0], strata=strata, levels=levels, counts=counts)
    chosen = settings(method="mle", interval="delta", selection=False, reference=levels[0])
    text = printed(analyze(replace(table, enrollments=(one,)), chosen), capsys)
    assert fits_the_screen(text, 120) and "10 of 13 pairs" in " ".join(text.split())


def test_logged_warnings_and_long_folders_are_wrapped(capsys):
    warning = "Warning: " + "word " * 40 + "end."
    cli._NOTICES.emit(logging.makeLogRecord({"msg": warning, "levelno": logging.WARNING}))
    show_written(Path("deep/" * 30), ["report.html"])
    out, err = capsys.readouterr()
    assert fits_the_screen(out + err) and err.split() == warning.split()


def test_labels_are_not_shortened_into_each_other():
    rows = [Row([f"{'a' * 20}{name}{'z' * 20}", "1" * 80]) for name in "AB"]
    lines = table_lines(Table(["pair", "value"], rows, [1]))
    assert "A" in lines[1] and "B" in lines[3] and max(map(len, lines)) == 100
    assert shortened("1930-1939 : 1920-1929", 19) == "1930-1939:1920-1929"


def test_an_identified_stratum_that_depends_on_selection_says_so(capsys):
    result = analyze(registry(strata=12), settings(method="mle", interval="delta", selection=False))
    summary = result.summary.with_columns(
        verdict=pl.lit("identified"), depends_on_selection=pl.col("stratum") == "1940-1949"
    )
    warned = result.run | {"warnings": ["Little room."] * 14}
    result = Result({**tables_of(result), "summary": summary}, warned)
    assert re.search("1940-1949 .* but depends on selection", printed(result, capsys, verbose=True))
    (panel,) = forest(views(result)[0]).panels
    assert panel.columns[-1].texts.count("identified, but depends on selection") == 1


def test_one_stratum_is_not_called_strata(capsys):
    text = printed(analyze(registry(strata=1), settings(selection=False)), capsys)
    assert "; one stratum; " in text


def test_a_pooled_value_names_the_strata_that_it_lacks(capsys):
    alive = [[survivors(1e5, k, theta) for theta in (2, 0)] for k in (0.002, 0)]
    text = " ".join(printed(analyze(table_of(alive, "2021-24"), settings()), capsys, True).split())
    assert "as they have no KCOR: 1940-1949." in text and "up to 2 strata pooled" in text
    table = table_of([alive[0], *[alive[1]] * 5], "2021-24")
    text = " ".join(printed(analyze(table, settings()), capsys, True).split())
    assert "as they have no KCOR: 5 of the 6 strata." in text


@pytest.mark.parametrize(
    ("changes", "weeks"),
    [
        ({"end": "52"}, ["26", "52"]),
        ({"end": "104", "report_week": "40"}, ["26", "40", "52", "104"]),
        ({"end": "60", "skip": 22, "quiet_windows": "22:60"}, ["52", "60"]),
        ({"end": "20"}, ["20"]),
    ],
)
def test_horizons_have_the_reporting_week_and_lie_after_the_anchor(changes, weeks, capsys):
    text = printed(analyze(registry(), settings(selection=False, **changes)), capsys, True)
    assert re.findall(r"(\d+) weeks", text.split("Over time")[1].split("Strata")[0]) == weeks


def test_a_second_value_of_a_flag_gets_a_warning(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "2"
    given = ["run", stored / "counts.csv", "--config", stored / "settings.yaml", "--no-report"]
    given += ["--replicates", 0, "--out", tmp_path, "--report-week", 12]
    assert "takes one value" not in invoke(*given, "--missing", 0, "--missing", 1)
    text = invoke(*given, "--report-week=14")
    assert "Warning: --report-week takes one value, so only the last is used: 14." in text
    assert Result.load(tmp_path).summary["t"].unique().to_list() == [14]


def test_an_absurdly_wide_estimate_is_shown_as_undetermined(capsys):
    result = result_of("ordinary")
    summary = result.summary.with_columns(wide_lower=7.7e-5, wide_upper=821.7)
    wide = Result({**tables_of(result), "summary": summary}, result.run)
    text = " ".join(printed(wide, capsys).split())
    assert "CI] undetermined" in text and "100-fold" in text and "821" not in text
    assert "undetermined" in wide._repr_html_() and "821.7" not in wide._repr_html_()
    assert ratio_text(2, 0.2, 19.9) == "2.00 [0.20, 19.9]" and ratio_text(2, 0, 3) == "undetermined"


def test_without_any_value_wider_bands_come_next(capsys):
    assert "Next, try --band 30" in printed(result_of("tiny"), capsys)


def test_verbose_has_every_contrast_with_its_reasons(capsys):
    result = result_of("ordinary")
    text = " ".join(printed(result, capsys, verbose=True).split())
    for row in result.summary.to_dicts():
        assert ratio_text(row["kcor"], row["wide_lower"], row["wide_upper"]) in text
        assert (row["reasons"] or "")[1:] in text
    assert "frailty-cox" in text and "quiet deaths" in text


def test_the_problems_count_contrasts_that_are_not_identified():
    result = result_of("ordinary")
    failed = result.diagnostics.filter("enforced", passed=False).select("stratum", "check").rows()
    # With one pair, a stratum is a contrast.
    for problem, count in main_problems(views(result), most=99):
        assert count == len(
            {x for x, check in failed if CHECKS[check].problem == problem} - {"all"}
        )
    assert {stratum for stratum, _ in failed} == set(
        result.summary.filter(verdict="not identified")["stratum"]
    ) - {"pooled"}


def test_all_that_a_run_prints_of_the_national_table_fits_20_lines(reference_dir, tmp_path):
    table = reference_dir / "data" / "czech_cohorts_2021_24.csv.gz"
    flags = ["--preset", "czech", "--enroll", "2021-24", "--pair", "2:0", "--replicates", 64]
    text = invoke("run", table, *flags, "--no-report", "--out", tmp_path).partition("Wrote to")[0]
    assert fits_the_screen(text, 19) and "Next, try --method mle" in text
    assert re.search(r"cohort 2 +1,838,302 +43,828 +2.4%", text) and "no direction" in text


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_names_values_and_no_types(command):
    text = invoke(*command.split(), "--help")
    assert text.startswith(f"Usage: kcor {command}") and not re.search(r"<\w|\{[A-Z]|None", text)
    assert fits_the_screen(text, 200)


def test_help_lists_the_commands_in_the_order_of_use():
    listed = re.findall(r"(?m)^  (\w+)  ", invoke("--help"))
    assert listed[:5] == ["demo", "windows", "run", "sensitivity", "control"]
    assert sorted(listed) == sorted(COMMANDS)
