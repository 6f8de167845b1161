import datetime
import sys
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

import dahjax as dj
from dahjax.data.files import delimited

# The two files hold PILOT, in formats that no dependency can write. xlwt and ReadStat wrote them.
FILES = Path(__file__).parent
PILOT = pd.DataFrame(
    {
        "id": ["007", "010", "123"],
        "died": [0, 1, 0],
        "initial_stay": [5, 9, 12],
        "care_days": [0, 0, 3],
        "site": ["Zürich", "Leeds", "Leeds"],
        "weight": [70.5, 81.25, 64.0],
    }
)
CLEAN = PILOT.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def assert_is_pilot(path, **options):
    pd.testing.assert_frame_equal(dj.read_pilot(path, **options).reset_index(drop=True), PILOT)


def write(table, path):
    if path.suffix in (".dta", ".sav", ".xpt"):
        getattr(pyreadstat, "write_" + path.suffix[1:].replace("xpt", "xport"))(table, str(path))
    elif path.suffix == ".tsv":
        table.to_csv(path, sep="\t", index=False)
    else:
        getattr(table, "to_" + path.suffix[1:].replace("xlsx", "excel"))(path, index=False)
    return path


FORMATS = ["csv", "tsv", "xlsx", "parquet", "dta", "sav", "xpt"]


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_pilot_in_each_format(tmp_path, suffix):
    assert_is_pilot(write(PILOT, tmp_path / f"pilot.{suffix}"))


@pytest.mark.parametrize("name", ["simulated.xls", "simulated.sas7bdat"])
def test_a_pilot_in_the_formats_that_are_only_read(name):
    assert_is_pilot(FILES / name)


@pytest.mark.parametrize("suffix", FORMATS)
def test_dates_and_times_in_each_format(tmp_path, suffix):
    start = pd.to_datetime(["2024-01-20 23:00", "2024-02-01 08:00"])
    episodes = pd.DataFrame({"id": ["01", "02"], "start": start, "end": [datetime.date(2024, 1, 25), None]})
    patients = pd.DataFrame({"id": ["01", "02"], "index_date": start.date, "death_date": ["", "2024-02-03"]})
    paths = [
        write(table, tmp_path / f"{name}.{suffix}") for name, table in [("e", episodes), ("p", patients)]
    ]
    assert dj.derive(*paths, window=30).to_numpy().tolist() == [["01", 0, 5, 0, 25], ["02", 1, 2, 0, 0]]


def test_sas_dates_without_a_format_count_from_1960(tmp_path):
    patients = write(pd.DataFrame({"id": [1], "index_date": [23_395]}), tmp_path / "adsl.xpt")
    episodes = pd.DataFrame({"id": [1], "start": ["2024-01-20"], "end": ["2024-01-25"]})
    assert dj.derive(episodes, patients, window=30, no_deaths=True).initial_stay.tolist() == [5]


def test_a_transport_file_whose_zeros_read_as_tiny_numbers(tmp_path):
    assert_is_pilot(
        write(PILOT.replace({"died": {0: 5.4e-79}, "care_days": {0: 5.4e-79}}), tmp_path / "p.xpt")
    )


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_win_over_their_codes(tmp_path, suffix):
    labels = {"died": {1: "No", 2: "Yes"}, "site": {1: "Zürich", 2: "Leeds"}, "care_days": {0: "None"}}
    path = tmp_path / f"pilot.{suffix}"
    coded = PILOT.assign(died=PILOT.died + 1, site=[1, 2, 2])
    getattr(pyreadstat, f"write_{suffix}")(coded, str(path), variable_value_labels=labels)
    assert_is_pilot(path)
    assert_is_pilot(path, death_value=2)
    assert_is_pilot(path, death_value="Yes")
    assert dj.read_pilot(path, where={"site": 2, "died": 1}).id.tolist() == ["123"]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "pipes": CLEAN.replace(",", "|"),
    "padding": CLEAN.replace(",", " , "),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Pilot study,,,,,\nExported 2024-05-01\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,,\n\n"),
    "units": f"{HEADER}\n-,-,days,days,-,kg\n{BODY}",
    "repeated header": CLEAN.replace("123,", f"{HEADER}\n123,"),
    "total and footnote": CLEAN + "Total,1,26,3,,\nSource: the trial database\n",
    "write.csv": PILOT.to_csv(),
    "write.table": PILOT.to_csv(index_label=False, sep=" "),
    "headers": CLEAN.replace("id,died,initial_stay,care_days", "ID,Died,Initial Stay,care.days"),
    "yes and no": PILOT.assign(died=["No", "YES", "no"]).to_csv(index=False),
    "true and false": PILOT.assign(died=["FALSE", "TRUE", "FALSE"]).to_csv(index=False),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(tmp_path, form):
    content = SAVED[form]
    (tmp_path / "pilot.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_is_pilot(tmp_path / "pilot.csv")


def test_another_code_page_is_asked_for(tmp_path):
    path = tmp_path / "pilot.csv"
    path.write_bytes(CLEAN.replace("Zürich", "Москва").encode("cp1251"))
    with pytest.raises(dj.InputError, match=r"line 2 .* set encoding"):
        dj.read_pilot(path)
    assert dj.read_pilot(path, encoding="cp1251").site.iloc[0] == "Москва"


def test_sheets(tmp_path):
    path = tmp_path / "trial.xlsx"
    with pd.ExcelWriter(path) as book:
        PILOT.to_excel(book, sheet_name="Pilot", index=False, startrow=3, startcol=1)
        pd.DataFrame({"id": ["007"], "start": [0], "end": [4]}).to_excel(
            book, sheet_name="Stays", index=False
        )
    with pytest.raises(dj.InputError, match="has the sheets 'Pilot', 'Stays'"):
        dj.read_pilot(path)
    assert dj.read_pilot(path, sheet="pilot").index.tolist() == [5, 6, 7]
    sheets = {"episodes": "Stays", "patients": 1}
    derived = dj.derive(path, path, window=30, sheet=sheets, where={"died": 0}, no_deaths=True)
    assert derived.dah.tolist() == [26, 30]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.csv", "", "is empty"),
        ("p.csv", HEADER, "no data rows"),
        ("p.csv", BODY, "no header"),
        ("p.csv", "initial_stay\n3,5\n4\n12,25\n", "one column with decimal commas"),
        ("p.csv", CLEAN[:-15], "fewer fields .* row 4"),
        ("p.csv", CLEAN.replace("70.5", "70,5"), "more fields .* row 2"),
        ("p.csv", CLEAN.replace("Zürich", '"Zürich'), "row 2 opens a quote"),
        ("p.csv", CLEAN.replace("weight", "site"), "more than one column named 'site'"),
        ("p.csv", "died;initial_stay;cost\n0;5;1.234\n", "decimals or thousands in row 2"),
        ("p.dta", CLEAN, "Cannot read p.dta"),
        ("p.parquet", CLEAN, "Cannot read p.parquet"),
        ("p.xlsx", "PK\x03\x04 cut short", "Cannot read p.xlsx"),
        ("p.rds", CLEAN, "Cannot read p.rds"),
    ],
)
def test_a_damaged_file(tmp_path, name, content, message):
    (tmp_path / name).write_text(content, encoding="utf-8")
    with pytest.raises(dj.InputError, match=message):
        dj.read_pilot(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "package"), [("sav", "pyreadstat"), ("xlsx", "openpyxl"), ("parquet", "pyarrow")]
)
def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch, suffix, package):
    path = write(PILOT, tmp_path / f"pilot.{suffix}")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(dj.InputError, match=f"pip install {package}"):
        dj.read_pilot(path)


def test_too_many_rows_are_refused_before_parsing(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_ROWS", 2)
    with pytest.raises(dj.InputError, match="more than 2 rows"):
        dj.read_pilot(write(PILOT, tmp_path / "pilot.csv"))
