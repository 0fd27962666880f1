"""What `kcor run` prints, and `--help`."""

import logging
import re
import shlex
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
import typer
from rich.cells import cell_len
from typer.testing import CliRunner

from kcor_fast import Result, analyze, cli
from kcor_fast.cli import app
from kcor_fast.cli.terminal import show, show_written
from kcor_fast.cohorts.table import Stratum
from kcor_fast.report.document import Row, Table, ratio_text
from kcor_fast.report.run.checks import CHECKS, main_problems
from kcor_fast.report.run.contrast_charts import forest
from kcor_fast.report.run.page import document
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
    assert fits_the_screen(text, 37) and not re.search(r"\b(nan|None)\b|\x07", text)
    assert "Next, try" in text


def test_many_pairs_with_wide_letters_fit_the_width(capsys):
    table, levels = registry(strata=6), ("未接種" * 12, "接種済み" * 12)
    strata = tuple(Stratum(groups=(f"{n}豊川市" * 9,)) for n in range(6))
    counts = table.enrollments[0].counts.map(lambda x: x[:, [0, 1] * 7])
    levels = tuple(f"{levels[n % 2]}/{n}" for n in range(14))
    one = replace(table.enrollments[0], strata=strata, levels=levels, counts=counts)
    chosen = settings(method="mle", interval="delta", selection=False, reference=levels[0])
    text = printed(analyze(replace(table, enrollments=(one,)), chosen), capsys)
    assert fits_the_screen(text, 120) and "of 13 pairs" in text


def test_logged_warnings_and_long_folders_are_wrapped(capsys):
    warning = "Warning: " + "word " * 40 + "end."
    cli._NOTICES.emit(logging.makeLogRecord({"msg": warning, "levelno": logging.WARNING}))
    show_written(Path("deep/" * 30), ["report.html"])
    out, err = capsys.readouterr()
    assert fits_the_screen(out + err) and err.split() == warning.split()


def test_labels_are_not_shortened_into_each_other():
    rows = [Row([f"{'a' * 20}{name}{'z' * 20}", "1" * 80]) for name in "AB"]
    _, first, second = table_lines(Table(["pair", "value"], rows, [1]))
    assert "A" in first and first != second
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
    assert list(panel.remarks).count("depends on selection") == 1


def test_one_stratum_is_not_called_strata(capsys):
    text = printed(analyze(registry(strata=1), settings(selection=False)), capsys)
    assert "Enrollment 2021-24, one stratum, at" in text


def test_a_pooled_value_names_the_strata_that_it_lacks(capsys):
    alive = [[survivors(1e5, k, theta) for theta in (2, 0)] for k in (0.002, 0)]
    text = " ".join(printed(analyze(table_of(alive, "2021-24"), settings()), capsys).split())
    assert "as they have no KCOR: 1940-1949." in text and "up to 2 strata pooled" in text
    table = table_of([alive[0], *[alive[1]] * 5], "2021-24")
    text = " ".join(printed(analyze(table, settings()), capsys).split())
    assert "as they have no KCOR: 5 of the 6 strata." in text


@pytest.mark.parametrize(
    ("changes", "weeks"),
    [
        ({"end": "52"}, ["26", "52"]),
        ({"end": "104", "report_week": "40"}, ["26", "52", "104"]),
        ({"end": "60", "skip": 22, "quiet_windows": "22:60"}, ["52", "60"]),
        ({"end": "20"}, ["20"]),
    ],
)
def test_horizons_lie_after_the_anchor_and_within_follow_up(changes, weeks, capsys):
    text = printed(analyze(registry(), settings(selection=False, **changes)), capsys, True)
    assert re.findall(r"(\d+) weeks \(", text) == weeks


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
    summary = result.summary.with_columns(selection_lower=7.7e-5, selection_upper=821.7)
    wide = Result({**tables_of(result), "summary": summary}, result.run)
    text = " ".join(printed(wide, capsys).split())
    assert "if selection fades undetermined;" in text and "100-fold" in text and "821" not in text
    assert "undetermined" in wide._repr_html_() and "821.7" not in wide._repr_html_()
    assert (
        ratio_text(2, 0.2, 19.9) == "2.000 [0.200, 19.9]" and ratio_text(2, 0, 3) == "undetermined"
    )


def test_without_any_value_wider_bands_come_next(capsys):
    assert "Next, try wider birth bands" in printed(result_of("tiny"), capsys)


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
        assert count == len({stratum for stratum, x in failed if CHECKS[x].problem == problem})
    assert {stratum for stratum, _ in failed} == set(
        result.summary.filter(verdict="not identified")["stratum"]
    ) - {"pooled"}


def test_the_national_table_fits_one_screen_and_the_next_command_runs(reference_dir, tmp_path):
    table, out = reference_dir / "data" / "czech_cohorts_2021_24.csv.gz", tmp_path / "a b"
    flags = ["--preset", "czech", "--enroll", "2021-24", "--replicates", 64, "--no-report"]
    text = invoke("run", table, *flags, "--out", out)
    assert fits_the_screen(text, 50) and "2 against 0: KCOR" in text
    assert "depends on: selection, wave factor (KCOR is 1 at 1.03), anchor" in " ".join(
        text.split()
    )
    command = re.search(r"(?m)^  kcor (.*)", text.replace("\\\n", ""))[1]
    invoke(*shlex.split(command))
    again = Result.load(tmp_path / "a b-mle").settings
    assert again == Result.load(out).settings.replace(method="mle")


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_names_values_and_no_types(command):
    text = invoke(*command.split(), "--help")
    assert text.startswith(f"Usage: kcor {command}") and not re.search(r"<\w|\{[A-Z]|None", text)
    assert fits_the_screen(text, 200)


def test_help_lists_the_commands_in_the_order_of_use():
    listed = re.findall(r"(?m)^  (\w+)  ", invoke("--help"))
    assert listed[:5] == ["demo", "run", "windows", "sensitivity", "control"]
    assert sorted(listed) == sorted(COMMANDS)
