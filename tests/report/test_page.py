import csv
import io
import re
from html.parser import HTMLParser

import matplotlib
import openpyxl
import pandas as pd
import pytest

import dahjax as dj
from dahjax.report.page import drawn
from dahjax.report.tables import shown_table
from dahjax.report.workbook import workbook_of
from tests.scenario import CONTROL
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
        "[output]\nworkbook = true",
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


def test_the_workbook_holds_every_table_and_no_formula(out):
    tables, book = dj.load_results(out).tables, openpyxl.load_workbook(out / "tables.xlsx")
    assert book.sheetnames == ["contents", *tables]
    pd.testing.assert_frame_equal(pd.read_excel(out / "tables.xlsx", "power"), tables["power"])
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}


def test_the_workbook_takes_what_excel_has_no_value_for():
    table = pd.DataFrame({"a": ["#N/A", "x\x07y", None], "n": [float("inf"), float("nan"), 2]})
    sheet = openpyxl.load_workbook(io.BytesIO(workbook_of({"power": table})))["power"]
    assert list(sheet.values) == [("a", "n"), ("#N/A", "inf"), ("x y", None), (None, 2)]
    assert sheet["A2"].data_type == "s"


def test_the_protocol_paragraph_can_be_pasted(out):
    text, size = (out / "report.html").read_text("utf-8"), dj.load_results(out).values["sample_size"]
    paragraph = re.search('id="protocol">(.*?)</blockquote>', text)[1]
    assert f"Monte Carlo range of the size, {size['lower']} to {size['upper']}" in paragraph
    assert not re.search(r"coefficient|extension|\bmu\b|_", paragraph)
    assert ">0.00%<" not in text


def test_plotting_settings_do_not_change_a_figure_and_are_kept():
    def svg():
        return drawn("dah", lambda: dj.plot_dah(models=CONTROL))

    expected = svg()
    settings = {"text.usetex": True, "font.family": "serif", "axes.grid": True, "savefig.bbox": "tight"}
    with matplotlib.rc_context(settings):
        assert svg() == expected
        assert matplotlib.rcParams["text.usetex"]
