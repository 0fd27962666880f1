"""A study in two commands: the protocol, and `kcor run --full`."""

import hashlib
import json
import shutil
import zipfile
from pathlib import Path
from unittest.mock import Mock

import polars as pl
import pytest

from kcor_fast import KcorError, Result, Settings, analyze, cli, control, doses, windows
from kcor_fast.core.errors import OUT_OF_MEMORY
from kcor_fast.inputs import dispatch
from kcor_fast.report.control import outcome_counts
from kcor_fast.report.draw.marks import Entry, forest
from kcor_fast.report.study import charts
from kcor_fast.results.result import load_beside, table_of, tables_of
from kcor_fast.robustness.study import analyze_in_full, prespecified
from kcor_fast.settings.model import PRESPECIFIED
from kcor_fast.settings.protocol import departures, protocol_text
from tests.inputs.helpers import save

from .made_up import SETTINGS, hazard_summary, registry
from .test_commands import invoke
from .test_doses_command import COHORTS, METHOD, TEXT

PLAN = [*COHORTS, *METHOD, "--method", "mle", "--band", 200, "--pair", "2:0"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with the records, `plan` and `out`, and what the two commands printed."""
    folder, reads = tmp_path_factory.mktemp("study"), []
    records = save(folder / "people.csv", TEXT)
    planned = invoke("windows", records, *PLAN, "--out", folder / "plan")
    flags = ["--protocol", folder / "plan/protocol.yaml", "--full", "--figures", "svg"]
    with pytest.MonkeyPatch.context() as patch:
        read = dispatch._read
        patch.setattr(dispatch, "_read", lambda *x, **y: reads.append(x) or read(*x, **y))
        ran = invoke("run", records, *flags, "--out", folder / "out")
    assert len(reads) == 1
    return folder, planned, ran


def test_a_full_run_writes_one_page_one_workbook_and_every_figure(study):
    folder, _, output = study
    out = folder / "out"
    assert [path.name for path in out.glob("*.html")] == ["report.html"]
    page = (out / "report.html").read_text("utf-8")
    for title in ("Quiet windows", "Sensitivity", "Controls", "Doses", "Protocol"):
        assert f"<h2>{title}</h2>" in page and f"\n{title}" in output
    for command in ("windows", "sensitivity", "control", "doses"):
        assert f"kcor {command}" not in page + output
        assert list((out / "figures").glob(f"*{command}*.svg"))
        assert f'name="{command}_'.encode() in zipfile.ZipFile(out / "results.xlsx").read(
            "xl/workbook.xml"
        )
    ranges = pl.read_csv(out / "sensitivity_ranges.csv").filter(stratum="pooled")
    assert f"{ranges['lowest'][0]:.2f} to {ranges['highest'][0]:.2f}" in page
    assert "<b>" not in page and str(folder) not in page


def test_a_legend_of_a_step_has_only_marks_that_are_drawn():
    result = control(registry(width=30), SETTINGS)
    assert set(result.summary["verdict"]) == {"identified"}
    for chart in charts("control", result):
        assert [x for x, _ in chart.keys if "identified" in x] == ["reporting week, identified"]
    inner = Entry("a", {}, (1.1, 1.0, 1.2), True, outer=(1.0, 1.2))
    for entry, is_named in ((inner, False), (inner._replace(outer=(0.9, 1.2)), True)):
        assert ("outer" in dict(forest([("", [entry])], "inner", "outer")[0])) == is_named


def test_the_page_is_redrawn_as_it_was_and_a_step_can_be_made_again(study, tmp_path):
    out = Path(shutil.copytree(study[0] / "out", tmp_path / "out"))
    before = {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()}
    (out / "report.html").unlink()
    invoke("report", out)
    assert {name: (out / name).read_bytes() for name in before} == before
    # Without the protocol, the step's own command gives the same tables.
    printed = invoke("doses", study[0] / "people.csv", *PLAN, "--out", out)
    assert "Not written again: results.xlsx, figures" in printed
    assert (out / "doses_spans.csv").read_bytes() == before["doses_spans.csv"]
    assert (out / "report.html").read_bytes() == before["report.html"]


def test_the_digest_is_printed_and_recorded_and_each_departure_is_listed(study, tmp_path):
    folder, planned, output = study
    protocol = Path(shutil.copytree(folder / "plan", tmp_path / "plan")) / "protocol.yaml"
    digest = hashlib.sha256(protocol.read_bytes()).hexdigest()
    assert digest in planned and str(folder) not in protocol.read_text("utf-8")
    assert Result.load(folder / "out").run["protocol"] == {"digest": digest, "departures": {}}
    assert "no effect" not in output

    flags = ["--protocol", protocol, "--skip", 3, "--jobs", 1, "--out", protocol.parent]
    assert "1 setting departs" in invoke("run", folder / "people.csv", *flags)
    departed = Result.load(protocol.parent).run["protocol"]["departures"]
    assert departed == {"skip": {"protocol": 2, "used": 3}}
    page = (protocol.parent / "report.html").read_text("utf-8")
    assert "<td>skip</td><td>2</td><td>3</td>" in page and digest in page
    assert "proves nothing unless it was deposited" in page


def test_python_writes_the_same_protocol_and_shows_departures_from_it(study, tmp_path):
    records, deposited = study[0] / "people.csv", study[0] / "plan/protocol.yaml"
    settings = Settings(config=deposited)
    table = dispatch.read(records, settings)
    windows(table, settings).save(tmp_path)
    assert (tmp_path / "protocol.yaml").read_bytes() == deposited.read_bytes()
    windows(table).save(tmp_path)
    assert Settings(config=tmp_path / "protocol.yaml").by == settings.by == ("Town",)
    departed = settings.replace(skip=3, replicates=0)
    for result in (analyze(table, departed), doses(records, departed)):
        for shown in (str(result), result._repr_html_()):
            assert "from the protocol: skip" in shown


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2].rpartition("\n")[0], "cut short"),
        (lambda text: "", "not a protocol"),
        (lambda text: text.rpartition("format_version")[0], "damaged.*format_version"),
        (lambda text: text.replace("\nskip: 2", ""), "damaged.*skip"),
        (lambda text: text.replace("\nskip: 2", "\nskip: two"), "setting 'skip'"),
        (lambda text: text.replace("format_version: 4", "format_version: 5"), "later release"),
    ],
)
def test_a_damaged_protocol_is_refused(study, tmp_path, damage, message):
    text = (study[0] / "plan/protocol.yaml").read_text("utf-8")
    with pytest.raises(KcorError, match=f"bad.yaml.*{message}"):
        invoke(
            "run", "x.csv", "--protocol", save(tmp_path / "bad.yaml", damage(text)), "--out", "x"
        )


def deposited(settings, folder):
    (path := folder / "protocol.yaml").write_text(protocol_text(settings), "utf-8")
    return path


@pytest.mark.parametrize(
    "given",
    [
        {"quiet_windows": "auto", "method": "v7.5-reference", "wave": "25:40", "reference": "1"},
        {"preset": "czech", "enroll": "2021-24", "end": 39, "quiet_windows": "2:14"},
        {"preset": "czech-reference", "enroll": "2021-24", "wave": "none", "brands": []},
    ],
)
def test_a_protocol_gives_the_results_and_warnings_of_its_settings(given, tmp_path):
    table, settings = registry(width=10), Settings(**given, replicates=0)
    fixed = Settings(config=deposited(prespecified(table, settings), tmp_path))
    assert fixed.report_week and fixed.pairs and "auto" not in fixed.quiet_windows
    ours, theirs = analyze(table, fixed), analyze(table, settings)
    assert all(table.equals(tables_of(theirs)[name]) for name, table in tables_of(ours).items())
    assert set(ours.run["warnings"]) <= set(theirs.run["warnings"])
    assert "no effect" not in " ".join(ours.run["warnings"])
    assert ours.run["protocol"]["departures"] == {} and theirs.run["protocol"] is None


def test_a_protocol_holds_any_text_and_another_method_brings_its_own_defaults(tmp_path):
    odd = ["null", "a: b", "#1", "2021_24", " é'\"", "~", "no"]
    settings = Settings(
        by=odd,
        level_names=dict.fromkeys(odd, "x, y"),
        pairs=[["a:1", "null"]],
        event_codes='"dead, in hospital",2',
        cause_groups={"heart": "I00-I52,R96"},
        where=["age>=70", "town=A,B"],
        join="private/deaths.csv",
        jobs=1,
    )
    path = deposited(settings, tmp_path)
    fixed = Settings(config=path)
    assert "private" not in path.read_text("utf-8") and fixed.jobs is None
    decided = {name for name in PRESPECIFIED if getattr(fixed, name) != getattr(settings, name)}
    assert decided == {"anchor", "wave_style", "max_iterations"}
    assert departures(fixed.replace(join="other.csv", jobs=2))["departures"] == {}
    changed = departures(fixed.replace(method="v7.5-reference"))["departures"]
    assert changed["max_iterations"] == {"protocol": 200, "used": 25}


def test_a_step_that_does_not_apply_is_named_and_the_run_goes_on(tmp_path):
    result, steps = analyze_in_full(hazard_summary(), SETTINGS.replace(method="v6"))
    for each in (*steps, result):
        each.save(tmp_path)
    result.save(tmp_path, report=True)
    reasons, page = result.run["steps"], (tmp_path / "report.html").read_text("utf-8")
    assert [name for name in reasons if reasons[name]] == ["control", "doses"]
    assert "No control applies" in page and "needs records" in page
    assert "There was no protocol" in page and "kcor control" not in page


def test_the_sum_of_the_strata_is_not_counted_among_the_controls():
    rows = pl.DataFrame({"control": ["a", "a", "b"], "stratum": ["old", "all", "all"]})
    assert outcome_counts(rows.with_columns(outcome=pl.lit("passed"))) == "2 passed"


def test_steps_display_themselves_and_older_tables_get_dates(study, tmp_path):
    records, settings = study[0] / "people.csv", Settings(enroll="2021-02")
    for result, text in (
        (control(registry(width=30), SETTINGS), "Random split"),
        (doses(records, settings), "weeks since"),
        (windows(registry()), "calm level"),
    ):
        assert text in result._repr_html_() and text in " ".join(repr(result).split())
    stored = Path(__file__).parents[1] / "stored/3/result"
    assert (
        "date"
        not in json.loads((stored / "doses.json").read_bytes())["tables"]["doses_crossover"][
            "columns"
        ]
    )
    weekly = {"windows": "weeks", "control": "curves", "doses": "crossover"}
    found = [table_of(load_beside(stored, "doses"), "crossover")]
    found += [pl.read_csv(study[0] / f"out/{x}_{y}.csv") for x, y in weekly.items()]
    for table in found:
        dates = table["date"].cast(pl.String).str.to_date().dt
        assert dates.strftime("%G-%V").equals(table["week"]) and set(dates.weekday()) == {1}


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("can't start new thread")])
def test_running_out_of_memory_gives_one_message(error, monkeypatch, tmp_path, capsys):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(dispatch, "_read", fail)
    monkeypatch.setattr("sys.argv", ["kcor", "windows", "x.csv", "--out", str(tmp_path / "out")])
    for name in ("ignore_output_errors", "gc", "logging"):  # these would outlast the test
        monkeypatch.setattr(cli, name, Mock())
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    assert capsys.readouterr().err.split() == f"Error: {OUT_OF_MEMORY}".split()
    assert not list(tmp_path.iterdir())
