import csv
from html.parser import HTMLParser

import pandas as pd
import pytest

import dahjax as dj
from dahjax.report.tables import shown_table
from tests.studies import EFFECT, ENDPOINT, EXAMPLES, TRIAL, write_study

LABELS = {"UK": "<script>alert(1)</script>", "Australia": "$x$", "New Zealand": "=1+1"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.ids, self.links, self.text = set(), [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.ids += [value for name, value in attributes if name == "id"]
        self.links += [value for name, value in attributes if name in ("href", "xlink:href", "src")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    pilot = pd.read_csv(EXAMPLES / "simulated_pilot.csv")
    pilot["country"] = pilot["country"].map(LABELS)
    pilot.loc[:2, "initial_stay"] = None
    pilot.rename(columns={"sex": "=1+1"}).to_csv(folder / "pilot.csv", index=False)
    (folder / "new.csv").write_text("<script>,country,=1+1\n=1+1,$x$,0\n")
    study = write_study(
        folder,
        'title = "</title><script>$x$</script>"',
        '[data]\nfile = "pilot.csv"\ndrop_incomplete = true\ndescription = "<b>{{ 7 * 7 }}</b>"',
        "where.treatment = [0, 1]",
        ENDPOINT,
        '[model.extension]\nmu = "country + `=1+1`"',
        '[inference]\npredict = "new.csv"',
        EFFECT,
        TRIAL,
        "[uncertainty]\nreplicates = 40",
    )
    dj.run_study(study, out=folder / "out")
    return folder / "out"


def test_users_text_stays_text(out):
    page = Page(out / "report.html")
    assert "script" not in page.tags
    for text in ["</title><script>$x$</script>", "<b>{{ 7 * 7 }}</b>", "<script>alert(1)</script>", "=1+1"]:
        assert text in page.text
    cells = [
        cell
        for path in out.glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    ]
    assert "'=1+1" in cells
    assert not any(cell.startswith("=") for cell in cells)


def test_the_page_needs_nothing_outside_itself(out):
    page = Page(out / "report.html")
    assert {"svg", "table"} <= page.tags
    assert len(page.ids) == len(set(page.ids))
    assert {link for link in page.links if not link.startswith("data:")} <= {f"#{name}" for name in page.ids}


def test_the_answer_comes_first_and_every_warning_and_table_is_shown(out):
    page, results = Page(out / "report.html"), dj.load_results(out)
    order = ["answer", "protocol", "assumptions", "warnings", "evidence", "rerun"]
    assert [name for name in page.ids if name in order] == order
    assert f"Enrolling {results.n} patients ({results.n // 2} per arm)" in page.text
    assert "dahjax design study.toml --out results" in page.text
    assert any("Left out 3 patients" in warning for warning in results.warnings)
    assert results.notes[0].startswith("Kept the 200")
    assert not set(results.notes) & set(results.warnings)
    assert all(remark in page.text for remark in (*results.warnings, *results.notes))
    assert {f"table-{name}" for name in results.tables} <= set(page.ids)


def test_a_long_table_says_what_it_leaves_out():
    table = pd.DataFrame({"n": range(1000, 1050), "power": 0.9, "failed_trials": [0] * 49 + [1], "note": ""})
    shown = shown_table("power", table)
    assert shown.headings == ["Patients", "Power", "Failed trials"]
    assert shown.rows[0] == ["1,000", "90.0%", "0"]
    assert len(shown.rows) + shown.rows_left_out == 50
