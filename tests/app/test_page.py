"""The page as a user meets it, in Chromium."""

import time
import tomllib
import zipfile

import pytest

from dahjax import load_results
from dahjax.cli import main
from dahjax.limits import MAX_UPLOAD_BYTES

expect = pytest.importorskip("playwright.sync_api", reason="needs Playwright: pip install playwright").expect
pytestmark = pytest.mark.slow
SCRIPT = "<script>alert(1)</script>"
STUDY = """
title = "<img src=x onerror=alert(1)>"
endpoint = {{ window = 90, min_stay = 4 }}
data.file = '{file}'
effect = {{ parameter = "stay", mean_difference = 2 }}
trial.trials = 1000
checks.enabled = false
sensitivity.enabled = false
uncertainty = {{ {uncertainty} }}
"""


def box(page, name):
    return page.locator(f'[name="{name}"]')


def size(page):
    expect(
        page.locator("#size b").or_(page.locator("[data-stage=failed]")).locator("visible=true")
    ).to_have_count(1)
    assert page.locator("#faults").text_content() == ""
    return int(page.inner_text("#size b").replace(",", ""))


def upload(page, *paths):
    page.wait_for_selector("#upload.shiny-bound-input", state="attached")
    page.set_input_files("#upload", paths)


def download(page, name, folder):
    with page.expect_download() as started:
        page.click(f"#{name}:not([href=''])")
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


def study_file(folder, file, uncertainty="enabled = false"):
    (path := folder / "mine.toml").write_text(STUDY.format(file=file, uncertainty=uncertainty), "utf-8")
    return path


@pytest.fixture
def workbook(pilot, tmp_path):
    """A title above the table, a hospital's own headings, and deaths as words."""
    openpyxl = pytest.importorskip("openpyxl")
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["Cardiac surgery audit (simulated)"])
    sheet.append([])
    sheet.append(["Patient ID", "Death", "Length of stay", SCRIPT])
    for number, row in enumerate(pilot.itertuples()):
        sheet.append([f"P{number:03}", "Yes" if row.died else "No", row.initial_stay, row.care_days])
    book.save(path := tmp_path / "Audit 2024.xlsx")
    return path


def test_from_a_workbook_to_a_study_that_gives_the_same_size(page, workbook, tmp_path):
    upload(page, workbook)
    expect(box(page, "data.columns.initial_stay")).to_have_value("Length of stay")
    box(page, "data.columns.care_days").select_option(label=SCRIPT)
    page.get_by_text("Model, checks and further analyses").click()
    box(page, "model.select").uncheck()
    box(page, "uncertainty.enabled").select_option("false")
    box(page, "sensitivity.enabled").select_option("false")
    expect(page.locator("#instead")).to_contain_text("confirm")
    page.click("#confirm")
    first = size(page)

    box(page, "effect.mean_difference").fill("1.5")
    assert not page.is_visible("#size b") or size(page) != first
    second = size(page)
    assert second > first

    box(page, "trial.power").fill("90")
    expect(page.locator('[id="fault:trial.power"]')).to_contain_text(
        "trial.power is 90. Give a number below 1"
    )
    expect(page.locator(".part:visible, #downloads:visible")).to_have_count(0)
    expect(box(page, "effect.mean_difference")).to_have_value("1.5")
    box(page, "trial.power").fill("80%")
    assert (final := size(page)) < second

    report = download(page, "report", tmp_path).read_text("utf-8")
    assert f"{final:,} patients" in report
    assert "&lt;script&gt;" in report
    assert "<script" not in report
    study = download(page, "study", tmp_path)
    assert tomllib.loads(study.read_text("utf-8"))["trial"]["power"] == 0.8
    with zipfile.ZipFile(download(page, "bundle", tmp_path)) as bundle:
        assert bundle.read(workbook.name) == workbook.read_bytes()
        assert bundle.read("study.toml") == study.read_bytes()
    assert main(["design", str(study), "--out", str(tmp_path / "results")]) == 0
    assert load_results(tmp_path / "results").n == final


def test_a_study_reads_only_uploads_and_they_are_deleted(page, app, reference, tmp_path):
    data = reference / "simulated_200.csv"
    upload(page, study_file(tmp_path, data))
    expect(page.locator('[id="fault:data.file"]')).to_contain_text("reads only files that you give it")
    box(page, "trial.alpha").fill("0.01")
    upload(page, data)
    expect(page.locator("#size b")).to_be_visible()
    expect(box(page, "trial.alpha")).to_have_value("0.01")
    assert [path.name for path in app.temporary.rglob("*.csv")] == [data.name]
    page.close()
    for _ in range(600):
        if not (left := [path for path in app.temporary.rglob("*") if path.is_file()]):
            break
        time.sleep(0.1)
    assert not left


def test_an_edit_hides_the_answer_at_once_and_slow_work_can_be_stopped(page, reference, tmp_path):
    data = reference / "simulated_200.csv"
    upload(page, study_file(tmp_path, data.name, "replicates = 10000"), data)
    first = size(page)
    visible_after_edit = """box => {
        box.value = "1";
        box.dispatchEvent(new Event("input", { bubbles: true }));
        return [...document.querySelectorAll(".part, #downloads a")]
            .filter(part => part.checkVisibility({ visibilityProperty: true })).length;
    }"""
    assert box(page, "effect.mean_difference").evaluate(visible_after_edit) == 0
    assert (second := size(page)) > first
    expect(page.locator("#doing")).to_contain_text("ootstrap pilots")
    expect(page.locator("progress[value]")).to_be_visible()
    page.click("#stop")
    expect(page.locator("#stop")).to_have_text("Carry on")
    assert size(page) == second
    expect(page.locator("#report")).to_be_hidden()


def test_a_table_of_probabilities_by_keyboard_alone_on_a_phone(page):
    def tab_to(selector):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                return
        pytest.fail(f"The keyboard does not reach {selector}.")

    page.set_viewport_size({"width": 375, "height": 700})
    tab_to("[data-blank=probabilities]")
    page.keyboard.press("Enter")
    expect(page.locator("#form")).to_be_focused()
    typing = {
        "control.probabilities": "0.3 0.1 0.2 0.4",
        "endpoint.window": "3",
        "way:effect": "An odds",
        "effect.odds_ratio": "2",
    }
    for name, text in typing.items():
        tab_to(f'[id="{name}"]')
        page.keyboard.type(text)
    # Whitehead's formula gives 304 for these chances, odds ratio and power.
    assert size(page) == pytest.approx(304, rel=0.1)
    expect(page.locator("#size b")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    tab_to("#study")


def test_a_file_that_is_too_large_or_no_study_is_refused(page, tmp_path):
    with (large := tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_UPLOAD_BYTES + 1)
    upload(page, large)
    expect(page.locator("#refusal")).to_contain_text("up to 100 MB")
    (broken := tmp_path / "broken.toml").write_text("window = = 3", "utf-8")
    upload(page, broken)
    assert page.wait_for_selector("#refusal:has-text('TOML')").inner_text().startswith("broken.toml is not")
