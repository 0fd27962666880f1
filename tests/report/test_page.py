import html
import re
import shutil

import pytest

from kcor_fast import Result, Settings, analyze, read
from kcor_fast.report.pages.page import ratio_text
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
    for heading in ("Data and settings", "Results", "Reporting checklist", "What KCOR cannot tell"):
        assert f"<h2>{heading}</h2>" in page
    assert not re.search(r"\b(nan|inf|None(?! are))\b", page)
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:url\(|href=")([^")]+)', page)) <= {f"#{each}" for each in ids}

    Result.load(saved(shape)).save(tmp_path, report=True)
    assert page_of(tmp_path) == page


def test_the_top_accounts_for_the_input_and_the_assumptions(saved):
    top = words(page_of(saved("ordinary")).split("<h2>Results")[0])
    for fact in ("in.csv (KCOR_CMR)", "900 read, 888 used", "late: 12", "Look.", "64 bootstrap"):
        assert fact in top
    assert "cohort 0 is divided by 1.27 in t = 17 to 40. This is an assumption" in top
    assert "/private" not in top


def test_a_contrast_that_is_not_identified_stands_apart_with_its_reasons(saved):
    results = page_of(saved("ordinary")).split("<h2>Results")[1].split("<h2>")[0]
    tables = dict(zip(["identified", "not identified"], results.split("<table>")[1:], strict=True))
    assert "KCOR" not in tables["not identified"].split("</thead>")[0]
    summary = result_of("ordinary").summary
    for verdict, table in tables.items():
        listed = {cells(row)[0]: row for row in re.findall("(?s)<tbody.*?</tbody>", table)}
        expected = summary.filter(verdict=verdict).to_dicts()
        assert listed.keys() == {row["stratum"] for row in expected} != set()
        for row in expected:
            shown = listed[row["stratum"]]
            assert cells(shown)[2] == ratio_text(row["kcor"], row["lower"], row["upper"])
            assert ('class="warning"' in shown) == (verdict == "not identified")
            assert (row["reasons"] or "")[1:] in html.unescape(shown)


def test_the_checklist_counts_the_checks_that_were_made(saved):
    statuses = result_of("ordinary").diagnostics.filter(check="fit_status")["passed"]
    assert 0 < statuses.sum() < len(statuses)
    text = words(page_of(saved("ordinary")))
    assert f"Fit status: {statuses.sum()} of {len(statuses)} cohorts passed" in text
    assert "2021-26 to 2021-36, 2022-22 to 2022-25" in text
    assert "longer skips: not made" in words(page_of(saved("hazard summary")))


def test_sections_appear_only_where_the_result_has_them(saved):
    mle, delta = (words(page_of(saved(shape))) for shape in ("ordinary", "delta iteration"))
    assert "frailty-cox" in mle and "frailty-cox" not in delta
    assert "95% interval" in mle and "95% interval" not in delta
    assert "iteration's offsets" in delta and "iteration's offsets" not in mle


def test_labels_stay_text(saved):
    for markup in (page_of(saved("labelled")), result_of("labelled")._repr_html_()):
        assert not re.search("<(script|b|i|u|r)>", markup)
        assert all(label in words(markup) for label in [*LABELS, *LEVELS, "<i>.csv", "<u>"])
    drawn = words(" ".join(re.findall("<text.*?</text>", page_of(saved("labelled")))))
    assert LABELS[1] in drawn and "cohort $a$" in drawn and "豊川" in drawn


def test_of_many_strata_the_page_shows_the_largest_and_says_so(saved):
    text = words(page_of(saved("many strata")))
    assert "the 20 largest of 200 strata" in text
    strata = result_of("many strata").summary.head(200).sort("deaths", descending=True)["stratum"]
    assert set(re.findall(r"\bs\d{3}\b", text)) == set(strata[:20])


def test_seven_enrollments_stay_under_15_megabytes(saved):
    page = page_of(saved("seven enrollments"))
    assert page.count("<h2>Enrollment") == 7 and "largest of 30 strata" in page
    assert len(page.encode()) < 15e6


def test_a_notebook_shows_the_verdicts():
    result = result_of("ordinary")
    failed = len(result.summary.filter(verdict="not identified"))
    assert f"{failed} not identified" in repr(result)
    assert result._repr_html_().count('<tbody class="warning">') == failed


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
    const own = text.getBoundingClientRect(), all = text.closest('svg').getBoundingClientRect();
    const fitted = [...text.textContent].every(letter => letter < '\u2300');
    return fitted && (own.left < all.left - 2 || own.right > all.right + 2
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


@pytest.mark.parametrize("shape", ["ordinary", "labelled", "tiny"])
def test_the_page_works_offline_on_wide_and_narrow_screens(shape, saved, browser):
    check_in_browser(browser, saved(shape))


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
        ("japan_cohorts.xlsx", {"enroll": "2022-17", "quiet_windows": "2023-18:2023-24"}),
    ],
)
def test_the_public_data_in_a_browser(name, chosen, reference_dir, browser, tmp_path):
    settings = Settings(**chosen, replicates=64)
    result = analyze(read(reference_dir / "data" / name, settings), settings)
    result.save(tmp_path, report=True)
    tab = check_in_browser(browser, tmp_path)
    assert tab.locator("#section-2 tbody").count() == len(result.summary)
