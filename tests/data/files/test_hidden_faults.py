"""What a file's library passes over in silence: formulas, merged cells, a cut end and a lack of memory."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import dahjax as dj
from dahjax.data.files import memory
from dahjax.data.files.readers import read_table

HEADER = ["arm", "died", "initial_stay", "score"]


@pytest.fixture
def workbook(tmp_path):
    def saved(*rows, merged=(), formula_value=None):
        book, path = openpyxl.Workbook(), tmp_path / "pilot.xlsx"
        for row in rows:
            book.active.append(row)
        for block in merged:
            book.active.merge_cells(block)
        book.save(path)
        if formula_value is not None:
            with zipfile.ZipFile(path) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            with zipfile.ZipFile(path, "w") as archive:
                for name, text in parts.items():
                    archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % formula_value, text))
        return path

    return saved


@pytest.mark.parametrize("stand_in", [None, 0])
def test_a_formula_with_no_value_is_refused_where_it_is_used(workbook, stand_in):
    with pytest.raises(dj.InputError, match=r"no saved value in cell C3\. .*recalculate"):
        dj.read_pilot(workbook(HEADER, ["A", 0, 5, 1], ["A", 1, "=C2+2", 2], formula_value=stand_in))
    pilot = dj.read_pilot(workbook(HEADER, ["A", 0, 5, "=C2"], ["A", 1, 7, "=C3"], formula_value=stand_in))
    assert pilot.initial_stay.tolist() == [5, 7]
    with pytest.raises(dj.InputError, match="no saved value in cell D2, D3"):
        dj.fit(pilot, window=30, death="score")


def test_a_formula_with_a_value_is_that_value(workbook):
    assert dj.read_pilot(workbook(HEADER, ["A", 0, "=3+4", 1], formula_value=7)).initial_stay.item() == 7


def test_a_merged_cell_holds_for_each_row_that_has_data(workbook):
    rows = [["Pilot"], HEADER, ["A", 0, 5], [None, 0, 7], [], [None, 1, 3], ["B", 0, 6]]
    pilot = dj.read_pilot(workbook(*rows, merged=["A1:D1", "A3:A6"]), where={"arm": "A"})
    assert pilot.initial_stay.tolist() == [5, 7, 3]
    with pytest.raises(dj.InputError, match="initial_stay is merged with the column before it in row 3"):
        dj.read_pilot(workbook(HEADER, ["A", 0, 5], ["A", 1], merged=["B3:C3"]))


WRITERS = {
    "v5.xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "v8.xpt": pyreadstat.write_xport,
    "p.dta": pyreadstat.write_dta,
    "p.sav": pyreadstat.write_sav,
    "p.zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "p.parquet": pd.DataFrame.to_parquet,
    "p.xlsx": pd.DataFrame.to_excel,
    "p.rds": lambda table, path: rdata.write_rds(path, table, compression=None),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](pd.DataFrame({"id": np.arange(1.0, 101), "died": 0.0, "dah": 7.0}), path)
    assert len(dj.read_pilot(path)) == 100
    whole = path.read_bytes()
    # The first three are a transport file's last card, the end of a row, and neither.
    for lost in (80, 48, 101, len(whole) // 2):
        path.write_bytes(whole[:-lost])
        with pytest.raises(dj.InputError, match="incomplete"):
            dj.read_pilot(path)


def test_text_that_may_be_cut_in_its_last_field_is_warned_of(tmp_path):
    (tmp_path / "p.csv").write_text("died,dah\n0,25\n0,2", "ascii")
    assert "cut short" in dj.read_pilot(tmp_path / "p.csv").attrs["notes"][0]


@pytest.mark.parametrize(
    "rows", ["1,0,\n20,,3\n", "007,0,3\n8,1,4\n", "1,0,3\n\n,,\n2,1,4\r\n", "1,0,12345678901234567\n"]
)
def test_whole_numbers_are_read_as_any_other_text_is(tmp_path, rows):
    (tmp_path / "p.csv").write_bytes(f"id,died,dah\n{rows}".encode())
    pd.testing.assert_frame_equal(
        read_table(tmp_path / "p.csv"), read_table(tmp_path / "p.csv", separator=",")
    )


def test_a_table_too_large_for_memory_is_refused_before_it_is_read(tmp_path, monkeypatch):
    (tmp_path / "p.csv").write_text("died,dah\n" + "no,25\n" * 1000, "ascii")
    monkeypatch.setattr(memory, "_memory_limit", lambda: 100_000)
    with pytest.raises(dj.InputError, match="GB of memory, and the limit here is"):
        dj.read_pilot(tmp_path / "p.csv")
