import html
import re
import shutil
from pathlib import Path

import pytest

from kcor_fast import Result, Settings, analyze, read
from kcor_fast.report.document import range_text, ratio_text
from kcor_fast.report.run.checks import CHECKS
from tests.cohorts import registry, settings, survivors, table_of
from tests.report.shapes import LABELS, LEVELS, SHAPES, result_of


def page_of(folder):
    return (folder / "report.html").read_text("utf-8")


def words(markup):
    return html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", markup, flags=re.DOTALL))


def cells(row):
    return [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(?:<div>)?([^<]*)", row)]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_loaded_folder_gives_the_same_complete_page(shape, saved, tmp_path):
    page = page_of(saved(shape))
    for heading in ("The answer", "Checks", "Data and settings", "What KCOR cannot tell"):
        assert f"<h2>{heading}</h2>" in page
    assert not re.search(r"\b(nan|inf|None)\b", page)
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:url\(|href=")([^")]+)', page)) <= {f"#{each}" for each in ids}

    Result.load(saved(shape)).save(tmp_path, report=True)
    assert page_of(tmp_path) == page


def section(page, title):
    return page.split(f"<h2>{title}")[1].split("<h2>")[0]


def test_the_page_accounts_for_the_input_and_the_assumptions(saved):
    page = page_of(saved("ordinary"))
    data = words(section(page, "Data and settings"))
    for fact in ("in.csv", "900 rows read (KCOR_CMR); 888 used; 12 left out: late", "64 bootstrap"):
        assert fact in data
    assert "in t = 17 to 40, the hazard of cohort 0 is divided by a wave factor of 1.27" in data
    assert "/private" not in page and "Look at in.csv." in section(page, "The answer")


def test_the_page_shows_how_the_number_arises_and_the_other_estimates(saved):
    row = result_of("ordinary").summary.filter(stratum="pooled").row(0, named=True)
    page = page_of(saved("ordinary"))
    top, below = (words(section(page, x)) for x in ("The answer", "How the number arises"))
    assert ratio_text(row["kcor"], row["wide_lower"], row["wide_upper"]) in top
    assert range_text(row["robust_lower"], row["robust_upper"]) in top and "selection" not in top
    steps = (ratio_text(row[x]) for x in ("raw_ratio", "wave_corrected_ratio", "ratio", "kcor"))
    assert re.search(" → [a-z ]+".join(steps), below)
    assert re.search(rf"No wave correction +{ratio_text(row['kcor_without_wave'])} \[", below)
    for name in ("late", "selection"):
        assert ratio_text(*(row[f"{name}_{x}"] for x in ("kcor", "lower", "upper"))) in below
    stretch, ratio = max(row["dispersion"], 1) ** 0.5, row["ratio"]
    limits = [ratio * (row[f"ratio_{x}"] / ratio) ** stretch for x in ("lower", "upper")]
    assert ratio_text(ratio, *limits) in below


def test_comparators_are_led_by_the_stratified_ones(saved):
    row = result_of("ordinary").comparators.filter(stratum="pooled").row(0, named=True)
    part = section(page_of(saved("ordinary")), "Other methods").split("<details")[0]
    assert cells(part)[:4:3] == ["cox", ratio_text(row["estimate"], row["lower"], row["upper"])]
    assert "stratified" in part and "<td>rmst" not in part


def test_the_table_has_the_wide_interval_and_the_range(saved):
    rows = re.findall("(?s)<tbody.*?</tbody>", section(page_of(saved("ordinary")), "Strata"))
    listed = {cells(row)[0]: row for row in rows}
    for row in result_of("ordinary").summary.drop_nulls("kcor").to_dicts():
        shown = listed[row["stratum"]]
        assert cells(shown)[1] == ratio_text(row["kcor"], row["wide_lower"], row["wide_upper"])
        assert ('class="warning"' in shown) == (row["verdict"] == "not identified")
        assert cells(shown)[2] == range_text(row["robust_lower"], row["robust_upper"])


def test_the_grid_has_a_cell_for_each_failure_and_for_no_other(saved):
    checks = section(page_of(saved("ordinary")), "Checks")
    made = result_of("ordinary").diagnostics.filter("enforced")
    failed = set(made.filter(passed=False).select("stratum", "check").rows())
    assert set(re.findall(r'aria-label="(\S+) fails “[^”]*” \((\w+)\)"', checks)) == failed != set()
    judged = made.drop_nulls("passed").select("stratum", "check").n_unique()
    assert checks.count("<td>✓") == judged - len(failed)
    assert set(made["check"]) <= CHECKS.keys()


def test_a_folder_of_the_first_release_draws_and_names_its_kind_of_interval(saved, tmp_path):
    stored = Result.load(Path(__file__).parents[1] / "stored" / "1" / "result")
    stored.save(tmp_path, report=True, xlsx=True, figures="svg")
    text, row = words(page_of(tmp_path)), stored.summary.row(0, named=True)
    assert ratio_text(row["kcor"], row["wide_lower"], row["wide_upper"]) in text
    assert "each cohort's own dispersion" in words(section(page_of(tmp_path), "The answer"))
    assert "band for all weeks" not in text and "<h2>If selection" not in page_of(tmp_path)
    assert "own dispersion" not in page_of(saved("ordinary"))


def test_the_exponent_and_a_search_for_windows_are_stated(tmp_path):
    chosen = settings(quiet_windows="auto", wave="17:40", wave_alpha=1.18)
    result = analyze(registry(), chosen)
    result.save(tmp_path, report=True)
    top = words(page_of(tmp_path))
    assert "wave exponent 1.18 assumed" in top
    assert "frailty to the power α = 1.18" in top and "is divided by" not in top
    assert "(from a search blind to exposure)" in top
    assert "They were given" not in page_of(tmp_path)


def test_the_checklist_counts_the_checks_that_were_made(saved):
    statuses = result_of("ordinary").diagnostics.filter(check="fit_status")["passed"]
    assert 0 < statuses.sum() < len(statuses)
    text = words(page_of(saved("ordinary")))
    assert f"Fit status: {statuses.sum()} of {len(statuses)} cohorts passed" in text
    assert "2021-26 to 2021-36, 2022-22 to 2022-25" in text
    assert "longer skips: not run" in words(page_of(saved("hazard summary")))


def test_the_checklist_leaves_out_cohorts_that_no_pair_uses(tmp_path):
    alive = [[survivors(people, 0.002, 2) for people in (1e5, 1e5, 10)]] * 2
    result = analyze(table_of(alive), settings(method="mle", pairs="1:0", selection=False))
    assert (
        result.diagnostics.filter(check="fit_status", cohort="2")["passed"].to_list() == [False] * 3
    )
    result.save(tmp_path, report=True)
    assert "Fit status: 6 of 6 cohorts passed" in words(page_of(tmp_path))


def test_the_page_has_the_pooled_value_at_each_horizon(saved):
    curve = result_of("ordinary").curves.filter(stratum="pooled")
    rows = (curve.filter(t=t) for t in (26, 52, 104, curve["t"].max()))
    expected = [ratio_text(*x.select("kcor", "wide_lower", "wide_upper").row(0)) for x in rows]
    assert cells(section(page_of(saved("ordinary")), "Over time"))[2::3] == expected


def test_sections_appear_only_where_the_result_has_them(saved):
    mle, delta = (words(page_of(saved(shape))) for shape in ("ordinary", "delta iteration"))
    assert "frailty-cox" in mle and "frailty-cox" not in delta
    assert "95% confidence interval" in mle and "95% confidence interval" not in delta
    assert "iteration's offsets" in delta and "iteration's offsets" not in mle


def test_labels_stay_text(saved):
    page, notebook = page_of(saved("labelled")), result_of("labelled")._repr_html_()
    for markup, own in ((page, [*LABELS, "<i>.csv"]), (notebook, [])):
        assert not re.search("<(script|b|i|u|r)>", markup)
        assert all(label in words(markup) for label in [*own, *LEVELS, "<u>"])
    drawn = words(" ".join(re.findall("<text.*?</text>", page_of(saved("labelled")))))
    assert LABELS[1] in drawn and "$a$" in drawn and "豊川" in drawn


def test_of_many_strata_the_page_shows_the_largest_and_says_so(saved):
    text = words(page_of(saved("many strata")))
    assert "the 20 largest of 200 strata" in text
    strata = result_of("many strata").summary.head(200).sort("deaths", descending=True)["stratum"]
    assert set(re.findall(r"\bs\d{3}\b", text.split("Absolute risks")[-1])) == set(strata[:20])


def test_seven_enrollments_are_compared_folded_and_small(saved):
    page = page_of(saved("seven enrollments"))
    assert page.count("<details><summary>Enrollment") == 7 and "largest of 30 strata" in page
    assert section(page, "The answer").count("<tbody") == 7 * 4
    assert len(page.encode()) < 4e6


def test_a_notebook_shows_the_verdicts():
    result = result_of("ordinary")
    failed = len(result.summary.filter(verdict="not identified"))
    assert f"{failed} not identified" in repr(result)
    assert result.estimates["verdict"][-1] in words(result._repr_html_())


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("there is no chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    quiet = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=quiet)


# The words in pictures that reach outside them, or that are too small to read.
_MISPLACED = """() => [...document.querySelectorAll('svg text')].filter(text => {
    const own = text.getBoundingClientRect();
    const all = text.closest('.picture').getBoundingClientRect();
    const fitted = [...text.textContent].every(letter => letter < '\u2300');
    return all.width && fitted && (own.left < all.left - 2 || own.right > all.right + 2
        || Math.max(own.width, own.height) < 6);
}).map(text => text.textContent)"""


def check_in_browser(browser, folder):
    tab = browser.new_page()
    requests, complaints = [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("console", lambda message: complaints.append(message.text))
    tab.goto((folder / "report.html").as_uri())
    tab.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    for width in (1300, 360):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate(_MISPLACED) == []
    assert tab.locator("svg text").count() > 20
    assert requests == [tab.url] and complaints == []
    return tab


@pytest.mark.parametrize("shape", ["ordinary", "labelled", "study", "tiny"])
def test_the_page_works_offline_on_wide_and_narrow_screens(shape, saved, browser):
    check_in_browser(browser, saved(shape))


def test_a_failure_opens_to_its_detail_and_its_figure(saved, browser):
    tab = browser.new_page()
    tab.goto((saved("ordinary") / "report.html").as_uri())
    assert tab.locator("[popover]:visible").count() == 0
    tab.get_by_role("button", name="1950-1959 fails “θ fitted”").click()
    opened = tab.locator("[popover]:visible")
    assert "too few died in the quiet weeks" in opened.inner_text()
    assert opened.get_by_role("img", name="hazards and the fit, 1950-1959").is_visible()
    opened.get_by_role("button", name="Close").click()
    assert opened.count() == 0


def test_print_opens_what_is_folded(saved, browser):
    tab = browser.new_page()
    tab.goto((saved("tiny") / "report.html").as_uri())
    shown = "document.querySelector('details table').checkVisibility()"
    assert not tab.evaluate(shown)
    tab.emulate_media(media="print")
    assert tab.evaluate(shown)
    assert len(re.findall(rb"/Type /Page\b", tab.pdf())) > 1


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("czech_cohorts_2021_24.csv.gz", {"preset": "czech", "enroll": "2021-24"}),
        (
            "japan_cohorts.xlsx",
            {"enroll": "2022-17", "quiet_windows": "2023-18:2023-24", "pairs": "3:0"},
        ),
    ],
)
def test_the_public_data_in_a_browser(name, chosen, reference_dir, browser, tmp_path):
    settings = Settings(**chosen, replicates=64)
    result = analyze(read(reference_dir / "data" / name, settings), settings)
    result.save(tmp_path, report=True)
    tab = check_in_browser(browser, tmp_path)
    strata = tab.locator("section:has(> h2:text-is('Strata')) tr:has(td)")
    assert strata.count() == len(result.summary)
    tab.set_viewport_size({"width": 1280, "height": 800})
    assert tab.locator("#section-1 :is(dd, td)").last.bounding_box()["y"] < 800
