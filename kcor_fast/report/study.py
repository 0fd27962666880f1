"""The steps of a study and its protocol: each step's own document, and their part of a run's."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..core.errors import KcorError, listed
from ..results.columns import proposed_in
from ..results.result import StoredTables, load_beside, table_of, tables_of
from ..results.saving import CONTROL, DOSES, OUTPUTS, SENSITIVITY, WINDOWS
from ..settings.values import AUTO
from . import control, doses, sensitivity, windows
from .document import LIMITS, Block, Document, Facts, Folded, Paragraph, Row, Section, Table
from .draw.panel import Chart
from .page import fragment
from .run.checklist import (
    input_facts,
    input_names,
    setting_facts,
    setting_text,
    warnings_of,
    without_folders,
)
from .text import document_lines
from .view import Record

# Each module has a `TITLE` and these functions of a result: `gist`, a sentence; `opening`, the
# blocks that the terminal shows too; `details`, the further sections; and `charts`, for the files.
_REPORTS = {
    WINDOWS.command: windows,
    SENSITIVITY.command: sensitivity,
    CONTROL.command: control,
    DOSES.command: doses,
}
# These steps fit nothing. The digests of the counts stand for the settings that only reading uses.
_OF_THE_PEOPLE = ("enroll", "end", "birth_years", "by", "where", "outcome")
_SETTINGS_USED = {
    DOSES.command: (*_OF_THE_PEOPLE, "band"),
    WINDOWS.command: (*_OF_THE_PEOPLE, "quiet_windows", "skip", "wave", "gamma"),
}
# These add to a run's output, and change none of the numbers that a step gives.
_IRRELEVANT_SETTINGS = {"causes", "comparators", "level_names", "selection"}
_MOST_NAMED_DEPARTURES = 5


def document(command: str, result: StoredTables) -> Document:
    """A step's own page, and what the terminal and a notebook show of it."""
    report, run = _REPORTS[command], result.run

    def sections() -> Iterator[Section]:
        advice = windows.advice(result) if report is windows else []
        adherence = map(Paragraph, _protocol_lines(run))
        yield Section(
            report.TITLE, [warnings_of(run), *report.opening(result), *advice, *adherence]
        )
        yield from report.details(result)
        if run["protocol"]:
            yield Section("Protocol", _protocol(run["protocol"]))
        unused = ("Method", "Quiet windows") if command in _SETTINGS_USED else ()
        facts = Facts([fact for fact in input_facts(run) if fact[0] not in unused])
        settings = Folded("All settings", [Facts(setting_facts(run["settings"]))])
        yield from (Section("Data and settings", [facts, settings]), LIMITS)

    return Document(f"KCOR {report.TITLE.lower()}", input_names(run), sections())


def printed(command: str, result: StoredTables) -> str:
    return "\n".join(document_lines(document(command, result)))


def notebook_html(command: str, result: StoredTables) -> str:
    return fragment(document(command, result))


def charts(command: str, result: StoredTables) -> list[Chart]:
    return [chart for chart in _REPORTS[command].charts(result) if chart.panels]


class Steps(NamedTuple):
    """By command: the results that belong to a run, and why a step that was tried has none."""

    made: Mapping[str, StoredTables]
    missing: Mapping[str, str]


def steps_beside(run: Record, *folders: Path) -> Steps:
    """Each step is taken from the first of the folders that has it."""
    made, missing = {}, {}
    for command in _REPORTS:
        folder = next((x for x in folders if (x / OUTPUTS[command].record).exists()), folders[0])
        try:
            found = load_beside(folder, command)
            other = found and _difference(run, command, found)
            fault = other and f"The results in the folder are for {other}, and are not shown."
        except KcorError:
            found, fault = None, "The results in the folder cannot be read."
        if found and not fault:
            made[command] = _as_part_of(run, found)
        elif reason := run.get("steps", {}).get(command):
            missing[command] = f"This step does not apply. {without_folders(run, [reason])[0]}"
        elif fault:
            missing[command] = f"{fault} {_remedy(command)}"
    return Steps(made, missing)


def _remedy(command: str) -> str:
    return f"“kcor {command}” with this run's input, settings and --out adds them to this page."


def _difference(run: Record, command: str, step: StoredTables) -> str | None:
    """How a step's input or settings differ from the run's, in words. None if they do not."""
    other, ours = step.run, run["settings"]
    used = _SETTINGS_USED.get(command, other["settings"].keys() - _IRRELEVANT_SETTINGS)
    theirs, digests = {name: other["settings"][name] for name in used}, other.get("digests")
    if command == WINDOWS.command and theirs["quiet_windows"] in ([], [AUTO]):
        theirs["quiet_windows"] = list(proposed_in(table_of(step, "summary")))
    # `control --flat` adds its enrollments to those that were asked for.
    flat = other.get("controls", {}).get("flat", [])
    if ours["enroll"] and set(theirs["enroll"]) == {*ours["enroll"], *flat}:
        theirs["enroll"] = ours["enroll"]
    # A run may be made from the counts that `kcor aggregate` wrote of the records of `doses`. What
    # it leaves open has then been applied to those counts.
    if "digests" in run and run["digests"].items() <= other.get("aggregate_digests", {}).items():
        theirs = {name: value for name, value in theirs.items() if ours[name]}
        digests = other["aggregate_digests"]
    if changed := [name for name in ours if ours[name] != theirs.get(name, ours[name])]:
        return f"other settings ({', '.join(changed)})"
    if "digests" in run and digests:
        is_same = run["digests"].items() <= digests.items()
    else:
        is_same = (run["inputs"], run["rows"]["read"]) == (other["inputs"], other["rows"]["read"])
    return None if is_same else "another input"


def _as_part_of(run: Record, step: StoredTables) -> StoredTables:
    """With the run's skip and names of levels, and without the warnings that the run gives too."""
    own = step.run
    own["settings"] |= {name: run["settings"][name] for name in ("skip", "level_names")}
    own["warnings"] = [each for each in own["warnings"] if each not in run["warnings"]]
    return StoredTables(tables_of(step), own)


class Further(NamedTuple):
    """What the steps and the protocol add to a run's document.

    `made` has the commands that are not to be advised. `lines` join the first screen, and
    `controls` and `sensitivity` the reporting checklist.
    """

    sections: Iterable[Section]
    made: Collection[str]
    lines: Sequence[str]
    controls: str
    sensitivity: str


def further(run: Record, steps: Steps) -> Further:
    gists = {x: _REPORTS[x].gist(result) for x, result in steps.made.items()} | dict(steps.missing)
    tried = [command for command in _REPORTS if command in gists]
    lines = _protocol_lines(run)
    if "steps" in run:
        lines += [f"{_REPORTS[command].TITLE}. {gists[command]}" for command in tried]
    sections = [Section(_REPORTS[x].TITLE, _step(x, steps)) for x in tried]
    return Further(
        [*sections, Section("Protocol", _protocol(run["protocol"]))],
        [*steps.made, *(command for command, why in run.get("steps", {}).items() if why)],
        lines,
        *(gists.get(x.command, f"Not run. {_remedy(x.command)}") for x in (CONTROL, SENSITIVITY)),
    )


def _protocol_lines(run: Record) -> list[str]:
    return [f"Protocol. {_adherence(run['protocol'])}"] if run["protocol"] else []


def _step(command: str, steps: Steps) -> Iterator[Block]:
    if (result := steps.made.get(command)) is None:
        yield Paragraph(steps.missing[command])
        return
    yield from (warnings_of(result.run), *_REPORTS[command].opening(result))
    yield from (Folded(each.title, each.blocks) for each in _REPORTS[command].details(result))


def _protocol(protocol: Record | None) -> Iterator[Block]:
    if protocol is None:
        yield Paragraph(
            "There was no protocol, so nothing shows that the settings were fixed before the "
            "results were seen. For a new study, “kcor windows --out DIR” writes one."
        )
        return
    yield Paragraph(_adherence(protocol), "warning" if protocol["departures"] else "strong")
    rows = [
        Row([name, setting_text(each["protocol"]), setting_text(each["used"])])
        for name, each in protocol["departures"].items()
    ]
    yield Table(["setting", "in the protocol", "in this run"], rows)
    yield Facts([("SHA-256", protocol["digest"])])
    yield Paragraph(
        "A digest proves nothing unless it was deposited beforehand, with a date, where the "
        "analyst cannot change it. Compare this one with the deposit."
    )


def protocol_facts(protocol: Record | None) -> list[tuple[str, str]]:
    """For the workbook."""
    if protocol is None:
        return [("Protocol", "none")]
    return [("Protocol", f"{_adherence(protocol)} Its SHA-256 is {protocol['digest']}.")]


def _adherence(protocol: Record) -> str:
    if not (names := list(protocol["departures"])):
        return "No setting departs from the protocol."
    how_many = "1 setting departs" if len(names) == 1 else f"{len(names)} settings depart"
    return f"{how_many} from the protocol: {listed(names, _MOST_NAMED_DEPARTURES)}."
