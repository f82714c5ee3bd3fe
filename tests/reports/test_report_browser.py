"""Both pages in headless Chromium."""

import csv
import shutil

import pytest
from report_data import write_cohort, write_result, write_summary, write_tsv

from shard_nipype.outputs.status import Status, write_status
from shard_nipype.reports.group import write_group
from shard_nipype.reports.subject import write_subject_page

MARKUP = """</title></script>"'><marquee>{{ 7 * 7 }} &amp; é</marquee>"""
LONG_SESSION = "averylongsessionlabel_acq-multishellmultiband_run-01"


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on PATH")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def out_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    texts = {name: [MARKUP] for name in ("Warnings", "Assumptions", "Sources")}
    texts["Findings"] = [{"Code": "bvec-axes", "Severity": "fail", "Text": MARKUP}]
    quality = {"num_warnings": 1, "warnings": MARKUP, "translation_metric": 99, "verdict": "fail"}
    write_result(folder, session="a", quality=quality, **texts).draw(folder)
    write_status(folder, Status("sub-01_ses-b", "01", "b", "failed", MARKUP, MARKUP, MARKUP))
    write_subject_page(folder, "01")
    expected = [*write_cohort(folder, 20), ("sub-01_ses-a", "01", "a"), ("sub-02", "02", None)]
    expected.append(("sub-01_ses-b", "01", "b"))
    expected.append(write_summary(folder, "03", LONG_SESSION, SlicesPerShot=4))
    rows = [{"participant_id": "sub-01", "site": MARKUP}, {"participant_id": "001", "site": "Oslo"}]
    write_tsv(folder / "participants.tsv", rows)
    write_group(folder, folder, expected, split_by="site")
    return folder


@pytest.fixture
def visit(browser, out_dir):
    """Opens a page at a laptop's width, and fails on any complaint or request for a resource."""
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def visit(name):
        page.goto((out_dir / name).as_uri())
        return page

    yield visit
    page.close()
    assert not complaints
    assert {url.split("#")[0] for url in requests} <= {p.as_uri() for p in out_dir.glob("*.html")}


def shown(page, column):
    return page.locator(f"#scans tbody tr:visible td:nth-child({column})").all_inner_texts()


@pytest.mark.parametrize(("name", "count"), [("sub-01.html", 6), ("group.html", 4)])
def test_pages_fit_the_screen_and_text_stays_text(visit, name, count):
    page = visit(name)
    assert page.locator("marquee").count() == 0
    assert page.inner_text("main").count(MARKUP) >= count
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")


def test_before_and_after_flip_in_one_place(visit):
    page = visit("sub-01.html")
    before, after = (page.locator(f".pane.{name}").first for name in ("before", "after"))
    left = before.bounding_box()["x"]
    assert after.bounding_box()["x"] > left
    page.locator(".flip").first.click()
    assert after.bounding_box()["x"] == left
    page.keyboard.press("f")
    assert before.bounding_box()["x"] == left

    page.locator(".enlarge").first.click()
    before.scroll_into_view_if_needed()
    place = before.bounding_box()
    assert place["width"] > 1100 and after.is_hidden()
    before.click()
    assert after.bounding_box() == pytest.approx(place, abs=1) and before.is_hidden()


def test_the_methods_are_copied_with_their_references(visit):
    page = visit("sub-01.html")
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.click(".copy")
    page.get_by_text("Copied").wait_for()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied.startswith("Diffusion MRI data") and "neuroimage.2020.117437" in copied


def test_the_table_sorts_with_absent_scans_last(visit):
    page = visit("group.html")
    assert shown(page, 1)[0] == "sub-01_ses-a"
    for descending in (True, False):
        page.get_by_role("button", name="Outliers (%)").click()
        *figures, failed, missing = shown(page, 8)
        assert failed == missing == "n/a"
        assert figures == sorted(figures, key=float, reverse=descending)
    page.get_by_role("button", name="Scan", exact=True).click()
    assert shown(page, 1)[-1] == "sub-020"


def test_the_table_filters_and_the_plots_follow(visit):
    page = visit("group.html")
    page.fill("#search", "OSLO")
    assert shown(page, 1) == ["sub-001"] and page.inner_text("#shown") == "1"
    assert page.locator(".dot:not(.faded)").count() == 6
    page.fill("#search", "")
    for choice, names in {
        "absent": ["sub-01_ses-b", "sub-02"],
        "fail": ["sub-01_ses-a"],
        "warned": ["sub-01_ses-a"],
        "unusual": [f"sub-03_ses-{LONG_SESSION}"],
    }.items():
        page.select_option("#show", choice)
        assert shown(page, 1) == names
    page.select_option("#show", "restless")
    assert shown(page, 5) == ["97.7", "93.2"]


@pytest.mark.parametrize(
    ("link", "scan"),
    [("#scans tbody a:text('ses-b')", "sub-01_ses-b"), ("a[href*='ses-a'] > .dot", "sub-01_ses-a")],
)
def test_rows_and_points_lead_to_their_scans(visit, link, scan):
    page = visit("group.html")
    page.locator(link).first.click()
    page.wait_for_url(f"**/sub-01.html#{scan}")
    assert page.inner_text(":target h2").startswith(scan)


def test_a_findings_count_leads_to_its_scans(visit):
    page = visit("group.html")
    page.click("#findings a")
    assert shown(page, 1) == ["sub-01_ses-a"]


def test_ratings_from_the_keyboard_are_saved_and_kept_by_the_next_call(browser, tmp_path):
    expected = write_cohort(tmp_path, 3)
    unlisted = {"scan": "sub-999", "rating": "unsure", "comment": MARKUP.replace('"', "")}
    write_tsv(tmp_path / "group_ratings.tsv", [unlisted])
    address = write_group(tmp_path, tmp_path, expected).as_uri()
    comments = [f"={MARKUP} j1s", "'+1 ü"]
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.goto(address)
        names = shown(page, 1)
        for key, comment in zip("31", comments, strict=True):
            page.keyboard.type(f"j{key}c{comment}\n")
        page.keyboard.type("j20")
        page.reload()  # nothing is lost before it is saved
        assert page.inner_text("#unsaved").startswith("3 not yet")
        with page.expect_download() as download:
            page.keyboard.press("s")
        download.value.save_as(tmp_path / download.value.suggested_filename)

    def table(name):
        with (tmp_path / name).open(encoding="utf-8", newline="") as file:
            return {row["scan"]: row for row in csv.DictReader(file, delimiter="\t")}

    assert unlisted.items() <= table("group_ratings.tsv")["sub-999"].items()
    assert table("group_ratings.tsv")[names[0]]["comment"] == f"'{comments[0]}"
    write_group(tmp_path, tmp_path, expected)
    assert [table("group_qc.tsv")[name]["rating"] for name in names] == ["exclude", "accept", "n/a"]
    with browser.new_context() as context:  # as a colleague's browser
        page = context.new_page()
        page.goto(address)
        assert [each.input_value() for each in page.locator(".comment").all()] == [*comments, ""]
        assert page.locator("marquee").count() == 0 and not page.inner_text("#unsaved")
        page.select_option("#show", "unrated")
        assert shown(page, 1) == names[2:]


def test_a_page_of_650_scans_sorts_filters_and_rates(browser, tmp_path):
    path = write_group(tmp_path, tmp_path, write_cohort(tmp_path, 650))
    assert path.stat().st_size < 2e6
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(path.as_uri())
        page.get_by_role("button", name="Scan", exact=True).click()
        page.fill("#search", "sub-65")
        page.locator("#search").blur()
        page.keyboard.type("j2")
        assert shown(page, 1) == ["sub-650"]
        assert page.locator(".rating:visible").input_value() == "unsure"
