import os

import pandas as pd
import pytest

import dahjax as dj
from dahjax.runtime.writing import csv_text, write_all, write_atomically


def test_a_full_disk_leaves_the_earlier_results_whole(tmp_path, monkeypatch):
    write_all(tmp_path, {"a.csv": "old", "b.json": b"old"})
    calls = []

    def fail_on_the_second_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail_on_the_second_file)
    with pytest.raises(dj.InputError, match=r"b\.json: No space left"):
        write_all(tmp_path, {"a.csv": "new", "b.json": "new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old", "b.json": "old"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(tmp_path):
    path = tmp_path / "patients.csv"
    path.touch(0o600)
    write_atomically(path, "é")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == ("é".encode(), 0o600)


def test_text_is_never_a_formula_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=site": ["=1+1", "-3", "York"], "change": [-1, 2, 3]})
    assert csv_text(frame) == "'=site,change\n'=1+1,-1\n-3,2\nYork,3\n"
