"""People, risks, causes and subgroups, as the page, the terminal and the controls show them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from kcor_fast import Result, analyze, control
from kcor_fast.cli.terminal import show
from kcor_fast.cohorts.table import Provenance, one_sided_exclusions
from kcor_fast.report.document import range_text, ratio_text
from kcor_fast.report.draw.panel import Dots, Words
from kcor_fast.report.page import write_page
from kcor_fast.report.run.page import KINDS
from kcor_fast.report.study import document as step_document
from kcor_fast.report.view import views
from kcor_fast.results.result import tables_of
from tests.cohorts import registry, settings, survivors, table_of
from tests.report.shapes import CAUSES, LABELS, result_of, study_table
from tests.report.test_page import cells, page_of, section, words
from tests.report.test_terminal import printed

QUICK = {"method": "mle", "interval": "delta", "selection": False, "diagnostics": False}
COUNTS = study_table().enrollments[0].counts


def table_rows(markup):
    return [cells(row) for row in re.findall("(?s)<tbody.*?</tbody>", markup)]


def flat(text):
    return " ".join(text.split())


def estimates(row):
    limits = ("kcor", "wide"), ("selection_kcor", "selection")
    return [ratio_text(row[x], row[f"{y}_lower"], row[f"{y}_upper"]) for x, y in limits]


def test_the_answer_gives_people_deaths_risks_and_large_exclusions(saved, capsys):
    deaths, people = COUNTS.deaths[..., 2:53].sum(axis=(0, 2)), COUNTS.at_risk[..., 0].sum(axis=0)
    result = result_of("study")
    risks = result.summary.select("risk_numerator", "risk_denominator").row(-1)
    expected = (
        f"risk, standardised to treated treated {people[1]:,.0f} {deaths[1]:,.0f} {risks[0]:.1%} "
        f"cohort 0 {people[0]:,.0f} {deaths[0]:,.0f} {risks[1]:.1%} "
        f"Left out: 49,001 people ({LABELS[1]}), all but one of them classed as cohort 0."
    )
    top = words(section(page_of(saved("study")), "The answer"))
    for text in (top, printed(result, capsys), str(result), words(result._repr_html_())):
        assert expected in flat(text) and text.count("49,001") == 1


@pytest.mark.parametrize(
    ("in_input", "asked", "name"),
    [
        (None, "non-covid", "Non-COVID deaths;"),
        ("non-covid", None, "Non-COVID deaths;"),
        ("stroke", None, "Events of the outcome “stroke”;"),
        (None, "ACM", "Deaths from all causes;"),
    ],
)
def test_the_answer_names_the_outcome_and_its_net_risks(in_input, asked, name, capsys):
    table = replace(registry(), provenance=Provenance(outcome=in_input))
    text = flat(printed(analyze(table, settings(outcome=asked, **QUICK)), capsys, verbose=True))
    assert name in text.split("How the number")[0]
    for said in ("net risk, standardised", "Net risks per", "as if nobody died of anything else"):
        assert (said in text) == (asked != "ACM")


def test_a_hazard_summary_names_its_outcome_too(capsys):
    result = result_of("hazard summary")
    result = Result(tables_of(result), result.run | {"outcome": "non-covid"})
    assert "Non-COVID deaths;" in printed(result, capsys)


def test_several_enrollments_get_a_row_each(capsys):
    table = registry()
    (first,) = table.enrollments
    table = replace(table, enrollments=tuple(replace(first, week=first.week + x) for x in range(4)))
    result = analyze(table, settings(wave="17:40", level_names={1: "treated"}, **QUICK))
    pooled = result.summary.filter(stratum="pooled").row(3, named=True)
    counts = first.counts.at_risk[..., 0].sum(), first.counts.deaths[..., 2:53].sum()
    row = ["2021-27", "1:0", *(f"{count:,.0f}" for count in counts)]
    row += [f"{pooled['risk_numerator']:.1%} : {pooled['risk_denominator']:.1%}"]
    row += [estimates(pooled)[0], range_text(pooled["robust_lower"], pooled["robust_upper"])]
    text = flat(printed(result, capsys))
    assert " ".join(row) in text and table_rows(result._repr_html_())[3][:7] == row
    assert "For 1:0, above 1 would mean that treated worsened against cohort 0" in text


def test_a_higher_dose_that_turns_back_is_named(capsys):
    weekly = np.full((3, 150), 0.002)
    weekly[1, 14:40] *= 1.6
    alive = [(1e6 * np.append(1, np.exp(-each.cumsum()))).round() for each in weekly]
    chosen = settings(method="mle", interval="delta", selection=False, level_names={2: "two"})
    text = flat(printed(analyze(table_of([alive]), chosen), capsys))
    assert "two does not continue the trend of cohort 1." in text
    assert "Mortality rose in cohort 1, relative to cohort 0. No other robust range shows" in text


def test_an_identified_subgroup_that_depends_on_selection_says_so(capsys):
    result = result_of("study")
    flagged = result.subgroups.with_columns(
        verdict=pl.lit("identified"), depends_on_selection=pl.col("value") == LABELS[0]
    )
    text = printed(Result({**tables_of(result), "subgroups": flagged}, result.run), capsys, True)
    assert re.search(f"<b> {re.escape(LABELS[0])} .* but depends on selection", text)


def test_an_older_folder_is_not_said_to_count_all_causes(capsys):
    text = printed(Result.load(Path(__file__).parents[1] / "stored" / "2" / "result"), capsys)
    assert "Deaths; " in text and "all causes" not in text


def test_the_page_has_the_baseline_table_and_each_cohorts_follow_up(saved):
    rows = table_rows(section(page_of(saved("study")), "Who was compared").split("<details")[0])
    people = COUNTS.at_risk[:2, 1, 0].sum()
    assert rows[1] == ["1930-1939", *[f"{people:,.0f} ({people / 98_000:.1%})"] * 2, "+0.00"]
    assert [row[0] for row in rows[4:6]] == sorted(LABELS[:2])
    first, second = rows[-2:]
    deaths = COUNTS.deaths[:, 1].sum()
    years = (COUNTS.at_risk[:, 1].sum() - deaths / 2) * 7 / 365.25
    assert first[0] == "cohort 0"
    assert second[:4] == ["treated", "98,000", f"{deaths:,.0f}", "0"]
    shown = [float(cell.replace(",", "")) for cell in second[4:6]]
    assert shown == pytest.approx([years, 1000 * deaths / years], rel=1e-3)


def test_the_flow_diagram_accounts_for_everyone():
    (panel,) = KINDS["flow"](views(result_of("study"))[0]).panels
    said = [mark.text for mark in panel.marks if isinstance(mark, Words)]
    assert said[:7] == [
        "245,701 people in the input",
        "49,701 left out",
        f"49,001: {LABELS[1]}",
        "(49,000 in cohort 0, 1 in treated)",
        "700: died before",
        "196,000 enrolled in 2021-24",
        "(followed to 2024-17)",
    ]
    assert said.count("98,000 people") == 2
    assert said[-1] == f"{COUNTS.at_risk[:, 1, -1].sum():,.0f} in the last week"
    assert not KINDS["flow"](views(result_of("hazard summary"))[0]).panels


def test_levels_that_no_pair_uses_share_a_box():
    alive = [[survivors(people, 0.002, 2) for people in (1e5, 1e5, 10, 20)]]
    (view,) = views(analyze(table_of(alive), settings(pairs="1:0", **QUICK)))
    said = [x.text for x in KINDS["flow"](view).panels[0].marks if isinstance(x, Words)]
    assert said[1] == "200,030 enrolled at t = 0"
    assert said[-3:] == ["other levels", "(2, 3)", "30 people"]


@pytest.mark.parametrize(
    ("lost", "warning"),
    [
        ((49_000, 1), "49,001 people (20% of the living, all but one at level 0) left out: why."),
        ((0, 11_000), "11,000 people (5% of the living, all at level 1)"),
        ((40_000, 5_000), "40,000 at level 0"),
        ((9_000, 0), None),
        ((40_000, 30_000), None),
    ],
)
def test_only_a_large_and_one_sided_exclusion_gets_a_warning(lost, warning):
    left_out = {("why", "0"): lost[0], ("why", "1"): lost[1], ("dead", None): 1e6}
    enrollment = replace(study_table().enrollments[0], left_out=left_out)
    assert [warning in each for each in one_sided_exclusions([enrollment])] == [True] * bool(
        warning
    )
    assert len(one_sided_exclusions([enrollment] * 3)) == bool(warning)


def test_the_run_warns_of_the_exclusion():
    assert any("20% of the living" in each for each in result_of("study").run["warnings"])


def test_a_risk_difference_stands_with_its_verdict_and_its_range(saved, tmp_path):
    result = result_of("study")
    row = result.summary.filter(stratum="pooled").row(0, named=True)
    shown = table_rows(section(page_of(saved("study")), "Absolute risks"))[0]
    text = " ".join(shown[1:6]).replace("−", "-")
    numbers = [float(x.replace(",", "")) for x in re.findall(r"-?\d[\d,.]*", text)]
    names = ["risk_denominator", "risk_numerator", "risk_if_kcor_1", "risk_difference"]
    names += [f"{x}risk_difference_{end}" for x in ("", "robust_") for end in ("lower", "upper")]
    assert numbers == pytest.approx([1e5 * row[name] for name in names], abs=0.5)
    assert shown[6].startswith(row["verdict"])

    others = [x for x in result.summary.columns if x.startswith(("robust_", "selection_risk"))]
    alone = result.summary.with_columns(**dict.fromkeys(others))
    Result({**tables_of(result), "summary": alone}, result.run).save(tmp_path, report=True)
    assert table_rows(section(page_of(tmp_path), "Absolute risks"))[0][1:-1] == shown[1:3]


def test_the_page_and_the_figure_have_each_cause(saved):
    pooled = result_of("study").causes.filter(stratum="pooled")
    part = section(page_of(saved("study")), "Causes of death")
    for shown, row in zip(table_rows(part)[:4], pooled.to_dicts(), strict=True):
        assert [shown[0], *shown[2:4]] == [row["cause"], *estimates(row)]
        assert shown[4].endswith("unsuitable anchor") == (row["cause_anchor_passed"] is False)
    (panel,) = KINDS["causes"](views(result_of("study"))[0]).panels
    drawn = np.concatenate([x.x for x in panel.marks if isinstance(x, Dots)])
    assert sorted(drawn) == sorted(pooled["kcor"]) and False in pooled["cause_anchor_passed"]
    assert "<h2>Causes" not in page_of(saved("ordinary"))


def test_the_deaths_that_the_wave_factor_removes_stand_beside_the_covid_deaths(saved, capsys):
    deaths, covid = (x[:, 0, 17:41].sum() for x in (COUNTS.deaths, COUNTS.causes["covid"]))
    expected = (
        f"removes {deaths * (1 - 1 / 1.27):,.0f} of the {deaths:,.0f} deaths of cohort 0 in the "
        f"wave, where {covid:,.0f} are recorded as COVID deaths."
    )
    assert expected in flat(printed(result_of("study"), capsys))
    assert expected in words(section(page_of(saved("study")), "The answer"))
    plain = printed(analyze(study_table(), settings(causes=True, **QUICK)), capsys)
    assert "By cause of death" in plain and "wave" not in plain


def test_a_run_mentions_causes_that_it_did_not_use(capsys):
    mention = "--causes gives KCOR for each"
    assert mention in flat(printed(analyze(study_table(), settings(**QUICK)), capsys, True))
    for shape in ("study", "ordinary"):
        assert mention not in flat(printed(result_of(shape), capsys, True))


def test_subgroups_are_on_the_page_and_in_the_terminal(saved, capsys):
    rows = result_of("study").subgroups.to_dicts()
    shown = table_rows(section(page_of(saved("study")), "Subgroups"))
    assert [x[1:4:2] for x in shown] == list(map(estimates, rows))
    relative = [rows[1][f"relative{end}"] for end in ("", "_lower", "_upper")]
    assert shown[1][0] == f"<b> {rows[1]['value']}" and shown[1][4] == ratio_text(*relative)
    assert ratio_text(*relative) in printed(result_of("study"), capsys)
    assert not re.search("<(b|i)>", page_of(saved("study")))


def test_the_controls_show_the_other_causes_as_a_run_gives_them(tmp_path, capsys):
    result = result_of("study")
    controls = control(study_table(), result.settings.replace(causes=False))
    others = result.causes.filter(pl.col("cause").is_in(CAUSES[1:]))
    assert controls.causes.equals(others.drop("wave_deaths", "wave_removed"))

    controls.save(tmp_path)
    write_page(tmp_path / "control.html", step_document("control", controls))
    result.save(tmp_path, report=True)
    show(step_document("control", controls))
    pages = ((tmp_path / name).read_text("utf-8") for name in ("control.html", "report.html"))
    parts = [words(page.split("Negative-control outcome")[-1]) for page in pages]
    for text in (*parts, capsys.readouterr().out):
        assert all(x in text for x in estimates(others.row(-1, named=True)))


def test_without_causes_there_is_no_such_control():
    assert control(registry(), settings(**QUICK)).causes is None
