"""The parts of a run's page on causes of death, subgroups, absolute risks and the people."""

from collections.abc import Iterator
from dataclasses import replace

from ...cohorts.table import ALL
from ..text import answer, causes, people, risks, subgroups
from ..text.blocks import Folded, PageElement, Paragraph, Section
from ..view import Record, View, pair_of
from .check_grid import Drawn

KINDS = ("causes", "subgroups", "flow")
_MOST_CAUSES_IN_THE_ANSWER = 4


def cause_findings(view: View) -> Iterator[str]:
    """For the answer: a line for each pair, and what the wave factor removes."""
    rows = causes.cause_rows(view, view.strata[:1], _MOST_CAUSES_IN_THE_ANSWER)
    if not rows:
        return
    for pair in view.pairs:
        own = [row for row in rows if pair_of(row) == pair]
        values = "; ".join(f"{row['cause']} {causes.both_estimates(row)}" for row in own)
        yield f"{view.pair_name(pair)}: {values}; {own[0]['verdict']}."
    notes = [
        f"In parentheses: {answer.IF_SELECTION_FADES}." if view.has("selection_kcor") else "",
        "These values are not wave-corrected." if causes.has_wave_correction(view) else "",
        *causes.wave_deaths(view),
        causes.omitted_causes(view, _MOST_CAUSES_IN_THE_ANSWER),
    ]
    yield " ".join(filter(None, notes))


def sections(view: View, drawn: Drawn) -> Iterator[Section]:
    if rows := causes.cause_rows(view, view.strata[:1]):
        yield Section("Causes of death", list(_causes(view, rows, drawn)))
    if rows := subgroups.subgroup_rows(view):
        about = Paragraph(f"{subgroups.ABOUT} {subgroups.omitted_subgroups(view)}".strip())
        blocks = [about, *_figure(drawn, "subgroups"), subgroups.subgroup_table(rows)]
        yield Section("Subgroups", [*blocks, *_notes(rows)])
    if view.has("risk_numerator"):
        yield Section("Absolute risks", list(_risks(view)))


def _causes(view: View, rows: list[Record], drawn: Drawn) -> Iterator[PageElement]:
    yield Paragraph(f"{causes.ABOUT} {causes.omitted_causes(view)}".strip())
    if causes.has_wave_correction(view):
        yield Paragraph(" ".join([causes.WITHOUT_WAVE, *causes.wave_deaths(view)]))
    yield from (*_figure(drawn, "causes"), causes.cause_table(rows), *_notes(rows))
    if _has_room(view) and (strata := causes.cause_rows(view, view.strata[1:])):
        yield Folded("In each stratum", [causes.cause_table(strata), *_notes(strata)])


def _risks(view: View) -> Iterator[PageElement]:
    yield from (Paragraph(risks.about_risks(view)), risks.risk_table(view, view.leading))
    if _has_room(view) and (strata := list(view.contrasts.values())[len(view.leading) :]):
        yield Folded("In each stratum", [risks.risk_table(view, strata)])


def cohorts(view: View, drawn: Drawn) -> Iterator[PageElement]:
    """The table of the cohorts and the flow diagram, for a result that has counts."""
    if not view.has("deaths"):
        return
    yield from (Paragraph(people.about_cohorts(view)), people.cohort_table(view, [ALL]))
    for chart, gallery in drawn["flow"]:
        yield from (Paragraph(f"{chart.title}. {chart.caption}"), gallery)
    if _has_room(view) and view.own_strata:
        yield Folded("The cohorts of each stratum", [people.cohort_table(view, view.own_strata)])


def _has_room(view: View) -> bool:
    """With several enrollments, the strata's numbers are left to the CSV tables."""
    return len(view.run["enrollments"]) == 1


def _figure(drawn: Drawn, kind: str) -> Iterator[PageElement]:
    return (replace(gallery, large=True) for _, gallery in drawn[kind])


def _notes(rows: list[Record]) -> Iterator[Paragraph]:
    return (Paragraph(text, "muted") for text in answer.explanations([], rows))
