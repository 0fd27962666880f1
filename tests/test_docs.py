"""The manual's examples run, and its tables agree with the code."""

import doctest
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import kcor_fast
from kcor_fast.cli import app
from kcor_fast.settings.model import DECLARED
from scripts import api_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def blocks(text, language):
    return [code for tag, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text) if tag == language]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def walked(tmp_path_factory):
    """A folder in which the walk-through has been followed."""
    folder, text = tmp_path_factory.mktemp("walk"), text_of("walkthrough")
    (folder / "study.yaml").write_text(*blocks(text, "yaml"))
    run(["sh", "-ec", "".join(blocks(text, "sh"))], folder)
    shutil.copytree(folder / "results", folder / "out")
    return folder


def test_the_walkthrough_finds_no_effect(walked):
    pooled = kcor_fast.Result.load(walked / "results").summary.filter(stratum="pooled")
    assert ((pooled["wide_lower"] < 1) & (pooled["wide_upper"] > 1)).to_list() == [True, True]
    assert (walked / "results" / "report.html").exists()


def test_python_examples_run(walked):
    examples = [code for page in PAGES for code in blocks(page.read_text("utf-8"), "python")]
    run([sys.executable, "-c", "\n".join(examples)], walked)
    assert (walked / "pooled.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    text, commands = page.read_text("utf-8"), typer.main.get_command(app).commands
    for line in re.findall(r"(?m)^(?:scripts/)?kcor (.*)", text.replace("\\\n", " ")):
        name, *arguments = shlex.split(line, comments=True)
        commands[name].make_context(name, arguments)
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([^)]*))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


def test_the_files_that_the_architecture_names_exist():
    named = set(re.findall(r"`([\w/]+\.py)`", text_of("architecture")))
    roots = [ROOT, ROOT / "kcor_fast", ROOT / "kernels"]
    assert len(named) > 20
    assert {name for name in named if not any((x / name).exists() for x in roots)} == set()


def test_the_settings_page_has_every_setting_with_its_default(tmp_path):
    text = text_of("settings")
    documented = dict(re.findall(r"(?m)^\| `(\w+)` \|[^|]*\| *([^|]*?) *\|", text))
    unflagged = {name: x.default for name, x in DECLARED.items() if not x.flag}
    assert documented == {name: "" if x in (None, ()) else str(x) for name, x in unflagged.items()}
    flagged = text.partition("## Settings with a flag")[2].partition("Unless given")[0]
    assert set(re.findall(r"`(\w+)`", flagged)) == DECLARED.keys() - unflagged.keys()
    (tmp_path / "example.yaml").write_text(*blocks(text, "yaml"))
    assert kcor_fast.Settings(config=tmp_path / "example.yaml").wave is None


def test_every_column_and_check_is_documented(walked):
    result = kcor_fast.Result.load(walked / "results")
    columns = {name for table in result._tables.values() for name in table.columns}
    assert columns <= set(re.findall(r"`(\w+)`", text_of("outputs")))
    assert set(result.diagnostics["check"]) <= set(re.findall(r"`(\w+)`", text_of("diagnostics")))


def undocumented(name, owner):
    """The parameters that a docstring does not explain, and whether it lacks an example of use."""
    text = inspect.getdoc(owner) or ""
    takes = owner.__init__ if owner is kcor_fast.Settings else owner
    names = [] if inspect.isclass(takes) else inspect.signature(takes).parameters
    missing = [x for x in names if x != "self" and not re.search(rf"(?m)^    \**{x}: \S", text)]
    code = "".join(each.source for each in doctest.DocTestParser().get_examples(text))
    return missing + ["example"] * (not re.search(rf"(?i)(\.|\b){name}\b", code))


def test_every_public_name_has_its_parameters_and_an_example():
    public = {x: getattr(kcor_fast, x) for x in kcor_fast.__all__ if x != "__version__"}
    for kind in (kcor_fast.Result, kcor_fast.Settings):
        public |= {x: y for x, y in inspect.getmembers(kind, callable) if not x.startswith("_")}
    assert {name: found for name, x in public.items() if (found := undocumented(name, x))} == {}

    def read(source):
        """Read the source, and then read on."""

    assert undocumented("read", read) == ["source", "example"]


def test_the_api_page_is_current_and_its_examples_hold(tmp_path, monkeypatch):
    assert text_of("api") == api_page.page(), "run: python -m scripts.api_page"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    outcome = doctest.testfile(str(api_page.PAGE), module_relative=False, encoding="utf-8")
    assert outcome.attempted > 30
    assert not outcome.failed
